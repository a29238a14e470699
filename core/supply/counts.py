"""Distributions of counts, from their moments."""

import numpy as np
from scipy import special

from trialpace.core.arrays import FloatArray, IntArray


def exceeds(level: FloatArray | IntArray | float, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """P(count > level): negative binomial, or binomial where blocks hold the variance below the mean."""
    mean = np.maximum(mean, 1e-12)
    ratio = np.maximum(variance / mean, 0.01)
    ratio = np.where(np.abs(ratio - 1) < 1e-6, 1 + 1e-6, ratio)
    wide = ratio > 1
    size = mean / np.abs(ratio - 1)
    rest = np.where(wide, size, size - level)
    chance = special.betainc(level + 1, np.maximum(rest, 1e-300), np.where(wide, 1 - 1 / ratio, 1 - ratio))
    return np.where(rest > 0, chance, 0.0)


def site_counts(shape: float, means: FloatArray, most: int) -> FloatArray:
    """Negative binomial P(n), for each mean (rows) and n up to `most` (columns), which takes the tail."""
    n, means = np.arange(most + 1), np.maximum(means, 1e-300)[:, None]
    ways = np.append(0.0, np.cumsum(np.log((shape + n[:-1]) / n[1:])))
    odds = means / (shape + means)
    chances = np.exp(ways + n * np.log(odds) - shape * np.log1p(means / shape))
    chances[:, -1] = special.betainc(most, shape, odds[:, 0])
    return np.asarray(chances)
