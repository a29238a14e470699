"""The model behind `auto`: a Poisson-gamma model whose r(t) is unknown, and goes on changing.

A site's rate is its gamma effect, times a curve in its age, times a term for its place in the order of
opening, times r(t). All but the first are Gaussian in logarithms. Each candidate for r(t) gets a Laplace
approximation and is weighted by its evidence. The past is drawn from those, and the future given the past.
"""

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import softmax

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.models.cells import Cells, posterior_modes, tabulate
from trialpace.core.models.model import Fit, RateDraws, StudyData, even_levels, resample
from trialpace.core.models.pace_prior import (
    YEAR_DAYS,
    Candidate,
    Form,
    effective_sites,
    pace_candidates,
    running_shares,
    undeclared_stop,
)
from trialpace.core.models.priors import Priors
from trialpace.core.models.season import season_errors
from trialpace.core.models.site_memory import SiteMemory, shape_log_prior, site_memory
from trialpace.core.pace.dispersion import study_dispersion
from trialpace.core.poisson_gamma import site_log_likelihoods
from trialpace.core.recruitment import NEVER, Recruitment

AGE_EDGES = np.array([0, 30, 90, 180, 360, 720, 1440, 2 * NEVER])
_USUAL_BAND = 2
"""The age curve is 1 in this band, which the planned rate is therefore about."""
_PERIODS_OF_EACH_LENGTH = 6
_UNSEEN_DAYS = 3.0
_SHAPES = np.exp(np.linspace(-3, 5, 49))
_JITTER = 1e-6


@dataclass(frozen=True)
class _Prior:
    """Each candidate's prior of the periods, the future steps, the age bands and the order term."""

    means: FloatArray
    covariances: FloatArray
    log_weights: FloatArray
    seen: IntArray
    """The coefficients that the likelihood has: all but the future's."""


@dataclass(frozen=True)
class _Posterior:
    """Each candidate's Laplace approximation for the coefficients seen."""

    shape: float
    modes: FloatArray
    roots: FloatArray
    """The Cholesky factors of the precisions."""
    log_weights: FloatArray

    @property
    def weights(self) -> FloatArray:
        return np.asarray(softmax(self.log_weights))

    @property
    def center(self) -> FloatArray:
        return self.weights @ self.modes


def fit_wandering(data: StudyData, priors: Priors, rng: np.random.Generator) -> Fit:
    """Fits `auto`. The rate tests decide the form that is named; the draws weigh all forms by evidence."""
    record = data.recruitment.without_marking_days()
    edges = _period_edges(record.days)
    dispersion = study_dispersion(record).factor
    cells = tabulate(record, edges, AGE_EDGES, _opening_order(record)[:, None], dispersion)
    candidates = pace_candidates(
        np.concatenate([edges[:-1] - record.days, [-_UNSEEN_DAYS], data.knots[:-1]]),
        np.concatenate([edges[1:] - record.days, [0.0], data.knots[1:]]),
        np.array(priors.breaks, dtype=float) - record.days,
        effective_sites(record),
        priors,
    )
    forms = np.array([candidate.form for candidate in candidates])
    prior = _prior(data, priors, candidates, len(edges) - 1)
    posterior = _posterior(cells, prior)
    # A silence lowers every candidate's pace, but weighs none until it ends. It would otherwise pass for a
    # spell, and spells pass: the longer a study stood still, the more hopeful its forecast would be.
    if (until_last := _until_last_subject(record)) is not record:
        before = _posterior(tabulate(until_last, edges, AGE_EDGES, cells.covariates, dispersion), prior)
        posterior = replace(posterior, log_weights=before.log_weights)

    pace_rng, stop_rng, site_rng = rng.spawn(3)
    past, log_pace = _draw(prior, posterior, priors.pace.future_scale, data.draws, pace_rng)
    stopped, stopped_days = undeclared_stop(data.recruitment, dispersion, priors.pace)
    running = running_shares(stopped, stopped_days, data.knots, even_levels(data.draws, stop_rng))
    memory, shape, effects, evidence = _site_effects(record, cells, edges, posterior, past, site_rng)
    _, log_age, slopes = cells.split(past)
    rates = RateDraws(
        shape=shape,
        new_site_rate=np.exp(slopes[:, 0] / 2),
        site_rates=effects * cells.site_scales(slopes),
        pace=np.exp(log_pace.clip(-30, 20)) * running,
        age_edges=AGE_EDGES,
        age_curve=np.exp(log_age),
        dispersion=dispersion,
        local_drift=priors.pace.local_sd / np.sqrt(YEAR_DAYS),
    )
    by_form = {form: posterior.weights[forms == form].sum() for form in get_args(Form)}
    parameters = {
        "shape": np.median(shape),
        "mean_rate_per_day": np.exp(np.median(log_pace[:, 0])),
        "level_sd_per_root_year": priors.pace.level_sd,
        "noise_sd": posterior.weights @ [candidate.spell_sd for candidate in candidates],
        **{f"{form}_weight": weight for form, weight in by_form.items()},
        "stopped_weight": stopped,
        "site_memory_days": min(memory.days, record.days),
        "dispersion": dispersion,
    }
    name = max(("step", "fading_trend"), key=by_form.__getitem__) if priors.pace_changed else "wandering"
    return Fit(name, {key: float(value) for key, value in parameters.items()}, rates, evidence)


def _until_last_subject(record: Recruitment) -> Recruitment:
    """Leaves out the silence since the last subject, if there is any."""
    silent = np.arange(record.days) > record.event_day.max(initial=-1)
    return record.under(record.exposure.calendars * ~silent) if 0 < silent.sum() < record.days else record


def _period_edges(days: int) -> IntArray:
    """Splits the past into periods: weekly near the as-of date, and ever twice as long further back.

    Weeks count from the study's first day, so a new day leaves the old periods in place or joins two of them.
    """
    weeks = np.arange(0, days, 7)
    lengths = 7 * 2 ** np.floor(np.log2(1 + (days - weeks) / (7 * _PERIODS_OF_EACH_LENGTH)))
    return np.append(weeks[weeks % lengths == 0], days)


def _opening_order(record: Recruitment) -> FloatArray:
    """Ranks the sites from -1/2 for the first to open to 1/2 for the last, and for those still to open."""
    opens = record.exposure.opens
    earlier = np.sort(opens[opens <= record.days])
    if len(earlier) == 0:
        return np.zeros(len(opens))
    ranks = np.searchsorted(earlier, opens, "left") + np.searchsorted(earlier, opens, "right")
    return np.asarray(ranks / (2 * len(earlier)) - 0.5)


def _prior(data: StudyData, priors: Priors, candidates: list[Candidate], periods: int) -> _Prior:
    """Adds the overall rate, the season's error and the sites' terms.

    A single series has no age curve: r(t) follows its age.
    """
    log_rate, log_rate_sd = priors.log_rate(data.recruitment)
    bands = (np.arange(len(AGE_EDGES) - 1) - _USUAL_BAND) * (data.recruitment.sites > 1)
    walk = (np.abs(bands)[:, None] + np.abs(bands) - np.abs(bands[:, None] - bands)) / 2
    site_mean = np.append(priors.pace.age_mean * bands, priors.pace.order_mean)
    site_covariance = block_diag(priors.pace.age_sd**2 * walk, priors.pace.order_sd**2)
    season = season_errors(priors.season_covariance, data.first_day + data.recruitment.days, data.knots)
    steps = len(candidates[0].mean)
    size = steps + len(site_mean)
    means, covariances = [], np.zeros((len(candidates), size, size))
    for each, covariance in zip(candidates, covariances, strict=True):
        # A steady trend stands for the published model: only r(t) changes a site's rate.
        aging = each.form != "fading_trend"
        means.append(np.append(log_rate + each.mean, aging * site_mean))
        covariance[:steps, :steps] = log_rate_sd**2 + each.covariance
        covariance[periods:steps, periods:steps] += season
        covariance[steps:, steps:] = aging * site_covariance
    return _Prior(
        np.array(means),
        covariances + _JITTER * np.eye(size),
        np.log([each.weight for each in candidates]),
        np.r_[:periods, steps:size],
    )


def _posterior(cells: Cells, prior: _Prior) -> _Posterior:
    """Finds each candidate's mode and evidence. They share one shape, which a first round of modes gives."""
    means, covariances = prior.means[:, prior.seen], prior.covariances[:, prior.seen][:, :, prior.seen]
    prior_precisions = np.linalg.inv(covariances).astype(float)
    modes, _ = posterior_modes(cells, 1.5, means, prior_precisions, means)
    by_shape = site_log_likelihoods(_SHAPES[:, None], cells.expected(modes[0]), cells.site_counts).sum(axis=1)
    shape = float(np.exp(softmax(by_shape + shape_log_prior(_SHAPES)) @ np.log(_SHAPES)))
    modes, precisions = posterior_modes(cells, shape, means, prior_precisions, modes)
    penalties = np.vecdot(modes - means, np.matvec(prior_precisions, modes - means))
    penalties += np.linalg.slogdet(covariances)[1] + np.linalg.slogdet(precisions)[1]
    evidence = cells.log_likelihood(modes, shape) - penalties / 2
    return _Posterior(
        shape, modes, np.linalg.cholesky(precisions).astype(float), prior.log_weights + evidence
    )


def _draw(
    prior: _Prior, posterior: _Posterior, future_scale: float, draws: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Draws the coefficients seen, and log r(t) in each future step given them.

    Draws are in mirrored pairs, and the newest periods take the first random numbers, so that the next
    night's forecast has nearly the same noise and differs only by its data.
    """
    seen, pairs = prior.seen, draws // 2
    ahead = np.setdiff1d(np.arange(prior.means.shape[1]), seen)
    chosen = resample(posterior.log_weights, pairs, rng)
    future_noise = future_scale * rng.standard_normal((len(ahead), pairs))
    past_noise = rng.standard_normal((len(seen), pairs))[::-1]
    past, future = np.empty((2, pairs, len(seen))), np.empty((2, pairs, len(ahead)))
    for candidate in np.unique(chosen):
        own, mode = chosen == candidate, posterior.modes[candidate]
        mean, covariance = prior.means[candidate], prior.covariances[candidate]
        between = covariance[np.ix_(seen, ahead)]
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], between)
        center = mean[ahead] + (mode - mean[seen]) @ gain
        errors = solve_triangular(posterior.roots[candidate].T, past_noise[:, own]).T
        unexplained = np.linalg.cholesky(covariance[np.ix_(ahead, ahead)] - between.T @ gain)
        departures = errors @ gain + (unexplained @ future_noise[:, own]).T
        past[:, own] = mode + errors, mode - errors
        future[:, own] = center + departures, center - departures
    return past.reshape(draws, -1), future.reshape(draws, -1)


def _site_effects(
    record: Recruitment,
    cells: Cells,
    edges: IntArray,
    posterior: _Posterior,
    past: FloatArray,
    rng: np.random.Generator,
) -> tuple[SiteMemory, FloatArray, FloatArray, tuple[FloatArray, FloatArray]]:
    """Draws the shape and each site's gamma effect, from a record whose older part counts for less.

    Forgetting only shifts subjects among the open sites. Their total is left to r(t), or a quiet spell would
    count twice. The last value is the record as weighed: each site's count, and an average site's.
    """
    center, since = posterior.center, record.days - (edges[1:] + edges[:-1]) / 2
    by_period = cells.expected_by_period(center)
    memory = site_memory(cells.counts, by_period, since)
    recency = np.exp(-since / memory.days)
    shape = memory.shapes[rng.permutation(resample(memory.shape_log_weights, len(past), rng))]
    counts = shape[:, None] + cells.counts @ recency
    effects = rng.standard_gamma(counts) / (shape[:, None] + cells.expected(past, recency))

    is_open = (record.exposure.opens < record.days) & (record.exposure.closes >= record.days)
    weights = is_open * np.exp(cells.covariates @ cells.split(center)[2])
    if is_open.any():
        whole = (posterior.shape + cells.site_counts) / (posterior.shape + by_period.sum(axis=1))
        recent = counts / (shape[:, None] + by_period @ recency)
        effects[:, is_open] *= (whole @ weights / (recent @ weights))[:, None]
    return memory, shape, effects, (cells.counts @ recency, by_period @ recency)
