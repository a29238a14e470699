"""The Poisson-gamma model: each site enrolls as a Poisson process, at a rate drawn from one gamma."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betainc, digamma, gammaln, xlogy

from trialpace.core.arrays import FloatArray, IntArray

SHAPE_LIMITS = (1e-3, 1e6)
"""Sites that look identical send the shape to infinity; at the upper limit the model is a plain Poisson."""


@dataclass(frozen=True)
class GammaRate:
    """The spread of sites' rates. Its coefficient of variation is 1 / sqrt(shape)."""

    shape: float
    mean_per_day: float

    @property
    def variance(self) -> float:
        return self.mean_per_day**2 / self.shape


def site_log_likelihoods(
    shape: float | FloatArray, expected: FloatArray, counts: IntArray | FloatArray
) -> FloatArray:
    """Returns lgamma(a + k) - lgamma(a) - k log a - (a + k) log(1 + e / a) for a count k with mean e.

    This is the part of the negative binomial log-probability that the site effect leaves when it is
    integrated out; the rest is k log e - log k!.
    """
    # Over many shapes, it pays to work out each distinct count once.
    distinct, which = np.unique(counts, return_inverse=True) if np.size(shape) > 1 else (counts, slice(None))
    ways = gammaln(shape + distinct) - gammaln(shape) - distinct * np.log(shape)
    return np.asarray(ways[..., which] - (shape + counts) * np.log1p(expected / shape))


def shape_slope(shape: float, expected: FloatArray, counts: IntArray | FloatArray) -> float:
    """Returns the derivative of the summed `site_log_likelihoods` in log shape."""
    terms = (
        digamma(shape + counts)
        - digamma(shape)
        - np.log1p(expected / shape)
        + (expected - counts) / (shape + expected)
    )
    return shape * float(terms.sum())


def log_likelihood(rates: GammaRate, counts: IntArray, exposure_days: FloatArray) -> float:
    """Sums the negative binomial log-likelihoods of the sites' totals (Anisimov and Oliver, section 3.3)."""
    expected = rates.mean_per_day * exposure_days
    terms = (
        site_log_likelihoods(rates.shape, expected, counts) + xlogy(counts, expected) - gammaln(counts + 1)
    )
    return float(terms.sum())


def log_likelihood_slopes(rates: GammaRate, counts: IntArray, exposure_days: FloatArray) -> FloatArray:
    """Returns the derivatives of `log_likelihood` in log shape and log mean."""
    shape, expected = rates.shape, rates.mean_per_day * exposure_days
    mean_slope = np.sum(shape * (counts - expected) / (shape + expected))
    return np.array([shape_slope(shape, expected, counts), mean_slope])


def fit_rates(counts: IntArray, exposure_days: FloatArray) -> GammaRate | None:
    """Fits the spread of rates by maximum likelihood. It is None where nobody has enrolled."""
    exposed = exposure_days > 0
    counts, exposure_days = counts[exposed], exposure_days[exposed]
    if counts.sum() == 0:
        return None
    pooled = float(counts.sum() / exposure_days.sum())

    def cost(logs: FloatArray) -> tuple[float, FloatArray]:
        rates = GammaRate(*np.exp(logs))
        return -log_likelihood(rates, counts, exposure_days), -log_likelihood_slopes(
            rates, counts, exposure_days
        )

    bounds = [np.log(SHAPE_LIMITS), (np.log(pooled) - 20, np.log(pooled) + 20)]
    best = minimize(cost, [0.0, np.log(pooled)], jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12)
    spread = GammaRate(*(float(value) for value in np.exp(best.x)))
    # The likelihood flattens on the way to identical sites, so the search stops short of them.
    identical = GammaRate(SHAPE_LIMITS[1], pooled)
    return identical if log_likelihood(identical, counts, exposure_days) >= -best.fun - 1e-6 else spread


def posterior_moments(
    shape: float | FloatArray, mean_per_day: float | FloatArray, counts: IntArray, exposure_days: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Returns the mean and variance of each site's rate given its record, Gamma(shape + k, shape / mean + v).

    Anisimov 2009, section 3.3.
    """
    rate = shape / mean_per_day + exposure_days
    mean = (shape + counts) / rate
    return mean, mean / rate


def expected_sites(shape: float, expected_counts: FloatArray, class_starts: IntArray) -> FloatArray:
    """Returns the sites expected in each class of counts. The first starts at 0, and the last has no end."""
    below = betainc(shape, class_starts[1:, None], shape / (shape + expected_counts)).sum(axis=1)
    return np.asarray(np.diff(below, prepend=0, append=len(expected_counts)))


def count_classes(largest: int) -> IntArray:
    """Picks where the classes start: single counts first, then ever wider ones."""
    starts = [0]
    while (following := max(starts[-1] + 1, round(starts[-1] * 1.5))) <= largest:
        starts.append(following)
    return np.array(starts)
