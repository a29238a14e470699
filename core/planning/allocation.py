"""Finds the cheapest numbers of sites that meet the deadline at a given confidence.

With n sites in each group, the cost is sum(c n) + target sum(p m n) / sum(m n): enrollment stops at the
target, and each group supplies its expected share of the subjects. Neither that nor the constraint is
linear, but both nearly are while the expected total M = sum(m n) stays in a narrow slab. So this is branch
and bound on M. A linear program bounds a slab's cost from below, and its reduced costs leave few whole-number
allocations that could beat the best so far. Those are listed and judged exactly.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, linprog

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.timing import chance_of

SLAB_WIDTH = 0.004
"""Relative to M."""
MOST_SLABS = 60
QUICK_LIST, FULL_LIST = 300, 6000
"""Candidates kept in a slab's first pass, which lowers the best cost, and in its second."""
MOST_SWAPPED = 60
"""With more groups, `polish` only drops sites."""
TOLERANCE = 1e-9


@dataclass(frozen=True)
class AllocationProblem:
    """The groups' costs and limits, and the moments of one site's cumulative rate at the deadline."""

    target: int
    confidence: float
    mean: FloatArray
    variance: FloatArray
    site_cost: FloatArray
    subject_cost: FloatArray
    low: IntArray
    high: IntArray

    def cost(self, sites: IntArray) -> FloatArray:
        each = sites @ (self.subject_cost * self.mean) / np.maximum(sites @ self.mean, 1e-300)
        return np.asarray(sites @ self.site_cost + self.target * each)

    def chance(self, sites: IntArray) -> FloatArray:
        return chance_of(self.target, sites @ self.mean, sites @ self.variance)


@dataclass(frozen=True)
class Allocation:
    sites: IntArray
    cost: float
    proven: bool
    """False where there were too many near ties to rule them all out."""


@dataclass(frozen=True)
class _Relaxation:
    """A lower bound: in its slab, an allocation costs `bound`, plus |reduced| for each site off `corner`."""

    bound: float
    reduced: FloatArray
    corner: IntArray
    point: FloatArray


def cheapest_allocation(problem: AllocationProblem, guess: IntArray | None = None) -> Allocation | None:
    """Returns None where nothing within the limits reaches the confidence, which must be 0.5 or more."""
    problem = replace(problem, high=np.where(problem.mean > 0, problem.high, problem.low))
    most = float(problem.high @ problem.mean)
    if chance_of(problem.target, most, 0) < problem.confidence:
        return None
    least = brentq(lambda mean: chance_of(problem.target, mean, 0) - problem.confidence, 0, most)
    search = _Search(problem)
    if guess is not None:
        search.offer(np.clip(guess, problem.low, problem.high)[None, :])
    search.offer(problem.high[None, :])
    slabs, crowded = [(0.0, max(least * (1 - TOLERANCE), float(problem.low @ problem.mean)), most)], 0
    while slabs and slabs[0][0] < search.to_beat and crowded < MOST_SLABS:
        _, start, end = heapq.heappop(slabs)
        if end - start <= SLAB_WIDTH * start:
            crowded += search.list_slab(start, end)
            continue
        middle = float(np.sqrt(start * end))
        for part in ((start, middle), (middle, end)):
            relaxations = search.relax(*part)
            # A part with few candidates is settled at once, however wide it is.
            if not all(search.try_all(one, *part, QUICK_LIST, or_best=False) for one in relaxations):
                heapq.heappush(slabs, (min(one.bound for one in relaxations), *part))
    search.polish()
    is_proven = search.proven and not (slabs and slabs[0][0] < search.to_beat)
    return None if search.best is None else Allocation(search.best, search.cost, is_proven)


class _Search:
    """The cheapest allocation so far, and the steps that look for a cheaper one."""

    def __init__(self, problem: AllocationProblem) -> None:
        self.problem = problem
        self.best: IntArray | None = None
        self.cost = np.inf
        self.proven = True
        self.usual_subject_cost = float(problem.subject_cost.mean())

    @property
    def to_beat(self) -> float:
        return self.cost * (1 - TOLERANCE)

    def offer(self, sites: IntArray) -> None:
        """Keeps the cheapest of these allocations (rows) that reaches the confidence, if it is the best."""
        sites = sites[self.problem.cost(sites) < self.to_beat]
        sites = sites[self.problem.chance(sites) >= self.problem.confidence]
        if len(sites):
            self.best = sites[np.argmin(self.problem.cost(sites))]
            self.cost = float(self.problem.cost(self.best))

    def polish(self) -> None:
        """Drops or moves one site at a time while that saves money. It matters where lists were cut short."""
        problem = self.problem
        moves = -np.eye(len(problem.mean), dtype=np.int64)[problem.high > problem.low]
        if len(moves) <= MOST_SWAPPED:
            moves = np.vstack([moves, (moves[:, None] - moves).reshape(-1, len(problem.mean))])
        before = None
        while self.best is not before and self.best is not None:
            before = self.best
            near = before + moves
            self.offer(near[((near >= problem.low) & (near <= problem.high)).all(axis=1)])

    def allowed_variance(self, mean: float) -> float:
        """Finds the most variance that reaches the confidence. It is convex, so chords lie above it."""

        def spare(variance: float) -> float:
            return float(chance_of(self.problem.target, mean, variance)) - self.problem.confidence

        if spare(0) <= 0:
            return 0.0
        return float(brentq(spare, 0, 1e4 * mean**2, rtol=1e-10)) * (1 + 1e-6) + 1e-6 * mean

    def relax(self, start: float, end: float) -> list[_Relaxation]:
        """Bounds a slab's cost from below by linear programs.

        The subjects' cost is target (p0 + D / M), with D linear. D / M is least at one end of the slab.
        """
        problem, usual = self.problem, self.usual_subject_cost
        first = self.allowed_variance(start)
        slope = (self.allowed_variance(end) - first) / max(end - start, 1e-12)
        rows = np.array([-problem.mean, problem.mean, problem.variance - slope * problem.mean])
        limits = np.array([-start, end, first - slope * start])
        scales = np.maximum(np.abs(rows).max(axis=1), 1e-300)
        rows, limits = rows / scales[:, None], limits / scales
        found = []
        for total in (start, end) if np.ptp(problem.subject_cost) else (start,):
            costs = problem.site_cost + problem.target * (problem.subject_cost - usual) * problem.mean / total
            unit = max(float(np.abs(costs).max()), 1e-300)
            result = linprog(costs / unit, rows, limits, bounds=np.column_stack([problem.low, problem.high]))
            if result.status == 2:
                return []
            prices = np.maximum(-result.ineqlin.marginals, 0) * unit if result.success else np.zeros(3)
            reduced = costs + prices @ rows
            corner = np.where(reduced < 0, problem.high, problem.low)
            bound = float(problem.target * usual + reduced @ corner - prices @ limits)
            found.append(_Relaxation(bound, reduced, corner, result.x if result.success else corner))
        point = found[0].point
        self.usual_subject_cost = float(
            point @ (problem.subject_cost * problem.mean) / np.maximum(point @ problem.mean, 1e-300)
        )
        return found

    def list_slab(self, start: float, end: float) -> bool:
        """Returns whether the slab had more candidates than a quick list holds."""
        crowded = False
        for relaxation in self.relax(start, end):
            if not self.try_all(relaxation, start, end, QUICK_LIST):
                crowded = True
                self.proven &= self.try_all(relaxation, start, end, FULL_LIST if self.proven else QUICK_LIST)
        return crowded

    def try_all(
        self, relaxation: _Relaxation, start: float, end: float, most: int, *, or_best: bool = True
    ) -> bool:
        """Offers the slab's allocations that could beat the best, and says whether that was all of them.

        Where there are more than `most`, it offers the most promising `or_best`, and else none.
        """
        problem, is_complete = self.problem, True
        sites = problem.low[None, :].copy()
        excess = np.zeros(1)
        room = (problem.high - problem.low) * problem.mean
        to_come, usual_to_come = room.sum(), (relaxation.point - problem.low) @ problem.mean
        for group in np.argsort(-np.abs(relaxation.reduced) / np.maximum(problem.mean, 1e-12)):
            price, corner = abs(relaxation.reduced[group]), relaxation.corner[group]
            mean = problem.mean[group]
            to_come -= room[group]
            usual_to_come -= (relaxation.point[group] - problem.low[group]) * mean
            counts = np.arange(problem.low[group], problem.high[group] + 1)
            fits = (counts - problem.low[group]) * mean <= end
            counts = counts[fits & (price * np.abs(counts - corner) < self.to_beat - relaxation.bound)]
            excesses = excess[:, None] + price * np.abs(counts - corner)
            totals = (sites @ problem.mean)[:, None] + (counts - problem.low[group]) * mean
            state, count = np.nonzero(
                (excesses < self.to_beat - relaxation.bound)
                & (totals <= end * (1 + TOLERANCE))
                & (totals + to_come >= start * (1 - TOLERANCE))
            )
            if len(state) > most:
                if not or_best:
                    return False
                is_complete = False
                distance = np.abs(totals[state, count] + usual_to_come - start) / start
                rank = excesses[state, count] + 0.01 * abs(relaxation.bound) * distance
                kept = np.argpartition(rank, most)[:most]
                state, count = state[kept], count[kept]
            sites, excess = sites[state], excesses[state, count]
            sites[:, group] = counts[count]
        self.offer(sites)
        return is_complete
