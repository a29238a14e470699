"""Gathers the advice on one forecast."""

import datetime as dt
from collections.abc import Mapping, Sequence

import numpy as np

from trialpace.records.advice import Advice, PlanToDate, WhatIf
from trialpace.records.advice_settings import AdviceSettings
from trialpace.records.forecast_settings import ModelName
from trialpace.records.projection import Alternative, Projection
from trialpace.records.report import StudyReport
from trialpace.tasks.advise.changes import what_changed
from trialpace.tasks.advise.fixes import find_fix
from trialpace.tasks.advise.premises import premises_of
from trialpace.tasks.advise.scenarios import try_scenarios
from trialpace.tasks.advise.standings import standings_of
from trialpace.tasks.advise.track_record import month_ago, track_record
from trialpace.tasks.project.fitting import fit_model
from trialpace.tasks.project.prospects import foresee
from trialpace.tasks.project.study import Study
from trialpace.tasks.project.summary import alternative

_OTHER_MODELS: tuple[ModelName, ...] = ("constant", "window", "trend")


def advise(
    study: Study,
    projection: Projection,
    settings: AdviceSettings,
    earlier: Sequence[StudyReport] = (),
    planned: Mapping[dt.date, float] | None = None,
) -> Advice:
    """`earlier` are the study's reports in the order in which they were made, or those that
    `reports_to_recall` picks. `planned` is the plan's total by date, where the study has a plan.
    """
    earlier = sorted(
        (report for report in earlier if report.projection.as_of <= projection.as_of),
        key=lambda report: report.projection.as_of,
    )
    last = earlier[-1] if earlier else None
    # A new target or deadline is a new question, which owes nothing to the old answer.
    asked = (projection.target, projection.deadline)
    same_question = last is not None and (last.projection.target, last.projection.deadline) == asked
    status = settings.status.status(projection, last.status if last and same_question else None)

    standings = standings_of(study)
    premises = fix = None
    scenarios: tuple[WhatIf, ...] = ()
    others: tuple[Alternative, ...] = ()
    if projection.state == "forecast":
        # The fit is seeded, so these are the very draws behind `projection`.
        fitted = fit_model(study, projection.homogeneity)
        baseline = foresee(fitted)
        premises = premises_of(fitted, baseline)
        fix = find_fix(fitted, baseline, projection, standings, settings)
        scenarios = try_scenarios(fitted, projection, settings.scenarios)
        others = _other_models(study, projection)

    month = month_ago([report.projection.as_of for report in earlier], projection.as_of)
    monthly = None if month is None or earlier[month] is last else earlier[month]
    return Advice(
        status=status,
        status_held=status != settings.status.status(projection),
        thresholds=settings.status,
        plan=_plan_to_date(study, planned),
        since_last=what_changed(last, projection, premises) if last else None,
        since_month=what_changed(monthly, projection, premises) if monthly else None,
        fix=fix,
        standings=standings,
        track_record=track_record(study, projection, earlier),
        other_models=others,
        scenarios=scenarios,
        premises=premises,
    )


def _other_models(study: Study, projection: Projection) -> tuple[Alternative, ...]:
    names = [name for name in _OTHER_MODELS if name != projection.model.requested]
    answers = (alternative(study, projection.homogeneity, name, []) for name in names)
    return tuple(answer for answer in answers if answer)


def _plan_to_date(study: Study, planned: Mapping[dt.date, float] | None) -> PlanToDate | None:
    """Without a plan: a straight line from the first site's opening to the target on the deadline."""
    deadline, start = study.settings.deadline, study.date(-1)
    if planned:
        curve = dict(sorted(planned.items()))
    elif deadline is not None and deadline > start and (study.enrolled or study.open_now.any()):
        curve = {start: 0, deadline: study.settings.target}
    else:
        return None
    due = np.interp(study.days - 1, [study.day(day) for day in curve], list(curve.values()), left=0)
    return PlanToDate(source="plan" if planned else "straight line", due=round(due), curve=curve)
