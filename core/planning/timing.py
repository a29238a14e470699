"""Computes when a planned trial finishes in closed form, and judges that against the simulated futures."""

from collections.abc import Sequence

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.counts import count_cdf, count_quantiles
from trialpace.core.forecast.futures import Futures

Curve = tuple[FloatArray, FloatArray]
"""The mean and the variance of the sites' cumulative rate at the end of each day, from day 0."""

SIMULATED_SITES = 2_000_000
FEWEST_RUNS, MOST_RUNS = 1000, 10_000
NOTABLE_GAP = 0.02
KOLMOGOROV_BOUND = 1.5
"""Root n times the largest error of n runs is below this 49 times in 50."""


def chance_of(target: int, mean: FloatArray | float, rate_variance: FloatArray | float) -> FloatArray:
    """Returns P(target or more), for a Poisson count whose own mean has this mean and variance."""
    return 1 - count_cdf(np.array(target - 1), np.asarray(mean), np.asarray(mean + rate_variance))


def closed_chances(target: int, curve: Curve, factor: float = 1.0) -> FloatArray:
    """Returns the chance of having finished by each day, if the rates are `factor` times those planned."""
    return np.maximum.accumulate(chance_of(target, factor * curve[0], factor**2 * curve[1]))


def simulated_chances(target: int, futures: Futures) -> FloatArray:
    """Reads from the futures what `closed_chances` approximates."""
    days = np.sort(futures.days_to(target))
    return np.searchsorted(days, np.arange(futures.knots[-1] + 1), side="right") / len(days)


def runs_for(sites: int) -> int:
    return int(np.clip(SIMULATED_SITES // sites, FEWEST_RUNS, MOST_RUNS)) // 2 * 2


def disagree(closed: FloatArray, simulated: FloatArray, runs: int) -> bool:
    """Tells whether the two chances differ notably on any day, beyond the simulation's own error."""
    return bool(np.abs(closed - simulated).max() > NOTABLE_GAP + KOLMOGOROV_BOUND / runs**0.5)


def closed_quantiles(curve: Curve, days: IntArray, levels: Sequence[float]) -> IntArray:
    """Returns the total by each day (rows) at each level (columns)."""
    mean, excess = (moment[days] for moment in curve)
    return count_quantiles(levels, mean, mean + excess)


def day_of_target(target: int, curve: Curve) -> int:
    """Finds the first day on which the expected total reaches the target, else the last in sight."""
    return min(int(np.searchsorted(curve[0], target)), len(curve[0]) - 1)


def spaced_days(last: int, count: int) -> IntArray:
    return np.unique(np.linspace(0, last, count + 1).round().astype(np.int64))
