"""The events to come, from the subjects at risk and from those still to enroll.

Each future of the enrollment is paired with a draw of the hazards. Given both, each subject has an event or
not, independently, and their sum is drawn as the binomial with its mean and variance.
"""

from functools import cached_property

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.events.follow_up import FollowUp
from trialpace.core.events.hazards import DRAWS, Hazards
from trialpace.core.forecast.counts import draw_counts
from trialpace.core.forecast.futures import Futures
from trialpace.core.models.model import even_levels

_GROUPS = 40
_ROUNDS = 5
"""Each draw of the hazards serves this many futures."""


class EventModel:
    """Counts the events to come under any recruitment, always with the same draws."""

    def __init__(
        self, hazards: Hazards, subjects: FollowUp, knots: IntArray, rng: np.random.Generator
    ) -> None:
        self.hazards, self.subjects, self.knots = hazards, subjects, knots
        self._returning, self._levels = rng.random(DRAWS), even_levels(_ROUNDS * DRAWS, rng)

    def predict(self, enrollment: Futures | None = None, to_enroll: IntArray | int = 0) -> Futures:
        """Simulates the further events, where a draw's enrollment stops after `to_enroll` more subjects."""
        mean, variance = (np.tile(moment, (_ROUNDS, 1)) for moment in self._from_those_at_risk)
        # Whoever has left the study may still have an event that is not entered yet.
        off_study = np.sum(~self.subjects.had_event & ~self.subjects.at_risk)
        subjects = self.subjects.at_risk.sum() + off_study * (mean[:, :1] > 0)
        if enrollment is not None:
            paired = np.arange(len(mean)) % enrollment.draws
            recruits = np.minimum(enrollment.at(self.knots), to_enroll).T[paired]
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
            *_quantile_groups(subjects.free_days, subjects.at_risk & (subjects.lateness == 0), _GROUPS),
            *_quantile_groups(
                subjects.unobserved_days, subjects.at_risk & (subjects.lateness > 0), _GROUPS // 4
            ),
        ]
        free, unobserved, lateness = (
            np.array([values[group].mean() for group in groups])
            for values in (subjects.free_days, subjects.unobserved_days, subjects.lateness)
        )
        sizes = np.array([len(group) for group in groups], dtype=float)
        unentered = self.hazards.unentered(
            subjects, [*groups, np.flatnonzero(~subjects.had_event & ~subjects.at_risk)]
        )
        # The chance of an event that is not entered yet, or else of one to come, [group, knot, draw].
        none_yet = np.exp(-unentered[:, :-1] / sizes).T[:, None]
        chance = self.hazards.chance(free[:, None], unobserved[:, None] + self.knots)
        chance *= none_yet * self._returning ** lateness[:, None, None]
        chance += 1 - none_yet
        mean, squares = (np.tensordot(sizes, each, 1).T for each in (chance, chance**2))
        return mean + unentered[:, -1:], mean - squares + unentered[:, -1:]

    @cached_property
    def _of_a_recruit(self) -> tuple[FloatArray, FloatArray]:
        """Gives the moments of the events of one subject who enters in each step, [draw, step, knot]."""
        middles = np.append(0, (self.knots[1:] + self.knots[:-1]) / 2)
        days, place = np.unique((self.knots - middles[:, None]).clip(0), return_inverse=True)
        chance = self.hazards.chance(np.zeros(1), days).T.take(place.reshape(len(middles), -1), axis=1)
        return chance, chance * (1 - chance)


def _quantile_groups(values: FloatArray, chosen: BoolArray, most: int) -> list[IntArray]:
    in_order = np.flatnonzero(chosen)[np.argsort(values[chosen], kind="stable")]
    return np.array_split(in_order, min(most, len(in_order))) if len(in_order) else []
