"""Estimates the rates of a new trial from finished ones (Minois and others 2017)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, chdtri, ndtr

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.assumptions import Shared, Unshared
from trialpace.core.planning.groups import Rates
from trialpace.core.poisson_gamma import GammaRate, fit_rates

TERCILES = {"U3(L)": (0.0, 1 / 3), "U3(M)": (1 / 3, 2 / 3), "U3(H)": (2 / 3, 1.0)}
FEWEST_SITES = 5
"""With fewer, a spread of rates is not fitted."""
IDENTICAL_SHAPE = 1e3


@dataclass(frozen=True)
class SiteRecords:
    """The counts and exposures of finished trials, with one entry for each site of each trial."""

    counts: IntArray
    exposure_days: FloatArray

    @property
    def rates(self) -> FloatArray:
        return self.counts / self.exposure_days


@dataclass(frozen=True)
class HistoryFit:
    spread: GammaRate
    shape_error: float | None
    """None where the sites look identical, so that the shape has no finite estimate."""
    mean_error: float

    @property
    def rates(self) -> Rates:
        return Rates(self.spread.mean_per_day, self.spread.shape**-0.5)


def fit_history(records: SiteRecords) -> HistoryFit | None:
    """Fits the spread of rates, with errors from the Fisher information, which is diagonal (appendix A)."""
    spread = fit_rates(records.counts, records.exposure_days) if len(records.counts) >= FEWEST_SITES else None
    if spread is None:
        return None
    shape, expected = spread.shape, spread.mean_per_day * records.exposure_days
    mean_error = spread.mean_per_day / float(np.sum(shape * expected / (shape + expected))) ** 0.5
    if shape > IDENTICAL_SHAPE:
        return HistoryFit(spread, None, mean_error)
    # trigamma(a) - E[trigamma(a + n)] is the sum over k of P(n > k) / (a + k)^2.
    information = 0.0
    for mean, sites in zip(*np.unique(expected, return_counts=True), strict=True):
        k = np.arange(int(mean + 25 * (mean / shape + np.sqrt(mean + mean**2 / shape)) + 25))
        beyond = betainc(k + 1, shape, mean / (shape + mean))
        information += sites * (beyond @ (shape + k) ** -2.0 - mean / (shape * (shape + mean)))
    return HistoryFit(spread, float(information) ** -0.5 if information > 0 else None, mean_error)


def ellipse_radius(confidence: float) -> float:
    """Returns the half-axes of the confidence region, in standard errors (equation 3)."""
    return float(np.sqrt(chdtri(2, 1 - confidence)))


def wald_p_values(first: HistoryFit, second: HistoryFit) -> tuple[float | None, float]:
    """Tests two independent trials for equal shapes and for equal means, two-sided."""

    def p_value(difference: float, error: float, other_error: float) -> float:
        return float(2 * ndtr(-abs(difference) / np.hypot(error, other_error)))

    means = p_value(
        first.spread.mean_per_day - second.spread.mean_per_day, first.mean_error, second.mean_error
    )
    if first.shape_error is None or second.shape_error is None:
        return None, means
    return p_value(first.spread.shape - second.spread.shape, first.shape_error, second.shape_error), means


def least_distance_line(x: FloatArray, y: FloatArray) -> tuple[float, float, float] | None:
    """Returns the slope, intercept and correlation of the orthogonal regression (section 3.2.1)."""
    if len(x) < 3:
        return None
    (xx, xy), (_, yy) = np.cov(x, y)
    if abs(xy) <= 1e-9 * (xx + yy):
        return None
    slope = float((yy - xx + np.hypot(yy - xx, 2 * xy)) / (2 * xy))
    return slope, float(y.mean() - slope * x.mean()), float(xy / np.sqrt(xx * yy))


@dataclass(frozen=True)
class Evidence:
    """The history, split by whether its sites return in the new trial (section 3.3)."""

    everyone: SiteRecords
    unshared: SiteRecords
    fit: HistoryFit
    shared_fit: HistoryFit | None

    def shared_rates(self, assumption: Shared, own_rate: float) -> Rates:
        """Gives a returning site's rates. Where too few return for a fit of their own, S2(s) is S2(g)."""
        if assumption == "S1":
            return Rates(own_rate, 0.0)
        return (self.shared_fit if assumption == "S2(s)" and self.shared_fit else self.fit).rates

    def unshared_rates(self, assumption: Unshared) -> Rates:
        """Gives a new site's rates. Where every old site returns, U1(u) is U1(g)."""
        if assumption.startswith("U1"):
            records = self.unshared if assumption == "U1(u)" and len(self.unshared.counts) else self.everyone
            return Rates(float(records.rates.mean()), 0.0)
        return Rates(self.fit.rates.center, self.fit.rates.cv, TERCILES.get(assumption, (0.0, 1.0)))
