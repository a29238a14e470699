"""A study's past forecasts against what came."""

import datetime as dt
from collections.abc import Callable, Sequence

import numpy as np

from trialpace.records.advice import PastForecast
from trialpace.records.forecast import NEAR_DAYS, FanPoint, StudyForecast
from trialpace.records.report import StudyReport
from trialpace.tasks.advise.attribution import total_on
from trialpace.tasks.forecast.fitting import FEW_DRAWS, Grid
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.study import Study

MOST_COMPARED = 12
SOONEST_CHECK_DAYS = 14
_MONTH_DAYS = 30
_REPLAYED_AT = (0.4, 0.6, 0.8)
"""Shares of the study's time so far."""


def reports_to_compare(as_of_dates: Sequence[dt.date], as_of: dt.date) -> list[int]:
    """Picks the earlier reports that advice needs, from their dates in the order made.

    They are the last, the one from a month ago, and the first in each of about a dozen equal periods.
    """
    revisions = {day: at for at, day in enumerate(as_of_dates) if day <= as_of}
    days = sorted(revisions)
    if not days:
        return []
    stretch = 7
    while (days[-1] - days[0]).days // stretch >= MOST_COMPARED:
        stretch *= 2
    chosen = {*{(day - days[0]).days // stretch: day for day in reversed(days)}.values(), days[-1]}
    if (month := month_ago(days, as_of)) is not None:
        chosen.add(days[month])
    return sorted(revisions[day] for day in chosen)


def month_ago(as_of_dates: Sequence[dt.date], as_of: dt.date) -> int | None:
    """Finds the report nearest to a month before, among those at least three weeks old.

    The later wins a tie.
    """
    ages = {at: (as_of - day).days for at, day in enumerate(as_of_dates) if (as_of - day).days >= 21}
    return min(reversed(ages), key=lambda at: abs(ages[at] - _MONTH_DAYS), default=None)


def track_record(
    study: Study, now: StudyForecast, earlier: Sequence[StudyReport], on: Callable[[dt.date], Study]
) -> tuple[PastForecast, ...]:
    """Judges the earlier reports against what came.

    Until they go back far enough, forecasts are replayed for earlier days. `on` gives the study on such a
    day.
    """
    made = [report.forecast for report in earlier if report.forecast.state == "forecast"]
    made = [past for past in made if past.as_of < now.as_of]
    made = [made[at] for at in reports_to_compare([past.as_of for past in made], now.as_of)]
    record = []
    for past in made:
        forecast = PastForecast(
            as_of=past.as_of, replayed=False, target=past.target, completion=past.completion
        )
        record.append(_judged(forecast, past.fan, now))
    first = made[0].as_of if made else now.as_of
    if now.state != "forecast" or (now.as_of - first).days >= NEAR_DAYS:
        return tuple(record)
    # Replays cost as much as the forecast itself, so each report hands its own on to the next.
    advice = earlier[-1].advice if earlier else None
    replays = [_checked(past, now) for past in (advice.track_record if advice else ()) if past.replayed]
    if not replays and study.has_few_cohorts:
        days = dict.fromkeys(_replay_day(study, share) for share in _REPLAYED_AT)
        due = [day for day in days if study.date(0) < day < first and _check_day(day, now)]
        replays = list(filter(None, (_replayed(on(day), now) for day in due)))
    return (*replays, *record)


def _replay_day(study: Study, share: float) -> dt.date:
    """Picks a past day. Where dates are months, only a month's end is a state that the export shows."""
    day = study.date(share * study.days)
    return day.replace(day=1) - dt.timedelta(1) if study.month_dates else day


def _check_day(as_of: dt.date, now: StudyForecast) -> dt.date | None:
    """Picks the day on which a forecast is judged: NEAR_DAYS on, or as far as recruitment has gone."""
    end = now.completion["0.5"] if now.state == "complete" else now.as_of
    day = min(as_of + dt.timedelta(NEAR_DAYS), end or now.as_of)
    return day if (day - as_of).days >= SOONEST_CHECK_DAYS else None


def _judged(forecast: PastForecast, fan: Sequence[FanPoint], now: StudyForecast) -> PastForecast:
    day = _check_day(forecast.as_of, now)
    if day is None or not fan:
        return _checked(forecast, now)
    day, days = min(day, fan[-1].day), [point.day.toordinal() for point in fan]
    low, median, high = (
        round(np.interp(day.toordinal(), days, [point.quantiles[level] for point in fan]))
        for level in ("0.1", "0.5", "0.9")
    )
    return _checked(
        forecast.model_copy(update={"checked_on": day, "low": low, "median": median, "high": high}), now
    )


def _checked(past: PastForecast, now: StudyForecast) -> PastForecast:
    """Compares a past forecast with today's data, which may have corrected the past."""
    reached = next((point.day for point in now.history if point.enrolled >= past.target), None)
    # With cohorts a forecast is of the last one's date, which the total does not tell.
    past = past.model_copy(update={"reached_on": None if now.cohorts else reached})
    if past.checked_on is None or past.low is None or past.high is None:
        return past
    actual = total_on(now, past.checked_on)
    return past.model_copy(update={"actual": actual, "within": past.low <= actual <= past.high})


def _replayed(then: Study, now: StudyForecast) -> PastForecast | None:
    day, target = then.as_of.day, then.settings.target
    forecaster = Forecaster(then, explained=False, grid=Grid.of(then).beside(FEW_DRAWS))
    prediction = forecaster.predict() if then.enrolled else None
    if prediction is None:
        return None
    forecast = PastForecast(as_of=day, replayed=True, target=target, completion=prediction.completion(target))
    return _judged(forecast, prediction.fan([_check_day(day, now) or day]), now)
