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
        """Separates the period, age and covariate coefficients, along the last axis."""
        _, periods, bands = self.exposure.shape
        end = periods + bands
        return [coefficients[..., :periods], coefficients[..., periods:end], coefficients[..., end:]]

    def site_scales(self, slopes: FloatArray) -> FloatArray:
        """Returns the factor that each site's covariates give its rate, [..., site]."""
        return np.asarray(np.exp(np.dot(slopes, self.covariates.T)))

    def expected(self, coefficients: FloatArray, site_scales: FloatArray | None = None) -> FloatArray:
        """Returns what a site with an effect of 1 would have enrolled, [..., site]."""
        period, age, slopes = self.split(coefficients)
        periods, bands = np.nonzero(self.exposure.sum(axis=0))
        curve = np.exp(period)[..., periods] * np.exp(age)[..., bands]
        totals = curve @ self.exposure[:, periods, bands].T
        return np.asarray(totals * (self.site_scales(slopes) if site_scales is None else site_scales))

    def expected_by_period(self, coefficients: FloatArray) -> FloatArray:
        """Splits `expected` by period, [..., site, period]."""
        period, age, slopes = self.split(coefficients)
        aged = np.tensordot(np.exp(age), self.exposure, (-1, -1))
        return np.asarray(aged * np.exp(period)[..., None, :] * self.site_scales(slopes)[..., None])

    def log_likelihood(self, coefficients: FloatArray, shape: float) -> FloatArray:
        sites = site_log_likelihoods(shape, self.expected(coefficients), self.site_counts)
        return np.asarray(sites.sum(axis=-1) + coefficients @ self._statistics)

    def derivatives(self, coefficients: FloatArray, shape: float) -> tuple[FloatArray, FloatArray]:
        """Returns the log-likelihood's gradient and minus its Hessian, for each row of coefficients."""
        period, age, slopes = self.split(coefficients)
        scale = self.site_scales(slopes)
        by_period = self.expected_by_period(coefficients)
        by_band = (np.exp(period) @ self.exposure).swapaxes(0, 1) * np.exp(age)[:, None] * scale[..., None]
        expected = by_period.sum(axis=2)
        effect = (shape + self.site_counts) / (shape + expected)
        jacobian = np.concatenate([by_period, by_band, expected[..., None] * self.covariates], axis=2)
        fitted = (effect[:, None] @ jacobian)[:, 0]

        information = fitted[:, None] * np.eye(fitted.shape[1])
        periods, bands = self.exposure.shape[1:]
        both = np.tensordot(effect * scale, self.exposure, 1) * np.exp(period[..., None] + age[:, None])
        information[:, :periods, periods : periods + bands] = both
        information[:, periods : periods + bands, :periods] = both.mT
        information[:, periods + bands :] = (self.covariates.T * effect[:, None]) @ jacobian
        information[..., periods + bands :] = information[:, periods + bands :].mT
        information -= (jacobian.mT * (effect / (shape + expected))[:, None]) @ jacobian
        return self._statistics - fitted, information


def tabulate(
    recruitment: Recruitment, edges: IntArray, age_edges: IntArray, covariates: FloatArray, dispersion: float
) -> Cells:
    """Tabulates the record. It is divided by the dispersion: a batch of three is one piece of evidence."""
    age = recruitment.event_day - recruitment.exposure.opens[recruitment.event_site]
    band_counts = np.bincount(np.searchsorted(age_edges, age, side="right") - 1, minlength=len(age_edges) - 1)
    exposure = recruitment.exposure.by_age(edges, age_edges)
    return Cells(
        exposure / dispersion, recruitment.counts(edges) / dispersion, band_counts / dispersion, covariates
    )


def posterior_modes(
    cells: Cells, shape: float, prior_means: FloatArray, prior_precisions: FloatArray, starts: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Finds the mode under each Gaussian prior, and the posterior precision there, by Newton's method.

    The log-posterior is concave, but made of exponentials, so a step of length s is cut to log(1 + s).
    """
    modes = starts
    for _ in range(100):
        gradient, information = cells.derivatives(modes, shape)
        gradient -= np.matvec(prior_precisions, modes - prior_means)
        precisions = information + prior_precisions
        steps = np.linalg.solve(precisions, gradient[..., None])[..., 0]
        lengths = np.abs(steps).max(axis=1, keepdims=True) + 1e-12
        modes = modes + steps * np.log1p(lengths) / lengths
        if np.vecdot(gradient, steps).max() < 1e-2:
            break
    return modes, precisions
