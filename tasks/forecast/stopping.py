"""When to stop screening, in a study or in each of its cohorts."""

import datetime as dt
from dataclasses import replace

import numpy as np

from trialpace.core.forecast.enrollment import Enrollment
from trialpace.core.forecast.screening import open_sites_pass_rate, stop_at_count, stop_on_day
from trialpace.records.screening import StopAdvice
from trialpace.tasks.forecast.arrivals import Source
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction

_COUNT_LEVELS = (0.1, 0.5, 0.9)


def stop_advice(forecaster: Forecaster, prediction: StudyPrediction) -> dict[str | None, StopAdvice | None]:
    """Gives each open cohort its advice or, under None, a study without cohorts."""
    study, sources = forecaster.study, forecaster.sources()
    if study.screening_has_stopped:
        return {}
    if study.enrollment_cohort is None:
        return {None: _advice(forecaster, sources[0], study.settings.target - study.enrolled)}
    return {
        name: _advice(forecaster, sources[at], lacks) for name, (at, lacks) in prediction.open_cohorts.items()
    }


def _advice(forecaster: Forecaster, source: Source, needed: int) -> StopAdvice | None:
    """Says when to stop screening for `needed` more randomizations. It is None where so many cannot come."""
    study, conditions, screening = forecaster.study, forecaster.conditions(), source.screening
    if not (screening and screening.passing):
        return None
    confidence = study.settings.screening.confidence
    passes = Enrollment([[source.passes(conditions)]], [np.inf], study.country_room).total
    uncapped = Source(source.fitted, np.full_like(source.site_room, np.inf), source.closed_before)
    screened = replace(uncapped.arrivals(conditions)[0], capped_countries=())
    rate = open_sites_pass_rate(screened, screening.passing)
    count = stop_at_count(needed - passes.at([0])[0], rate, confidence)
    if count is None or np.isinf(passes.days_to(needed)).all():
        return None

    def date(day: int | None) -> dt.date | None:
        return None if day is None else study.as_of.day + dt.timedelta(days=day)

    reached = Enrollment([[screened]], [np.inf], {}).total.completion_days(count.at, _COUNT_LEVELS)
    last = stop_on_day(passes, needed, confidence, now=count.at == 0)
    return StopAdvice(
        confidence=confidence,
        at_screened=len(screening.log.site) + count.at,
        more_to_screen=count.at,
        probability=round(count.probability, 4),
        overshoot=round(count.overshoot, 1),
        count_reached={str(level): date(day) for level, day in zip(_COUNT_LEVELS, reached, strict=True)},
        on_date=last and date(last.at),
        probability_on_date=last and round(last.probability, 4),
        overshoot_on_date=last and round(last.overshoot, 1),
    )
