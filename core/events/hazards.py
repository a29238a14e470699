"""The hazards of an event and of dropout, by time on study, pooled over the arms.

Each is constant within pieces that grow by the root of 2. Its logarithm walks at random from piece to
piece, so that it follows the data where there are some, and grows uncertain beyond the longest follow-up.

An event of `a` days ago is in the export with the chance F(a), so late entry thins the newest days at risk.
Each possible F is weighted by its evidence: late entry shows as too few events in the last months.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.events.follow_up import FollowUp
from trialpace.core.forecast.entry_delay import PROMPT, EntryDelay
from trialpace.core.laplace import poisson_laplace
from trialpace.core.models.model import resample

EDGES = np.append(0, 7 * 2 ** (np.arange(23) / 2))
"""The first day of each piece. The last piece has no end."""
DRAWS = 400
_SHORTEST_DAYS = 0.5
"""What happens on the day of enrollment takes half of it, or its hazard would be infinite."""
_STEP_SDS = np.array([0.03, 0.3])
"""How far a steady log hazard moves from piece to piece, and a changing one. The evidence weighs them."""
_FUTURE_STEPS = 0.5
"""The log hazard to come differs from that seen by this many steps, as subjects and their care change."""


@dataclass(frozen=True)
class HazardPrior:
    """The hazard per day that is expected at about `at_days` on study, and the sd of its logarithm."""

    rate: float
    log_sd: float
    at_days: float = 180.0


UNKNOWN_EVENTS = HazardPrior(1e-3, 3.0)


def assumed_median(days: float) -> HazardPrior:
    """Turns a protocol's median into a prior, which is worth about six events."""
    return HazardPrior(np.log(2) / days, 0.4, days / 2)


def assumed_dropout(share_a_year: float | None) -> HazardPrior:
    """Turns a protocol's yearly dropout into a prior. Without one, 5% is a vague guess."""
    if share_a_year is None:
        return HazardPrior(0.05 / 365.25, 1.5)
    return HazardPrior(max(-np.log1p(-share_a_year), 1e-6) / 365.25, 0.5)


@dataclass(frozen=True)
class Hazards:
    """Draws of both hazards per day, [draw, piece]. No event counts after `longest_days` on study."""

    event: FloatArray
    dropout: FloatArray
    longest_days: float = np.inf
    delays: Sequence[EntryDelay] = (PROMPT,) * DRAWS
    """Each draw's delay of entry."""

    def unentered(self, subjects: FollowUp, groups: Sequence[IntArray]) -> FloatArray:
        """Returns each group's expected events that have happened but are not yet entered, [draw, group]."""
        by_delay = {}
        for delay in set(self.delays):
            unseen = _unseen_days(subjects, delay)
            by_delay[delay] = np.array([unseen[group].sum(axis=0) for group in groups])
        return np.asarray(np.matvec([by_delay[delay] for delay in self.delays], self.event))

    def chance(self, free_days: FloatArray, more_days: FloatArray) -> FloatArray:
        """Returns the chance of an event before dropout within `more_days`, after `free_days` of neither.

        The two broadcast together, and the result has an axis of draws after theirs.
        """
        end = min(self.longest_days, float(np.max(free_days + more_days, initial=0)))
        edges = np.append(0, EDGES[(EDGES > 0) & (end > EDGES)])
        event, dropout = (hazard.T[: len(edges)].copy() for hazard in (self.event, self.dropout))
        rate = event + dropout
        share, passed = event / rate, rate * np.diff(edges, append=end)[:, None]
        reached = np.cumsum(passed, axis=0) - passed
        # From the end of each piece, the chance of an event by `end`. It needs no division by a survival.
        later = np.zeros_like(rate)
        for piece in range(len(edges) - 1, 0, -1):
            staying = np.exp(-passed[piece])
            later[piece - 1] = share[piece] * (1 - staying) + staying * later[piece]

        def at(days: FloatArray) -> tuple[FloatArray, FloatArray]:
            """Gives the hazard up to these days, and the chance of an event from then on, [..., draw]."""
            days = np.minimum(days, end)
            piece = np.searchsorted(edges, days, side="right") - 1
            spent = rate[piece] * (days - edges[piece])[..., None]
            eventually = share[piece] + np.exp(spent - passed[piece]) * (later - share)[piece]
            return reached[piece] + spent, eventually

        (before, from_now), (after, from_then) = at(free_days), at(free_days + more_days)
        return np.clip(from_now - np.exp(before - after) * from_then, 0, 1)

    def survival(self, days: FloatArray) -> FloatArray:
        """Returns the share that would be free of an event after these days with no dropout, [draw, day]."""
        return np.asarray(np.exp(-self.event @ _days_in_pieces(days).T))


def fit_hazards(
    subjects: FollowUp,
    priors: tuple[HazardPrior, HazardPrior],
    delays: Mapping[EntryDelay, float],
    longest_days: float,
    rng: np.random.Generator,
) -> Hazards:
    """Fits both hazards, and the delay with which events are entered, given each one's prior chance."""
    days, had_event, lost = subjects.free_days, subjects.had_event, subjects.chance_lost
    piece = np.searchsorted(EDGES, days, side="right") - 1
    events, dropouts = (np.bincount(piece, ends, len(EDGES)).astype(float) for ends in (had_event, lost))
    at_risk = _days_in_pieces(np.maximum(days, _SHORTEST_DAYS * (had_event + lost))).sum(axis=0)
    seen = [(at_risk - _unseen_days(subjects, delay).sum(axis=0)).clip(0) for delay in delays]
    days_ago = subjects.unobserved_days[had_event].astype(np.int64)
    log_weights = [
        np.log(chance) + np.log(delay.completeness(days_ago)).sum() for delay, chance in delays.items()
    ]
    event, chosen = _draw_hazard(events, seen, log_weights, priors[0], rng)
    dropout, _ = _draw_hazard(dropouts, [at_risk], [0.0], priors[1], rng)
    return Hazards(event, dropout, longest_days, [list(delays)[at] for at in chosen])


def paired_normals(rng: np.random.Generator, columns: int) -> FloatArray:
    """Draws standard normals, [draw, column], in pairs of opposite sign, which steadies a median."""
    half = rng.standard_normal((DRAWS // 2, columns))
    return np.stack([half, -half], axis=1).reshape(DRAWS, columns)


def kaplan_meier(days: FloatArray, had_event: BoolArray, at_days: FloatArray) -> tuple[FloatArray, IntArray]:
    """Returns the observed share without an event after each of `at_days`, and the subjects then left."""
    ordered = np.sort(days)
    times, events = np.unique(days[had_event], return_counts=True)
    shares = np.append(1, np.cumprod(1 - events / (len(days) - np.searchsorted(ordered, times))))
    left = len(days) - np.searchsorted(ordered, at_days)
    return shares[np.searchsorted(times, at_days, side="right")], left


def _days_in_pieces(days: FloatArray) -> FloatArray:
    return np.asarray(np.clip(days[:, None] - EDGES, 0, np.diff(EDGES, append=np.inf)))


def _unseen_days(subjects: FollowUp, delay: EntryDelay) -> FloatArray:
    """Returns the days at risk whose events the export does not show yet, [subject, piece]."""
    free = subjects.free_days[:, None]
    days_ago = free + subjects.unobserved_days[:, None] - np.minimum(np.append(EDGES, np.inf), free)
    return np.asarray(-np.diff(delay.unseen_days(days_ago)))


def _draw_hazard(
    counts: FloatArray,
    exposures: Sequence[FloatArray],
    log_weights: Sequence[float],
    prior: HazardPrior,
    rng: np.random.Generator,
) -> tuple[FloatArray, IntArray]:
    """Draws a hazard, [draw, piece], and which of the possible days at risk each draw takes."""
    steps = np.arange(len(EDGES)) - np.searchsorted(EDGES, prior.at_days, side="right") + 1
    shared = (np.abs(steps[:, None]) + np.abs(steps) - np.abs(steps[:, None] - steps)) / 2
    exposure, walk = np.divmod(np.arange(len(exposures) * len(_STEP_SDS)), len(_STEP_SDS))
    step_sds, at_risk_days = _STEP_SDS[walk], np.array(exposures)[exposure]
    covariances = prior.log_sd**2 + step_sds[:, None, None] ** 2 * shared
    pulls, log_evidence = poisson_laplace(counts, prior.rate * at_risk_days, covariances)
    modes = (covariances @ pulls[..., None])[..., 0]
    expected = prior.rate * at_risk_days * np.exp(modes)
    posteriors = np.linalg.inv(np.linalg.inv(covariances) + expected[:, None, :] * np.eye(len(EDGES)))
    # A log rate's posterior leans left, so draws around its mode would have too high a rate on average.
    means = modes - np.einsum("sij,sj,sjj->si", posteriors, expected, posteriors) / 2
    roots = np.linalg.cholesky(posteriors)
    chosen = np.repeat(resample(log_evidence + np.array(log_weights)[exposure], DRAWS // 2, rng), 2)
    noise = (roots[chosen] @ paired_normals(rng, len(EDGES))[..., None])[..., 0]
    noise += _FUTURE_STEPS * step_sds[chosen, None] * paired_normals(rng, 1)
    return prior.rate * np.exp(means[chosen] + noise), exposure[chosen]
