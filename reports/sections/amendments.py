"""Says how amendments and edits have changed the original baseline."""

import datetime as dt
from collections.abc import Iterator
from itertools import pairwise

from trialpace.records import wording
from trialpace.records.report import Baseline, StudyReport, Terms, advice_of
from trialpace.reports import summary
from trialpace.reports.section import Section
from trialpace.reports.table import Column, Table

_MOST_IN_MAIL = 3


def amendments_section(report: StudyReport) -> Section | None:
    baselines = report.baselines
    if len(baselines) < 2:
        return None
    original, current = baselines[0].terms, baselines[-1].terms
    changes = [_change_line(before.terms, after) for before, after in pairwise(baselines)]
    lines = [
        f"Original baseline: {_aim(original)}. Current: {_aim(current)}.",
        *_against_original(report, original, current),
        *changes[-_MOST_IN_MAIL:],
    ]
    left_out = len(changes[:-_MOST_IN_MAIL])
    outro = f"The full report's table also has {wording.plural(left_out, 'earlier change')}."
    return Section(
        "amendments", "Amendments", lines, details=[_baseline_table(report)], outro=outro if left_out else ""
    )


def _aim(terms: Terms) -> str:
    when = f" by {wording.day(terms.deadline)}" if terms.deadline else ", with no deadline"
    return wording.plural(terms.target, "subject") + when


def _against_original(report: StudyReport, original: Terms, current: Terms) -> Iterator[str]:
    forecast = report.forecast
    reached = next((point.day for point in forecast.history if point.enrolled >= original.target), None)
    if reached and original.target != current.target:
        yield f"The original target was reached on {wording.day(reached)}."
    plan = advice_of(report).original_plan
    if plan and not reached and (gap := summary.against_plan(forecast, plan, "it")):
        yield f"The original plan had {wording.count(plan.due)} enrolled by today, and the study is {gap}."


def _change_line(before: Terms, after: Baseline) -> str:
    what = ", ".join(_differences(before, after.terms)) or "target, deadline and plan as before"
    if after.reason is None:
        return f"Edited for the report of {wording.day(after.effective)}, with no reason given: {what}."
    return f"From {wording.day(after.effective)} ({wording.one_line(after.reason, 200)}): {what}."


def _differences(before: Terms, after: Terms) -> Iterator[str]:
    def deadline(day: dt.date | None) -> str:
        return wording.short_day(day) if day else "none"

    if before.target != after.target:
        yield f"target from {wording.count(before.target)} to {wording.count(after.target)}"
    if before.deadline != after.deadline:
        yield f"deadline from {deadline(before.deadline)} to {deadline(after.deadline)}"
    for name in before.cohort_targets | after.cohort_targets:
        was, now = (terms.cohort_targets.get(name, 0) for terms in (before, after))
        if was != now:
            yield f"cohort {wording.one_line(name, 60)} from {wording.count(was)} to {wording.count(now)}"
    if before.planned_totals != after.planned_totals:
        yield "a new plan" if after.planned_totals else "no plan any more"


def _baseline_table(report: StudyReport) -> Table:
    columns = (
        Column("From", wording.short_day, "The start"),
        Column("Target", wording.count),
        Column("Deadline", wording.short_day),
        Column("Plan ends", wording.short_day),
        Column("Reason"),
    )
    rows = [
        [
            one.effective,
            one.terms.target,
            one.terms.deadline,
            max(one.terms.planned_totals, default=None),
            one.reason or ("Edited, with no reason given" if one.effective else "Original baseline"),
        ]
        for one in report.baselines
    ]
    return Table("Baselines", columns, rows, f"baselines_{report.forecast.as_of}.csv").filled()
