"""Enrollments to come by region, and how those of several restart dates or cohorts become one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.cohorts import cap_factors
from trialpace.core.forecast.counts import CountDistribution
from trialpace.core.forecast.regions import total
from trialpace.core.random import Stream, random_stream

RESTART_NODES = np.linspace(0, 1, 5)
"""The points in a hold's range of restarts at which a forecast is made. Each draw lies between two."""


@dataclass(frozen=True)
class ScreeningPipeline:
    """What the advice to stop screening needs."""

    passes: CountDistribution
    """Those yet to be screened who will pass, by the day of their screening."""
    rate: FloatArray
    """[draw]: the pass rate of the sites that are screening now."""
    chances: FloatArray
    """[draw of the pass rate, subject]: that each one in screening is randomized."""


@dataclass(frozen=True)
class RegionCounts:
    """The enrollments to come of a study or a cohort."""

    regions: dict[str | None, CountDistribution]
    """By country. None holds the sites whose country is unknown."""
    sites: Callable[[], FloatArray]
    """Computes the mean and the variance of each site's count in the near future, before caps."""
    pipeline: ScreeningPipeline | None = None
    ceiling: float = np.inf
    """What the cohorts' caps allow, in all regions together."""

    @cached_property
    def total(self) -> CountDistribution:
        whole = total(list(self.regions.values()))
        return replace(whole, ceiling=min(whole.ceiling, self.ceiling))


def repeat_draws(drawn: FloatArray, draws: int) -> FloatArray:
    """Repeats the draws along the first axis until there are this many."""
    return drawn if len(drawn) == draws else drawn[np.arange(draws) % len(drawn)]


def blend_restarts(at_nodes: Sequence[RegionCounts], seed: int) -> RegionCounts:
    """Gives each draw a restart of its own, between the counts at two of RESTART_NODES."""
    middle = at_nodes[len(at_nodes) // 2]
    if len(at_nodes) == 1:
        return middle
    offset = random_stream(seed, Stream.RESTARTS).random()

    def blend(counts: list[CountDistribution]) -> CountDistribution:
        # Golden-ratio steps spread evenly, and give a draw the same restart in every cohort.
        position = (offset + np.arange(len(counts[0].mean)) * (np.sqrt(5) - 1) / 2) % 1
        weights = [np.interp(position, RESTART_NODES, node)[:, None] for node in np.eye(len(counts))]
        mean = reduce(np.add, map(np.multiply, weights, (one.mean for one in counts)))
        variance = reduce(np.add, map(np.multiply, weights, (one.variance for one in counts)))
        return CountDistribution(counts[0].days, mean, variance, max(one.ceiling for one in counts))

    def sites() -> FloatArray:
        means, variances = np.stack([one.sites() for one in at_nodes], axis=1)
        mean = np.trapezoid(means, RESTART_NODES, axis=0)
        return np.array([mean, np.trapezoid(variances + (means - mean) ** 2, RESTART_NODES, axis=0)])

    regions = {name: blend([one.regions[name] for one in at_nodes]) for name in middle.regions}
    passes = [one.pipeline.passes for one in at_nodes if one.pipeline]
    return RegionCounts(regions, sites, middle.pipeline and replace(middle.pipeline, passes=blend(passes)))


def align_cohorts(cohorts: Sequence[RegionCounts]) -> list[RegionCounts]:
    """Puts the cohorts' counts on the same days, with as many draws each."""
    if not cohorts:
        return []
    days = np.unique(np.concatenate([one.regions[None].days for one in cohorts]))
    draws = max(len(one.regions[None].mean) for one in cohorts)

    def align(counts: CountDistribution) -> CountDistribution:
        mean, variance = (
            (counts.mean, counts.variance) if len(days) == len(counts.days) else counts.moments(days)
        )
        return CountDistribution(
            days, repeat_draws(mean, draws), repeat_draws(variance, draws), counts.ceiling
        )

    return [
        replace(one, regions={name: align(each) for name, each in one.regions.items()}) for one in cohorts
    ]


def cap_cohort(cohort: RegionCounts, room: float) -> RegionCounts:
    """Stops a cohort at its cap. Its countries and sites shrink in proportion."""
    if np.isinf(room):
        return cohort
    whole = cohort.total
    of_mean, of_variance = cap_factors(whole.mean, whole.variance, room)

    def sites() -> FloatArray:
        mean, variance = cohort.sites()
        share, _ = cap_factors(mean.sum(), variance.sum(), room)
        return np.array([share * mean, share * mean + share**2 * (variance - mean).clip(0)])

    regions = {
        name: CountDistribution(
            one.days, one.mean * of_mean, one.variance * of_variance, min(one.ceiling, room)
        )
        for name, one in cohort.regions.items()
    }
    return replace(cohort, regions=regions, sites=sites, ceiling=room)


def sum_cohorts(
    cohorts: Sequence[RegionCounts], countries: Sequence[str], sites: int, knots: IntArray
) -> RegionCounts:
    """Adds up aligned cohorts, whose first `sites` sites are the study's. With none, nobody more enrolls."""
    like = cohorts[0].regions[None] if cohorts else CountDistribution(knots, *np.zeros((2, 1, len(knots))))
    nobody = CountDistribution(like.days, np.zeros_like(like.mean), np.zeros_like(like.mean), 0)
    names = dict.fromkeys([*countries, *(name for one in cohorts for name in one.regions), None])
    return RegionCounts(
        regions={
            name: total([nobody, *(one.regions.get(name, nobody) for one in cohorts)]) for name in names
        },
        sites=lambda: sum((one.sites()[:, :sites] for one in cohorts), np.zeros((2, sites))),
        ceiling=sum(one.total.ceiling for one in cohorts),
    )
