"""What each future costs from now on."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.open_sites import OpenSites

_COST_ERROR = 0.016
"""Of a mean of independent draws. The futures are spread more evenly, which leaves under half of it."""
_MOST_SETS = 6


def cost_of_spans(spans: Iterable[tuple[int, int, float]], finish_days: FloatArray) -> FloatArray:
    """Prices spans, each from a day to a day at a cost a day, up to each draw's finish."""
    per_day: defaultdict[tuple[int, int], float] = defaultdict(float)
    for start, end, cost in spans:
        per_day[start, end] += cost
    opens, closes = np.reshape([*per_day], (-1, 2)).T
    sites = OpenSites.of(opens, closes, np.arange(len(per_day)))
    return sites.site_days(finish_days, prices=np.array([*per_day.values()]))


def sets_of_futures_needed(costs: FloatArray) -> int:
    """Counts the sets of futures like this one whose mean cost would move by under 3% between seeds."""
    error = costs.std() / np.sqrt(len(costs)) / max(costs.mean(), 1)
    return int(np.clip(np.ceil((error / _COST_ERROR) ** 2), 1, _MOST_SETS))


def subjects_cost(totals: IntArray, prices: FloatArray, to_enroll: IntArray) -> FloatArray:
    """Prices the running `totals[country, day, draw]`, up to each draw's last subject, [day, draw].

    In the period in which the target is reached, the countries share the last places in proportion.
    """
    come = np.diff(totals, axis=1, prepend=0)
    paid = np.diff(np.minimum(totals.sum(axis=0), to_enroll), axis=0, prepend=0)
    mean_price = np.tensordot(prices, come, 1) / np.maximum(come.sum(axis=0), 1)
    return np.asarray(np.cumsum(paid * mean_price, axis=0))


def until_finish(
    cost: Callable[[float | FloatArray], FloatArray], days: IntArray, finish_days: FloatArray
) -> FloatArray:
    """Stops a cost at each draw's finish. It never falls, so that is the lesser of the cost by either day."""
    in_all = cost(finish_days)
    return np.array([np.minimum(cost(day), in_all) for day in days.tolist()])
