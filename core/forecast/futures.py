"""Simulated courses of a running total, from which every count, date and chance is read.

Time runs in steps. Step k ends `knots[k]` days from now, and step 0 is the past that the export has yet to
show. Within a step, subjects are evenly spaced.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from trialpace.core.arrays import FloatArray, IntArray

Days = Sequence[int] | IntArray
Number = TypeVar("Number", np.int64, np.float64)


@dataclass(frozen=True)
class Futures:
    """The subjects, or events, that some groups add in each step of each draw."""

    knots: IntArray
    added: IntArray
    """[group, step, draw]."""
    offered: IntArray
    """The same, with those whom a cap turned away. They say how early in its step the cap was reached."""
    phases: FloatArray
    """[group, draw]: from 0 to 1, how far ahead of an even spacing the subjects come."""

    @classmethod
    def of(cls, knots: IntArray, totals: IntArray) -> "Futures":
        """Makes the futures of one group from its running `totals[knot, draw]`."""
        added = np.diff(totals, axis=0, prepend=0)[None]
        return cls(knots, added, added, even_phases(1, totals.shape[1]))

    @property
    def draws(self) -> int:
        return int(self.added.shape[2])

    def only(self, groups: slice) -> "Futures":
        return Futures(self.knots, self.added[groups], self.offered[groups], self.phases[groups])

    def at(self, days: Days) -> IntArray:
        """Returns the total by the end of each day, [day, draw]. It stays level past the last knot."""
        ahead = np.clip(np.asarray(days, dtype=np.int64), 0, self.knots[-1])
        return self._within(np.searchsorted(self.knots, ahead)[:, None])(ahead[:, None])

    def on(self, days: FloatArray) -> IntArray:
        """Returns each draw's total on a day of its own."""
        ahead = np.minimum(days, self.knots[-1]).astype(np.int64)
        return self._within(np.searchsorted(self.knots, ahead))(ahead)

    def days_to(self, count: int | IntArray) -> FloatArray:
        """Returns each draw's first day with `count` or more; infinite where that is past the last knot."""
        step = np.sum(self._totals[1:] < count, axis=0)
        never, step = step == len(self.knots), np.minimum(step, len(self.knots) - 1)
        low, high, total_on = self._edges[step], self.knots[step], self._within(step)
        while np.any(~never & (high - low > 1)):
            middle = (low + high + 1) // 2
            reached = total_on(middle) >= count
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(never, np.inf, high)

    def count_quantiles(self, days: Days, levels: Sequence[float]) -> IntArray:
        """Returns the quantiles of the total, [day, level]."""
        return quantiles(self.at(days), levels)

    def completion_days(self, count: int, levels: Sequence[float]) -> list[int | None]:
        """Finds the first day by which `count` is reached with each probability; None if out of sight."""
        return day_quantiles(self.days_to(count), levels)

    @cached_property
    def _edges(self) -> IntArray:
        return np.append(-1, self.knots)

    @cached_property
    def _totals(self) -> IntArray:
        """Gives the total at the start of each step, and at the end of the last, [edge, draw]."""
        return running_totals(self.added.sum(axis=0))

    def _within(self, step: IntArray) -> Callable[[IntArray], IntArray]:
        """Returns the total as a function of the day, for days in these steps."""
        cell, start = step * self.draws + np.arange(self.draws), self._edges[step]
        before, length = self._totals.take(cell), self.knots[step] - start
        groups = [
            (added.take(cell), offered.take(cell), phase)
            for added, offered, phase in zip(self.added, self.offered, self.phases, strict=True)
        ]

        def total_on(day: IntArray) -> IntArray:
            passed, total = (day - start) / length, before.copy()
            for added, offered, phase in groups:
                total += np.minimum((offered * passed + phase).astype(np.int64), added)
            return np.asarray(total)

        return total_on


def running_totals(added: NDArray[Number]) -> NDArray[Number]:
    """Sums `added[step, ...]` up to each edge, from 0 at the first. `np.cumsum` takes twice as long."""
    totals = np.zeros((len(added) + 1, *added.shape[1:]), added.dtype)
    for step, own in enumerate(added):
        totals[step + 1] = totals[step] + own
    return totals


def quantiles(drawn: NDArray[Number], levels: Sequence[float]) -> NDArray[Number]:
    """Returns the least value that each share of the draws does not exceed. Draws lie on the last axis."""
    ranks = [max(math.ceil(level * drawn.shape[-1] - 1e-9) - 1, 0) for level in levels]
    return np.sort(drawn).take(ranks, axis=-1)


def day_quantiles(days: FloatArray, levels: Sequence[float]) -> list[int | None]:
    """Returns the first day by which over each share of the draws is done; None where out of sight.

    So on the day for a level p, the count's quantile at 1 - p has just reached the target.
    """
    found = -quantiles(-days, [1 - level for level in levels])
    return [int(day) if np.isfinite(day) else None for day in found]


def even_phases(groups: int, draws: int) -> FloatArray:
    """Spreads numbers evenly from 0 to 1, over the groups and over the draws, [group, draw]."""
    steps = np.add.outer(np.arange(groups) * np.sqrt(2), (np.arange(draws) + 0.5) * (np.sqrt(5) - 1) / 2)
    return np.asarray(steps % 1 * (1 - 1e-5))


def share_out(taken: IntArray, parts: IntArray) -> IntArray:
    """Shares the first `taken` subjects among `parts[part, ..., draw]`, in proportion and in whole numbers.

    The shares add up, none exceeds its part, and none falls as more are taken.
    """
    rest = parts.sum(axis=0)
    if np.array_equal(taken, rest):
        return parts
    if taken.shape == rest.shape and taken.ndim > 1 and not (is_cut := np.any(taken != rest, axis=-1)).all():
        # Most steps are taken whole.
        whole = parts.copy()
        whole[:, is_cut] = share_out(taken[is_cut], parts[:, is_cut])
        return whole
    shares = []
    for part, phase in zip(parts, even_phases(len(parts), parts.shape[-1]), strict=True):
        shares.append((part * (taken / np.maximum(rest, 1)) + phase).astype(np.int64))
        taken, rest = taken - shares[-1], rest - part
    return np.array(shares)


def in_each_draw(room: FloatArray, draws: int) -> IntArray:
    """Repeats the room under each cap as a whole number, [cap, draw]. No cap is one too high to reach."""
    return np.repeat(np.minimum(room, 1e15).astype(np.int64)[:, None], draws, axis=1)
