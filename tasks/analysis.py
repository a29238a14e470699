"""The one analysis that every command, the API and the night ask. It reads no file, store or clock."""

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import pandas as pd

from trialpace.records.advice import Advice
from trialpace.records.checkpoints import CheckpointForecast
from trialpace.records.export import Snapshot
from trialpace.records.finding import Finding
from trialpace.records.forecast import StudyForecast
from trialpace.records.inputs import ReportInputs
from trialpace.records.log import Note
from trialpace.records.report import Baseline, Provenance, StudyReport, advice_of, terms_on
from trialpace.records.settings.amendments import settings_on, state_on
from trialpace.records.settings.study import StudySettings
from trialpace.records.silence import Outlook, Silence
from trialpace.records.spend import SpendMonth
from trialpace.records.status import ENDED, OUT_OF_ROOM, STANDSTILL
from trialpace.records.supply import SupplyForecast
from trialpace.records.version import product_version
from trialpace.tasks.advise.advice import advise, unknown_names
from trialpace.tasks.advise.baselines import baselines_of, overruled_edits
from trialpace.tasks.advise.levers import study_levers
from trialpace.tasks.advise.notes import placed_notes
from trialpace.tasks.advise.silence import Standstill, find_standstill
from trialpace.tasks.advise.spend import spend_to_come, unpriced_subjects
from trialpace.tasks.forecast.checkpoints import study_checkpoints
from trialpace.tasks.forecast.events import StudyEvents
from trialpace.tasks.forecast.findings import study_findings
from trialpace.tasks.forecast.forecaster import Forecaster, one_thread, prepare
from trialpace.tasks.forecast.milestones import Milestones
from trialpace.tasks.forecast.screening import screening_findings, without_premature_stops
from trialpace.tasks.forecast.study import Study
from trialpace.tasks.forecast.summary import summarize, summarize_ended
from trialpace.tasks.plan.running import planned_settings
from trialpace.tasks.supply.running import supply_forecast
from trialpace.tasks.validate.early_dates import as_counted


class Analysis(Forecaster):
    """One study on one day. Each result is computed once, when it is first asked for."""

    def __init__(self, inputs: ReportInputs) -> None:
        self.inputs = inputs
        amended = settings_on(inputs.settings, inputs.snapshot.as_of.day)
        self.settings = planned_settings(amended, inputs.snapshot, inputs.sites)
        """Those in force on the as-of date: amended, and completed from the plan."""
        self._other_days: dict[dt.date, Analysis] = {}
        super().__init__(prepare(inputs.snapshot, inputs.sites, self.settings, inputs.arrivals))

    @cached_property
    def _last_report(self) -> StudyReport | None:
        past = [report for report in self.inputs.earlier if report.forecast.as_of <= self.study.as_of.day]
        return max(reversed(past), key=lambda report: report.forecast.as_of, default=None)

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
    @one_thread()
    def advice(self) -> Advice:
        earlier, original = self.inputs.earlier, self.baselines[0].terms
        return advise(
            self,
            self.forecast,
            self.settings,
            self.findings,
            earlier,
            self._on,
            original,
            self.events,
            self._notes[0],
        )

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
        arrivals = self.inputs.arrivals
        snapshot = self.inputs.snapshot
        if self.settings.has_events:
            snapshot, _ = as_counted(snapshot, self.inputs.sites)
        return StudyEvents(self.study, snapshot.export, self.settings, arrivals and arrivals.events)

    @cached_property
    def milestones(self) -> Milestones:
        enrollment = self.predict() if self.forecast.state == "forecast" else None
        return Milestones(self.events, enrollment, self.settings.target)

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
                *unknown_names(self.study, settings),
                *unpriced_subjects(self.study, settings.costs),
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
        levers = study_levers(self, self.settings) if self.forecast.state == "forecast" else None
        return self.report.model_copy(update={"levers": levers})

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
        return Analysis(rewind(replace(self.inputs, settings=settings), day)).study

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
