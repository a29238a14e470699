"""Four tests of whether the rate is the same in two periods.

Each takes `counts[site, period]` and `exposure_days[site, period]`, the earlier period first, and asks how
unusual the earlier count is. The first three are from Anisimov and Oliver, section 4.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.special import bdtr, bdtrc, gammaln, pdtr, pdtrc

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.counts import count_cdf
from trialpace.core.poisson_gamma import fit_rates

TestName = Literal["binomial", "poisson", "poisson_gamma", "stratified"]


@dataclass(frozen=True)
class PValues:
    upper: float
    """P(an earlier count this high or higher): small when recruitment slows."""
    lower: float
    """P(an earlier count this low or lower): small when it rises."""


NO_EVIDENCE = PValues(1.0, 1.0)
NEGLIGIBLE = 1e-100
"""Tails are cut off at this probability, which makes the stratified test fast."""


def binomial_test(counts: IntArray, exposure_days: FloatArray) -> PValues:
    """Tests the earlier count as Binomial(n, p), given the total n, with p its share of the exposure."""
    earlier, total = int(counts[:, 0].sum()), int(counts.sum())
    if total == 0:
        return NO_EVIDENCE
    share = min(1.0, exposure_days[:, 0].sum() / exposure_days.sum())
    return PValues(float(bdtrc(earlier - 1, total, share)), float(bdtr(earlier, total, share)))


def poisson_test(counts: IntArray, exposure_days: FloatArray) -> PValues:
    """Tests the earlier count as Poisson(n p), taking the rate of both periods together as known."""
    earlier, total = int(counts[:, 0].sum()), int(counts.sum())
    if total == 0:
        return NO_EVIDENCE
    mean = total * exposure_days[:, 0].sum() / exposure_days.sum()
    return PValues(float(pdtrc(earlier - 1, mean)) if earlier else 1.0, float(pdtr(earlier, mean)))


def poisson_gamma_test(counts: IntArray, exposure_days: FloatArray) -> PValues:
    """Tests the earlier count as negative binomial, under the Poisson-gamma fit to both periods."""
    rates = fit_rates(counts.sum(axis=1), exposure_days.sum(axis=1))
    if rates is None:
        return NO_EVIDENCE
    earlier = counts[:, 0].sum()
    mean = rates.mean_per_day * exposure_days[:, 0].sum()
    variance = mean + rates.variance * np.sum(exposure_days[:, 0] ** 2)
    below, up_to = count_cdf(np.array([earlier - 1, earlier]), mean, variance)
    return PValues(float(1 - below), float(up_to))


def stratified_test(counts: IntArray, exposure_days: FloatArray) -> PValues:
    """Tests each site's earlier count as Binomial(k, v1 / (v1 + v2)), given its total k, whatever its rate.

    The statistic is the sum over sites, and its distribution the convolution.
    """
    below, at, above = stratified_chances(counts, exposure_days)
    return PValues(min(1.0, at + above), min(1.0, below + at))


def stratified_chances(counts: IntArray, exposure_days: FloatArray) -> tuple[float, float, float]:
    """Returns the probabilities that the stratified statistic is below, at and above the observed one."""
    counts, exposure_days = comparable_sites(counts, exposure_days)
    if len(counts) == 0:
        return 0.0, 1.0, 0.0
    share = np.clip((exposure_days[:, 0] / exposure_days.sum(axis=1)).round(12), 1e-12, 1 - 1e-12)
    shares, group = np.unique(share, return_inverse=True)
    totals = np.bincount(group, counts.sum(axis=1)).astype(np.int64)
    ends, group = np.cumsum(totals + 1), np.repeat(np.arange(len(totals)), totals + 1)
    n, k = totals[group], np.arange(ends[-1]) - (ends - totals - 1)[group]
    log_factorial = gammaln(np.arange(totals.max() + 1) + 1)
    log_ways = log_factorial[n] - log_factorial[k] - log_factorial[n - k]
    masses = np.exp(log_ways + k * np.log(shares)[group] + (n - k) * np.log1p(-shares)[group])
    kept = np.flatnonzero(masses > NEGLIGIBLE)
    bounds = np.searchsorted(kept, np.append(0, ends))
    masses, mass, least = masses[kept], np.ones(1), k[kept[bounds[:-1]]].sum()
    for start, end in pairwise(bounds.tolist()):
        mass = np.convolve(mass, masses[start:end])
        if min(mass[0], mass[-1]) <= NEGLIGIBLE:
            left = np.flatnonzero(mass > NEGLIGIBLE)
            mass, least = mass[left], least + left[0]
    side = np.sign(least + np.arange(len(mass)) - counts[:, 0].sum())
    below, at, above = np.bincount(side + 1, mass, minlength=3).tolist()
    return below, at, above


def comparable_sites(counts: IntArray, exposure_days: FloatArray) -> tuple[IntArray, FloatArray]:
    """Keeps the sites that can be compared with themselves: exposed in both periods, with a subject."""
    kept = (exposure_days > 0).all(axis=1) & counts.any(axis=1)
    return counts[kept], exposure_days[kept]


RATE_TESTS: dict[TestName, Callable[[IntArray, FloatArray], PValues]] = {
    "binomial": binomial_test,
    "poisson": poisson_test,
    "poisson_gamma": poisson_gamma_test,
    "stratified": stratified_test,
}
