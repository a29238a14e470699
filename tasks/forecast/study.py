"""A study on its as-of date: its settings, sites and dates, and the arrays that follow from them."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.calendars import level_by_month
from trialpace.core.forecast.entry_delay import EntryDelay, learn_entry_delay, stated_delay
from trialpace.core.models.season import Season
from trialpace.core.recruitment import NEVER, Exposure, Recruitment
from trialpace.records.export import AsOf, SiteList
from trialpace.records.inputs import FirstSeen
from trialpace.records.settings.forecast import ForecastSettings, ModelName, RateCurve, cohort_key
from trialpace.tasks.forecast.calendars import Place, build_calendars, date_of, day_number
from trialpace.tasks.forecast.holds import Hold
from trialpace.tasks.forecast.sites import NO_SITE, covariates_of
from trialpace.tasks.validate.early_dates import day_numbers


@dataclass(frozen=True)
class Study:
    """A study on its as-of date. Its days count from `first_day`, on which the first site opened."""

    settings: ForecastSettings
    as_of: AsOf
    first_day: int
    sites: pd.DataFrame
    """As `place_enrollments` gives it. A study whose export names no sites has one, NO_SITE."""
    site_list: SiteList | None
    enrollment_site: IntArray
    enrollment_day: IntArray
    """Ascending."""
    month_dates: bool
    delay: EntryDelay | None
    holds: tuple[Hold, ...] = ()
    """The pauses whose end is not known. In `settings`, each ends in the middle of its range."""
    enrollment_cohort: IntArray | None = None
    """Positions in `settings.cohorts`, one past its end for the others. None in a study without cohorts."""
    screenings: pd.DataFrame | None = None
    """As `screening_table` gives it. It may run past the as-of date."""
    seasons: tuple[Season, ...] = ()
    """As `build_calendars` takes them."""
    curves: tuple[RateCurve, ...] = ()
    """The given r(t), where the model uses it."""
    part_number: int = 0
    """From 1 for a cohort, which has random numbers of its own."""

    @cached_property
    def days(self) -> int:
        return self.day(self.as_of.day) + 1

    @property
    def enrolled(self) -> int:
        return len(self.enrollment_day)

    @property
    def has_site_list(self) -> bool:
        return self.site_list is not None

    @cached_property
    def covariates(self) -> pd.DataFrame:
        return covariates_of(self.site_list)

    @cached_property
    def has_sites(self) -> bool:
        return len(self.sites) != 1 or self.sites.index[0] != NO_SITE

    @property
    def has_few_cohorts(self) -> bool:
        """Says whether other models and replays are worth their time, as each fits every cohort anew."""
        return len(self.settings.cohorts) <= 10

    @property
    def own_seed(self) -> int:
        return self.settings.seed + (self.part_number << 64)

    @property
    def finished_on(self) -> dt.date | None:
        return self.reached_on(self.settings.target)

    def reached_on(self, total: int) -> dt.date | None:
        """Finds the first day with `total` subjects in all, and with every cohort at its target."""
        goals = [(self.enrollment_day, total)]
        if self.enrollment_cohort is not None:
            goals += [
                (self.cohort_days(at), one.target) for at, one in enumerate(self.settings.cohorts.values())
            ]
        if any(len(days) < target for days, target in goals):
            return None
        return self.date(max(days[target - 1] for days, target in goals))

    @property
    def screening_has_stopped(self) -> bool:
        return (self.settings.screening.last_day or dt.date.max) <= self.as_of.day

    def in_cohort(self, at: int) -> BoolArray:
        """Marks the enrollments of the cohort at this position."""
        if self.enrollment_cohort is None:
            return np.zeros(self.enrolled, dtype=bool)
        return np.asarray(self.enrollment_cohort == at)

    def cohort_days(self, at: int) -> IntArray:
        return self.enrollment_day[self.in_cohort(at)]

    def cohort_span(self, at: int) -> tuple[int, int]:
        """Gives a cohort's first day, and the first after it reached its cap."""
        cohort, days = [*self.settings.cohorts.values()][at], self.cohort_days(at)
        end = int(days[-1]) + 1 if cohort.cap is not None and len(days) >= cohort.cap else NEVER
        return min(max(self.day(cohort.opens_on), 0) if cohort.opens_on else 0, end), end

    def day(self, date: dt.date) -> int:
        return day_number(date) - self.first_day

    def date(self, day: float) -> dt.date:
        return date_of(self.first_day + day)

    @cached_property
    def places(self) -> list[Place]:
        countries = [
            country if isinstance(country, str) else None for country in self.sites["country"].tolist()
        ]
        return list(zip(self.sites.index.tolist(), countries, strict=True))

    @cached_property
    def positions(self) -> dict[str | None, int]:
        """Gives each site's position by its id."""
        return {site_id: at for at, (site_id, _) in enumerate(self.places)}

    @cached_property
    def countries(self) -> list[str]:
        """Lists the countries of its sites, and of the sites to come."""
        named = [country for _, country in self.places] + [
            group.country for group in self.settings.coming_sites
        ]
        return sorted({country for country in named if country is not None})

    @cached_property
    def site_country(self) -> IntArray:
        """Gives each site's index in `countries`, or one past its end where the country is unknown."""
        index = {country: position for position, country in enumerate(self.countries)}
        return np.array([index.get(country or "", len(index)) for _, country in self.places], dtype=np.int64)

    def enrolled_by_country(self, day: dt.date = dt.date.max) -> dict[str | None, int]:
        """Counts each country's subjects up to a day. None has those whose country is unknown."""
        countries = self.site_country[self.enrollment_site[self.enrollment_day <= self.day(day)]]
        counts = np.bincount(countries, minlength=len(self.countries) + 1).tolist()
        return dict(zip([*self.countries, None], counts, strict=True))

    @cached_property
    def country_room(self) -> dict[str, int]:
        """Gives the subjects that each country's cap still allows."""
        enrolled = self.enrolled_by_country()
        return {name: max(cap - enrolled.get(name, 0), 0) for name, cap in self.settings.country_caps.items()}

    @cached_property
    def opens(self) -> IntArray:
        opens = self.sites["opens"].to_numpy(dtype=float) - self.first_day
        return np.asarray(np.nan_to_num(opens, nan=NEVER), dtype=np.int64)

    @cached_property
    def closes(self) -> IntArray:
        """Gives each site's first day after it closed, or after it or its country reached a cap."""
        last = np.where(self.site_room == 0, np.fmax(self.sites["last"].to_numpy(), -NEVER), np.nan)
        last = np.fmin(last, self.sites["closed"].to_numpy(dtype=float)) - self.first_day
        for country, cap in self.settings.country_caps.items():
            inside = np.array([name == country for _, name in self.places], dtype=bool)
            if len(days := self.enrollment_day[inside[self.enrollment_site]]) >= cap:
                last[inside] = np.fmin(last[inside], days.max(initial=-1))
        return np.asarray(np.nan_to_num(last + 1, nan=NEVER), dtype=np.int64)

    @cached_property
    def site_enrolled(self) -> IntArray:
        return self.sites["enrolled"].to_numpy(dtype=np.int64)

    @cached_property
    def site_room(self) -> FloatArray:
        """Gives the subjects that each site's cap still allows; infinite without one."""
        room = self.sites["cap"].to_numpy(dtype=float) - self.site_enrolled
        return np.where(np.isnan(room), np.inf, room.clip(0))

    @cached_property
    def open_now(self) -> BoolArray:
        """Marks the named sites that are open on the as-of date."""
        return (self.opens < self.days) & (self.closes >= self.days) & self.named

    @cached_property
    def named(self) -> BoolArray:
        """Marks all sites but NO_SITE."""
        return np.array([site_id != NO_SITE for site_id, _ in self.places], dtype=bool)

    @cached_property
    def marked(self) -> BoolArray:
        """Marks the sites whose opening is known only from their first subject."""
        return self.sites["marked"].to_numpy(dtype=bool)

    @cached_property
    def planned(self) -> FloatArray:
        """Gives each site's planned opening day, or NaN."""
        return np.asarray(self.sites["planned"].to_numpy(dtype=float) - self.first_day)

    @cached_property
    def seen(self) -> FloatArray:
        return seen_shares(self.days, self.as_of, self.delay)

    @cached_property
    def has_strong_season(self) -> bool:
        """Says whether the total bends too much within a year to be drawn through a few points."""
        return any(np.ptp(season.by_month) > 0.7 for season in self.seasons)

    @cached_property
    def unadjusted(self) -> "Study":
        """Returns the study without a season or a given r(t), as the published tests take it."""
        return replace(self, seasons=(), curves=()) if self.seasons or self.curves else self

    def without_new_sites(self) -> "Study":
        """Returns the same study, were no further site to open."""
        if not self.has_sites:
            return self
        closed = self.sites["closed"].where(self.opens < self.days, day_number(self.as_of.day))
        settings = self.settings.model_copy(update={"planned_sites": None, "coming_sites": ()})
        return replace(self, settings=settings, sites=self.sites.assign(closed=closed))

    def under(self, model: ModelName) -> "Study":
        """Returns the study as a model sees it. The published ones know only a season that is declared."""
        if model == "auto":
            return self
        seasons = () if self.settings.season == "learn" else self.seasons
        curves = self.settings.rate_curves if model == "trend" else ()
        return replace(self, seasons=seasons, curves=curves) if seasons or curves else self.unadjusted

    @cached_property
    def recruitment(self) -> Recruitment:
        """Returns the evidence: subjects who came to an exposed site, less those who mark its opening."""
        calendars, followed = build_calendars(
            [*self.places, (None, None)],
            self.settings.pauses,
            self.curves,
            self.first_day,
            self.days,
            self.seasons,
        )
        if self.month_dates:
            calendars = level_by_month(calendars, self.first_day)
        exposure = Exposure(self.opens, self.closes, calendars * self.seen, followed[:-1])
        kept = self._is_evidence(exposure)
        site, day = self.enrollment_site[kept], self.enrollment_day[kept]
        return Recruitment(exposure, site, day, self.marked, 30 if self.month_dates else 1)

    @cached_property
    def strata(self) -> tuple[Recruitment, IntArray]:
        """Returns the evidence by site and cohort, and each stratum's site.

        Each can be compared with itself, so a cohort that opens or fills is no change of pace.
        """
        record = self.recruitment
        if self.enrollment_cohort is None:
            return record, np.arange(record.sites)
        opens, closes = np.transpose([*map(self.cohort_span, range(len(self.settings.cohorts))), (0, NEVER)])
        return record.split(self.enrollment_cohort[self._is_evidence(record.exposure)], opens, closes)

    def _is_evidence(self, exposure: Exposure) -> BoolArray:
        site, day = self.enrollment_site, self.enrollment_day
        evidence = (day < self.closes[site]) & exposure.counts_day(site, day)
        enrolling, first = np.unique(site, return_index=True)
        evidence[first[self.marked[enrolling]]] = False
        return evidence


def part_of(study: Study, sites: pd.DataFrame, site: IntArray, day: IntArray, **settings: Any) -> Study:
    """Makes a study of other events at the same sites: its screenings, or one cohort's enrollments.

    The events are given by day number. Each cap moves so that it leaves the same room as in the study.
    """
    first_day = int(np.nanmin(np.append(sites["opens"].to_numpy(dtype=float), study.first_day)))
    order = np.lexsort((site, day))
    events, last = np.bincount(site, minlength=len(sites)), np.full(len(sites), np.nan)
    np.fmax.at(last, site, day.astype(float))
    room = (sites["cap"] - sites["enrolled"]).to_numpy(dtype=float).clip(0)
    caps = {}
    for country, cap in study.settings.country_caps.items():
        inside = (sites["country"] == country).to_numpy(dtype=bool, na_value=False)
        left = max(0, cap - int(sites["enrolled"][inside].sum()))
        caps[country] = int(events[inside].sum() + left)
    return replace(
        study,
        settings=study.settings.model_copy(update={"country_caps": caps, "cohorts": {}, **settings}),
        first_day=first_day,
        sites=sites.assign(enrolled=events, last=last, cap=events + room),
        enrollment_site=site[order],
        enrollment_day=day[order] - first_day,
        enrollment_cohort=None,
        screenings=None,
    )


def entry_delay(
    arrivals: FirstSeen | None, stated_days: float | None, usual_days: float | None = None
) -> EntryDelay | None:
    """Learns the delay from the study's snapshots where there are several, else takes it as stated."""
    if stated_days == 0 or arrivals is None or len(arrivals.snapshot_days) < 2:
        return stated_delay(stated_days) if stated_days else None
    enrolled, seen = (
        day_numbers(arrivals.subjects[name]).astype(np.int64) for name in ("enrolled_on", "first_seen_on")
    )
    return learn_entry_delay(
        np.array([day_number(day) for day in arrivals.snapshot_days]), enrolled, seen, stated_days, usual_days
    )


def seen_shares(days: int, as_of: AsOf, delay: EntryDelay | None) -> FloatArray:
    """Returns the share of each past day's subjects that the export already shows."""
    shares = np.ones(days) if delay is None else delay.completeness(np.arange(days)[::-1])
    # An export made at midnight may still hold a subject of that day, who needs some exposure.
    # A learned delay already holds the usual hour of the export, so the two are not multiplied.
    shares[-1] = min(shares[-1], max(as_of.day_fraction, 0.01))
    return shares


def cohort_numbers(names: pd.Series, settings: ForecastSettings) -> IntArray:
    """Finds each name's position in `settings.cohorts`; one past its end for any other name, or none."""
    known = {cohort_key(name): at for at, name in enumerate(settings.cohorts)}
    codes, distinct = pd.factorize(names)
    return np.array([*(known.get(cohort_key(name), len(known)) for name in distinct), len(known)])[codes]
