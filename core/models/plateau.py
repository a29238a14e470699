"""Turchetta's model: a site's mean rate follows a spline in its age, and then stays on a plateau.

The thesis forecasts from the curve with the least BIC, and takes its estimates as known. Here every draw has
its own curve, chosen by BIC weight, and its own parameters, from the normal approximation to their posterior.

The likelihood is jagged in the plateau day, so that day is searched over whole numbers: first on a coarse
grid, then by halving the gaps that matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.models.model import RateDraws, StudyData, resample
from trialpace.core.models.plateau_likelihood import (
    EARLIEST_PLATEAU_DAY,
    FLAT,
    MOST_COEFFICIENTS,
    ByAge,
    Curve,
    Likelihood,
    age_bins,
    splines,
)
from trialpace.core.models.priors import SHAPE_PRIOR, Priors
from trialpace.core.recruitment import ALL_AGES

CLIMB_LOG_SD = 1.5
"""Before the data, a coefficient lies within a factor of 20 of the plateau, 19 times in 20."""
SLOPE_SD = 1.0
LATEST_PLATEAU_SHARE = 0.9
"""Of the oldest site's age. A plateau that no site has spent time on cannot be told from a climb."""

_FIRST_GRID = 14
_LARGEST_GAP_WEIGHT = 0.05
_CLOSE_BIC = 4.0
_MOST_PLATEAU_DAYS = 60


@dataclass(frozen=True)
class Prior:
    """Normal, and weak: it keeps the fit finite at ages with no enrollments."""

    mean: FloatArray
    precision: FloatArray


@dataclass(frozen=True)
class Candidate:
    curve: Curve
    mode: FloatArray
    precision: FloatArray
    log_likelihood: float
    bic: float


def weak_prior(log_rate: float, log_rate_sd: float, covariates: int) -> Prior:
    sd = [*[CLIMB_LOG_SD] * (MOST_COEFFICIENTS - 1), log_rate_sd, *[SLOPE_SD] * covariates, SHAPE_PRIOR[1]]
    contrasts = np.eye(len(sd))
    contrasts[: MOST_COEFFICIENTS - 1, MOST_COEFFICIENTS - 1] = -1
    mean = np.array([*[log_rate] * MOST_COEFFICIENTS, *[0.0] * covariates, SHAPE_PRIOR[0]])
    return Prior(mean, (contrasts.T / np.square(sd)) @ contrasts)


def latest_plateau_day(record: ByAge) -> int:
    exposed_ages = np.flatnonzero(np.diff(record.group_exposure.sum(axis=0)) > 0) + 1
    return int(LATEST_PLATEAU_SHARE * exposed_ages.max(initial=0))


def search(record: ByAge, prior: Prior) -> tuple[list[Candidate], FloatArray]:
    """Fits the flat curve and the splines, and returns them with the log of each one's weight."""
    flat = fit_curves(record, [FLAT], prior, prior.mean[None])[0]
    latest = latest_plateau_day(record)
    if latest <= EARLIEST_PLATEAU_DAY:
        return [flat], np.zeros(1)

    fitted: dict[int, list[Candidate]] = {}
    new = np.unique(np.round(np.linspace(EARLIEST_PLATEAU_DAY**0.5, latest**0.5, _FIRST_GRID) ** 2)).astype(
        int
    )
    forms = len(splines(latest))
    starts = [flat.mode] * (len(new) * forms)
    while True:
        found = fit_curves(
            record, [curve for day in new.tolist() for curve in splines(day)], prior, np.array(starts)
        )
        fitted |= {day: found[at * forms : (at + 1) * forms] for at, day in enumerate(new.tolist())}
        days = np.array(sorted(fitted))
        bic = np.array([[candidate.bic for candidate in fitted[day]] for day in days])
        gaps = _gaps_to_halve(days, bic.min(axis=1))
        if not len(gaps):
            break
        new = (days[gaps] + days[gaps + 1]) // 2
        starts = [candidate.mode for day in days[gaps + 1] for candidate in fitted[day]]

    # Each fitted day stands for those around it. All days, and all nine forms, start equally likely.
    spans = np.diff(np.concatenate([[days[0] - 0.5], (days[1:] + days[:-1]) / 2, [days[-1] + 0.5]]))
    log_weights = np.append(-flat.bic / 2, np.log(spans / spans.sum())[:, None] - bic / 2)
    return [flat, *(candidate for day in days for candidate in fitted[day])], log_weights


def maximum_likelihood(record: ByAge, candidate: Candidate, prior: Prior) -> Candidate:
    """Refits a curve with next to no prior, except on the slopes, which may need it to be unique."""
    kept = np.full(len(prior.mean), 0.03)
    kept[MOST_COEFFICIENTS:-1] = 1
    faint = Prior(prior.mean, prior.precision * np.outer(kept, kept))
    return fit_curves(record, [candidate.curve], faint, candidate.mode[None])[0]


def fit_curves(record: ByAge, curves: Sequence[Curve], prior: Prior, start: FloatArray) -> list[Candidate]:
    """Fits all curves together by Newton's method. A step that loses is halved."""
    likelihood = Likelihood(record, curves)
    mode, step, best = start.copy(), np.zeros_like(start), np.full(len(start), -np.inf)
    precision, log_likelihood = np.empty((*start.shape, start.shape[1])), np.empty(len(start))
    gain = np.empty(len(start))
    for _ in range(60):
        tried = mode + step
        value, gradient, information = likelihood(tried)
        pull = (tried - prior.mean) @ prior.precision
        posterior = value - np.sum(pull * (tried - prior.mean), axis=1) / 2
        won = posterior >= best
        mode[won], best[won], log_likelihood[won] = tried[won], posterior[won], value[won]
        precision[won], slope = information[won] + prior.precision, (gradient - pull)[won]
        step, gain = step / 2, gain / 2
        step[won] = np.linalg.solve(precision[won], slope[..., None])[..., 0]
        gain[won] = np.sum(slope * step[won], axis=1)
        if gain.max() < 1e-3:
            break
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 2, 1)

    # Below eight sites, log(sites) would charge less for a parameter than AIC does; at one, nothing.
    charge = max(np.log(max(len(record.exposed), 1)), 2)
    sizes = np.array([curve.coefficients + 1 + (curve != FLAT) for curve in curves])
    bic = (sizes + record.covariates.shape[1]) * charge - 2 * log_likelihood
    return list(map(Candidate, curves, mode, precision, log_likelihood.tolist(), bic.tolist()))


def _gaps_to_halve(days: IntArray, bic: FloatArray) -> IntArray:
    """Picks the gaps that hold much of the weight, lie beside the best day, or might hide a better one."""
    widths, ends = np.diff(days), np.minimum(bic[1:], bic[:-1]) - bic.min()
    weighty = softmax(np.log(widths) - ends / 2) > _LARGEST_GAP_WEIGHT
    close = ends <= (_CLOSE_BIC if len(days) < _MOST_PLATEAU_DAYS else 0)
    return np.flatnonzero((widths > 1) & (weighty | close))


AGE_BANDS = 24


@dataclass(frozen=True)
class Estimates:
    """Of the curve with the least BIC, by maximum likelihood."""

    curve: Curve
    coefficients: FloatArray
    slopes: FloatArray
    shape: float
    log_likelihood: float
    bic: float


@dataclass(frozen=True)
class PlateauFit:
    best: Estimates
    rates: RateDraws
    plateau_days: IntArray
    """[draw]."""
    latest_plateau_day: int
    """The latest that the data could show."""
    sites_on_plateau: int


def fit_plateau(data: StudyData, priors: Priors, rng: np.random.Generator) -> PlateauFit:
    """Fits the plateau model. The covariates should be centered, with a spread of about 1."""
    covariates = np.empty((data.recruitment.sites, 0)) if data.covariates is None else data.covariates
    record = ByAge(data.recruitment, covariates)
    prior = weak_prior(*priors.log_rate(data.recruitment), covariates.shape[1])
    candidates, log_weights = search(record, prior)
    best = min(candidates, key=lambda candidate: candidate.bic)
    if record.age_counts.any():
        best = maximum_likelihood(record, best, prior)

    chosen = rng.permutation(resample(log_weights, data.draws, rng))
    used, draw_curve = np.unique(chosen, return_inverse=True)
    curves = [candidates[index].curve for index in used]
    theta = _draw_parameters([candidates[index] for index in used], draw_curve, rng)
    coefficients, slopes, log_shape = np.split(best.mode, [MOST_COEFFICIENTS, -1])
    return PlateauFit(
        Estimates(
            best.curve, coefficients, slopes, float(np.exp(log_shape[0])), best.log_likelihood, best.bic
        ),
        rate_draws(record, curves, draw_curve, theta, len(data.knots), rng),
        np.array([curve.plateau_day for curve in curves])[draw_curve],
        latest_plateau_day(record),
        int(np.count_nonzero(record.on_plateau(np.array([best.curve.plateau_day]))[1])),
    )


def rate_draws(
    record: ByAge,
    curves: Sequence[Curve],
    draw_curve: IntArray,
    theta: FloatArray,
    steps: int,
    rng: np.random.Generator,
) -> RateDraws:
    """Draws each site's plateau rate from Gamma(a + n, a / M + e), given n subjects in e days on it."""
    coefficients, slopes, log_shape = np.split(theta, [MOST_COEFFICIENTS, -1], axis=1)
    shape, level = np.exp(log_shape), np.exp(coefficients[:, -1:])
    means = level * np.exp(slopes @ record.covariates.T)
    plateau_days = np.array([curve.plateau_day for curve in curves])
    counts, exposure = (totals[draw_curve] for totals in record.on_plateau(plateau_days))
    site_rates = rng.standard_gamma(shape + counts) / (shape / means + exposure)

    edges = np.unique(age_bins(plateau_days.max() - 1, AGE_BANDS))
    ages = np.arange(1, edges[-1] + 2)
    age_curve = np.empty((len(theta), len(edges)))
    for index, curve in enumerate(curves):
        own = draw_curve == index
        daily = np.exp(coefficients[own] @ curve.basis(ages).T) / level[own]
        age_curve[own] = np.add.reduceat(daily, edges, axis=1) / np.diff(edges, append=len(ages))
    return RateDraws(
        shape=shape[:, 0],
        new_site_rate=(means if means.size else level).mean(axis=1),
        site_rates=site_rates,
        pace=np.ones((len(theta), steps)),
        age_edges=np.append(edges, ALL_AGES[-1]),
        age_curve=age_curve,
    )


def _draw_parameters(
    candidates: Sequence[Candidate], draw_candidate: IntArray, rng: np.random.Generator
) -> FloatArray:
    theta = rng.standard_normal((len(draw_candidate), len(candidates[0].mode)))
    for index, candidate in enumerate(candidates):
        own = draw_candidate == index
        theta[own] = candidate.mode + theta[own] @ np.linalg.inv(np.linalg.cholesky(candidate.precision))
    return theta
