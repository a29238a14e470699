"""The events to come, from the subjects at risk and from those still to enroll.

Given the hazards and the enrollments, each subject has an event or not, independently. Their sum is taken
as the binomial with its mean and variance, and the draws make a mixture of those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.events.hazards import DRAWS, Hazards, paired_normals
from trialpace.core.forecast.counts import CountDistribution, count_cdf
from trialpace.core.forecast.entry_delay import EntryDelay

_GROUPS = 40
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
        self._returning, self._luck = rng.random((DRAWS, 1)), paired_normals(rng, 1)

    def predict(self, recruitment: CountDistribution | None, to_enroll: int) -> CountDistribution:
        """Predicts the further events, where enrollment stops after `to_enroll` more subjects."""
        (mean, variance), at_risk = self._from_those_at_risk, int(self.subjects.at_risk.sum())
        if recruitment is None or to_enroll <= 0:
            return CountDistribution(self.knots, mean, variance, at_risk, event_cdf)
        draws = np.linspace(0, len(recruitment.mean) - 1, DRAWS).round().astype(np.int64)
        center, spread = (moment[draws] for moment in recruitment.moments(self.knots))
        most = min(to_enroll, recruitment.ceiling)
        totals = np.maximum.accumulate(np.clip(center + self._luck * np.sqrt(spread), 0, most), axis=1)
        entering = np.diff(totals, prepend=0)[:, None, :]
        more, more_variance = ((entering @ kernel)[:, 0] for kernel in self._of_a_recruit)
        return CountDistribution(self.knots, mean + more, variance + more_variance, at_risk + most, event_cdf)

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


def event_cdf(count: FloatArray, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Returns P(N <= count) for the binomial with these moments, or the negative binomial if it is wider."""
    chance = np.clip(1 - variance / np.maximum(mean, 1e-12), 1e-6, 1 - 1e-12)
    spare = mean / chance - count
    binomial = np.where(
        spare > 1e-9, betainc(np.maximum(spare, 1e-9), np.maximum(count, 0) + 1, 1 - chance), 1
    )
    return np.where((variance < mean) & (count >= 0), binomial, count_cdf(count, mean, variance))


def _alike(values: FloatArray, chosen: BoolArray, most: int) -> list[IntArray]:
    in_order = np.flatnonzero(chosen)[np.argsort(values[chosen], kind="stable")]
    return np.array_split(in_order, min(most, len(in_order))) if len(in_order) else []
