"""Sizes a two-stage SMART that compares two strategies with different first treatments.

From Turchetta's thesis, chapter 3. Tests are one-sided, and `variance` is that of root n times the estimated
difference: the sum of the two strategies' components.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from trialpace.core.arrays import BoolArray, FloatArray
from trialpace.core.whole_numbers import smallest_sufficient

LARGEST_SIZE = 10_000_000
_QUANTILES = (np.arange(4000) + 0.5) / 4000


@dataclass(frozen=True)
class Normal:
    mean: float
    sd: float


@dataclass(frozen=True)
class VariancePrior:
    """A scaled inverse chi-squared distribution. Without `df` the variance is known to be `scale`."""

    scale: float
    df: float | None = None

    def quantiles(self) -> FloatArray:
        """Returns equally likely values, since an integral to infinity could miss a narrow density."""
        if self.df is None:
            return np.array([self.scale])
        return np.asarray(self.df * self.scale / np.maximum(chdtri(self.df, _QUANTILES), 1e-100))


def bounded_variance(response: float) -> float:
    """Bounds the variance for an outcome of unit spread by 4 (2 (1 - p) + p) (equation 3.3)."""
    return 4 * (2 - response)


def frequentist_size(difference: float, variance: float, level: float, power: float) -> int:
    """Returns (z_power + z_level)^2 variance / difference^2, rounded up to even."""
    return 2 * ceil(float(ndtri(power) - ndtri(level)) ** 2 * variance / difference**2 / 2)


def bayesian_power(size: int, variances: FloatArray, analysis: Normal, design: Normal, level: float) -> float:
    """Returns the power of equation 3.5, averaged over the variances."""
    noise = variances / size
    needed = -(ndtri(level) * np.sqrt(noise * (noise + analysis.sd**2)) + analysis.mean * noise / analysis.sd)
    return float(np.mean(ndtr((design.mean - needed / analysis.sd) / np.sqrt(noise + design.sd**2))))


def bayesian_size(
    variance: VariancePrior, analysis: Normal, design: Normal, level: float, power: float
) -> int | None:
    """Finds the least size from which on the power is reached; None where the design prior rules that out."""
    variances = variance.quantiles()

    def is_enough(size: int) -> bool:
        return bayesian_power(size, variances, analysis, design, level) > power

    # A hopeful analysis prior can declare success on next to no data, so the search comes from above.
    size = LARGEST_SIZE
    if not is_enough(size):
        return None
    while size > 1 and is_enough(size):
        size = size * 2 // 3
    return smallest_sufficient(is_enough, size, LARGEST_SIZE)


def strategy_estimate(outcomes: FloatArray, follows: BoolArray, responded: BoolArray) -> tuple[float, float]:
    """Estimates a strategy's mean and variance component. Responders were randomized once, others twice."""
    weights = follows * np.where(responded, 2.0, 4.0)
    mean = float(weights @ outcomes / weights.sum())
    return mean, float(np.mean((weights * (outcomes - mean)) ** 2))


def pilot_posterior(
    size: int, difference: float, variance: float, *, df: float, scale: float, mean: float, weight: float
) -> VariancePrior:
    """Updates a normal-inverse-chi-squared prior with a pilot's estimates (section 3.2.3)."""
    surprise = size * weight / (size + weight) * (mean - difference) ** 2
    return VariancePrior((df * scale + size * variance + surprise) / (df + size), df + size)
