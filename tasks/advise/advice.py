"""Gathers the advice on one forecast."""

import datetime as dt
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from trialpace.core.forecast.enrollment import Enrollment
from trialpace.records.advice import (
    Action,
    Advice,
    Assumptions,
    Fix,
    NextDays,
    Option,
    PacePerMonth,
)
from trialpace.records.finding import Finding
from trialpace.records.forecast import NEAR_DAYS, Alternative, StudyForecast
from trialpace.records.log import Note
from trialpace.records.names import misspelled
from trialpace.records.report import StudyReport, Terms
from trialpace.records.settings.forecast import DAYS_PER_MONTH, ModelName
from trialpace.records.settings.study import AdviceSettings
from trialpace.records.status import ENDED, OUT_OF_ROOM, STANDSTILL
from trialpace.records.version import product_version
from trialpace.records.wording import did_you_mean, quoted
from trialpace.tasks.advise.actions import behind_target, broken_rules, follow_up_actions, site_actions
from trialpace.tasks.advise.attribution import what_changed
from trialpace.tasks.advise.memory import remember
from trialpace.tasks.advise.new_sites import costs_with_known_names, possible_sites
from trialpace.tasks.advise.options import decide, rescue_options, standing_first, with_remedies
from trialpace.tasks.advise.packages import Package, Packages
from trialpace.tasks.advise.scenarios import try_scenarios
from trialpace.tasks.advise.site_performance import site_performance
from trialpace.tasks.advise.track_record import month_ago, track_record
from trialpace.tasks.advise.tripwire import check_tripwire, set_tripwire
from trialpace.tasks.forecast.commitments import plan_to_date
from trialpace.tasks.forecast.events import StudyEvents
from trialpace.tasks.forecast.fitting import FEW_DRAWS
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.study import Study
from trialpace.tasks.forecast.summary import alternative

_OTHER_MODELS: tuple[ModelName, ...] = ("constant", "window", "trend")
_RECENT_DAYS = 28
_DAYS_AHEAD = (0, 7, 14, 30, 60, 90, 135, 180, 270, 365, 550, 730, 1100, 1825)


def advise(
    forecaster: Forecaster,
    forecast: StudyForecast,
    settings: AdviceSettings,
    findings: Sequence[Finding],
    earlier: Sequence[StudyReport],
    on: Callable[[dt.date], Study],
    original: Terms,
    events: StudyEvents,
    notes: Sequence[Note],
) -> Advice:
    """Gathers the advice on a forecast.

    `earlier` are the study's reports in the order made, and `on` gives the study as it was on a past day.
    `original` is its first baseline.
    """
    study = forecaster.study
    earlier = sorted(
        (report for report in earlier if report.forecast.as_of <= forecast.as_of),
        key=lambda report: report.forecast.as_of,
    )
    last = earlier[-1] if earlier else None
    # A new target or deadline is a new question, which owes nothing to the old answer.
    asked = (forecast.target, forecast.deadline)
    same_question = last is not None and (last.forecast.target, last.forecast.deadline) == asked
    status = settings.status.status(forecast, last.status if last and same_question else None)
    status_held, codes = status != settings.status.status(forecast), {one.code for one in findings}
    if status in ("on_track", "too_early") and codes.intersection(STANDSTILL):
        status, status_held = "at_risk", False

    performance = site_performance(study)
    unseen = follow_up_actions(events, settings.calls) if forecast.state != "terminated" else ()
    if forecast.state in ENDED:
        record = track_record(study, forecast, earlier, on)
        calls = remember(study, forecast, unseen, (), last, notes)
        return Advice(
            status=status,
            thresholds=settings.status,
            site_performance=performance,
            track_record=record,
            **calls,
        )
    assumptions = None
    baseline = forecaster.predict() if forecast.state == "forecast" else None
    stopped, costs = not codes.isdisjoint(STANDSTILL), costs_with_known_names(settings.costs, study)
    settings = settings.model_copy(update={"costs": costs})
    broken = broken_rules(study, performance, settings.calls) if forecast.state != "complete" else {}
    to_call = behind_target(study, forecast, settings.calls) | broken
    actions = site_actions(study, forecast, baseline, to_call, settings, may_close=not stopped)
    calls = remember(study, forecast, actions + unseen, to_call, last, notes)
    before = last.advice if last and last.advice and same_question else Advice(status=status)
    steps = Advice(status=status)
    others: tuple[Alternative, ...] = ()
    if baseline:
        assumptions = _assumptions(forecaster)
        steps = two_steps(forecaster, forecast, settings, broken, calls["actions"], before, stopped=stopped)
        names = [name for name in _OTHER_MODELS if name != forecast.model.requested]
        beside = forecaster.beside(most_draws=FEW_DRAWS)
        others = tuple(filter(None, (alternative(beside, name) for name in names if study.has_few_cohorts)))
    planned, next_days = settings.planned_totals, _next_days(baseline) if baseline else None
    is_replanned = original.planned_totals not in ({}, {day: round(total) for day, total in planned.items()})
    month = month_ago([report.forecast.as_of for report in earlier], forecast.as_of)
    monthly = None if month is None or earlier[month] is last else earlier[month]
    return Advice(
        status=status,
        status_held=status_held,
        level=study.settings.level,
        thresholds=settings.status,
        plan=plan_to_date(study, planned) if planned or codes.isdisjoint(OUT_OF_ROOM) else None,
        original_plan=plan_to_date(study, original.planned_totals) if is_replanned else None,
        pace_per_month=_pace_per_month(study, forecast, next_days) if forecast.state != "complete" else None,
        next_90_days=next_days,
        **calls,
        options=steps.options,
        decision=steps.decision,
        tripwire=steps.tripwire,
        last_tripwire=steps.last_tripwire,
        on_time_with_open_sites=_with_open_sites(forecaster, baseline)
        if baseline and status == "on_track"
        else None,
        currency=costs.currency,
        since_last=last and what_changed(last, forecast, assumptions, settings.status, product_version()),
        since_month=monthly
        and what_changed(monthly, forecast, assumptions, settings.status, product_version()),
        fix=steps.fix,
        site_performance=performance,
        track_record=track_record(study, forecast, earlier, on),
        other_models=others,
        scenarios=try_scenarios(forecaster, forecast, settings.scenarios, events),
        assumptions=assumptions,
    )


def two_steps(
    forecaster: Forecaster,
    forecast: StudyForecast,
    settings: AdviceSettings,
    failing: Collection[int],
    actions: Sequence[Action],
    before: Advice,
    *,
    stopped: bool = False,
) -> Advice:
    """Gives only the advice on the deadline, which goes on from that `before`.

    A study that has `stopped` has no reason to expect more of new sites, so its advice is only handed on.
    """
    baseline, chance, standing = forecaster.predict(), forecast.probability_on_time, before.decision
    assert baseline is not None
    needed = chance is not None and chance < settings.confidence
    fix = Fix(
        confidence=settings.confidence,
        safe_deadline=baseline.completion_dates(forecast.target, [settings.confidence])[0],
        needed=needed,
        sites_open_on=settings.new_sites_open_on(forecast.as_of) if forecaster.study.has_sites else None,
    )
    tripwire, result = before.tripwire, before.last_tripwire
    options: tuple[Option, ...] = ()
    if tripwire and tripwire.by <= forecast.as_of:
        result = check_tripwire(tripwire, baseline)
        tripwire = None
    if chance is not None and not stopped:
        possible = possible_sites(forecaster, forecast, failing, settings)
        possible = standing_first(possible, standing, settings.costs)
        packages, first = Packages(forecaster, forecast, settings, possible), Package()
        if needed or (standing and standing.option.changes_sites):
            closable = tuple(action.site_id for action in actions if action.kind == "close")
            first, standing = decide(packages, closable, before, result)
            fix = with_remedies(fix, packages)
            options = rescue_options(packages, first, fix, before.options)
        tripwire = tripwire or set_tripwire(packages, first)
    return Advice(
        status=before.status,
        fix=fix,
        options=options,
        decision=standing,
        tripwire=tripwire,
        last_tripwire=result,
    )


def _with_open_sites(forecaster: Forecaster, baseline: StudyPrediction) -> float | None:
    """Gives the chance on time if no further site opens. It is None where none is expected to."""
    study, own = forecaster.study, [arrivals[0] for arrivals in baseline.enrollment.cohorts]
    if not (own[0].openings or np.any(study.named & (study.opens >= study.days))):
        return None
    at_open_sites = [
        [replace(one, sites=np.flatnonzero(one.schedule.exposure.opens < one.schedule.now), openings=())]
        for one in own
    ]
    rooms = [part.room for part in forecaster.cohorts] or [np.inf]
    enrollment = Enrollment(at_open_sites, rooms, study.country_room)
    without = replace(baseline, further=enrollment.total, enrollment=enrollment)
    return without.probability_by(study.settings.target, study.settings.deadline)


def unknown_names(study: Study, settings: AdviceSettings) -> Iterator[Finding]:
    """Warns of a column in [calls] that the site list lacks, and of an unknown country in [costs]."""
    columns = [name for name in study.covariates.columns if name != "country"]
    messages = [
        f"[calls] names the column {quoted(name)}, which is not among the site list's further columns."
        f"{did_you_mean(name, columns)} Correct the name."
        for name in (settings.calls.name_column, settings.calls.contact_column)
        if name is not None and name not in columns and study.has_site_list
    ]
    messages += [
        f"[costs] names the country {quoted(name)}, where the study has no site, so it has no effect."
        f"{did_you_mean(name, study.countries)} Correct the name or, for a new country, give most_new_sites."
        for name, own in costs_with_known_names(settings.costs, study).countries.items()
        if name not in study.countries and (own.most_new_sites is None or misspelled(name, study.countries))
    ]
    return (Finding(severity="warning", code="unknown_name", message=message) for message in messages)


def _next_days(baseline: StudyPrediction) -> NextDays:
    (totals,) = baseline.totals([baseline.as_of + dt.timedelta(NEAR_DAYS)], [0.1, 0.5, 0.9])
    low, median, high = (total - baseline.enrolled for total in totals)
    return NextDays(low=low, median=median, high=high)


def _pace_per_month(study: Study, forecast: StudyForecast, next_days: NextDays | None) -> PacePerMonth:
    """Puts the pace of the last four weeks beside that forecast and that which the deadline needs."""
    days = min(_RECENT_DAYS, study.days)
    recent = int(np.sum(study.enrollment_day >= study.days - days))
    return PacePerMonth(
        recent=round(recent * DAYS_PER_MONTH / days, 2),
        forecast=round(next_days.median * DAYS_PER_MONTH / NEAR_DAYS, 2) if next_days else None,
        needed=forecast.commitments[0].needed_per_month,
    )


def _assumptions(forecaster: Forecaster) -> Assumptions | None:
    """Notes down what the forecast takes for granted about sites and holds."""
    study, rates = forecaster.study, forecaster.fit().rates
    if rates is None:
        return None
    usual = float(np.median(rates.new_site_rate))
    weights = np.mean(rates.site_rates, axis=0) / usual
    groups, _ = forecaster.sources()[0].coming
    opened = np.zeros(len(_DAYS_AHEAD))
    for group in groups:
        sample = np.broadcast_to(group.days, group.rates.shape)[::8]
        opened += np.searchsorted(np.sort(sample, axis=None), _DAYS_AHEAD) / len(sample)
    return Assumptions(
        site_weights={
            name: round(float(weight), 3) for (name, _), weight in zip(study.places, weights, strict=True)
        },
        sites_to_come={
            study.as_of.day + dt.timedelta(days): round(float(sites), 2)
            for days, sites in zip(_DAYS_AHEAD, opened, strict=True)
        },
        pauses=study.settings.pauses,
    )
