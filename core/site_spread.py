"""How unequal sites are by chance alone (Anisimov 2009, section 3.2).

A site that would enroll e at the average rate has a negative binomial count with that mean and the shape a.
"""

import numpy as np
from scipy.special import btdtrib

from trialpace.core.arrays import FloatArray, IntArray


def funnel_limit(shape: float, dispersion: float, expected: FloatArray, level: float) -> FloatArray:
    """The `level` quantile of a site's count, smoothed between whole numbers."""
    smooth = btdtrib(shape, level, shape / (shape + expected / dispersion)) - 0.5
    return np.asarray(dispersion * np.maximum(smooth, 0))


def empty_by_chance(shape: float, dispersion: float, expected: FloatArray) -> tuple[float, int]:
    """The mean number of sites with nobody, each with chance (1 + e / a)^-a, and its 95% quantile."""
    chances = np.exp(-shape * np.log1p(expected / dispersion / shape))
    distribution = np.ones(1)
    for chance in chances:
        distribution = np.convolve(distribution, [1 - chance, chance])
    return float(chances.sum()), int(np.searchsorted(np.cumsum(distribution), 0.95))


def share_from_best(counts: IntArray | FloatArray, site_shares: FloatArray) -> FloatArray:
    """The share of subjects from the best `site_shares` of sites, averaged over `counts[draw, site]`."""
    best_first = -np.sort(-np.atleast_2d(counts), axis=1).sum(axis=0)
    reached = np.append(0, np.cumsum(best_first)) / best_first.sum()
    return np.asarray(np.interp(site_shares, np.linspace(0, 1, len(reached)), reached))


def model_counts(
    shape: float, dispersion: float, expected: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """[draw, site]: enough studies like this one to give `share_from_best` the model's curve."""
    effects = rng.gamma(shape, 1 / shape, (max(10, 40_000 // len(expected)), len(expected)))
    return np.asarray(dispersion * rng.poisson(effects * expected / dispersion))
