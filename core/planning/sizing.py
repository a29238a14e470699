"""Finds how many sites a plan needs, and what they cost (Anisimov 2009, section 3.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainc

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.allocation import AllocationProblem
from trialpace.core.planning.groups import Clock, Group, count_sites, total_moments
from trialpace.core.planning.timing import chance_of
from trialpace.core.whole_numbers import apportion, smallest_sufficient

MOST_SITES = 100_000


@dataclass(frozen=True)
class Yields:
    """The mean and variance of one site's cumulative rate by the deadline, [table, (mean, variance)]."""

    planned: IntArray
    returning: IntArray
    """How many of each table's sites take their rates from their own past."""
    of_returning: FloatArray
    of_new: FloatArray
    drawn: Sequence[FloatArray] = ()
    """`PlanFutures.expected_by_sites`, where the closed form is too rough."""

    def split(self, sites: IntArray) -> IntArray:
        """Lists each table's returning sites, and then its new ones, as `problem` does."""
        return np.append(self.returning, sites - self.returning)

    def chance(self, target: int, sites: IntArray, factor: float | FloatArray = 1.0) -> float:
        """Returns the chance that each table's `sites` reach the target, at `factor` times their rates.

        Several factors are equally likely. The chance is read from the draws, where those have enough sites.
        """
        simulated = 0.0
        if self.drawn:
            within = np.minimum(sites, [table.shape[1] - 1 for table in self.drawn])
            expected = np.sum([table[:, n] for table, n in zip(self.drawn, within, strict=True)], axis=0)
            factors = np.take(factor, np.arange(len(expected)) * np.size(factor) // len(expected))
            simulated = float(gammainc(target, factors * expected).mean())
            if (within == sites).all():
                return simulated
        returning = (self.returning / np.maximum(self.planned, 1))[:, None]
        of_planned = returning * self.of_returning + (1 - returning) * self.of_new
        kept = np.minimum(sites, self.planned)
        mean, variance = kept @ of_planned + (sites - kept) @ self.of_new
        return max(simulated, float(chance_of(target, mean * factor, variance * factor**2).mean()))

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
    until_then = Clock(clock.pace[:day])

    def of_one_site(groups: list[Group]) -> FloatArray:
        return np.array(total_moments(groups, until_then))[:, day] / max(count_sites(groups), 1)

    return Yields(
        planned=np.array([count_sites(groups) for groups in tables]),
        returning=np.array([count_sites(groups[:-1]) for groups in tables]),
        of_returning=np.array([of_one_site(groups[:-1]) for groups in tables]),
        of_new=np.array([of_one_site([replace(groups[-1], count=1)]) for groups in tables]),
    )


def sites_needed(
    target: int, confidence: float, yields: Yields, limits: IntArray, factor: float | FloatArray
) -> IntArray | None:
    """Finds each table's fewest sites that reach the confidence, at `factor` times the planned rates.

    They keep the planned proportions as far as `limits[table]` (low, high) allow.
    """
    low, high = limits[:, 0], np.where(yields.planned > 0, limits[:, 1], limits[:, 0])

    def sites(total: int) -> IntArray:
        return apportion(total, yields.planned.astype(float), low, high)

    def is_enough(total: int) -> bool:
        return yields.chance(target, sites(total), factor) >= confidence

    total = smallest_sufficient(is_enough, int(low.sum()), min(int(high.sum()), MOST_SITES))
    return None if total is None else sites(total)
