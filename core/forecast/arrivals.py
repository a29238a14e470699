"""Simulates the subjects who come to a set of sites.

Given a draw of the rates, the subjects of many sites are one count (Anisimov and Oliver, Lemma 3.1). So only
a site or a country with a cap needs a path of its own. The others share one, which is split among them when
somebody asks. The split has the distribution that separate paths would have had, and always adds up.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.counts import draw_counts, mirrored_levels
from trialpace.core.forecast.expected import (
    Openings,
    Schedule,
    country_drift,
    expected_at_sites,
    expected_by_site,
    expected_subjects,
)
from trialpace.core.forecast.futures import Number, in_each_draw
from trialpace.core.models.model import RateDraws

ByCountry = dict[str | None, IntArray]
_COUNTRY_PATH, _SITE_PATH, _DRIFT, _COUNTRY_SPLIT, _SITE_SPLIT = range(1, 6)
_CELLS_AT_ONCE = 20_000
"""Of sites and draws. Sites with a path of their own are simulated in blocks that fit the cache."""


@dataclass(frozen=True)
class InScreening:
    """The subjects whose screening is still open."""

    site: IntArray
    step: IntArray
    """[subject, draw]: in which each is randomized; one past the last where the subject fails."""


@dataclass(frozen=True)
class Arrivals:
    """The subjects who come to some sites, within the sites' own caps."""

    rates: RateDraws
    schedule: Schedule
    sites: IntArray
    """Those of the schedule that belong here. The sites that a what-if adds are only `openings`."""
    openings: Sequence[Openings]
    capped_countries: Collection[str]
    stream: Callable[[int, int], np.random.Generator]
    """Gives the random numbers of a purpose and a place. They are the same in every what-if."""
    lag: FloatArray | None = None
    """Where the rates are of screenings: the share of a step's passes randomized by a knot, [knot, step]."""
    in_screening: InScreening | None = None

    @cached_property
    def paths(self) -> tuple[ByCountry, ByCountry]:
        """Gives the subjects who come, and those whom a site's cap turns away, each [step, draw].

        A capped country has its own entry, and None has all the others.
        """
        names, (known, turned_away) = self.schedule.countries, self._known
        expected: dict[str | None, FloatArray] = defaultdict(lambda: np.zeros(self.rates.pace_by_step.shape))
        if self.capped_countries:
            for name, own in zip(names, self._expected_by_country(), strict=True):
                expected[self._path_of(name)] += own
        else:
            expected[None] = self.expected()
        come = {
            name: self._draw(own, self.stream(_COUNTRY_PATH, names.index(name)))
            for name, own in expected.items()
        }
        for name, own in known.items():
            come[self._path_of(name)] += own
        # Those turned away date the last subjects. Earlier, they would hurry the sites that still have room.
        is_over = {name: np.cumsum(come[name], axis=0) == come[name].sum(axis=0) for name in turned_away}
        return come, {name: own * is_over[name] for name, own in turned_away.items()}

    def expected(self) -> FloatArray:
        """Returns the enrollments that the sites without a cap expect, [step, draw]."""
        return np.asarray(self._expected(*self._uncapped)[0])

    def by_country(self, steps: int) -> ByCountry:
        """Splits the first steps of the paths among the countries. More steps leave these as they were."""
        names, known = self.schedule.countries, self._known[0]
        come = {name: own[:steps] for name, own in self.paths[0].items()}
        sharing = [at for at, name in enumerate(names) if self._path_of(name) is None]
        shared = come[None] - sum(known[names[at]][:steps] for at in sharing if names[at] in known)
        expected = self._first(steps)._expected_by_country()[sharing]
        parts = self._split(shared, expected, self.stream(_COUNTRY_SPLIT, 0))
        for at, part in zip(sharing, parts, strict=True):
            come[names[at]] = part + known[names[at]][:steps] if names[at] in known else part
        return come

    def by_site(self, come: ByCountry, taken: ByCountry, day: int) -> IntArray:
        """Splits among the sites those `taken` by a day, of those who `come` in its steps, [site, draw].

        Unnamed sites to come take the rest.
        """
        first, come, taken = self._first(len(come[None])), dict(come), dict(taken)
        schedule, rates = first.schedule, first.rates
        rng, counts = self.stream(_SITE_SPLIT, 0), np.zeros(rates.site_rates.shape[::-1], dtype=np.int64)
        for site, own, _ in first._known_sites():
            name = schedule.countries[schedule.site_country[site]]
            phase = rng.random(rates.draws) * (1 - 1e-5)
            share = (own * taken[name] / np.maximum(come[name], 1) + phase).astype(np.int64)
            counts[site], come[name], taken[name] = share.sum(axis=0), come[name] - own, taken[name] - share
        passed = np.diff(np.minimum(schedule.knots, day), prepend=-1) / np.diff(schedule.knots, prepend=-1)
        counted = passed if first.lag is None else passed @ np.diff(first.lag, axis=0, prepend=0)
        expected = expected_by_site(rates, schedule, counted)
        sites, openings = self._uncapped
        listed, unnamed = ([one for one in openings if (one.site is None) == kind] for kind in (False, True))
        at_listed, to_come = (
            passed @ first._expected(sites[:0], its, by_country=True) for its in (listed, unnamed)
        )
        # Listed sites that have yet to open share their country's expectation, by rate times days open.
        waiting = np.array([one.site for one in listed], dtype=np.int64)
        for one, closes in zip(listed, schedule.exposure.closes[waiting] - schedule.now, strict=True):
            expected[one.site] = (one.rates * (min(day, closes) - one.days).clip(0)).sum(axis=1) + 1e-12
        for at in np.unique(schedule.site_country[waiting]):
            inside = waiting[schedule.site_country[waiting] == at]
            expected[inside] *= at_listed[at] / expected[inside].sum(axis=0)
        # The mean of a random walk over a period has a third of the variance of its end.
        sd = float(rates.local_drift * np.sqrt(day / 3))
        expected *= np.exp(sd * rng.standard_normal(expected.shape, dtype=np.float32) - sd**2 / 2)
        for at, name in enumerate(schedule.countries):
            inside = sites[schedule.site_country[sites] == at]
            parts = self._split(taken[name].sum(axis=0), np.vstack([expected[inside], to_come[at]]), rng)
            counts[inside] += parts[:-1]
        return counts

    def _first(self, steps: int) -> "Arrivals":
        """Returns the same arrivals with only their first steps, which are quicker to work out."""
        running = {calendar: shares[:steps] for calendar, shares in self.schedule.running.items()}
        return replace(
            self,
            rates=replace(self.rates, pace=self.rates.pace[:, :steps]),
            schedule=replace(self.schedule, knots=self.schedule.knots[:steps], running=running),
            lag=None if self.lag is None else self.lag[:steps, :steps],
        )

    def _path_of(self, country: str | None) -> str | None:
        return country if country in self.capped_countries else None

    @cached_property
    def _uncapped(self) -> tuple[IntArray, list[Openings]]:
        free = np.isinf(self.schedule.site_room)
        return self.sites[free[self.sites]], [
            one for one in self.openings if one.site is None or free[one.site]
        ]

    @cached_property
    def _known(self) -> tuple[ByCountry, ByCountry]:
        """Sums `_known_sites`: the subjects by country, and those turned away by path."""
        come: ByCountry = defaultdict(lambda: np.zeros(self.rates.pace_by_step.shape, dtype=np.int64))
        turned_away = come.copy()
        for site, own, away in self._known_sites():
            country = self.schedule.countries[self.schedule.site_country[site]]
            come[country] += own
            turned_away[self._path_of(country)] += away
        return dict(come), dict(turned_away)

    def _known_sites(self) -> Iterator[tuple[int, IntArray, IntArray]]:
        """Simulates the subjects whose site is known: those at a site with a cap, and those in screening.

        It yields each such site, with those whom it takes and those whom it turns away, [step, draw].
        Each call gives the same paths again, since those of 1,000 sites would take 1 GB to keep.
        """
        room, waiting = self.schedule.site_room, self.in_screening
        capped = self.sites[np.isfinite(room[self.sites])]
        known = np.union1d(capped, waiting.site) if waiting else capped
        for first in range(0, len(known), at_once := _CELLS_AT_ONCE // self.rates.draws):
            sites, rng = known[first : first + at_once], self.stream(_SITE_PATH, first)
            come, expected = self._waiting_at(sites), self._expected_at(sites)
            left = in_each_draw(room[sites], self.rates.draws)
            taken, is_capped = np.zeros_like(come), np.isfinite(room[sites, None])
            for step in range(come.shape[1]):
                if is_capped.any() and left.any():
                    come[:, step] += self._draw(expected[:, step] * ((left > 0) & is_capped), rng)
                taken[:, step] = np.minimum(come[:, step], left)
                left -= taken[:, step]
            yield from zip(sites.tolist(), taken, (come - taken) * (taken > 0), strict=True)

    def _waiting_at(self, sites: IntArray) -> IntArray:
        """Counts the randomizations of those now in screening at these sites, [site, step, draw]."""
        steps, draws = self.rates.pace_by_step.shape
        come = np.zeros((len(sites), steps + 1, draws), dtype=np.int64)
        if waiting := self.in_screening:
            for own, site in zip(come, sites, strict=True):
                np.add.at(own, (waiting.step[waiting.site == site].clip(max=steps), np.arange(draws)), 1)
                own[:-1] = self._after_holds(own[:-1], self.schedule.exposure.site_calendar[site])
        return come[:, :-1]

    def _expected_at(self, sites: IntArray) -> FloatArray:
        """Returns the enrollments that these sites expect, [site, step, draw]."""
        schedule, expected = self.schedule, expected_at_sites(self.rates, self.schedule, sites)
        for own, site in zip(expected, sites.tolist(), strict=True):
            if site in self._to_open:
                own[:] = self._expected(sites[:0], [self._to_open[site]])[0]
            elif self.lag is not None and np.isfinite(schedule.site_room[site]):
                own[:] = self._after_lag(own, schedule.exposure.site_calendar[site])
        return expected

    @cached_property
    def _to_open(self) -> dict[int | None, Openings]:
        return {one.site: one for one in self.openings}

    def _expected(
        self, sites: IntArray, openings: Sequence[Openings], *, by_country: bool = False
    ) -> FloatArray:
        """Returns the enrollments that these sites and openings expect, [country or 1, step, draw]."""
        groups = np.arange(len(self.schedule.countries)) * by_country
        expected = np.zeros((groups.max() + 1, *self.rates.pace_by_step.shape))
        by_calendar = expected_subjects(self.rates, self.schedule, sites, openings, groups)
        for (group, calendar), own in by_calendar.items():
            expected[group] += self._after_lag(own, calendar)
        return expected

    def _expected_by_country(self) -> FloatArray:
        """Returns what each country expects while its share drifts, [country, step, draw]."""
        expected = self._expected(*self._uncapped, by_country=True)
        if not self.rates.local_drift:
            return expected
        return expected * country_drift(self.rates, self.schedule, self.stream(_DRIFT, 0))

    def _after_lag(self, passes: FloatArray, calendar: int) -> FloatArray:
        """Moves the subjects expected to pass from the step of their screening to that of randomization."""
        if self.lag is None:
            return passes
        return self._after_holds(np.diff(self.lag, axis=0, prepend=0).clip(0) @ passes, calendar)

    def _after_holds(self, subjects: NDArray[Number], calendar: int) -> NDArray[Number]:
        """Makes those who have passed screening wait out a hold."""
        if self.lag is None or (is_open := self.schedule.is_open(calendar)).all():
            return subjects
        return np.diff(np.maximum.accumulate(np.cumsum(subjects, axis=0) * is_open), axis=0, prepend=0)

    def _draw(self, expected: FloatArray, rng: np.random.Generator) -> IntArray:
        levels = mirrored_levels(len(expected), self.rates.draws, rng)
        return draw_counts(levels, expected, self.rates.dispersion)

    def _split(self, counts: IntArray, expected: FloatArray, rng: np.random.Generator) -> IntArray:
        """Splits counts among parts that expect so many: multinomial, or Dirichlet-multinomial in batches."""
        some, (batch_rng, subject_rng) = counts > 0, rng.spawn(2)
        weights = np.moveaxis(expected, 0, -1)[some]
        if (excess := self.rates.dispersion - 1) > 1e-6:
            weights = batch_rng.standard_gamma(weights / excess) + 1e-100 * weights
        parts = np.zeros((*counts.shape, len(expected)), dtype=np.int64)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        parts[some] = subject_rng.multinomial(counts[some], weights)
        return np.moveaxis(parts, -1, 0)
