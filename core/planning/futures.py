"""Simulates a plan as a study with no subjects yet, all of whose sites are still to open."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.arrivals import Arrivals
from trialpace.core.forecast.enrollment import Enrollment
from trialpace.core.forecast.expected import FIRST_DAYS, Openings, Schedule, knot_days
from trialpace.core.models.model import RateDraws, StudyData
from trialpace.core.models.priors import Priors
from trialpace.core.models.wandering import fit_wandering
from trialpace.core.planning.groups import Clock, Group, all_groups, count_sites, draw_sites, total_moments
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import Recruitment, plain_exposure

_OPENING_KNOTS = 25
"""Further knots while sites open, since a single site can decide a small plan."""
_SITES_WITH_RESERVE = 400
_NONE = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class PlanFutures:
    """A plan's futures, with its rates taken as known or under an uncertain pace."""

    tables: list[list[Group]]
    """The groups of each [[sites]] table. A further site is like those of its last group."""
    table_countries: list[str | None]
    clock: Clock
    deadline: int
    draws: int
    """Even."""
    seed: int

    @cached_property
    def countries(self) -> dict[str | None, list[Group]]:
        countries: dict[str | None, list[Group]] = defaultdict(list)
        for country, groups in zip(self.table_countries, self.tables, strict=True):
            countries[country] += groups
        return dict(countries)

    def known_rates(self, factor: float = 1.0) -> Enrollment:
        """Simulates the published model, at `factor` times the planned rates."""
        return Enrollment.of(self._arrivals(replace(self._constant, pace=factor * self._constant.pace)))

    @cached_property
    def uncertain_pace(self) -> Enrollment:
        """Multiplies the plan's rates by the paths that `auto` draws for a study that has no record yet.

        So the plan's rate is as uncertain, the pace wanders as far, and sites slow as much with age, as in
        the study's first forecast.
        """
        return Enrollment.of(self._arrivals(self._wandering))

    def pace_factors(self) -> FloatArray:
        """Returns equally likely ratios of the subjects expected by the deadline to those at known rates."""
        uncertain, known = (
            self._arrivals(rates).expected()[self._knots <= self.deadline].sum(axis=0)
            for rates in (self._wandering, self._constant)
        )
        ratios = uncertain[known > 0] / known[known > 0] if known.any() else np.ones(1)
        return np.asarray(np.quantile(ratios, (np.arange(400) + 0.5) / 400))

    def expected_by_sites(self) -> list[FloatArray]:
        """Returns what each table's first 0, 1, 2 ... sites expect by the deadline, [draw, sites].

        The sites are those of these futures at known rates, and then as many again or more, in reserve.
        """
        rng, planned = random_stream(self.seed, Stream.ADDED_SITES), count_sites(self._groups)
        times, elapsed, expected = max(_SITES_WITH_RESERVE // planned - 1, 1), self.clock.elapsed, []
        for groups, sites in zip(self.tables, self._sites, strict=True):
            reserve = replace(groups[-1], count=times * count_sites(groups))
            rates, days = map(np.hstack, zip(sites, draw_sites([reserve], self.draws, rng), strict=True))
            each = rates * np.maximum(elapsed(self.deadline) - elapsed(days), 0)
            expected.append(np.pad(np.cumsum(each, axis=1), ((0, 0), (1, 0))))
        return expected

    @cached_property
    def _knots(self) -> IntArray:
        windows = np.array([(group.opening.first, group.opening.last) for group in self._groups])
        opening = np.linspace(windows.min(), windows.max(), _OPENING_KNOTS).round().astype(np.int64)
        return knot_days(len(self.clock.pace), [*FIRST_DAYS, *opening, self.deadline])

    @cached_property
    def _groups(self) -> list[Group]:
        return all_groups(self.tables)

    @cached_property
    def _schedule(self) -> Schedule:
        """Day 0 is the eve of the start, on which nobody enrolls."""
        countries = [*dict.fromkeys([*self.countries, None])]
        exposure = plain_exposure(_NONE, 0, np.append(0, self.clock.pace))
        calendar = np.zeros(len(countries), dtype=np.int64)
        return Schedule(1, self._knots, exposure, [], _NONE, np.zeros(0), countries, calendar)

    @cached_property
    def _sites(self) -> list[tuple[FloatArray, FloatArray]]:
        """Draws the rates and the opening days of each table's sites, [draw, site]."""
        rng = random_stream(self.seed, Stream.OPENINGS)
        return [draw_sites(groups, self.draws, rng) for groups in self.tables]

    @cached_property
    def _openings(self) -> list[Openings]:
        openings = []
        for at, name in enumerate(self.countries):
            own = compress(self._sites, [country == name for country in self.table_countries])
            rates, days = map(np.hstack, zip(*own, strict=True))
            if rates.size:
                openings.append(Openings(np.array(at), days, rates))
        return openings

    @cached_property
    def _constant(self) -> RateDraws:
        ones = np.ones(self.draws)
        return RateDraws(ones, ones, np.zeros((self.draws, 0)), np.ones((self.draws, len(self._knots))))

    @cached_property
    def _wandering(self) -> RateDraws:
        # Two sites, since a single series gets no age curve.
        record = Recruitment(plain_exposure(np.array([1, 1]), 1), _NONE, _NONE, np.zeros(2, dtype=bool))
        knots = knot_days(len(self.clock.pace))
        # As many sites, each as uncertain as its mean, would make the total this uncertain.
        mean, variance = (moment[-1] for moment in total_moments(self._groups, self.clock))
        priors = Priors(planned_rate_per_day=1.0, sites_to_come=mean**2 / max(variance, 1e-9))
        data = StudyData(record, np.array([-1, -1]), 0, knots, self.draws)
        rates = fit_wandering(data, priors, random_stream(self.seed, Stream.MODEL)).rates
        pace = rates.new_site_rate[:, None] * rates.pace[:, np.searchsorted(knots, self._knots)]
        return replace(rates, pace=pace, site_rates=self._constant.site_rates)

    def _arrivals(self, rates: RateDraws) -> Arrivals:
        stream = partial(random_stream, self.seed, Stream.ARRIVALS)
        return Arrivals(rates, self._schedule, _NONE, self._openings, (), stream)
