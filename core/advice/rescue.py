"""How many new sites to buy, and where.

Forecasts take time, so a few sizes are forecast, and the best size is interpolated between their
results. A size is in average sites: two sites at half the average pace make one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import ndtri

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.allocation import AllocationProblem, cheapest_allocation
from trialpace.core.planning.sizing import in_proportion

_SUBJECTS_PER_SITE = 1000
"""The planner asks for a target in subjects. So many make its Poisson noise too small to matter."""


@dataclass(frozen=True)
class Countries:
    """Where new sites can go, with one entry for each country."""

    pace: FloatArray
    """Of a new site, as a multiple of the average."""
    sites: IntArray
    """Those that work there now."""
    room: IntArray
    cost: FloatArray
    """Of opening a site and keeping it to the end."""

    def spread(self, count: int) -> IntArray:
        """Shares `count` sites in proportion to those that work, leaning toward the faster countries."""
        weights = np.maximum(self.sites, 1) * self.pace**2
        return in_proportion(min(count, int(self.room.sum())), weights, 0 * self.room, self.room)

    def best_value(self, count: int) -> IntArray:
        """Picks the `count` sites that cost least for their pace."""
        order = np.lexsort((-self.pace, self.cost / self.pace))
        taken = np.diff(np.minimum(np.cumsum(self.room[order]), count), prepend=0)
        return taken[np.argsort(order)]

    def cheapest(self, size: float) -> IntArray:
        """Finds the cheapest sites that add up to `size`, by the planner's allocation."""
        guess = self.best_value(int(np.searchsorted(self._best_sizes(), size - 1e-9)))
        none = np.zeros(len(self.pace))
        target = max(int(_SUBJECTS_PER_SITE * size), 1)
        mean, cost = _SUBJECTS_PER_SITE * self.pace, np.maximum(self.cost, 1)
        found = cheapest_allocation(
            AllocationProblem(target, 0.5, mean, none, cost, none, 0 * self.room, self.room), guess
        )
        return guess if found is None else found.sites

    def _best_sizes(self) -> FloatArray:
        order = np.lexsort((-self.pace, self.cost / self.pace))
        return np.append(0, np.cumsum(np.repeat(self.pace[order], self.room[order])))


def days_after(start: float, finish_days: FloatArray) -> float:
    """Returns the mean days from `start` to the finish. A draw that finishes before `start` has none."""
    return float(np.mean((finish_days - start).clip(0)))


def cheapest_size(sizes: FloatArray, site_costs: FloatArray, delay_costs: FloatArray) -> float:
    """Estimates the size with the least total cost. The cost of delay falls about exponentially with size."""
    grid = np.union1d(np.linspace(0, sizes[-1], 200), sizes)
    delay = np.expm1(PchipInterpolator(sizes, np.log1p(delay_costs))(grid))
    return float(grid[np.argmin(CubicSpline(sizes, site_costs)(grid) + delay)])


def size_for_chance(sizes: FloatArray, chances: FloatArray, confidence: float) -> float:
    """Estimates the least size that gives the confidence. The chance's probit is nearly straight in size."""
    probits = np.maximum.accumulate(ndtri(np.clip(chances, 1e-4, 1 - 1e-4)))
    return float(np.interp(ndtri(confidence), probits + 1e-9 * sizes, sizes))


def fewest(chance: Callable[[int], float], confidence: float, guess: float, most: int) -> int | None:
    """Finds the least n from 1 to `most` whose chance reaches the confidence, given that 0 falls short.

    Each try is a forecast. The probit of the chance is nearly straight in n, so interpolating it takes few.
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
    while high - low > 1:
        middle = low + math.ceil((high - low) * gap(low) / min(gap(low) - gap(high), -1e-9))
        middle = min(max(middle, low + 1), high - 1)
        low, high = (low, middle) if chance(middle) >= confidence else (middle, high)
    return high
