"""Judges checkpoints: from the futures before their day, and from the record after it."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from trialpace.core.advice.checkpoints import GO, STOP, joint_tier, per_site, share, tier
from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.open_sites import OpenSites
from trialpace.records.checkpoints import HOPELESS_RATIO, CheckpointForecast, MeasureForecast, Needed, Outcome
from trialpace.records.forecast import StudyForecast
from trialpace.records.settings.checkpoints import Checkpoint, Measure
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.status import ENDED
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.open_sites import open_sites
from trialpace.tasks.forecast.prediction import Prediction, StudyPrediction, by_level
from trialpace.tasks.forecast.study import Study

_LEVELS = (0.1, 0.5, 0.9)
_OUTCOMES: tuple[Outcome, ...] = get_args(Outcome)
_NO_SITES = "the export names no sites, which its thresholds need"


@dataclass(frozen=True)
class Course:
    """A trial's subjects and sites, so far and to come. A plan has none so far."""

    as_of: dt.date
    enrolled: int
    sites: OpenSites

    def ahead(self, day: dt.date) -> int:
        return (day - self.as_of).days

    def site_months(self, day: dt.date) -> FloatArray:
        return self.sites.site_days(self.ahead(day)) / DAYS_PER_MONTH

    def values(self, day: dt.date, subjects: IntArray) -> dict[Measure, FloatArray]:
        """Gives each measure on a day, [draw], with so many subjects by then."""
        count, sites, months = np.broadcast_arrays(
            subjects * 1.0, self.sites.count(self.ahead(day)) * 1.0, self.site_months(day)
        )
        return {"subjects": count, "sites_open": sites, "per_site_month": per_site(count, months)}

    def so_far(self, checkpoint: Checkpoint) -> dict[Measure, MeasureForecast]:
        now = self.values(self.as_of, np.array([self.enrolled]))
        return {
            name: MeasureForecast(limits=one, value=now[name][0]) for name, one in checkpoint.limits.items()
        }


def forecast_checkpoint(
    checkpoint: Checkpoint, course: Course, prediction: Prediction, target: int, deadline: dt.date | None
) -> CheckpointForecast:
    """Applies the thresholds to every future, of a study or of a plan."""
    ahead, measures = course.ahead(checkpoint.by), course.so_far(checkpoint)
    named = CheckpointForecast(name=checkpoint.name, by=checkpoint.by, measures=measures)
    if ahead > prediction.further.knots[-1]:
        return named.model_copy(update={"problem": "it lies beyond the forecast's horizon"})
    values = course.values(checkpoint.by, course.enrolled + prediction.further.at([ahead])[0])
    finish, tiers = prediction.finish_days(target), _tiers(checkpoint, values)
    # The futures run on past the target, as recruitment does not.
    values["subjects"] = np.minimum(values["subjects"], course.enrolled + prediction.to_enroll(target))
    for name, own in tiers.items():
        levels = by_level(values[name], _LEVELS, 3)
        chances = _chances(joint_tier([own], finish <= ahead))
        measures[name] = measures[name].model_copy(update={"quantiles": levels, **chances})
    outcome = joint_tier(list(tiers.values()), finish <= ahead)
    found = {"measures": measures, "needed": _needed(checkpoint, course), **_chances(outcome)}
    if deadline and (days_left := course.ahead(deadline)) > 0:
        on_time = finish <= days_left
        found |= {f"on_time_if_{word}": share(on_time, outcome == at) for at, word in enumerate(_OUTCOMES)}
        found["stop_if_on_time"] = share(outcome == STOP, on_time)
        found["go_if_hopeless"] = share(outcome == GO, finish > HOPELESS_RATIO * days_left)
    return named.model_copy(update=found)


def study_checkpoints(
    forecaster: Forecaster, forecast: StudyForecast, checkpoints: Sequence[Checkpoint]
) -> tuple[CheckpointForecast, ...]:
    """Gives each of a study's checkpoints its chances or its result, in the order of their days."""
    if not checkpoints:
        return ()
    study, judged = forecaster.study, []
    prediction = forecaster.predict() if forecast.state == "forecast" else None
    course = Course(forecast.as_of, study.enrolled, open_sites(forecaster, prediction, until_full=False)[0])
    for one in sorted(checkpoints, key=lambda one: one.by):
        if not study.has_sites and set(one.limits) != {"subjects"}:
            unknown = {name: MeasureForecast(limits=own, value=None) for name, own in one.limits.items()}
            judged.append(CheckpointForecast(name=one.name, by=one.by, measures=unknown, problem=_NO_SITES))
        elif one.by <= forecast.as_of or study.finished_on:
            judged.append(_result(one, course, study, prediction))
        elif prediction:
            judged.append(forecast_checkpoint(one, course, prediction, forecast.target, forecast.deadline))
        else:
            has_ended = forecast.state in ENDED
            judged.append(
                CheckpointForecast(
                    name=one.name,
                    by=one.by,
                    measures=course.so_far(one),
                    needed=None if has_ended else _needed(one, course),
                    problem="recruitment ended before it" if has_ended else "there are too few data so far",
                )
            )
    return tuple(judged)


def _tiers(checkpoint: Checkpoint, values: dict[Measure, FloatArray]) -> dict[Measure, IntArray]:
    return {name: tier(values[name], one.go, one.stop) for name, one in checkpoint.limits.items()}


def _chances(outcome: IntArray) -> dict[str, Any]:
    return {word: share(outcome == at) for at, word in enumerate(_OUTCOMES)}


def _result(
    checkpoint: Checkpoint, course: Course, study: Study, prediction: StudyPrediction | None
) -> CheckpointForecast:
    """Reads the measures on the checkpoint's day, or on that of the last subject if it came first."""
    day = min(checkpoint.by, study.finished_on or dt.date.max)
    counted = int(np.sum(study.enrollment_day <= study.day(day)))
    unentered = prediction.unentered_by(day, _LEVELS[-1]) if prediction else 0
    values, with_late = (course.values(day, np.array([count])) for count in (counted, counted + unentered))
    has_finished, tiers = np.array(day == study.finished_on), _tiers(checkpoint, values)
    outcome, at_best = (
        joint_tier(list(each.values()), has_finished)[0] for each in (tiers, _tiers(checkpoint, with_late))
    )
    return CheckpointForecast(
        name=checkpoint.name,
        by=checkpoint.by,
        measures={
            name: MeasureForecast(
                limits=one, value=values[name][0], result=None if has_finished else _OUTCOMES[tiers[name][0]]
            )
            for name, one in checkpoint.limits.items()
        },
        result=_OUTCOMES[outcome],
        is_provisional=bool(at_best != outcome),
        **_chances(np.array([outcome])),
    )


def _needed(checkpoint: Checkpoint, course: Course) -> Needed:
    subjects, sites, rate = (checkpoint.limits.get(name) for name in get_args(Measure))
    for_rate = rate.go * float(np.median(course.site_months(checkpoint.by))) if rate else 0
    more = max(math.ceil(max(subjects.go if subjects else 0, for_rate)) - course.enrolled, 0)
    staying = course.sites.count(course.ahead(checkpoint.by), opened_by=0)[0]
    return Needed(
        subjects=more,
        per_month=round(more * DAYS_PER_MONTH / course.ahead(checkpoint.by), 2),
        sites=max(int(sites.go) - int(staying), 0) if sites else 0,
    )
