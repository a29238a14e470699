"""What each future costs from now on. Every answer is a running total, [day, draw]."""

from collections.abc import Callable

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray


def subjects_cost(totals: IntArray, prices: FloatArray, to_enroll: IntArray) -> FloatArray:
    """Prices the running `totals[country, day, draw]`, up to each draw's last subject `to_enroll`.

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
