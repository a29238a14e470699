"""The events to come, from the subjects at risk and from those still to enroll.

Each future of the enrollment is paired with a draw of the hazards. Given both, each subject has an event or
not, independently, and their sum is drawn as the binomial with its mean and variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.events.hazards import DRAWS, Hazards
from trialpace.core.forecast.counts import draw_counts
from trialpace.core.forecast.entry_delay import EntryDelay
from trialpace.core.forecast.futures import Futures
from trialpace.core.models.model import even_levels

_GROUPS = 40
_ROUNDS = 5
"""Each draw of the hazards serves this many futures."""
_OVERDUE_DAYS = (90, 550)


@dataclass(frozen=True)
class FollowUp:
    """What is known of each enrolled subject, in days on study."""

    free_days: FloatArray
    """Until the event or the dropout, or for as long as the subject is known to have been free of both."""
    had_event: BoolArray
    dropped_out: BoolArray
    at_risk: BoolArray
    blind_days: FloatArray
    """From `free_days` to now, in which an event may have happened unseen."""
    lateness: FloatArray
    """An overdue subject's days without contact, over `overdue_days`. It is 0 for the others."""
    overdue_days: float

    @property
    def chance_lost(self) -> FloatArray:
        """Averages, over a uniform u, the chance 1 - u^lateness that a subject is never seen again."""
        return self.dropped_out + self.lateness / (1 + self.lateness)


def follow_up_of(
    on_study: FloatArray,
    event: FloatArray,
    dropout: FloatArray,
    contact: FloatArray,
    longest_days: float,
    delay: EntryDelay | None,
) -> FollowUp:
    """Sorts subjects by their days from enrollment to now, an event, dropout and last contact; NaN for none.

    A subject who is seen as often as the others is free of an event up to now, less the delay of entry.
    One who is overdue, by about one and a half visits' spacing, is so only up to the last contact.
    Where most of those followed have no last contact, a blank does not make anyone overdue.
    """
    planned = np.minimum(on_study, longest_days)
    had_event = event <= planned
    dropped_out = ~had_event & (dropout <= on_study) & (dropout < longest_days)
    followed = ~had_event & ~dropped_out & ~(event <= on_study)
    # Looking back from a later export, whoever has a later date was still being followed.
    latest = np.nan_to_num(np.fmax(contact, np.fmax(event, dropout)))
    dated = np.isfinite(contact)
    is_kept_up = 2 * np.sum(dated & followed) > np.sum(followed)
    seen = np.where(dated | is_kept_up, latest.clip(0, planned), planned)
    gaps = (on_study - seen)[followed & (on_study < longest_days) & (dated | is_kept_up)]
    overdue_days = float(np.clip(3 * np.median(gaps) if len(gaps) else 0, *_OVERDUE_DAYS))
    overdue = followed & (planned - seen > overdue_days)
    unreported = np.zeros_like(on_study)
    if delay is not None:
        hidden = np.cumsum(np.append(0, 1 - delay.completeness(np.arange(delay.longest_days))))
        unreported = np.interp(on_study, np.arange(len(hidden)), hidden)
    ends = [event, dropout, planned, seen]
    free = np.select([had_event, dropped_out, ~followed, overdue], ends, on_study - unreported)
    free = free.clip(0, longest_days)
    lateness = np.where(overdue, (on_study - seen) / overdue_days, 0)
    # A last visit that passed unseen long ago will bring no event.
    at_risk = followed & (free < longest_days) & (on_study < longest_days + overdue_days)
    return FollowUp(free, had_event, dropped_out, at_risk, on_study - free, lateness, overdue_days)


class EventModel:
    """Counts the events to come under any recruitment, always with the same draws."""

    def __init__(
        self, hazards: Hazards, subjects: FollowUp, knots: IntArray, rng: np.random.Generator
    ) -> None:
        self.hazards, self.subjects, self.knots = hazards, subjects, knots
        self._returning, self._levels = rng.random((DRAWS, 1)), even_levels(_ROUNDS * DRAWS, rng)

    def predict(self, enrollment: Futures | None = None, to_enroll: IntArray | int = 0) -> Futures:
        """Simulates the further events, where a draw's enrollment stops after `to_enroll` more subjects."""
        mean, variance = (np.tile(moment, (_ROUNDS, 1)) for moment in self._from_those_at_risk)
        subjects = np.full((len(mean), 1), self.subjects.at_risk.sum())
        if enrollment is not None:
            recruits = np.minimum(enrollment.at(self.knots), to_enroll).T[
                np.arange(len(mean)) % enrollment.draws
            ]
            entering = np.diff(recruits, prepend=0).reshape(_ROUNDS, DRAWS, -1).swapaxes(0, 1).astype(float)
            for moment, kernel in zip((mean, variance), self._of_a_recruit, strict=True):
                moment += (entering @ kernel).swapaxes(0, 1).reshape(moment.shape)
            subjects = subjects + recruits
        levels = np.broadcast_to(self._levels[:, None], mean.shape)
        counts = draw_counts(levels, mean, np.maximum(variance / np.maximum(mean, 1e-12), 1e-9))
        return Futures.of(self.knots, np.maximum.accumulate(np.minimum(counts, subjects), axis=1).T)

    @cached_property
    def _from_those_at_risk(self) -> tuple[FloatArray, FloatArray]:
        """Gives the mean and variance, [draw, knot]. Subjects with like follow-up are taken together."""
        subjects = self.subjects
        groups = [
            *_alike(subjects.free_days, subjects.at_risk & (subjects.lateness == 0), _GROUPS),
            *_alike(subjects.blind_days, subjects.at_risk & (subjects.lateness > 0), _GROUPS // 4),
        ]
        free, blind, lateness = (
            np.array([values[group].mean() for group in groups])
            for values in (subjects.free_days, subjects.blind_days, subjects.lateness)
        )
        chance = self.hazards.chance(free[:, None], blind[:, None] + self.knots)
        chance *= (self._returning**lateness)[..., None]
        sizes = np.array([len(group) for group in groups], dtype=float)
        return sizes @ chance, sizes @ (chance * (1 - chance))

    @cached_property
    def _of_a_recruit(self) -> tuple[FloatArray, FloatArray]:
        """Gives the moments of the events of one subject who enters in each step, [draw, step, knot]."""
        middles = np.append(0, (self.knots[1:] + self.knots[:-1]) / 2)
        days, place = np.unique((self.knots - middles[:, None]).clip(0), return_inverse=True)
        chance = self.hazards.chance(np.zeros(1), days)[:, place.reshape(len(middles), -1)]
        return chance, chance * (1 - chance)


def _alike(values: FloatArray, chosen: BoolArray, most: int) -> list[IntArray]:
    in_order = np.flatnonzero(chosen)[np.argsort(values[chosen], kind="stable")]
    return np.array_split(in_order, min(most, len(in_order))) if len(in_order) else []
