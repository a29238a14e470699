"""The power of the four rate tests (Anisimov and Oliver, sections 4.3 and 4.6).

The same sites are open throughout two windows of equal length, and their rates change by one ratio. Then the
total is negative binomial and, given the total, the earlier count is binomial, so sums over both are exact.
The stratified test is the binomial test here. Only the Poisson-gamma test, which fits a shape, is simulated.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special
from scipy.optimize import brentq

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.counts import count_cdf
from trialpace.core.pace.rate_tests import TestName, comparable_sites
from trialpace.core.random import Stream, random_stream
from trialpace.core.whole_numbers import smallest_sufficient

DETECTION_POWER = 0.8
MOST_SUBJECTS = 200_000
MOST_SITES, MOST_DAYS = 100_000, 3653
MOST_TOTALS = 500
"""A wider range of totals is summed in this many classes."""
MOST_REACH = 300
"""Beyond about 10,000 subjects, the earlier count is summed in steps of more than one."""
LOG_SHAPES = np.linspace(np.log(1e-3), np.log(1e4), 65)


@dataclass(frozen=True)
class Change:
    sites: int
    window_days: int
    rate_per_day: float
    """In the earlier window."""
    rate_cv: float
    ratio: float
    """The later rate over the earlier. The test is one-sided, in its direction."""

    @property
    def subjects(self) -> float:
        return self.sites * self.window_days * self.rate_per_day * (1 + max(self.ratio, 1))


@dataclass(frozen=True)
class PValueDistribution:
    values: FloatArray
    weights: FloatArray

    @property
    def mean(self) -> float:
        return float(self.values @ self.weights)

    def at_most(self, level: float) -> float:
        return min(float(self.weights[self.values <= level].sum()), 1.0)

    def critical_value(self, level: float) -> float:
        """Finds the bound that a share `level` of p-values meet, or as near below as their steps allow."""
        order = np.argsort(self.values)
        beyond = min(
            int(np.searchsorted(np.cumsum(self.weights[order]), level, side="right")), len(order) - 1
        )
        return float(self.values[order[beyond]]) * (1 - 1e-9)


def p_value_distribution(
    test: TestName, change: Change, *, changed: bool, runs: int, seed: int
) -> PValueDistribution:
    """Computes the distribution of a test's p-value, with the change or with none."""
    ratio, slowing = change.ratio if changed else 1.0, change.ratio < 1
    mean = change.window_days * change.rate_per_day * (1 + ratio)
    if test == "poisson_gamma":
        return _simulated(change, mean, 1 / (1 + ratio), runs, seed)
    mean *= change.sites
    totals, chances = _classes(mean, mean + (mean * change.rate_cv) ** 2 / change.sites)
    totals, share = totals[:, None], 1 / (1 + ratio)
    reaches = np.ceil(6 * np.sqrt(totals * share * (1 - share)) + 3)
    steps, reach = np.ceil(reaches / MOST_REACH), min(reaches.max(), MOST_REACH)
    earlier = np.round(totals * share) + steps * np.arange(-reach, reach + 1)
    row, column = np.nonzero((earlier >= 0) & (earlier <= totals))
    k, n = earlier[row, column], totals[row, 0]
    logs = special.xlogy(k, share) + special.xlog1py(n - k, -share) - special.betaln(k + 1, n - k + 1)
    weights = chances[row] * steps[row, 0] * np.exp(logs) / (n + 1)
    k, n, weights = k[weights > 1e-12], n[weights > 1e-12], weights[weights > 1e-12]
    if test == "poisson":
        values = np.where(k > 0, special.pdtrc(k - 1, n / 2), 1.0) if slowing else special.pdtr(k, n / 2)
    else:
        values = special.bdtr(n - k if slowing else k, n.astype(np.int64), 0.5)
    return PValueDistribution(values, weights)


def _classes(mean: float, variance: float) -> tuple[FloatArray, FloatArray]:
    """Lists the likely values of a negative binomial count, and their probabilities."""
    spread = np.sqrt(variance)
    low, high = max(mean - 6 * spread, 0), mean + 6 * spread + 16 * variance / mean
    edges = np.unique(np.round(np.geomspace(low + 40, high + 40, MOST_TOTALS) - 40))
    if high - low < MOST_TOTALS:
        edges = np.arange(np.floor(low), high + 1)
    chances = np.diff(count_cdf(edges - 1, np.array(mean), np.array(variance))).clip(0)
    return np.round((edges[:-1] + edges[1:] - 1) / 2), chances / chances.sum()


def _simulated(change: Change, site_mean: float, share: float, runs: int, seed: int) -> PValueDistribution:
    """Simulates how many sites have each total, which is all that the fit needs where exposures are equal."""
    random = random_stream(seed, Stream.MODEL)
    totals, chances = _classes(site_mean, site_mean + (site_mean * change.rate_cv) ** 2)
    sites = random.multinomial(change.sites, chances, runs)
    earlier = random.binomial((sites @ totals).astype(np.int64), share)
    return PValueDistribution(
        poisson_gamma_p_values(totals, sites, earlier, change.ratio < 1), np.full(runs, 1 / runs)
    )


def poisson_gamma_p_values(
    totals: FloatArray, sites: IntArray, earlier: IntArray, slowing: bool
) -> FloatArray:
    """Tests many studies at once. `sites` counts each study's (rows) sites with each of `totals`."""
    mean, count = sites @ totals / 2, sites.sum(axis=1)
    variance = mean + mean**2 / (count * _fitted_shapes(totals, sites / count[:, None]))
    return 1 - count_cdf(earlier - 1, mean, variance) if slowing else count_cdf(earlier, mean, variance)


def _fitted_shapes(totals: FloatArray, shares: FloatArray) -> FloatArray:
    """Finds the maximum-likelihood shape in each run (rows of `shares`), where its score changes sign."""
    shapes = np.exp(LOG_SHAPES)
    means, of_run = np.unique((shares @ totals).round(12), return_inverse=True)
    scores = shares @ ((special.digamma(totals[:, None] + shapes) - special.digamma(shapes)) * shapes)
    scores -= (np.log1p(means[:, None] / shapes) * shapes)[of_run]
    after = np.maximum(np.argmax(scores < 0, axis=1), 1)
    high, low = (np.take_along_axis(scores, (after - back)[:, None], axis=1)[:, 0] for back in (1, 0))
    part = np.clip(high / np.maximum(high - low, 1e-300), 0, 1)
    logs = LOG_SHAPES[after - 1] + part * (LOG_SHAPES[1] - LOG_SHAPES[0])
    return np.where((scores < 0).any(axis=1), np.exp(logs), np.inf)


def least_needed(
    what: Literal["sites", "window_days"],
    test: TestName,
    change: Change,
    *,
    level: float,
    power: float,
    runs: int,
    seed: int,
) -> int | None:
    """Finds the sites, or the days in each window, that reach the power with the other as it is."""

    def is_enough(number: int) -> bool:
        tried = replace(change, sites=number) if what == "sites" else replace(change, window_days=number)
        return p_value_distribution(test, tried, changed=True, runs=runs, seed=seed).at_most(level) >= power

    given, most = (change.sites, MOST_SITES) if what == "sites" else (change.window_days, MOST_DAYS)
    return smallest_sufficient(is_enough, 1, int(min(MOST_SUBJECTS / change.subjects * given, most)))


def detectable_ratio(
    counts: IntArray, exposure_days: FloatArray, level: float, inflation: float, degrees_of_freedom: float
) -> float:
    """Finds the later pace over the earlier that the stratified test catches 4 times in 5; 0 if none.

    Given a site's total k, its earlier count is Binomial(k, v1 / (v1 + ratio v2)). The sum over sites is
    taken as Student's t, with its variance multiplied by `inflation` as the verdict's is.
    """
    counts, exposure_days = comparable_sites(counts, exposure_days)
    totals, halt = counts.sum(axis=1), 1e-3

    def earlier_count(ratio: float, exceeded: float) -> float:
        shares = exposure_days[:, 0] / (exposure_days[:, 0] + ratio * exposure_days[:, 1])
        spread = np.sqrt(inflation * totals @ (shares * (1 - shares)))
        return float(totals @ shares - special.stdtrit(degrees_of_freedom, exceeded) * spread)

    critical = earlier_count(1, level)
    if earlier_count(halt, DETECTION_POWER) <= critical:
        return 0.0
    return float(brentq(lambda ratio: earlier_count(ratio, DETECTION_POWER) - critical, halt, 1))
