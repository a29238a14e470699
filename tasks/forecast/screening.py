"""Screening: who passes, the forecast that starts from screenings, the funnel, and when to stop."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from trialpace.core.arrays import BoolArray
from trialpace.core.forecast.pass_rate import PassRateDraws, ScreeningLog, fit_passing
from trialpace.core.random import Stream, random_stream
from trialpace.records.export import Export
from trialpace.records.finding import Finding
from trialpace.records.forecast import StudyForecast
from trialpace.records.screening import Funnel, Lag, PassRate, Screening, StopAdvice
from trialpace.records.settings.amendments import settings_on
from trialpace.records.settings.forecast import ForecastSettings
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.forecast.calendars import day_number
from trialpace.tasks.forecast.sites import NO_SITE
from trialpace.tasks.forecast.study import Study, cohort_numbers, part_of
from trialpace.tasks.validate.early_dates import day_numbers

FEWEST_RANDOMIZED = 10
"""With fewer, the pass rate and the lag would be mostly the prior's."""

_LEARNED_FROM_DAYS, _LEARNED_FROM_SUBJECTS, _SUBJECTS_AFTER_BREAK = 365, 100, 30
_LEAST_COVERAGE = 0.9
_TOO_MANY_TO_MISS = 5


@dataclass(frozen=True)
class ScreeningData:
    """A study's screenings on its as-of date, and the pass rate that they show."""

    screenings: Study
    """The study whose events are screenings. It also has the sites that have only screened."""
    log: ScreeningLog
    passing: PassRateDraws | None
    coverage: float
    """The share of the enrolled who have a screening date."""
    unused_because: str | None

    @property
    def lag_days(self) -> int:
        """Gives the median wait from screening to randomization, or 0 while that is unknown."""
        return self.passing.lag_quantiles([0.5])[0] if self.passing else 0


def screening_table(export: Export, settings: ForecastSettings) -> pd.DataFrame | None:
    """Returns the export's screenings without subject ids, and with day numbers for dates."""
    rows = export.screenings
    if rows is None:
        return None
    named = export.enrollments.empty or export.enrollments["site_id"].notna().any()
    columns = {
        "site_id": rows["site_id"].astype(object).fillna(NO_SITE) if named else NO_SITE,
        "country": rows["country"].astype(object),
        "cohort": cohort_numbers(rows["cohort"], settings),
        "screened": day_numbers(rows["screened_on"]),
        "decided": day_numbers(rows["decided_on"]),
        "outcome": rows["outcome"].astype(object),
    }
    return pd.DataFrame(columns, index=rows.index)


def screened_so_far(study: Study) -> pd.DataFrame:
    """Returns the screenings that had begun by the as-of date."""
    table = study.screenings
    return pd.DataFrame() if table is None else table[table["screened"] <= day_number(study.as_of.day)]


def screening_data(study: Study) -> ScreeningData | None:
    """Fits the pass rate, and decides whether the forecast can start from the screenings."""
    as_of, table, rows = day_number(study.as_of.day), study.screenings, screened_so_far(study)
    if table is None or rows.empty:
        return None
    rows = rows.sort_values(["screened", "site_id", "outcome", "decided"])
    sites = _sites(study, rows)
    site, day = sites.index.get_indexer(pd.Index(rows["site_id"])), rows["screened"].to_numpy(dtype=np.int64)
    decided, outcome = rows["decided"].to_numpy(), rows["outcome"].to_numpy()
    # Looking back from a later export, an undated failure may not have happened yet.
    looking_back = (table[["screened", "decided"]] > as_of + 1).any(axis=None)
    waited = np.where(decided <= as_of, (decided - day).clip(0), -1).astype(np.int64)
    log = ScreeningLog(
        site=site.astype(np.int64),
        age_days=as_of - day,
        lag_days=np.where(outcome == "randomized", waited, -1),
        failed=(outcome == "failed") & ((decided <= as_of) | (np.isnan(decided) & ~looking_back)),
        failure_days=np.where(outcome == "failed", waited, -1),
    )
    passing, planned = None, study.settings.planned_rate_per_month
    if log.randomized.sum() >= FEWEST_RANDOMIZED:
        rng = random_stream(study.own_seed, Stream.PASS_RATE)
        passing = fit_passing(log.only(_learned_from(study, log)), len(sites), rng)
        planned = planned and planned / float(passing.rate.mean())
    coverage = min(1.0, log.randomized.sum() / max(study.enrolled, 1))
    pauses = study.settings.pauses + study.settings.screening.stopped
    screenings = part_of(study, sites, log.site, day, planned_rate_per_month=planned, pauses=pauses)
    return ScreeningData(screenings, log, passing, coverage, _unused_because(study, log, passing, coverage))


def _sites(study: Study, rows: pd.DataFrame) -> pd.DataFrame:
    """Adds the sites that have only screened.

    Where an activation is unknown, the first screening marks it.
    """
    by_site = rows.groupby("site_id").agg(first=("screened", "min"), country=("country", "first"))
    sites = study.sites.reindex(sorted({*study.sites.index, *by_site.index}))
    by_site = by_site.reindex(sites.index)
    earlier = by_site["first"].notna() & ~(sites["opens"] <= by_site["first"])
    marked = by_site["first"].notna() & (earlier | sites["marked"].eq(True))
    return sites.assign(
        country=sites["country"].astype(object).fillna(by_site["country"]),
        opens=sites["opens"].mask(earlier, by_site["first"]),
        marked=marked,
        enrolled=sites["enrolled"].fillna(0).astype(int),
    )


def _learned_from(study: Study, log: ScreeningLog) -> BoolArray:
    """Marks the screenings of the last year, or since the last break, because criteria and habits change."""
    ages = np.sort(log.age_days[log.randomized])
    oldest = log.age_days.max()
    if len(ages) > _LEARNED_FROM_SUBJECTS:
        oldest = max(_LEARNED_FROM_DAYS, ages[_LEARNED_FROM_SUBJECTS])
    for day in study.settings.breaks:
        age, lag = (study.as_of.day - day).days, np.quantile(log.lag_days[log.randomized], 0.95)
        if np.sum((ages <= age) & (ages >= lag)) >= _SUBJECTS_AFTER_BREAK:
            oldest = min(oldest, age)
    return np.asarray(log.age_days <= oldest)


def _unused_because(
    study: Study, log: ScreeningLog, passing: PassRateDraws | None, coverage: float
) -> str | None:
    """Says why the log cannot be used.

    One with gaps would give a wrong forecast that looks sure of itself.
    """
    if not study.settings.screening.in_forecast:
        return "in_forecast is false in the screening settings"
    if passing is None:
        return f"fewer than {FEWEST_RANDOMIZED} of the screened have been randomized"
    if study.month_dates:
        return "the dates of randomization are only months"
    if coverage < _LEAST_COVERAGE:
        return f"only {coverage:.0%} of the enrolled have a screening date"
    lags, (longest,) = log.lag_days[log.randomized], passing.lag_quantiles([0.95])
    if lags.mean() < 1:
        return "subjects are randomized on the day of their screening"
    if not log.failed.any() and not np.any(log.undecided & (log.age_days > lags.max())):
        return "the export shows no screen failures, so the pass rate is unknown"
    # By Little's law, the last lag's worth of randomizations is about as many as should be waiting.
    lately = np.sum(study.enrollment_day >= study.days - lags.mean())
    nobody = not np.any(log.undecided & (log.age_days <= longest))
    if nobody and lately >= _TOO_MANY_TO_MISS and not study.screening_has_stopped:
        return "the export shows nobody in screening, although subjects are still being randomized"
    return None


def screening_forecast(data: ScreeningData, unused_because: str | None, stop: StopAdvice | None) -> Screening:
    """Summarizes the funnel of the study, its countries and its sites."""
    part, log, passing = data.screenings, data.log, data.passing
    lag, overdue = None, 0
    if passing is not None:
        short, median, long, longest = passing.lag_quantiles([0.1, 0.5, 0.9, 0.99])
        lag, overdue = (
            Lag(short=short, median=median, long=long),
            int(np.sum(log.undecided & (log.age_days > longest))),
        )
    everywhere = np.arange(len(part.sites))
    countries = [_funnel(data, part.site_country == at, name, name) for at, name in enumerate(part.countries)]
    sites = [
        _funnel(data, everywhere == at, *place) for at, place in enumerate(part.places) if part.has_sites
    ]
    return Screening(
        funnel=_funnel(data, everywhere >= 0, None, None),
        countries=tuple(funnel for funnel in countries if funnel.screened),
        sites=tuple(funnel for funnel in sites if funnel.screened),
        lag=lag,
        overdue=overdue,
        unused_because=unused_because,
        stop=stop,
    )


def _funnel(data: ScreeningData, sites: BoolArray, name: str | None, country: str | None) -> Funnel:
    log, passing = data.log.only(sites[data.log.site]), data.passing
    rate = expected = None
    if passing is not None and len(log.site):
        at, subjects = np.unique(log.site, return_counts=True)
        drawn = passing.rate if sites.all() else passing.site_rates[:, at] @ subjects / subjects.sum()
        low, high = np.quantile(drawn, [0.05, 0.95]).round(4)
        rate = PassRate(estimate=round(drawn.mean(), 4), low=low, high=high)
        chances = passing.chances(log.site[log.undecided], log.age_days[log.undecided])
        expected = round(float(chances.mean(axis=0).sum()), 2)
    return Funnel(
        name=name,
        country=country,
        screened=len(log.site),
        in_screening=int(log.undecided.sum()),
        failed=int(log.failed.sum()),
        randomized=int(log.randomized.sum()),
        pass_rate=rate,
        expected=expected,
    )


def without_premature_stops(forecast: StudyForecast, settings: StudySettings) -> StudyForecast:
    """Withholds the advice to stop screening for a target that an amendment is about to raise."""
    coming = [one.effective for one in settings.amendments if one.effective > forecast.as_of]
    if not coming or forecast.screening is None:
        return forecast
    final, screening = settings_on(settings, max(coming)), forecast.screening
    if final.target > forecast.target or final.cohorts.keys() - settings.cohorts.keys():
        screening = screening.model_copy(update={"stop": None})
    cohorts = tuple(
        one.model_copy(update={"stop": None}) if final.cohorts[one.name].target > one.target else one
        for one in forecast.cohorts
    )
    return forecast.model_copy(update={"screening": screening, "cohorts": cohorts})


def screening_findings(forecast: StudyForecast, settings: StudySettings) -> Iterator[Finding]:
    """Warns where the end of screening does not fit the settings. `forecast` still has all its advice."""
    if without_premature_stops(forecast, settings) != forecast:
        message = "No advice to stop screening is given for a target that a coming amendment raises."
        yield Finding(severity="warning", code="target_to_rise", message=message)
    last_day = settings.screening.last_day
    if last_day is None or forecast.state != "forecast":
        return
    ends = f"Screening ends on {last_day} (last_day in study.toml)"
    late = forecast.completion["0.9"]
    if last_day >= (late or forecast.horizon):
        return
    if forecast.screening is None or forecast.screening.unused_because:
        message = f"{ends}, but the forecast uses no screening data, and so goes on past that day."
        yield Finding(severity="warning", code="last_day_unused", message=message)
    elif late is None:
        odds = "may" if forecast.completion["0.5"] else "is likely to"
        message = f"{ends}, which {odds} leave the study short of its target. Consider a later day."
        yield Finding(severity="warning", code="screening_ends_short", message=message)
