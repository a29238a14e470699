"""The models of Anisimov and Oliver: `constant`, `window` and `trend`, and the rule that chooses.

The papers take the fitted parameters as known. Here they are drawn from their posterior, by importance
sampling around its mode, so that the forecast carries their uncertainty.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import approx_fprime, minimize
from scipy.special import ndtri

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.models.model import Fit, RateDraws, StudyData, resample
from trialpace.core.models.priors import SHAPE_PRIOR, Priors
from trialpace.core.pace.rate_tests import PValues, TestName
from trialpace.core.poisson_gamma import fit_rates, posterior_moments, shape_slope, site_log_likelihoods
from trialpace.core.recruitment import Recruitment

TrendForm = Literal["exponential", "linear"]
Curve = Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray]]
"""From the log of r(start) / r(now), and times as fractions of the fitted period before now, to r and to the
derivative of log r in that log ratio."""

TREND_LOG_SD = 3.0
TREND_BINS = 100
_PROPOSAL_DEGREES = 6


def fit_constant(
    data: StudyData, priors: Priors, rng: np.random.Generator, window_days: int | None = None
) -> Fit:
    """Fits the Poisson-gamma model to all data, or to the last `window_days`."""
    recruitment = data.recruitment
    start = window_start(recruitment, window_days)
    mode, rates = _posterior(data, priors, np.array([start, recruitment.days]), None, rng)
    best = fit_rates(*recruitment.totals(start))
    shape, mean = np.exp(mode) if best is None else (best.shape, best.mean_per_day)
    parameters: dict[str, float | str | None] = {"shape": float(shape), "mean_rate_per_day": float(mean)}
    if window_days is None:
        return Fit("constant", parameters, rates)
    return Fit("window", {**parameters, "window_days": recruitment.days - start}, rates)


def fit_trend(
    data: StudyData,
    priors: Priors,
    rng: np.random.Generator,
    form: TrendForm = "exponential",
    window_days: int | None = None,
) -> Fit:
    """Fits the Poisson-gamma model with rates that all follow one r(t), scaled so that r(now) = 1."""
    days = data.recruitment.days
    start = window_start(data.recruitment, window_days)
    edges = np.unique(np.linspace(start, days, TREND_BINS + 1).round().astype(np.int64))
    mode, rates = _posterior(data, priors, edges, CURVES[form], rng)
    parameters: dict[str, float | str | None] = {
        "shape": float(np.exp(mode[0])),
        "mean_rate_per_day": float(np.exp(mode[1])),
        "form": form,
        "pace_now_over_start": float(np.exp(-mode[2])),
        "fitted_days": days - start,
    }
    return Fit("trend", parameters, rates)


def procedure_fires(tests: Mapping[TestName, PValues], level: float, *, confirm: bool = True) -> bool:
    """Says whether the binomial test finds a change, and the Poisson-gamma test finds the same one."""
    deciding = [tests["binomial"], tests["poisson_gamma"]] if confirm else [tests["binomial"]]
    return all(p.upper <= level for p in deciding) or all(p.lower <= level for p in deciding)


def window_start(recruitment: Recruitment, window_days: int | None) -> int:
    """Finds a window's first day. It reaches back over a study's pause until half its length is unpaused."""
    calendars = recruitment.exposure.calendars[np.unique(recruitment.exposure.site_calendar)]
    unpaused = np.flatnonzero(calendars.any(axis=0))
    if window_days is None or len(unpaused) <= window_days // 2:
        return 0
    return max(0, min(recruitment.days - window_days, int(unpaused[-(window_days // 2)])))


def _exponential(log_ratio: FloatArray, before_now: FloatArray) -> tuple[FloatArray, FloatArray]:
    return np.exp(np.clip(log_ratio * before_now, -50, 20)), before_now


def _linear(log_ratio: FloatArray, before_now: FloatArray) -> tuple[FloatArray, FloatArray]:
    pace = np.maximum(1 + np.expm1(log_ratio) * before_now, 1e-20)
    return pace, np.exp(log_ratio) * before_now / pace


CURVES: dict[TrendForm, Curve] = {"exponential": _exponential, "linear": _linear}


@dataclass(frozen=True)
class Density:
    """The log posterior of theta: log shape, log mean, and the curve's log ratio if there is a curve."""

    counts: IntArray
    exposure_days: FloatArray
    """Both are [site, period]."""
    before_now: FloatArray
    curve: Curve | None
    prior_mean: FloatArray
    prior_sd: FloatArray

    def pace(self, theta: FloatArray, before_now: FloatArray) -> tuple[FloatArray, FloatArray]:
        level = np.ones((*theta.shape[:-1], len(before_now)))
        return self.curve(theta[..., 2:], before_now) if self.curve else (level, level)

    def log(self, theta: FloatArray) -> FloatArray:
        rate = np.exp(theta[..., 1:2]) * self.pace(theta, self.before_now)[0]
        expected = rate @ self.exposure_days.T
        sites = site_log_likelihoods(np.exp(theta[..., :1]), expected, self.counts.sum(axis=1)).sum(axis=-1)
        prior = np.sum(((theta - self.prior_mean) / self.prior_sd) ** 2, axis=-1) / 2
        return np.asarray(sites + np.log(rate) @ self.counts.sum(axis=0) - prior)

    def gradient(self, theta: FloatArray) -> FloatArray:
        shape, (pace, slope) = np.exp(theta[0]), self.pace(theta, self.before_now)
        rate = np.exp(theta[1]) * pace
        totals, expected = self.counts.sum(axis=1), self.exposure_days @ rate
        effects = (shape + totals) / (shape + expected)
        surplus = self.counts.sum(axis=0) - rate * (effects @ self.exposure_days)
        slopes = np.array([shape_slope(shape, expected, totals), surplus.sum(), surplus @ slope])
        return np.asarray(slopes[: len(theta)] - (theta - self.prior_mean) / self.prior_sd**2)


def _posterior(
    data: StudyData, priors: Priors, edges: IntArray, curve: Curve | None, rng: np.random.Generator
) -> tuple[FloatArray, RateDraws]:
    """Returns the mode of theta, and draws of the rates."""
    counts, exposure = data.recruitment.counts(edges), data.recruitment.exposure.by_period(edges)
    length = max(1, edges[-1] - edges[0])
    before_now = (edges[-1] - (edges[1:] + edges[:-1]) / 2) / length
    normals = [SHAPE_PRIOR, priors.log_rate(data.recruitment), (0, TREND_LOG_SD)]
    prior_mean, prior_sd = np.array(normals[: 3 if curve else 2]).T
    density = Density(counts, exposure, before_now, curve, prior_mean, prior_sd)

    bounds = list(zip(prior_mean - 8 * prior_sd, prior_mean + 8 * prior_sd, strict=True))
    mode = minimize(
        lambda x: (-density.log(x), -density.gradient(x)), prior_mean, jac=True, bounds=bounds, tol=1e-11
    ).x
    curvature = -approx_fprime(mode, density.gradient, 1e-5)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    root = vectors / np.sqrt(np.maximum(values, prior_sd.max() ** -2))

    strata = np.column_stack([rng.permutation(data.draws) for _ in mode])
    scale = np.sqrt(_PROPOSAL_DEGREES / rng.chisquare(_PROPOSAL_DEGREES, (data.draws, 1)))
    steps = ndtri((strata + 0.5) / data.draws) * scale
    proposed = np.clip(mode + steps @ root.T, *np.transpose(bounds))
    log_proposal = (
        -(_PROPOSAL_DEGREES + len(mode)) / 2 * np.log1p(np.sum(steps**2, axis=1) / _PROPOSAL_DEGREES)
    )
    theta = proposed[resample(density.log(proposed) - log_proposal, data.draws, rng)]

    shape, mean = np.exp(theta[:, 0]), np.exp(theta[:, 1])
    paced_exposure = density.pace(theta, before_now)[0] @ exposure.T
    means, variances = posterior_moments(shape[:, None], mean[:, None], counts.sum(axis=1), paced_exposure)
    site_rates = rng.gamma(means**2 / variances, variances / means)
    return mode, RateDraws(shape, mean, site_rates, density.pace(theta, -data.step_middles / length)[0])
