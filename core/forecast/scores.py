"""How good a forecast was, once the truth is known."""

import numpy as np
from scipy.stats import gamma, poisson

from trialpace.core.arrays import FloatArray

SCORED_LEVELS = (0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975)


def interval_score(quantiles: FloatArray, truths: FloatArray) -> float:
    """Returns the weighted interval score (WIS) of logarithms, twice their pinball loss. Lower is better.

    `quantiles[forecast, level]` are at SCORED_LEVELS.
    """
    error, level = np.log(truths)[:, None] - np.log(quantiles), np.array(SCORED_LEVELS)
    return float(2 * np.mean(np.maximum(level * error, (level - 1) * error)))


def coverage(quantiles: FloatArray, truths: FloatArray, level: float = 0.9) -> float:
    """Returns the share of truths within the central interval, its ends included."""
    low, high = _interval(quantiles, level)
    return float(np.mean((low <= truths) & (truths <= high)))


def width(quantiles: FloatArray) -> float:
    """Returns the median ratio of the 95% to the 5% quantile."""
    low, high = _interval(quantiles, 0.9)
    return float(np.median(high / low))


def share_below(quantiles: FloatArray, truths: FloatArray) -> FloatArray:
    """Returns the share of truths below each quantile, which should be the level. Ties count half."""
    return np.asarray(np.mean((truths[:, None] < quantiles) + (truths[:, None] == quantiles) / 2, axis=0))


def _interval(quantiles: FloatArray, level: float) -> tuple[FloatArray, FloatArray]:
    lower = SCORED_LEVELS.index(round((1 - level) / 2, 3))
    return quantiles[:, lower], quantiles[:, -1 - lower]


def straight_line(rate_per_day: float, days: list[int], count: int) -> tuple[FloatArray, FloatArray]:
    """Forecasts with a constant rate and Poisson noise alone, as a baseline to be scored against.

    It returns the quantiles of the count by each of `days`, and of the days until `count` is reached.
    """
    counts = poisson.ppf(SCORED_LEVELS, rate_per_day * np.array(days)[:, None])
    return counts, np.ceil(gamma.ppf(SCORED_LEVELS, count, scale=1 / rate_per_day))
