"""When to stop screening, in a study or in each of its cohorts."""

import datetime as dt
from dataclasses import replace

import numpy as np

from trialpace.core.advice.rescue import LONGEST_WAIT_DAYS, threshold
from trialpace.core.arrays import FloatArray
from trialpace.core.forecast.enrollment import Enrollment
from trialpace.core.forecast.futures import Futures, day_quantiles
from trialpace.core.forecast.screening import open_sites_pass_rate, stop_at_count, stop_on_day
from trialpace.records.forecast import StudyForecast
from trialpace.records.screening import ScreeningTripwire, StopAdvice
from trialpace.tasks.forecast.arrivals import Source
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction

_COUNT_LEVELS = (0.1, 0.5, 0.9)
_NOTICE_DAYS = 14
"""Sites are told the last day this long before it is likely to come."""


def stop_advice(
    forecaster: Forecaster, prediction: StudyPrediction, before: StudyForecast | None = None
) -> dict[str | None, StopAdvice | None]:
    """Gives each open cohort its advice or, under None, a study without cohorts.

    The forecast `before` hands on its tripwires, where the target is still the same.
    """
    study, sources, settings = forecaster.study, forecaster.sources(), forecaster.study.settings
    if study.screening_has_stopped:
        return {}
    if study.enrollment_cohort is None:
        screening = before.screening if before and before.target == settings.target else None
        last = screening.stop if screening else None
        return {None: _advice(forecaster, sources[0], settings.target - study.enrolled, last)}
    lasts = {(one.name, one.target): one.stop for one in (before.cohorts if before else ())}
    return {
        name: _advice(forecaster, sources[at], lacks, lasts.get((name, settings.cohorts[name].target)))
        for name, (at, lacks) in prediction.open_cohorts.items()
    }


def _advice(
    forecaster: Forecaster, source: Source, needed: int, last: StopAdvice | None
) -> StopAdvice | None:
    """Says when to stop screening for `needed` more randomizations. It is None where so many cannot come."""
    study, conditions, screening = forecaster.study, forecaster.conditions(), source.screening
    if not (screening and screening.passing):
        return None
    confidence = study.settings.screening.confidence
    passes = Enrollment.of(source.passes(conditions), study.country_room).total
    uncapped = Source(source.fitted, np.full_like(source.site_room, np.inf), source.closed_before)
    screened = replace(uncapped.arrivals(conditions)[0], capped_countries=())
    rate = open_sites_pass_rate(screened, screening.passing)
    count, enough = stop_at_count(needed - passes.at([0])[0], rate, confidence), passes.days_to(needed)
    if count is None or np.isinf(enough).all():
        return None

    today, log, screenings = study.as_of.day, screening.log, Enrollment.of(screened).total
    tripwire, result = (last.tripwire, last.last_tripwire) if last else (None, None)
    if tripwire and tripwire.by <= today:
        counted = int(np.sum(log.age_days >= (today - tripwire.by).days))
        result = tripwire.model_copy(update={"tripped": counted < tripwire.screened})
        tripwire = None
    (safe_day,) = day_quantiles(enough, [confidence]) if count.at else [0]
    if last and last.on_date and tripwire and (_after(today, safe_day) or dt.date.max) > tripwire.by:
        day: int | None = (last.on_date - today).days
    else:
        day, tripwire = _first_step(enough, screenings, confidence, today, len(log.site)) or (safe_day, None)
    on_day = None if day is None else stop_on_day(passes, needed, day)
    reached = screenings.completion_days(count.at, _COUNT_LEVELS)
    return StopAdvice(
        confidence=confidence,
        at_screened=len(log.site) + count.at,
        more_to_screen=count.at,
        probability=round(count.probability, 4),
        overshoot=round(count.overshoot, 1),
        count_reached={
            str(level): _after(today, at) for level, at in zip(_COUNT_LEVELS, reached, strict=True)
        },
        on_date=_after(today, day),
        probability_on_date=on_day and round(on_day.probability, 4),
        overshoot_on_date=on_day and round(on_day.overshoot, 1),
        tripwire=tripwire,
        last_tripwire=result,
    )


def _first_step(
    enough_days: FloatArray, screenings: Futures, confidence: float, today: dt.date, screened: int
) -> tuple[int | None, ScreeningTripwire] | None:
    """Finds the last day that is safe if screening keeps up with its median, and the tripwire that checks it.

    It is None where the end is so near that the day must be final.
    """
    wait = int(min(np.median(enough_days) - _NOTICE_DAYS, LONGEST_WAIT_DAYS))
    if wait < _NOTICE_DAYS or (count := threshold(counts := screenings.at([wait])[0], 0.5)) is None:
        return None
    (day,), (later,) = (
        day_quantiles(enough_days[side], [confidence]) for side in (counts >= count, counts < count)
    )
    by = today + dt.timedelta(wait)
    return day, ScreeningTripwire(by=by, screened=screened + count, later_date=_after(today, later))


def _after(today: dt.date, days: int | None) -> dt.date | None:
    return None if days is None else today + dt.timedelta(days)
