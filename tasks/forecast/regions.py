"""The forecast of each country and each site."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from trialpace.core.forecast.counts import capped_mean, mixture_quantiles
from trialpace.core.recruitment import NEVER
from trialpace.records.forecast import (
    COMPLETION_LEVELS,
    NEAR_DAYS,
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
_ALL_OF_COUNTRY = 0.99


def country_forecasts(
    study: Study, prediction: StudyPrediction | None, *, tested: bool
) -> list[CountryForecast]:
    """Summarizes each country. `tested` says whether to test its pace."""
    forecasts = []
    for index, country in enumerate(study.countries):
        inside = study.site_country == index
        days = study.enrollment_day[inside[study.enrollment_site]]
        target, deadline = study.settings.country_targets.get(country), study.settings.deadline
        own = None if prediction is None else prediction.countries[country]
        completion: Completion | None = None
        on_time = further = None
        if target is not None and len(days) >= target:
            reached = study.date(days[target - 1])
            completion = dict.fromkeys(map(str, COMPLETION_LEVELS), reached)
            on_time = None if deadline is None else float(reached <= deadline)
        elif target is not None and own is not None:
            completion, on_time = own.completion(target), own.probability_by(target, deadline)
        if own is not None:
            further = _range(*own.further.count_quantiles([NEAR_DAYS], _RANGE_LEVELS)[0])
        forecasts.append(
            CountryForecast(
                country=country,
                enrolled=len(days),
                sites_open=int(np.sum(study.open_now & inside)),
                further=further,
                homogeneity=pace_of_sites(study, inside) if tested else UNTESTED,
                target=target,
                completion=completion,
                probability_on_time=on_time,
            )
        )
    return forecasts


def site_forecasts(
    study: Study, prediction: StudyPrediction | None, countries: Sequence[CountryForecast]
) -> list[SiteForecast]:
    """Summarizes each site. One with no certain opening day has no forecast, and counts in its country's.

    A site's range comes from two moments alone, so it is held within its country's, which is more exact. A
    site that is all of its country's forecast has the same range.
    """
    if not study.has_sites:
        return []
    further: list[tuple[CountRange | None, float | None]] = [(None, None)] * len(study.sites)
    if prediction is not None:
        future = prediction.future
        mean, variance = prediction.sites()
        room = np.minimum(future.site_room, future.region_room[future.site_region])
        quantiles = mixture_quantiles(np.array(_RANGE_LEVELS), np.ones(1), mean[None], variance[None])
        for index, country in enumerate(countries):
            if whole := country.further:
                inside = study.site_country == index
                limits, own = (
                    [whole.low, whole.median, whole.high],
                    prediction.countries[country.country].further,
                )
                expected = np.interp(NEAR_DAYS, own.days, own.mean.mean(axis=0))
                is_all = inside & (mean >= _ALL_OF_COUNTRY * expected)
                quantiles[inside] = np.minimum(quantiles[inside], limits)
                quantiles[is_all] = limits
        for site in np.flatnonzero(study.opens < NEVER):
            expected = capped_mean(mean[site], variance[site], room[site])
            further[site] = _range(*np.minimum(quantiles[site], room[site])), round(expected, 3)
    columns = (study.sites[name].tolist() for name in ("enrolled", "opens", "closed", "last"))
    return [
        SiteForecast(
            site_id=str(site_id),
            country=country,
            enrolled=enrolled,
            opened_on=_date(opens),
            closed_on=_date(closed),
            last_enrolled_on=_date(last),
            further=quantiles,
            expected_further=expected,
        )
        for (site_id, country), (quantiles, expected), enrolled, opens, closed, last in zip(
            study.places, further, *columns, strict=True
        )
    ]


def _range(low: float, median: float, high: float) -> CountRange:
    return CountRange(low=int(low), median=int(median), high=int(high))


def _date(number: float) -> dt.date | None:
    return None if np.isnan(number) else date_of(number)
