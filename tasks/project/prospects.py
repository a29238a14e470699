"""What a fitted model expects of the future, as it is planned or under a scenario, in dates and totals."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.outlook import Outlook
from trialpace.core.projection import Future, project_regions, total
from trialpace.core.recruitment import Exposure
from trialpace.records.projection import COMPLETION_LEVELS, FAN_LEVELS, Completion, FanPoint
from trialpace.records.scenario import Scenario
from trialpace.tasks.project.calendars import build_calendars
from trialpace.tasks.project.coming_sites import coming_sites, group_openings
from trialpace.tasks.project.fitting import HORIZON_DAYS, Fitted
from trialpace.tasks.project.names import scenario_with_known_names
from trialpace.tasks.project.study import Study

BASELINE = Scenario()


@dataclass(frozen=True)
class Prospect:
    """The total enrollment of the study or of a country, from the as-of date on."""

    as_of: dt.date
    enrolled: int
    outlook: Outlook

    def totals(self, days: Sequence[dt.date], levels: Sequence[float]) -> list[list[int]]:
        further = self.outlook.count_quantiles([(day - self.as_of).days for day in days], levels)
        return [[self.enrolled + int(count) for count in row] for row in further]

    def completion_dates(self, target: int, levels: Sequence[float]) -> list[dt.date | None]:
        days = self.outlook.completion_days(target - self.enrolled, levels)
        return [None if day is None else self.as_of + dt.timedelta(days=day) for day in days]

    def completion(self, target: int) -> Completion:
        return dict(
            zip(map(str, COMPLETION_LEVELS), self.completion_dates(target, COMPLETION_LEVELS), strict=True)
        )

    def probability_by(self, target: int, day: dt.date | None) -> float | None:
        """Of reaching `target` by `day`. A day past the horizon is read at the horizon."""
        if day is None:
            return None
        if day < self.as_of:
            return 0.0
        return round(
            float(self.outlook.probability_of(target - self.enrolled, [(day - self.as_of).days])[0]), 4
        )

    def fan(self, days: Sequence[dt.date]) -> tuple[FanPoint, ...]:
        return tuple(
            FanPoint(day=day, quantiles=dict(zip(map(str, FAN_LEVELS), totals, strict=True)))
            for day, totals in zip(days, self.totals(days, FAN_LEVELS), strict=True)
        )


@dataclass(frozen=True)
class Prospects:
    study: Prospect
    countries: dict[str, Prospect]
    """With the sites whose country is unknown, these add up to the study in every draw."""
    future: Future
    assumptions: tuple[str, ...]


def foresee(fitted: Fitted, scenario: Scenario = BASELINE) -> Prospects:
    """Every scenario uses the same random draws. Its target and deadline are for the caller to ask about."""
    study, rates = fitted.study, fitted.rates
    if rates is None:
        raise ValueError("a model that had too few data has no prospects")
    scenario = scenario_with_known_names(scenario, study.sites, study.countries)
    added = {group.country for group in scenario.add_sites if group.country is not None}
    countries = study.countries + sorted(added - set(study.countries))
    future = _future(fitted, scenario, countries)
    openings, assumptions = coming_sites(
        study, rates, future, study.countries, open_ended=rates.local_drift > 0
    )
    if len(countries) > len(study.countries):
        unknown = len(study.countries)
        openings = [
            replace(group, regions=np.where(group.regions == unknown, len(countries), group.regions))
            for group in openings
        ]
    extra = group_openings(study, rates, scenario.add_sites, countries, stream=4)
    outlooks = project_regions(rates, future, openings + extra, study.settings.seed)
    enrolled = np.bincount(future.site_region[study.enrollment_site], minlength=len(countries) + 1)
    return Prospects(
        Prospect(study.as_of.day, study.enrolled, total(outlooks)),
        {
            name: Prospect(study.as_of.day, int(enrolled[at]), outlooks[at])
            for at, name in enumerate(countries)
        },
        future,
        (*assumptions, *_assumptions(study)),
    )


def _future(fitted: Fitted, scenario: Scenario, countries: Sequence[str]) -> Future:
    study, settings = fitted.study, fitted.study.settings
    regions = [(None, country) for country in (*countries, None)]
    calendars, followed = build_calendars(
        [*study.places, *regions],
        settings.pauses + scenario.pauses,
        fitted.curves,
        study.first_day,
        study.days + HORIZON_DAYS,
    )
    calendars *= np.append(1 - study.seen, np.full(HORIZON_DAYS, scenario.pace))
    closes = study.closes.copy()
    for site_id, last_day in scenario.close_sites.items():
        site = study.sites.index.get_indexer([site_id])  # type: ignore[arg-type]
        closes[site] = np.minimum(closes[site], max(study.days, study.day(last_day) + 1))
    site_region = np.where(study.site_country == len(study.countries), len(countries), study.site_country)
    enrolled = np.bincount(site_region[study.enrollment_site], minlength=len(regions))
    caps = np.array([settings.country_caps.get(country or "", np.inf) for _, country in regions])
    return Future(
        now=study.days,
        knots=fitted.knots,
        exposure=Exposure(study.opens, closes, calendars, followed[: len(study.sites)]),
        site_region=site_region,
        region_calendar=followed[len(study.sites) :],
        site_room=(study.sites["cap"].fillna(np.inf) - study.sites["enrolled"]).to_numpy(dtype=float).clip(0),
        region_room=(caps - enrolled).clip(0),
    )


def _assumptions(study: Study) -> list[str]:
    notes = []
    if study.has_sites and (marked := int(study.sites["marked"].sum())):
        notes.append(
            f"Where the activation date is unknown ({marked} of the sites), the first enrollment marks it."
        )
    if study.delay is not None and study.delay.mean_days >= 0.5:
        notes.append(
            f"Subjects reach the export about {study.delay.mean_days:.0f} days late on average. The tests and "
            "the forecast allow for those not yet entered."
        )
    if (planned := study.settings.planned_rate_per_month) is not None:
        notes.append(
            f"The plan of {planned:g} subjects a month at each site is a first guess, which the data take over."
        )
    for pause in study.settings.pauses:
        who = ", ".join(pause.countries + pause.sites) or "the whole study"
        notes.append(f"No recruitment from {pause.start} to {pause.end}: {who}.")
    return notes
