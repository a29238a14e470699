"""Finds how many sites a plan needs, and what they cost (Anisimov 2009, section 3.1)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainc

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.allocation import AllocationProblem
from trialpace.core.planning.groups import Clock, Group, all_groups, draw_sites, site_moments
from trialpace.core.planning.timing import chance_of, runs_for
from trialpace.core.random import Stream, random_stream

MOST_SITES = 100_000
USUAL_SIMULATED, MOST_SIMULATED = 400, 2000
"""Sites, where the number needed is found by simulation."""


@dataclass(frozen=True)
class Yields:
    """What one site of each table brings by the deadline: its cumulative rate's [table, (mean, variance)]."""

    planned: IntArray
    returning: IntArray
    """How many of each table's sites take their rates from their own past."""
    of_returning: FloatArray
    of_new: FloatArray

    def split(self, sites: IntArray) -> IntArray:
        """Lists each table's returning sites, and then its new ones, as `problem` does."""
        return np.append(self.returning, sites - self.returning)

    def problem(
        self, target: int, confidence: float, costs: FloatArray, limits: IntArray
    ) -> AllocationProblem:
        """Offers each table twice: for its returning sites, which are all kept, and for its new ones.

        `costs[table]` is that of a site and of a subject, and `limits[table]` the fewest and most sites.
        """
        mean, variance = np.vstack([self.of_returning, self.of_new]).T
        site_cost, subject_cost = np.tile(costs.T, 2)
        low, high = (self.split(np.maximum(limit, self.returning)) for limit in limits.T)
        return AllocationProblem(target, confidence, mean, variance, site_cost, subject_cost, low, high)


def site_yields(tables: list[list[Group]], clock: Clock, day: int) -> Yields:
    """Computes the yields by `day`. A table's last group holds its new sites."""
    moments = np.column_stack(
        [each[:, day] for each in site_moments(all_groups(tables), Clock(clock.pace[:day]))]
    )
    parts = np.split(moments, np.cumsum([len(groups) for groups in tables])[:-1])
    counts = [np.array([group.count for group in groups[:-1]], dtype=np.int64) for groups in tables]
    return Yields(
        _planned(tables),
        np.array([count.sum() for count in counts]),
        np.array(
            [count @ part[:-1] / max(count.sum(), 1) for count, part in zip(counts, parts, strict=True)]
        ),
        np.array([part[-1] for part in parts]),
    )


def simulated_yields(tables: list[list[Group]], clock: Clock, day: int, seed: int) -> list[FloatArray]:
    """Draws each table's cumulative rate by `day` with its first 0, 1, 2 ... sites, as [run, sites].

    The sites are the planned ones, and then more like them. A vast plan gets no draws.
    """
    planned, random = _planned(tables), random_stream(seed, Stream.MODEL)
    if planned.sum() > MOST_SIMULATED:
        return []
    added = planned * max(USUAL_SIMULATED // planned.sum() - 1, 1)
    runs, drawn = runs_for(int(np.sum(planned + added))), []
    for groups, more in zip(tables, added.tolist(), strict=True):
        rates, openings = draw_sites([*groups, replace(groups[-1], count=more)], runs, random)
        each = rates * np.maximum(clock.elapsed(day) - clock.elapsed(openings), 0)
        drawn.append(np.pad(np.cumsum(each, axis=1), ((0, 0), (1, 0))))
    return drawn


def sites_needed(
    target: int,
    confidence: float,
    yields: Yields,
    drawn: Sequence[FloatArray],
    limits: IntArray,
    factor: float | FloatArray,
) -> IntArray | None:
    """Finds each table's fewest sites that reach the confidence, at `factor` times the planned rates.

    They keep the planned proportions as far as `limits[table]` (low, high) allow. The chance is simulated as
    far as the sites in `drawn` go, and is in closed form only if those are too few. Without `drawn`, there
    may be several factors, all equally likely.
    """
    planned = yields.planned
    returning = (yields.returning / np.maximum(planned, 1))[:, None]
    own = returning * yields.of_returning + (1 - returning) * yields.of_new
    low, high = limits[:, 0], np.where(planned > 0, limits[:, 1], limits[:, 0])

    def is_enough(total: int) -> bool:
        sites = in_proportion(total, planned.astype(float), low, high)
        if drawn:
            within = np.minimum(sites, [table.shape[1] - 1 for table in drawn])
            rates = np.sum([table[:, count] for table, count in zip(drawn, within, strict=True)], axis=0)
            reached = bool(gammainc(target, factor * rates).mean() >= confidence)
            if reached or (within == sites).all():
                return reached
        kept = np.minimum(sites, planned)
        mean, variance = kept @ own + (sites - kept) @ yields.of_new
        return bool(chance_of(target, mean * factor, variance * factor**2).mean() >= confidence)

    total = least_whole(is_enough, int(low.sum()), min(int(high.sum()), MOST_SITES))
    return None if total is None else in_proportion(total, planned.astype(float), low, high)


def in_proportion(total: int, weights: FloatArray, low: IntArray, high: IntArray) -> IntArray:
    """Shares out sites by Sainte-Lague's rule, under which no group loses a site as the total grows."""
    below, above = 0.0, (high.max() + 1) / weights[weights > 0].min()

    def shared(scale: float) -> IntArray:
        return np.clip(np.floor(weights * scale + 0.5), low, high).astype(np.int64)

    for _ in range(64):
        middle = (below + above) / 2
        below, above = (middle, above) if shared(middle).sum() <= total else (below, middle)
    counts = shared(below)
    tied = np.flatnonzero(shared(above) > counts)
    counts[tied[: total - counts.sum()]] += 1
    return counts


def _planned(tables: list[list[Group]]) -> IntArray:
    return np.array([sum(group.count for group in groups) for groups in tables])


def least_whole(is_enough: Callable[[int], bool], low: int, high: int) -> int | None:
    """Doubles from `low` and then bisects, so that large numbers are tried only when they are needed."""
    short, enough = low - 1, low
    while not is_enough(enough):
        if enough >= high:
            return None
        short, enough = enough, min(max(2 * enough, 1), high)
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if is_enough(middle) else (middle, enough)
    return enough
