"""The forecast of each country and each site."""

import datetime as dt
from collections.abc import Mapping, Sequence

import numpy as np

from trialpace.core.arrays import IntArray
from trialpace.core.forecast.futures import Futures
from trialpace.core.recruitment import NEVER
from trialpace.records.forecast import Commitment, CountryForecast, HistoryPoint, SiteForecast
from trialpace.records.names import key
from trialpace.records.wording import one_line
from trialpace.tasks.forecast.calendars import date_of
from trialpace.tasks.forecast.commitments import completion_of, count_range
from trialpace.tasks.forecast.homogeneity import UNTESTED, pace_of_sites
from trialpace.tasks.forecast.prediction import Prediction, StudyPrediction
from trialpace.tasks.forecast.study import Study

MOST_MONTHS = 36


def country_forecasts(
    study: Study,
    prediction: StudyPrediction | None,
    near: Mapping[str | None, IntArray],
    promised: Sequence[Commitment],
    past: IntArray,
    future: Sequence[dt.date],
    *,
    tested: bool,
) -> list[CountryForecast]:
    """Summarizes each country, with its total before each day number of `past` and on each date of `future`.

    `near` has its next NEAR_DAYS days; `tested` says whether to test its pace.
    """
    forecasts, of_countries = [], {one.name: one for one in promised if one.kind == "country"}
    ahead = np.array([(day - study.as_of.day).days for day in future])
    totals = prediction.enrollment.by_country(ahead) if prediction and study.countries else {}
    for index, country in enumerate(study.countries):
        inside = study.site_country == index
        days = study.enrollment_day[inside[study.enrollment_site]]
        own, completion = of_countries.get(country), None
        if target := study.settings.country_targets.get(country):
            completion = completion_of(study, days, target, prediction and prediction.country(country))
        course = (
            Prediction(study.as_of.day, len(days), Futures.of(ahead, totals[country])) if totals else None
        )
        forecasts.append(
            CountryForecast(
                country=country,
                enrolled=len(days),
                sites_open=int(np.sum(study.open_now & inside)),
                further=count_range(near[country]) if near else None,
                homogeneity=pace_of_sites(study, inside) if tested else UNTESTED,
                target=own and own.target,
                completion=completion,
                probability_on_time=own and own.probability,
                history=tuple(
                    HistoryPoint(day=study.date(day - 1), enrolled=total)
                    for day, total in zip(past, np.searchsorted(days, past).tolist(), strict=True)
                ),
                fan=course.fan(future) if course else (),
            )
        )
    return forecasts


def latest_months(study: Study) -> list[dt.date]:
    """Lists the first day of each month since the study began, or of the last MOST_MONTHS."""
    first, last = np.datetime64(study.date(0), "M"), np.datetime64(study.as_of.day, "M")
    months = np.arange(first, last + np.timedelta64(1, "M"))
    return list(months[-MOST_MONTHS:].astype("datetime64[D]").tolist())


def site_forecasts(study: Study, near: Mapping[str, IntArray], name_column: str | None) -> list[SiteForecast]:
    """Summarizes each site. One with no certain opening day has no forecast, and counts in its country's."""
    if not study.has_sites:
        return []
    further = [
        (count_range(near[site_id]), round(float(near[site_id].mean()), 3))
        if near and opens < NEVER
        else (None, None)
        for site_id, opens in zip(study.sites.index, study.opens, strict=True)
    ]
    names = site_names(study, name_column)
    edges = np.array([*map(study.day, latest_months(study)), study.days])
    by_month = np.histogram2d(
        study.enrollment_site, study.enrollment_day, (np.arange(len(further) + 1), edges)
    )[0].astype(int)
    columns = (study.sites[name].tolist() for name in ("enrolled", "opens", "closed", "last"))
    return [
        SiteForecast(
            site_id=str(site_id),
            country=country,
            enrolled=enrolled,
            opened_on=_date(opens),
            closed_on=_date(closed),
            last_enrolled_on=_date(last),
            further=likely,
            expected_further=expected,
            name=names.get(str(site_id)),
            by_month=months,
        )
        for (site_id, country), (likely, expected), months, enrolled, opens, closed, last in zip(
            study.places, further, by_month.tolist(), *columns, strict=True
        )
    ]


def site_names(study: Study, column: str | None) -> dict[str, str]:
    """Reads the sites' names from a column of the site list: this one, or by default "site name"."""
    column = column or next((name for name in study.covariates.columns if key(name) == "sitename"), None)
    if column not in study.covariates:
        return {}
    cells = study.covariates[column].dropna()
    return {str(site_id): one_line(str(name), 200) for site_id, name in cells.items()}


def _date(number: float) -> dt.date | None:
    return None if np.isnan(number) else date_of(number)
