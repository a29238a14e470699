"""The likelihood of enrollments by site, period and site age, with the gamma site effects integrated out.

Site i enrolls `effect_i * exp(period_b + age_a + covariates_i . slopes)` a day. The coefficients are held
in one vector, in that order.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.poisson_gamma import site_log_likelihoods
from trialpace.core.recruitment import Recruitment


@dataclass(frozen=True)
class Cells:
    exposure: FloatArray
    """[site, period, age band]."""
    counts: FloatArray
    """[site, period]."""
    band_counts: FloatArray
    covariates: FloatArray
    """[site, covariate]."""

    @cached_property
    def site_counts(self) -> FloatArray:
        return np.asarray(self.counts.sum(axis=1))

    @cached_property
    def _statistics(self) -> FloatArray:
        return np.concatenate([self.counts.sum(axis=0), self.band_counts, self.site_counts @ self.covariates])

    def split(self, coefficients: FloatArray) -> list[FloatArray]:
        """The period, age and covariate coefficients, along the last axis."""
        return np.split(coefficients, np.cumsum(self.exposure.shape[1:]), axis=-1)

    def expected(self, coefficients: FloatArray, period_weights: FloatArray | float = 1.0) -> FloatArray:
        """[..., site]: what a site with an effect of 1 would have enrolled."""
        period, age, slopes = self.split(coefficients)
        curve = (period_weights * np.exp(period))[..., :, None] * np.exp(age)[..., None, :]
        cells = curve.shape[-1] * curve.shape[-2]
        totals = curve.reshape(*curve.shape[:-2], cells) @ self.exposure.reshape(-1, cells).T
        return np.asarray(totals * np.exp(slopes @ self.covariates.T))

    def expected_by_period(self, coefficients: FloatArray) -> FloatArray:
        period, age, slopes = self.split(coefficients)
        return np.asarray(self.exposure @ np.exp(age) * np.exp(period + (self.covariates @ slopes)[:, None]))

    def log_likelihood(self, coefficients: FloatArray, shape: float) -> float:
        sites = site_log_likelihoods(shape, self.expected(coefficients), self.site_counts)
        return float(sites.sum() + self._statistics @ coefficients)

    def derivatives(self, coefficients: FloatArray, shape: float) -> tuple[FloatArray, FloatArray]:
        """The gradient of the log-likelihood, and minus its Hessian."""
        period, age, slopes = self.split(coefficients)
        scale = np.exp(self.covariates @ slopes)[:, None]
        by_period = self.expected_by_period(coefficients)
        by_band = np.exp(period) @ self.exposure * np.exp(age) * scale
        expected = by_period.sum(axis=1)
        effect = (shape + self.site_counts) / (shape + expected)
        jacobian = np.hstack([by_period, by_band, expected[:, None] * self.covariates])
        fitted = effect @ jacobian

        information = np.diag(fitted)
        periods, bands = self.exposure.shape[1:]
        both = np.tensordot(effect * scale[:, 0], self.exposure, 1) * np.exp(period[:, None] + age)
        information[:periods, periods : periods + bands] = both
        information[periods : periods + bands, :periods] = both.T
        information[periods + bands :] = (self.covariates.T * effect) @ jacobian
        information[:, periods + bands :] = information[periods + bands :].T
        return self._statistics - fitted, information - (
            jacobian.T * (effect / (shape + expected))
        ) @ jacobian


def tabulate(
    recruitment: Recruitment, edges: IntArray, age_edges: IntArray, covariates: FloatArray, dispersion: float
) -> Cells:
    """Counts and exposures are divided by the dispersion: a batch of three is one piece of evidence."""
    age = recruitment.event_day - recruitment.exposure.opens[recruitment.event_site]
    band_counts = np.bincount(np.searchsorted(age_edges, age, side="right") - 1, minlength=len(age_edges) - 1)
    exposure = recruitment.exposure.by_age(edges, age_edges)
    return Cells(
        exposure / dispersion, recruitment.counts(edges) / dispersion, band_counts / dispersion, covariates
    )


def posterior_mode(
    cells: Cells, shape: float, prior_mean: FloatArray, prior_precision: FloatArray, start: FloatArray
) -> FloatArray:
    """Newton's method with step halving; the log-posterior is concave."""

    def value(x: FloatArray) -> float:
        return (
            cells.log_likelihood(x, shape) - float((x - prior_mean) @ prior_precision @ (x - prior_mean)) / 2
        )

    mode, best = start, value(start)
    for _ in range(50):
        gradient, information = cells.derivatives(mode, shape)
        gradient = gradient - prior_precision @ (mode - prior_mean)
        step = np.linalg.solve(information + prior_precision, gradient)
        if gradient @ step < 1e-4:
            break
        step *= min(1.0, 3 / np.abs(step).max())
        while (tried := value(mode + step)) < best and np.abs(step).max() > 1e-9:
            step /= 2
        mode, best = mode + step, tried
    return mode
