"""The one analysis that every command, the API and the night ask. It reads no file, store or clock."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from trialpace.records.advice import Advice, Assumptions, Change, NextDays, PacePerMonth, SitePerformance
from trialpace.records.checkpoints import CheckpointForecast
from trialpace.records.export import Snapshot
from trialpace.records.finding import Finding
from trialpace.records.forecast import NEAR_DAYS, Alternative, StudyForecast
from trialpace.records.inputs import ReportInputs
from trialpace.records.log import Note
from trialpace.records.report import Baseline, Provenance, StudyReport, advice_of, terms_on
from trialpace.records.settings.amendments import settings_on, state_on
from trialpace.records.settings.forecast import DAYS_PER_MONTH, ModelName
from trialpace.records.settings.study import StudySettings
from trialpace.records.silence import Outlook, Silence
from trialpace.records.spend import SpendMonth
from trialpace.records.status import ENDED, OUT_OF_ROOM, STANDSTILL
from trialpace.records.supply import SupplyForecast
from trialpace.records.version import product_version
from trialpace.tasks.advise.actions import (
    BrokenRule,
    behind_target,
    broken_rules,
    follow_up_actions,
    site_actions,
    unknown_columns,
)
from trialpace.tasks.advise.attribution import assumptions_of, what_changed
from trialpace.tasks.advise.baselines import baselines_of, overruled_edits
from trialpace.tasks.advise.costs import cost_findings, costs_with_known_names, spend_to_come
from trialpace.tasks.advise.levers import study_levers
from trialpace.tasks.advise.memory import Calls, remember
from trialpace.tasks.advise.notes import placed_notes
from trialpace.tasks.advise.options import chance_with_open_sites, two_steps
from trialpace.tasks.advise.scenarios import try_scenarios
from trialpace.tasks.advise.silence import Standstill, find_standstill
from trialpace.tasks.advise.site_performance import site_performance
from trialpace.tasks.advise.track_record import month_ago, track_record
from trialpace.tasks.forecast.checkpoints import study_checkpoints
from trialpace.tasks.forecast.commitments import plan_to_date
from trialpace.tasks.forecast.events import StudyEvents
from trialpace.tasks.forecast.findings import study_findings
from trialpace.tasks.forecast.fitting import FEW_DRAWS
from trialpace.tasks.forecast.forecaster import Forecaster, one_thread, prepare
from trialpace.tasks.forecast.milestones import Milestones
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.screening import screening_findings, without_premature_stops
from trialpace.tasks.forecast.study import Study
from trialpace.tasks.forecast.summary import alternative, summarize, summarize_ended
from trialpace.tasks.plan.running import planned_settings
from trialpace.tasks.supply.running import supply_forecast
from trialpace.tasks.validate.early_dates import as_counted

_OTHER_MODELS: tuple[ModelName, ...] = ("constant", "window", "trend")
_RECENT_DAYS = 28


class Analysis(Forecaster):
    """One study on one day. Each result is computed once, when it is first asked for."""

    def __init__(self, inputs: ReportInputs) -> None:
        today = inputs.snapshot.as_of.day
        settings = planned_settings(settings_on(inputs.settings, today), inputs.snapshot, inputs.sites)
        super().__init__(prepare(inputs.snapshot, inputs.sites, settings, inputs.arrivals))
        self.inputs = inputs
        self.settings = settings.model_copy(
            update={"costs": costs_with_known_names(settings.costs, self.study)}
        )
        """Those in force on the as-of date: amended, and completed from the plan."""
        past = (report for report in inputs.earlier if report.forecast.as_of <= today)
        self._earlier = sorted(past, key=lambda report: report.forecast.as_of)
        self._last_report = self._earlier[-1] if self._earlier else None
        self._other_days: dict[dt.date, Analysis] = {}

    @cached_property
    def baselines(self) -> tuple[Baseline, ...]:
        last = self._last_report
        return baselines_of(self.inputs.settings, self.study.as_of.day, last.baselines if last else ())

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """Warns of what stands in the study's way. The findings about its export are among the inputs."""
        moot = (*STANDSTILL, *OUT_OF_ROOM, "restart_overdue") if self.settings.state in ENDED else ()
        found = (one for one in study_findings(self.study) if one.code not in moot)
        return (*(self.standstill.findings if self.standstill else ()), *found)

    @cached_property
    @one_thread()
    def forecast(self) -> StudyForecast:
        if self.settings.state in ENDED and self.study.finished_on is None:
            return summarize_ended(self, self.settings.state, self.settings)
        return summarize(self, self._last_report.forecast if self._last_report else None, self.settings)

    @cached_property
    def _notes(self) -> tuple[tuple[Note, ...], tuple[Finding, ...]]:
        """Gives the log's notes and findings. While it cannot be read, the last report's notes stand."""
        if (log := self.inputs.log) is None:
            return (), ()
        last = self._last_report
        written = advice_of(last).notes if last and not log.is_readable else log.notes
        notes, unknown = placed_notes(self.study, written, self.settings.export.site_aliases)
        return notes, (*log.findings, *unknown)

    @cached_property
    def site_performance(self) -> SitePerformance:
        return site_performance(self.study)

    @cached_property
    def calls(self) -> Calls:
        """Says which sites to call. Once recruitment has ended, only their follow-up is chased."""
        study, forecast, rules = self.study, self.forecast, self.settings.calls
        to_call = {} if forecast.state in ENDED else behind_target(study, forecast, rules) | self._broken
        due = site_actions(
            study, forecast, self._baseline, to_call, self.settings, may_close=not self._stopped
        )
        due += follow_up_actions(self.events, rules) if forecast.state != "terminated" else ()
        return remember(study, forecast, due, to_call, self._last_report, self._notes[0])

    @cached_property
    def steps(self) -> Advice:
        """Gives the status and the advice on the deadline. They go on from the last report's."""
        forecast, limits, last = self.forecast, self.settings.status, self._last_report
        # A new target or deadline is a new question, which owes nothing to the old answer.
        if last and (last.forecast.target, last.forecast.deadline) != (forecast.target, forecast.deadline):
            last = None
        status = limits.status(forecast, last.status if last else None)
        is_held = status != limits.status(forecast)
        if self._stopped and status in ("on_track", "too_early"):
            status, is_held = "at_risk", False
        steps = Advice(status=status)
        if self._baseline:
            before, actions = (last and last.advice) or steps, self.calls.actions
            steps = two_steps(
                self, forecast, self.settings, self._broken, actions, before, stopped=self._stopped
            )
        return steps.model_copy(update={"status": status, "status_held": is_held, "thresholds": limits})

    @cached_property
    @one_thread()
    def advice(self) -> Advice:
        study, forecast, settings, baseline = self.study, self.forecast, self.settings, self._baseline
        parts = {
            **self.calls._asdict(),
            "notes": self._notes[0],
            "site_performance": self.site_performance,
            "track_record": track_record(study, forecast, self._earlier, self._on),
        }
        if forecast.state in ENDED:
            return self.steps.model_copy(update=parts)
        planned, original = settings.planned_totals, self.baselines[0].terms.planned_totals
        is_replanned = original not in ({}, {day: round(total) for day, total in planned.items()})
        has_room = not any(one.code in OUT_OF_ROOM for one in self.findings)
        parts |= {
            "level": study.settings.level,
            "currency": settings.costs.currency,
            "plan": plan_to_date(study, planned) if planned or has_room else None,
            "original_plan": plan_to_date(study, original) if is_replanned else None,
            "pace_per_month": self._pace_per_month() if forecast.state != "complete" else None,
            "scenarios": try_scenarios(self, forecast, settings.scenarios, self.events),
            "next_90_days": self._next_days,
            "other_models": self._other_models() if baseline and study.has_few_cohorts else (),
            "assumptions": self._assumptions,
            **self.changes,
        }
        if baseline and self.steps.status == "on_track":
            parts["on_time_with_open_sites"] = chance_with_open_sites(self, baseline)
        return self.steps.model_copy(update=parts)

    @cached_property
    def changes(self) -> dict[str, Change]:
        """Says what has changed since the last report, and since that of a month ago if it is another."""
        month = month_ago([report.forecast.as_of for report in self._earlier], self.forecast.as_of)
        earlier = {"since_last": self._last_report} if self._last_report else {}
        if month is not None and self._earlier[month] is not self._last_report:
            earlier["since_month"] = self._earlier[month]
        return {
            name: what_changed(
                report, self.forecast, self._assumptions, self.settings.status, product_version()
            )
            for name, report in earlier.items()
        }

    @cached_property
    @one_thread()
    def supply(self) -> SupplyForecast | None:
        if self.settings.supply is None or self.forecast.state in ENDED:
            return None
        return supply_forecast(self, self.settings.supply, self.inputs.stock)

    @cached_property
    def checkpoints(self) -> tuple[CheckpointForecast, ...]:
        return study_checkpoints(self, self.forecast, self.settings.own_or_planned_checkpoints)

    @cached_property
    @one_thread()
    def spend(self) -> tuple[SpendMonth, ...]:
        return spend_to_come(self, self.forecast, self.settings.costs)

    @cached_property
    def events(self) -> StudyEvents:
        snapshot, arrivals = self.inputs.snapshot, self.inputs.arrivals
        if self.settings.has_events:
            snapshot, _ = as_counted(snapshot, self.inputs.sites)
        return StudyEvents(self.study, snapshot.export, self.settings, arrivals and arrivals.events)

    @cached_property
    def milestones(self) -> Milestones:
        return Milestones(self.events, self._baseline, self.settings.target)

    @cached_property
    @one_thread()
    def standstill(self) -> Standstill | None:
        seen = self._when_seen()
        return find_standstill(seen.inputs, seen.study, seen.events)

    @cached_property
    @one_thread()
    def silence(self) -> Silence | None:
        """Forecasts both readings of a standstill, unless the export is known to be alive."""
        if not ((found := self.standstill) and found.stuck_on):
            return None
        targets = self.events.declared.targets if found.of == "events" else {}
        awaited = (name for name, total in targets.items() if not self.events.reached_on(total))
        milestone = min(awaited, key=targets.__getitem__, default=None)
        seen = self._when_seen()
        return Silence(
            since=found.since,
            until=seen.study.as_of.day,
            of=found.of,
            expected=found.expected,
            milestone=milestone,
            if_stopped=seen._outlook(milestone),
            if_stuck=self._dated(found.stuck_on)._outlook(milestone),
        )

    @cached_property
    @one_thread()
    def report(self) -> StudyReport:
        inputs, settings, forecast = self.inputs, self.settings, self.forecast
        export, milestones = inputs.snapshot.export, self.milestones
        return StudyReport(
            study=inputs.study,
            title=settings.title or inputs.study or export.files[0],
            forecast=without_premature_stops(forecast, settings),
            findings=(
                *inputs.findings,
                *overruled_edits(inputs.settings, self.baselines),
                *_state_findings(settings, forecast.enrolled),
                *screening_findings(forecast, settings),
                *self.findings,
                *unknown_columns(self.study, settings.calls),
                *cost_findings(self.study, settings.costs),
                *self._notes[1],
                *(self.supply.findings if self.supply else ()),
            ),
            provenance=Provenance(
                files=export.files,
                sha256=export.sha256,
                as_of=inputs.snapshot.as_of,
                rule=export.rule,
                version=product_version(),
                seed=settings.seed,
            ),
            advice=self.advice,
            supply=self.supply,
            study_state=state_on(settings, forecast.as_of, forecast.enrolled),
            state_reason=settings.state_reason,
            baselines=self.baselines,
            milestones=milestones.with_fixes(),
            events=milestones.event_forecast() if settings.has_events else None,
            silence=self.silence,
            checkpoints=self.checkpoints,
            spend=self.spend,
        )

    @cached_property
    def report_with_levers(self) -> StudyReport:
        """Adds what only a page and a workbook need."""
        levers = study_levers(self, self.settings) if self._baseline else None
        return self.report.model_copy(update={"levers": levers})

    @property
    def _baseline(self) -> StudyPrediction | None:
        return self.predict() if self.forecast.state == "forecast" else None

    @property
    def _stopped(self) -> bool:
        return any(one.code in STANDSTILL for one in self.findings)

    @cached_property
    def _broken(self) -> dict[int, BrokenRule]:
        is_over = self.forecast.state == "complete"
        return {} if is_over else broken_rules(self.study, self.site_performance, self.settings.calls)

    @cached_property
    def _assumptions(self) -> Assumptions | None:
        return assumptions_of(self) if self._baseline else None

    @cached_property
    def _next_days(self) -> NextDays | None:
        if self._baseline is None:
            return None
        low, median, high = self._baseline.further.count_quantiles([NEAR_DAYS], [0.1, 0.5, 0.9])[0].tolist()
        return NextDays(low=low, median=median, high=high)

    def _pace_per_month(self) -> PacePerMonth:
        """Puts the pace of the last four weeks beside that forecast and that which the deadline needs."""
        days, ahead = min(_RECENT_DAYS, self.study.days), self._next_days
        recent = int(np.sum(self.study.enrollment_day >= self.study.days - days))
        return PacePerMonth(
            recent=round(recent * DAYS_PER_MONTH / days, 2),
            forecast=round(ahead.median * DAYS_PER_MONTH / NEAR_DAYS, 2) if ahead else None,
            needed=self.forecast.commitments[0].needed_per_month,
        )

    def _other_models(self) -> tuple[Alternative, ...]:
        names = [name for name in _OTHER_MODELS if name != self.settings.model]
        beside = self.beside(most_draws=FEW_DRAWS)
        return tuple(filter(None, (alternative(beside, name) for name in names)))

    def _outlook(self, milestone: str | None) -> Outlook | None:
        """Gives the finish of the enrollment, or of a milestone."""
        goal = self.milestones.by_name[milestone] if milestone else self.forecast
        if goal.probability_by_horizon is None:
            return None
        return Outlook(
            as_of=self.study.as_of.day,
            completion=goal.completion,
            probability_on_time=goal.probability_on_time,
        )

    def _when_seen(self) -> "Analysis":
        """Takes the export to run up to the day on which it was last seen."""
        as_of = self.study.as_of.day
        return self._dated(max(self.inputs.seen_on or as_of, as_of))

    def _dated(self, day: dt.date) -> "Analysis":
        """Takes the same export to end on another day. The targets, sites and delay of entry stay today's."""
        if day == self.study.as_of.day:
            return self
        if day not in self._other_days:
            snapshot, settings = _ending_on(self.inputs.snapshot, day), self._fixed_settings()
            inputs = replace(self.inputs, snapshot=snapshot, settings=settings, seen_on=None)
            self._other_days[day] = Analysis(inputs)
        return self._other_days[day]

    def _on(self, day: dt.date) -> Study:
        """Prepares an earlier day with today's settings, but with the targets that were then in force."""
        terms = terms_on(self.baselines, day)
        cohorts = {
            name: cohort.model_copy(update={"target": terms.cohort_targets.get(name, cohort.target)})
            for name, cohort in self.settings.cohorts.items()
        }
        settings = self._fixed_settings(target=terms.target, deadline=terms.deadline, cohorts=cohorts)
        then = rewind(replace(self.inputs, settings=settings), day)
        return prepare(then.snapshot, then.sites, then.settings)

    def _fixed_settings(self, **changes: object) -> StudySettings:
        """Returns today's settings in a form that no other day amends, or completes from the plan."""
        return self.settings.model_copy(update={**changes, "amendments": (), "plan": None})


def rewind(inputs: ReportInputs, day: dt.date, *, known_openings: bool = False) -> ReportInputs:
    """Returns the inputs as they were on an earlier day, for a backtest or a track record.

    Later enrollments, closings, pauses and breaks are unknown then, as are later openings unless
    `known_openings`. Today's export shows all subjects of that time, so none counts as entered late.
    """
    if sites := inputs.sites:
        table, hidden = sites.sites, ["closed_on", *([] if known_openings else ["activated_on"])]
        known = {name: table[name].where(table[name] <= pd.Timestamp(day)) for name in hidden}
        sites = replace(sites, sites=table.assign(**known))
    changes = {
        "pauses": tuple(pause for pause in inputs.settings.pauses if pause.yearly or pause.start <= day),
        "breaks": tuple(start for start in inputs.settings.breaks if start <= day),
        "entry_delay_days": 0,
    }
    settings = inputs.settings.model_copy(update=changes)
    return ReportInputs(inputs.study, _ending_on(inputs.snapshot, day), sites, settings)


def _ending_on(snapshot: Snapshot, day: dt.date) -> Snapshot:
    return Snapshot(snapshot.export, snapshot.as_of.model_copy(update={"day": day, "day_fraction": 1.0}))


def _state_findings(settings: StudySettings, enrolled: int) -> Iterator[Finding]:
    if settings.state == "planned" and enrolled:
        message = (
            'study.toml has state = "planned", but subjects are enrolled, so the study counts as '
            "recruiting. Remove that line."
        )
        yield Finding(severity="warning", code="enrolled_while_planned", message=message)
