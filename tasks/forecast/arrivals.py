"""Hands a fit to the simulation: its sites, calendars, caps, holds and screenings, under a scenario."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.forecast.arrivals import Arrivals, InScreening
from trialpace.core.forecast.expected import Openings, Schedule
from trialpace.core.forecast.screening import in_screening, lag_shares, passing_rates
from trialpace.core.models.model import RateDraws, even_levels
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import NEVER, Exposure
from trialpace.records.settings.forecast import Pause, SiteGroup
from trialpace.tasks.forecast.calendars import build_calendars
from trialpace.tasks.forecast.fitting import HORIZON_DAYS, Fitted
from trialpace.tasks.forecast.holds import Hold, hold_shares
from trialpace.tasks.forecast.openings import DrawnRates, coming_sites, group_openings
from trialpace.tasks.forecast.screening import ScreeningData


@dataclass(frozen=True)
class Conditions:
    """What the study's own sites work under: a scenario's changes, and the study's pauses.

    A hold is among `pauses` until its earliest restart.
    """

    close_sites: Mapping[str, dt.date]
    pace: float
    pauses: tuple[Pause, ...]
    holds: tuple[Hold, ...]


@dataclass(frozen=True)
class Source:
    """Where the subjects of a study, or of one cohort, come from. Every scenario gets the same draws."""

    fitted: Fitted
    """Of the screenings, where `screening` is given."""
    site_room: FloatArray
    closed_before: tuple[Pause, ...] = ()
    screening: ScreeningData | None = None
    _simulated: list[tuple[Conditions, Arrivals]] = field(default_factory=list, init=False)
    """The first and the last arrivals at the study's own sites. Scenarios that only add sites share them."""
    _added_rates: DrawnRates = field(default_factory=dict, init=False)

    @cached_property
    def rates(self) -> RateDraws:
        rates, screening = self.fitted.rates, self.screening
        assert rates is not None
        if screening and screening.passing:
            return passing_rates(rates, screening.passing, 1 / screening.coverage)
        return rates

    @cached_property
    def coming(self) -> tuple[list[Openings], list[str]]:
        """Gives the openings of the sites to come, and what was assumed of them."""
        passing = self.screening and self.screening.passing
        return coming_sites(self.fitted.study, self.rates, float(passing.rate.mean()) if passing else 1.0)

    def arrivals(self, conditions: Conditions, added: Sequence[SiteGroup] = ()) -> list[Arrivals]:
        """Simulates the study's own sites, and then any that a scenario adds."""
        study, own = self.fitted.study, next((one for of, one in self._simulated if of == conditions), None)
        if own is None:
            own = self._own_arrivals(conditions)
            self._simulated[1:] = [(conditions, own)]
        if not added:
            return [own]
        new = sorted({group.country for group in added if group.country} - {*study.countries})
        countries = [*study.countries, None, *new]
        at_added_sites = replace(
            own,
            schedule=self.schedule(conditions, countries) if new else own.schedule,
            sites=np.arange(0),
            openings=group_openings(
                study, self.rates, added, countries, Stream.ADDED_SITES, self._added_rates
            ),
            stream=partial(random_stream, study.own_seed, Stream.ADDED_ARRIVALS),
            in_screening=None,
        )
        return [own, at_added_sites]

    def passes(self, conditions: Conditions) -> Arrivals:
        """Simulates those who pass by the day of their screening, which is now for those in screening."""
        (own,), waiting = self.arrivals(conditions), self._in_screening
        now = waiting and replace(waiting, step=waiting.step * (waiting.step == len(self.fitted.knots)))
        return replace(own, lag=None, in_screening=now)

    def _own_arrivals(self, conditions: Conditions) -> Arrivals:
        study, passing = self.fitted.study, self.screening and self.screening.passing
        return Arrivals(
            self.rates,
            self.schedule(conditions, [*study.countries, None]),
            np.arange(len(study.sites)),
            self.coming[0],
            study.settings.country_caps,
            partial(random_stream, study.own_seed, Stream.ARRIVALS),
            lag_shares(passing, self.fitted.knots) if passing else None,
            self._in_screening,
        )

    def schedule(self, conditions: Conditions, countries: list[str | None]) -> Schedule:
        """Says when the study's sites can enroll, and new ones in each of these countries."""
        study, knots = self.fitted.study, self.fitted.knots
        places = [*study.places, *((None, country) for country in countries)]
        pauses, days = conditions.pauses + self.closed_before, study.days + HORIZON_DAYS
        calendars, followed = build_calendars(
            places, pauses, study.curves, study.first_day, days, study.seasons
        )
        calendars *= np.append(1 - study.seen, np.full(HORIZON_DAYS, conditions.pace))
        last_day = (self.screening and study.settings.screening.last_day) or dt.date.max
        all_close = min(study.day(last_day) + 1, NEVER)
        closes = np.minimum(study.closes, all_close)
        for site_id, last_day in conditions.close_sites.items():
            if (site := study.positions.get(site_id)) is not None:
                closes[site] = min(closes[site], max(study.days, study.day(last_day) + 1))
        of_calendar = dict(zip(followed.tolist(), places, strict=True))
        restarts = even_levels(self.rates.draws, random_stream(study.settings.seed, Stream.RESTARTS))
        return Schedule(
            now=study.days,
            knots=knots,
            exposure=Exposure(study.opens, closes, calendars, followed[: len(study.sites)]),
            site_ids=study.sites.index.tolist(),
            site_country=study.site_country,
            site_room=self.site_room,
            countries=countries,
            country_calendar=followed[len(study.sites) :],
            running=hold_shares(conditions.holds, of_calendar, study.as_of.day, knots, restarts),
            closes=all_close,
        )

    @cached_property
    def _in_screening(self) -> InScreening | None:
        """Draws the fate of those in screening. They are lost at a site that has closed."""
        study, screening = self.fitted.study, self.screening
        if not (screening and screening.passing):
            return None
        log = screening.log.only(study.closes[screening.log.site] >= study.days)
        rng = random_stream(study.own_seed, Stream.IN_SCREENING)
        return in_screening(log, screening.passing, self.fitted.knots, self.rates.draws, rng)
