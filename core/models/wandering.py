"""The model behind `auto`: a Poisson-gamma model whose r(t) is unknown, and goes on changing.

A site's rate is its gamma effect, times a curve in its age, times a term for its place in the order of
opening, times r(t). All but the first are Gaussian in logarithms. Each candidate for r(t) gets a Laplace
approximation and is weighted by its evidence. The past is drawn from those, and the future given the past.
"""

from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammaincinv, ndtri, softmax

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.models.cells import Cells, posterior_modes, tabulate
from trialpace.core.models.model import Fit, RateDraws, StudyData, pick, quasi_random
from trialpace.core.models.pace_prior import (
    YEAR_DAYS,
    Candidate,
    Form,
    effective_sites,
    pace_candidates,
    running_shares,
    undeclared_stop,
)
from trialpace.core.models.priors import PacePriors, Priors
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
_HORIZON_DAYS = np.array([365, 90, 1500])
"""The mean paces up to these days are drawn first, and the paths given them."""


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

    def effects(
        self, cells: Cells, coefficients: FloatArray, site_scales: FloatArray | None = None
    ) -> FloatArray:
        """Returns each site's mean gamma effect given its whole record, [..., site]."""
        return (self.shape + cells.site_counts) / (self.shape + cells.expected(coefficients, site_scales))


@dataclass(frozen=True)
class _Levels:
    """The uniform numbers that all but decide a finish, [pair]. They are quasi-random, so seeds agree.

    Draw i and draw i + pairs are twins: they share these, and the rest of their noise is mirrored.
    """

    mean_paces: FloatArray
    """[horizon, pair]."""
    sites_total: FloatArray
    candidate: FloatArray
    stop: FloatArray
    shape: FloatArray
    study_paces: FloatArray | None = None
    """In a cohort: like `mean_paces`, for the part that lies in the future, which all cohorts share."""


def fit_wandering(data: StudyData, priors: Priors, rng: np.random.Generator) -> Fit:
    """Fits `auto`. The rate tests decide the form that is named; the draws weigh all forms by evidence."""
    record = data.recruitment.without_marking_days()
    edges = _period_edges(record.days)
    dispersion, order = _dispersion(record, priors.pace), _opening_order(record)[:, None]
    cells = tabulate(record, edges, AGE_EDGES, order, dispersion)
    candidates = pace_candidates(
        np.concatenate([edges[:-1] - record.days, [-_UNSEEN_DAYS], data.knots[:-1]]),
        np.concatenate([edges[1:] - record.days, [0.0], data.knots[1:]]),
        np.array(priors.breaks, dtype=float) - record.days,
        effective_sites(record),
        priors,
    )
    forms = np.array([candidate.form for candidate in candidates])
    prior = _prior(data, priors, candidates, len(edges) - 1)
    until_last = _until_last_subject(record)
    weighing = cells if until_last is record else tabulate(until_last, edges, AGE_EDGES, order, dispersion)
    posterior = _posterior(cells, weighing, prior)

    level_rng, pace_rng, site_rng = rng.spawn(3)
    even = quasi_random(len(_HORIZON_DAYS) + 4, data.draws // 2, level_rng)
    levels = _Levels(even[:-4], *even[-4:])
    if data.study_rng:
        of_study = quasi_random(len(_HORIZON_DAYS) + 1, data.draws // 2, data.study_rng)
        levels = replace(levels, study_paces=of_study[:-1], stop=of_study[-1])
    gradients = _mean_pace_gradients(record, cells, posterior, data.knots)
    past, log_pace = _draw(prior, posterior, priors.pace.future_scale, gradients, levels, pace_rng)
    stopped, stopped_days = undeclared_stop(data.recruitment, dispersion, priors.pace)
    running = running_shares(stopped, stopped_days, data.knots, np.tile(levels.stop, 2))
    memory, shape, site_rates, evidence = _site_rates(record, cells, edges, posterior, past, levels, site_rng)
    _, log_age, slopes = cells.split(past)
    rates = RateDraws(
        shape=shape,
        new_site_rate=np.exp(slopes[:, 0] / 2),
        site_rates=site_rates,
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


def _dispersion(record: Recruitment, priors: PacePriors) -> float:
    """Averages the record's dispersion with that expected beforehand, by their subjects."""
    factors = study_dispersion(record).factor, priors.dispersion
    return float(np.average(factors, weights=(len(record.event_day), priors.dispersion_subjects)))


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


def _posterior(cells: Cells, weighing: Cells, prior: _Prior) -> _Posterior:
    """Finds each candidate's mode, and its evidence in `weighing`. All share the first one's shape.

    `weighing` ends with the last subject: a silence lowers every candidate's pace, but weighs none until it
    ends. It would pass for a spell, and the longer a study stood still, the more hope it would get.
    """
    means, covariances = prior.means[:, prior.seen], prior.covariances[:, prior.seen][:, :, prior.seen]
    prior_precisions = np.linalg.inv(covariances).astype(float)
    (first,), _ = posterior_modes(cells, 1.5, means[:1], prior_precisions[:1], means[:1])
    by_shape = site_log_likelihoods(_SHAPES[:, None], cells.expected(first), cells.site_counts).sum(axis=1)
    shape = float(np.exp(softmax(by_shape + shape_log_prior(_SHAPES)) @ np.log(_SHAPES)))
    # A trend has no terms for the sites, so those start from each candidate's own prior.
    periods = cells.counts.shape[1]
    starts = np.where(np.arange(len(first)) < periods, first, means)
    modes, precisions = posterior_modes(weighing, shape, means, prior_precisions, starts)
    penalties = np.vecdot(modes - means, np.matvec(prior_precisions, modes - means))
    penalties += np.linalg.slogdet(covariances)[1] + np.linalg.slogdet(precisions)[1]
    evidence = weighing.log_likelihood(modes, shape) - penalties / 2
    if weighing is not cells:
        modes, precisions = posterior_modes(cells, shape, means, prior_precisions, modes)
    return _Posterior(
        shape, modes, np.linalg.cholesky(precisions).astype(float), prior.log_weights + evidence
    )


def _mean_pace_gradients(
    record: Recruitment, cells: Cells, posterior: _Posterior, knots: IntArray
) -> FloatArray:
    """Returns how the mean log pace up to each horizon depends on the steps ahead and the coefficients seen.

    It is [coefficient, horizon]. Those seen act through the sites' total rate. An error costs only noise.
    """
    center, nudge = posterior.center, 0.01
    nudged = center + nudge * np.eye(len(center) + 1, len(center))
    _, log_age, slopes = cells.split(nudged)
    bands = np.searchsorted(AGE_EDGES, (record.days - record.exposure.opens).clip(0), "right") - 1
    rates = posterior.effects(cells, nudged) * cells.site_scales(slopes) * np.exp(log_age)[:, bands]
    *totals, total = np.log(rates @ (record.exposure.closes >= record.days) + 1e-9)
    ahead = np.diff(np.minimum(knots[:, None], _HORIZON_DAYS), axis=0, prepend=0) / _HORIZON_DAYS
    return np.vstack([ahead, np.outer(totals - total, np.ones(len(_HORIZON_DAYS))) / nudge])


def _draw(
    prior: _Prior,
    posterior: _Posterior,
    future_scale: float,
    gradients: FloatArray,
    levels: _Levels,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """Draws the coefficients seen, and log r(t) in each future step given them.

    The normal noise is rotated so that its first axes set the mean paces, which changes no distribution. The
    newest periods take the first random numbers, so the next night's forecast has nearly the same noise.
    """
    seen, chosen = prior.seen, pick(posterior.log_weights, levels.candidate)
    ahead = np.setdiff1d(np.arange(prior.means.shape[1]), seen)
    future_noise, past_noise = (rng.standard_normal((len(part), len(chosen))) for part in (ahead, seen))
    noise = np.vstack([future_noise, past_noise[::-1]]).T
    drawn = np.empty((2, *noise.shape))
    for candidate in np.unique(chosen):
        own, mode = chosen == candidate, posterior.modes[candidate]
        mean, covariance = prior.means[candidate], prior.covariances[candidate]
        between = covariance[np.ix_(seen, ahead)]
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], between)
        unexplained = np.linalg.cholesky(covariance[np.ix_(ahead, ahead)] - between.T @ gain)
        errors = np.linalg.inv(posterior.roots[candidate])
        root = np.block([[future_scale * unexplained.T, np.zeros_like(gain.T)], [errors @ gain, errors]])
        axes, lengths = np.linalg.qr(root @ gradients)
        axes *= np.copysign(1, lengths.diagonal())
        center = np.append(mean[ahead] + (mode - mean[seen]) @ gain, mode)
        normal = ndtri(levels.mean_paces[:, own].T)
        if levels.study_paces is not None:
            future_share = np.sum(axes[: len(ahead)] ** 2, axis=0).clip(0, 1)
            of_study = ndtri(levels.study_paces[:, own].T)
            normal = np.sqrt(future_share) * of_study + np.sqrt(1 - future_share) * normal
        shared = center + normal @ (axes.T @ root)
        mirrored = noise[own] @ (root - axes @ (axes.T @ root))
        drawn[:, own] = shared + mirrored, shared - mirrored
    future, past = np.hsplit(drawn.reshape(2 * len(chosen), -1), [len(ahead)])
    return past, future


def _site_rates(
    record: Recruitment,
    cells: Cells,
    edges: IntArray,
    posterior: _Posterior,
    past: FloatArray,
    levels: _Levels,
    rng: np.random.Generator,
) -> tuple[SiteMemory, FloatArray, FloatArray, tuple[FloatArray, FloatArray]]:
    """Draws the shape and each site's rate, from a record whose older part counts for less.

    Forgetting only shifts subjects among the open sites. Their total is that of the whole record, or a quiet
    spell would count twice. The last value is the record as weighed: a site's count, and an average site's.
    """
    center, since = posterior.center, record.days - (edges[1:] + edges[:-1]) / 2
    by_period = cells.expected_by_period(center)
    memory = site_memory(cells.counts, by_period, since)
    recency = np.exp(-since / memory.days)
    shape = memory.shapes[pick(memory.shape_log_weights, levels.shape)]
    counts, expected = cells.counts @ recency, by_period @ recency
    gammas = rng.standard_gamma(shape[:, None] + counts) + 1e-100
    shares, scales = gammas / (shape[:, None] + expected), np.ones((2, len(shape), 1))

    by_order = cells.site_scales(cells.split(past)[2])
    is_open = (record.exposure.opens < record.days) & (record.exposure.closes >= record.days)
    if is_open.any():
        weights = is_open * cells.site_scales(cells.split(center)[2])
        means = weights * posterior.effects(cells, center)
        # The total is one gamma, with the mean and variance of the sum (Anisimov and Oliver, Lemma 3.1).
        total_shape = means.sum() ** 2 / np.sum(means**2 / (posterior.shape + cells.site_counts))
        totals = (posterior.effects(cells, past, by_order) @ weights).reshape(2, -1)
        scales[..., 0] = (
            totals * gammaincinv(total_shape, levels.sites_total) / total_shape / (shares @ weights)
        )
    effects = (shares * np.where(is_open, scales, 1)).reshape(len(past), -1)
    return memory, np.tile(shape, 2), effects * by_order, (counts, expected)
