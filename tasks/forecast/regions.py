"""The forecast of each country and each site."""

import datetime as dt
from collections.abc import Mapping

import numpy as np

from trialpace.core.arrays import IntArray
from trialpace.core.forecast.futures import quantiles
from trialpace.core.recruitment import NEVER
from trialpace.records.forecast import (
    COMPLETION_LEVELS,
    Completion,
    CountRange,
    CountryForecast,
    SiteForecast,
)
from trialpace.tasks.forecast.calendars import date_of
from trialpace.tasks.forecast.homogeneity import UNTESTED, pace_of_sites
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.study import Study

_RANGE_LEVELS = (0.05, 0.5, 0.95)


def country_forecasts(
    study: Study, prediction: StudyPrediction | None, near: Mapping[str | None, IntArray], *, tested: bool
) -> list[CountryForecast]:
    """Summarizes each country. `near` has its next NEAR_DAYS days; `tested` says whether to test its pace."""
    forecasts = []
    for index, country in enumerate(study.countries):
        inside = study.site_country == index
        days = study.enrollment_day[inside[study.enrollment_site]]
        target, deadline = study.settings.country_targets.get(country), study.settings.deadline
        completion: Completion | None = None
        on_time = None
        if target is not None and len(days) >= target:
            reached = study.date(days[target - 1])
            completion = dict.fromkeys(map(str, COMPLETION_LEVELS), reached)
            on_time = None if deadline is None else float(reached <= deadline)
        elif target is not None and prediction is not None:
            own = prediction.country(country)
            completion, on_time = own.completion(target), own.probability_by(target, deadline)
        forecasts.append(
            CountryForecast(
                country=country,
                enrolled=len(days),
                sites_open=int(np.sum(study.open_now & inside)),
                further=_range(near[country]) if near else None,
                homogeneity=pace_of_sites(study, inside) if tested else UNTESTED,
                target=target,
                completion=completion,
                probability_on_time=on_time,
            )
        )
    return forecasts


def site_forecasts(study: Study, near: Mapping[str, IntArray]) -> list[SiteForecast]:
    """Summarizes each site. One with no certain opening day has no forecast, and counts in its country's."""
    if not study.has_sites:
        return []
    further = [
        (_range(near[site_id]), round(float(near[site_id].mean()), 3))
        if near and opens < NEVER
        else (None, None)
        for site_id, opens in zip(study.sites.index, study.opens, strict=True)
    ]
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
        )
        for (site_id, country), (likely, expected), enrolled, opens, closed, last in zip(
            study.places, further, *columns, strict=True
        )
    ]


def _range(counts: IntArray) -> CountRange:
    low, median, high = quantiles(counts, _RANGE_LEVELS).tolist()
    return CountRange(low=low, median=median, high=high)


def _date(number: float) -> dt.date | None:
    return None if np.isnan(number) else date_of(number)
