"""Finds a study's implausible silence, and whether anything shows that its export is alive."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from trialpace.core.silence import SHORTEST_DAYS, Gap, enrollment_gap, event_gap
from trialpace.records.finding import Finding
from trialpace.records.inputs import ReportInputs
from trialpace.records.settings.amendments import state_on
from trialpace.tasks.forecast.events import StudyEvents
from trialpace.tasks.forecast.seasons import with_seasons
from trialpace.tasks.forecast.study import Study

_GapAfter = Callable[[dt.date, bool], Gap]
"""Measures the silence after a day, with or without an allowance for late entry."""


@dataclass(frozen=True)
class Standstill:
    """An implausibly long time without a subject, or without an event."""

    of: Literal["subjects", "events"]
    since: dt.date
    expected: int
    stuck_on: dt.date | None
    """The day on which the export may have got stuck. None where something shows that it is alive."""

    @property
    def findings(self) -> tuple[Finding, ...]:
        if self.of == "events":
            return ()
        message = (
            f"Nobody has been enrolled since {self.since}, where the earlier pace would have brought about "
            f"{self.expected:,}. If the study is on hold, declare the pause."
        )
        return (Finding(severity="warning", code="enrollment_stopped", message=message),)


def find_standstill(inputs: ReportInputs, study: Study, events: StudyEvents) -> Standstill | None:
    """Looks at the subjects while the study recruits, and at the events while it awaits some."""
    state, found = state_on(events.settings, study.as_of.day, study.enrolled), None
    if state == "recruiting" and study.enrolled and not (study.finished_on or study.screening_has_stopped):
        since = study.date(study.enrollment_day[-1])
        if (study.as_of.day - since).days >= SHORTEST_DAYS:
            found = _standstill(inputs, "subjects", since, partial(_without_subjects, _paced(study, since)))
    awaited = not all(map(events.reached_on, events.declared.targets.values()))
    if not found and state != "terminated" and awaited and events.days:
        found = _standstill(inputs, "events", events.days[-1], partial(_without_events, events))
    return found


def _standstill(
    inputs: ReportInputs, of: Literal["subjects", "events"], since: dt.date, gap_after: _GapAfter
) -> Standstill | None:
    # Late entry hides as much from the first of several equal exports as from the last.
    unchanged = inputs.unchanged
    repeated = gap_after(max(since, unchanged.first), False) if unchanged else Gap()
    whole = gap_after(since, True)
    if not (whole.is_implausible or repeated.is_implausible):
        return None
    alive_on = max(since, _last_sign_of_life(inputs))
    may_be_stuck = repeated.is_implausible or gap_after(alive_on, True).is_implausible
    is_confirmed = unchanged is not None and unchanged.is_confirmed
    expected = round(max(whole.expected, repeated.expected))
    return Standstill(of, since, expected, alive_on if may_be_stuck and not is_confirmed else None)


def _last_sign_of_life(inputs: ReportInputs) -> dt.date:
    """Finds the latest date of any kind in the export, or the last day after which its content changed."""
    export, as_of = inputs.snapshot.export, np.datetime64(inputs.snapshot.as_of.day)
    tables = (
        table for table in (export.enrollments, export.screenings, export.follow_up) if table is not None
    )
    days = np.concatenate([table.filter(regex="_on$").to_numpy("datetime64[D]").ravel() for table in tables])
    last: dt.date = days[days <= as_of].max().item()
    return max(last, (inputs.unchanged and inputs.unchanged.differed_on) or last)


def _paced(study: Study, since: dt.date) -> Study:
    """Returns the study with the seasons and the subjects that tell what to expect after this day."""
    # A season that was learned from the silence itself would explain it away.
    then = replace(study, as_of=study.as_of.model_copy(update={"day": since}), seasons=())
    study = replace(study, seasons=with_seasons(then).seasons)
    # A cohort that is full brings nobody, so only the others set the pace.
    cohorts = [study.in_cohort(at) for at in range(len(study.settings.cohorts))]
    full = [
        own
        for own, one in zip(cohorts, study.settings.cohorts.values(), strict=True)
        if own.sum() >= one.target
    ]
    if 0 < len(full) < len(cohorts):
        kept = ~np.any(full, axis=0)
        study = replace(
            study, enrollment_site=study.enrollment_site[kept], enrollment_day=study.enrollment_day[kept]
        )
    return study


def _without_subjects(study: Study, day: dt.date, allow_for_delay: bool) -> Gap:
    if study.delay and not allow_for_delay:
        study = replace(study, delay=None)
    # Where dates are only months, a whole month's subjects may show at once.
    return enrollment_gap(study.recruitment, study.day(day) + 1 + 31 * study.month_dates)


def _without_events(events: StudyEvents, day: dt.date, allow_for_delay: bool) -> Gap:
    subjects = events.follow_up
    on_study = subjects.free_days + subjects.unobserved_days
    # A stuck export makes every subject look overdue, which must not explain its silence away.
    entered = on_study - (events.delay.unseen_days(on_study) if events.delay and allow_for_delay else 0)
    now = np.where(
        subjects.at_risk, np.minimum(entered, events.settings.follow_up_days or np.inf), subjects.free_days
    )
    before = np.clip(on_study - (events.study.as_of.day - day).days, 0, now)
    days_ago = subjects.unobserved_days[subjects.had_event].round().astype(np.int64)
    return event_gap(before, now, subjects.had_event, -days_ago)
