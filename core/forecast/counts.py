"""The distribution of one count, given its mean and variance.

The subjects of sites with gamma rates are negative binomial (Anisimov and Oliver, Lemma 3.1), and so are
those who come in batches.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import betainc, ndtri

from trialpace.core.arrays import FloatArray, IntArray

LARGEST_COUNT = 10**9
_EXACT_UP_TO = 10.0
"""Batches. Above this mean, the Cornish-Fisher expansion is as good as the exact quantile, and quicker."""


def count_cdf(count: FloatArray | IntArray, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Returns P(N <= count) for the negative binomial with this mean and variance."""
    mean = np.maximum(mean, 1e-12)
    excess = np.maximum(variance - mean, 1e-7 * mean)
    below = betainc(mean**2 / excess, np.maximum(count, 0) + 1, mean / (mean + excess))
    return np.where(count < 0, 0.0, below)


def count_quantiles(levels: Sequence[float], mean: FloatArray, variance: FloatArray) -> IntArray:
    """Finds the least count whose `count_cdf` reaches each level, [case, level]."""
    level, mean, variance = np.asarray(levels), mean[:, None], variance[:, None]
    # By Cantelli's inequality, the quantile lies below this bound.
    high = np.minimum(np.ceil(mean + np.sqrt((variance + 1) * level / (1 - level))), LARGEST_COUNT)
    low = np.full_like(high, -1)
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        reached = count_cdf(middle, mean, variance) >= level
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.asarray(high, dtype=np.int64)


def mirrored_levels(rows: int, draws: int, rng: np.random.Generator) -> FloatArray:
    """Draws uniform levels in mirrored pairs, like the paces, which steadies a median, [row, draw]."""
    levels = rng.random((rows, draws // 2))
    return np.hstack([levels, 1 - levels])


def draw_counts(levels: FloatArray, mean: FloatArray, dispersion: FloatArray | float) -> IntArray:
    """Turns uniform `levels` into counts with this mean, and `dispersion` times the mean as their variance.

    They are negative binomial, Poisson, or binomial where the dispersion is under 1. Each is the quantile at
    its level, so with the same levels a higher mean never gives a lower count.
    """
    shape, level, mean = mean.shape, levels.ravel(), mean.clip(0, LARGEST_COUNT).ravel()
    ratio = np.ravel(np.where(np.abs(dispersion - 1) < 1e-6, 1 + 1e-6, dispersion))
    counts, limit = np.zeros(len(mean), dtype=np.int64), _EXACT_UP_TO * max(ratio.max(initial=1), 1)
    # Just above the limit, the exact quantile at the limit is a floor, so that the two methods join up.
    small = np.flatnonzero((level > 1 - mean) & (mean < 1.5 * limit))
    counts[small] = _exact_quantile(level[small], np.minimum(mean[small], limit), _pick(ratio, small))
    large = np.flatnonzero(mean > limit)
    mean, ratio, normal = mean[large], _pick(ratio, large), ndtri(level[large].clip(1e-7, 1 - 1e-7))
    sd = np.sqrt(mean * ratio)
    expansion = np.round(mean + sd * normal + np.maximum(2 * ratio - 1, -2 * sd) * (normal**2 - 1) / 6)
    counts[large] = np.maximum(expansion, counts[large])
    return counts.reshape(shape)


def _exact_quantile(level: FloatArray, mean: FloatArray, dispersion: FloatArray) -> IntArray:
    """Adds up probabilities by Panjer's recursion, P(k + 1) = P(k) (m + (d - 1) k) / (d (k + 1))."""
    counts, count = np.zeros(len(level), dtype=np.int64), 0
    at: IntArray = np.arange(len(level))
    chance = np.exp(mean * (np.log(dispersion) / (1 - dispersion)))
    left = level - chance
    while len(more := np.flatnonzero((left > 1e-9) & (chance > 0))):
        at, left, chance, mean, dispersion = (
            at[more],
            left[more],
            chance[more],
            mean[more],
            _pick(dispersion, more),
        )
        further = np.zeros(len(at), dtype=np.int8)
        # Dropping the settled counts takes longer than a few more rounds for all of them.
        for _ in range(2 + min(count, 6)):
            chance *= np.maximum(mean + (dispersion - 1) * count, 0) * (1 / (dispersion * (count + 1)))
            further += (left > 1e-9) & (chance > 0)
            left -= chance
            count += 1
        counts[at] += further
    return counts


def _pick(values: FloatArray, at: IntArray) -> FloatArray:
    """Indexes `values`, unless one value stands for all."""
    return values if len(values) == 1 else values[at]
