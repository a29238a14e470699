"""How many new sites to buy, in which order, and the count that calls for a second step."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from trialpace.core.arrays import FloatArray, IntArray

LEAST_SAVING = 0.05
"""A cost is known only to a few percent, so a smaller share of it is no reason to act."""
_LONGEST_COURSE = 1.5
_SIZE_STEP = 1.5
LONGEST_WAIT_DAYS = 90
"""For a tripwire's day."""
_LEAST_SHARE = 0.1


def site_order(cost_per_subject: FloatArray, room: IntArray) -> IntArray:
    """Gives the country of each new site, the best value first.

    A country's best sites are taken first, so its last counts as twice as dear. That spreads the sites.
    """
    country = np.repeat(np.arange(len(room)), room)
    taken = np.arange(len(country)) - (np.cumsum(room) - room)[country]
    return country[np.argsort(cost_per_subject[country] * (1 + (taken + 0.5) / room[country]), kind="stable")]


def last_priced_day(finish_days: FloatArray, deadline_days: int) -> float:
    """Returns the day up to which costs count: half as far again as the deadline or the median finish.

    No study runs on for longer without a new plan, and the few draws that do would decide the mean.
    """
    return _LONGEST_COURSE * max(float(np.median(finish_days)), deadline_days)


def saves(cost: float, against: float, share: float = LEAST_SAVING) -> bool:
    return cost < (1 - share) * against


def economical(cost: Callable[[int], float], first: int, most: int) -> int:
    """Finds the fewest sites that save against none, and against which no more sites would save.

    Each try is a forecast and the cost is flat near its least, so the sizes grow by half until it rises.
    """
    sizes, size = [0], min(first, most)
    while size > sizes[-1] and cost(size) < cost(sizes[-1]):
        sizes.append(size)
        size = min(math.ceil(size * _SIZE_STEP), most)
    enough = (n for n in sizes if saves(cost(n), cost(0)) and not saves(cost(sizes[-1]), cost(n)))
    return next(enough, 0)


def multiple_needed(lacking: IntArray, brought: IntArray, aim: float) -> float:
    """Finds the multiple of the subjects `brought` that makes up the lack in the share `aim` of the draws."""
    return float(np.quantile(lacking / np.maximum(brought, 1), aim))


def fewest(chance: Callable[[int], float], confidence: float, guess: float, most: int) -> int | None:
    """Finds the least n from 1 to `most` whose chance reaches the confidence, given that 0 falls short.

    Each try is a forecast. The probit of the chance is nearly straight in n, so the secant method takes few.
    """

    def gap(n: int) -> float:
        return float(ndtri(np.clip(chance(n), 1e-4, 1 - 1e-4)) - ndtri(confidence))

    low, high = 0, min(max(math.ceil(guess), 1), most)
    while chance(high) < confidence:
        if high == most:
            return None
        rise = (gap(high) - gap(low)) / (high - low)
        further = -1.5 * gap(high) / rise if rise > 1e-9 else most
        low, high = high, min(high + max(math.ceil(further), 1), most)
    former, last = low, high
    while high - low > 1:
        rise = (gap(last) - gap(former)) / (last - former)
        middle = math.ceil(last - gap(last) / rise) if rise > 1e-9 else (low + high) // 2
        middle = min(max(middle, low + 1), high - 1)
        former, last = last, middle
        low, high = (low, middle) if chance(middle) >= confidence else (middle, high)
    return high


def threshold(counts: IntArray, risk: float) -> int | None:
    """Finds the count that about the share `risk` of the draws fall short of; None if all are alike.

    A tripwire so set trips about as often as the goal is missed. Each side keeps a tenth of the draws or so.
    """
    values, draws = np.unique(counts, return_counts=True)
    if len(values) == 1:
        return None
    below = np.cumsum(draws)[:-1] / len(counts)
    return int(values[np.argmin(abs(below - np.clip(risk, _LEAST_SHARE, 1 - _LEAST_SHARE)))]) + 1
