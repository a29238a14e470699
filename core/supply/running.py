"""Computes a running study's demand at one depot, from its forecast and its subjects' dates, blind to arms.

Day 0 is the as-of date. The subjects to come are the forecast's own futures; arms and dropout enter by their
moments given each of them.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.supply.chain import Blocks, Visit, pack_size
from trialpace.core.supply.demand import exceeds


@dataclass(frozen=True)
class Need:
    """Kits in a window of days, as a mixture over paths. The moments count packs of `pack` kits."""

    mean: FloatArray
    variance: FloatArray
    pack: int

    def chances_above(self, kits: int) -> FloatArray:
        packs, (mean, variance, path_kind) = kits // self.pack, self._distinct
        return np.where(variance < 1e-9, mean > packs + 1e-9, exceeds(packs, mean, variance))[path_kind]

    @cached_property
    def _distinct(self) -> tuple[FloatArray, FloatArray, IntArray]:
        """Groups the paths that have the same moments, as many do."""
        pairs, path_kind = np.unique(self.mean + 1j * self.variance, return_inverse=True)
        return np.real(pairs), np.imag(pairs), path_kind

    def enough(self, risk: float) -> int:
        """Finds the fewest kits that fall short with at most this chance."""
        most = int(np.max(self.mean + np.sqrt(self.variance / risk))) + 1
        kits = range(0, most * self.pack, self.pack)
        return self.pack * bisect_left(kits, True, key=lambda some: self.chances_above(some).mean() <= risk)


def until_target(totals: IntArray, to_enroll: IntArray) -> FloatArray:
    """Turns `totals[depot, day, draw]` into each day's subjects up to the target, [depot, draw, day]."""
    daily = np.diff(totals.swapaxes(1, 2), prepend=0)
    everyone = np.sum(daily, axis=0)
    room = to_enroll[:, None] - (np.cumsum(everyone, axis=1) - everyone)
    return np.asarray(daily * np.clip(room / np.maximum(everyone, 1), 0, 1))


@dataclass(frozen=True)
class Subjects:
    """The past and future subjects of one depot, and how they use kits."""

    past_days: IntArray
    paths: FloatArray
    """[path, day from 0]: enrollments to come."""
    study_paths: FloatArray
    """The same for all depots together."""
    sites: int
    visits: Sequence[Visit]
    site_lead_days: float
    blocks: Blocks

    def need(self, since: int, until: int, arm: int | None = None) -> Need:
        """Counts the kits that are ordered after one day and up to another: one arm's, or with None all.

        A subject adds X kits. With share p, the mean is p sum(E[X]) and the variance is p sum(Var X) plus
        that of the arms, which is at most the binomial p (1 - p) sum(E[X]^2).
        """
        visits, pack, paths = self.visits, pack_size(self.visits), self.paths[:, : until + 1]
        past, counts = np.unique(self.past_days, return_counts=True)
        enrolled = np.append(past, np.arange(until + 1))
        ordered = enrolled[:, None] + [visit.ordered_on(self.site_lead_days) for visit in visits]
        kits = ((ordered > since) & (ordered <= until)) * np.array([visit.kits // pack for visit in visits])
        expected = kits * [visit.staying for visit in visits]
        each = expected.sum(axis=1)
        each_variance = np.maximum((expected * (2 * np.cumsum(kits, axis=1) - kits)).sum(axis=1) - each**2, 0)

        def summed(values: FloatArray) -> FloatArray:
            return np.asarray(counts @ values[: len(past)] + paths @ values[len(past) :])

        if arm is None:
            return Need(summed(each), summed(each_variance), pack)
        share = self.blocks.share(arm)
        binomial = share * (1 - share) * summed(each**2)
        # Each visit's subjects are a run on a list, which has an unfinished block at either end.
        edges = 2 * self.blocks.imbalance(arm) * expected.max(axis=0).sum() ** 2
        if self.blocks.stratified:
            blocked = self.sites * edges
        else:
            part = paths.sum(axis=1) / np.maximum(self.study_paths[:, : until + 1].sum(axis=1), 1e-12)
            blocked = (1 - part) * binomial + part**2 * edges
        return Need(share * summed(each), share * summed(each_variance) + np.minimum(binomial, blocked), pack)


@dataclass(frozen=True)
class Lot:
    """Kits of one arm at one depot. Days count from the as-of date."""

    kits: int
    arrives: float
    expires: float


@dataclass(frozen=True)
class Inventory:
    """One depot's stock."""

    counted: int
    """The day of the count, which is never after the as-of date."""
    arms: list[list[Lot]]

    def risk(self, subjects: Subjects, until: int) -> float:
        """Returns the chance of running out. An arm is lowest on the eve of a delivery, and at the end."""
        chances = np.zeros(1)
        for arm, lots in enumerate(self.arms):
            for day in sorted({until, *(int(lot.arrives) - 1 for lot in lots if 1 < lot.arrives <= until)}):
                chances = chances + subjects.need(self.counted, day, arm).chances_above(
                    self._usable(arm, day)
                )
        return round(float(np.minimum(chances, 1).mean()), 3)

    def top_up(self, subjects: Subjects, until: int, risk: float) -> int:
        """Counts the kits that each arm lacks to last until then, allowing for orders since the count."""
        return sum(
            max(subjects.need(self.counted, until, arm).enough(risk) - self._usable(arm, until), 0)
            for arm in range(len(self.arms))
        )

    def _usable(self, arm: int, day: int) -> int:
        return sum(lot.kits for lot in self.arms[arm] if lot.arrives <= day <= lot.expires)
