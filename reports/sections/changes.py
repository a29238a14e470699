"""Says what has changed since the last report and since a month ago, and what amendments have changed."""

import datetime as dt
import math
from collections.abc import Iterator
from itertools import pairwise

from trialpace.records import wording
from trialpace.records.advice import Cause, Change
from trialpace.records.report import Baseline, StudyReport, Terms, advice_of
from trialpace.reports import summary
from trialpace.reports.document import Section
from trialpace.reports.labels import BADGES
from trialpace.reports.sections.options import advice_news
from trialpace.reports.summary import finish_of
from trialpace.reports.table import Column, Row, Table

_DRIFT = ("pace", "model", "season", "sites_opened")
_LEAST_CAUSE_DAYS, _LEAST_CAUSE_SHARE = 3, 0.1
_LEAST_NEWS_DAYS = 7
_NOISE, _NOBODY = "ordinary ups and downs", "no new subjects"
_MOST_IN_MAIL = 3


def changes_section(report: StudyReport) -> Section | None:
    advice, today = report.advice, report.forecast.as_of
    if advice is None or advice.since_last is None:
        return None
    last, month = advice.since_last, advice.since_month
    when = "same day's data" if last.since == today else wording.short_day(last.since)
    said = [news(last, report), *other_changes(last, report)]
    lines = [f"Since the last report ({when}): {' '.join(said)}"]
    if month and (is_news(month, report) or month.deadline != report.forecast.deadline):
        earlier = [one for one in (news(month, report), *other_changes(month, report)) if one not in said]
        lines += [f"Since {wording.short_day(month.since)}: {' '.join(earlier)}"] if earlier else []
    return Section("changes", "What changed", [*lines, *advice_news(report)], urgent=True)


def is_news(change: Change, report: StudyReport) -> bool:
    """Tells a new status or a real move from noise.

    A move with a cause must be a twentieth of the finish's range, and one without a quarter.
    """
    if change.status != report.status or (change.finish is None) != (
        finish_of(report.forecast).likely is None
    ):
        return True
    width = _range_days(report)
    noise = sum(cause.days for cause in named_causes(change, report) if cause.label == _NOISE)
    days = change.days or 0
    explained = min(abs(days), abs(days - noise))
    return explained >= max(_LEAST_NEWS_DAYS, width / 20) or abs(days) >= max(_LEAST_NEWS_DAYS, width / 4)


def _range_days(report: StudyReport) -> int:
    finish = finish_of(report.forecast)
    return ((finish.late or finish.horizon) - (finish.early or finish.horizon)).days


def news(change: Change, report: StudyReport) -> str:
    """Words the move of the finish, and any new status. It starts in lower case, to follow a colon."""
    now = report.forecast
    if change.days is not None:
        finish = "finish" if now.state == "complete" else "likely finish"
        moved = f"the {finish} is {movement(change, report)}"
    elif change.finish:
        moved = f"there is no longer a likely finish; it was {wording.month(change.finish)}"
    else:
        moved = "there is now a finish date" if now.completion["0.5"] else "there is still no likely finish"
    if change.status == report.status:
        return f"{moved}."
    return f'{moved}. The status was "{BADGES[change.status].label}"{_status_cause(change, report)}.'


def movement(change: Change, report: StudyReport) -> str:
    """Words a move and its causes: "47 days later: higher target +30, hold in Spain +12, slower pace +5".

    Causes that drift by a few days with every report are not named.
    """
    days = change.days or 0
    shift = wording.shift(days) if days else "unchanged"
    least = max(_LEAST_CAUSE_DAYS, _LEAST_CAUSE_SHARE * abs(days))
    named = [
        cause
        for cause in named_causes(change, report)
        if cause.kind not in _DRIFT or abs(cause.days) >= least
    ]
    if len(named) == 1 and named[0].days * days > days**2 / 2:
        is_all = named[0].days == days or named[0].label == _NOISE
        return f"{shift} ({'' if is_all else 'mostly '}{named[0].label})"
    parts = [f"{cause.label} {wording.signed(cause.days)}" for cause in named]
    if rest := days - sum(cause.days for cause in named):
        parts.append(f"other causes {wording.signed(rest)}")
    return f"{shift}: {', '.join(parts)}" if named else shift


def named_causes(change: Change, report: StudyReport) -> list[Cause]:
    """Gives the causes as a reader is told them. Those that get the same name are one."""
    named: dict[str, Cause] = {}
    for cause in change.causes:
        label = _cause_label(cause, change, report)
        days = cause.days + (named[label].days if label in named else 0)
        named[label] = Cause(kind=cause.kind, label=label, days=days)
    return list(named.values())


def _cause_label(cause: Cause, change: Change, report: StudyReport) -> str:
    """Names a cause. The pace is called slower or faster only if its test and the count both agree."""
    now, is_later = report.forecast, cause.days > 0
    came, expected = now.enrolled - change.enrolled, change.expected
    surprise = math.inf if expected is None else abs(came - expected) / math.sqrt(max(expected, 1))
    if cause.kind != "pace":
        is_drift = cause.label == "a revised outlook" and abs(cause.days) <= _range_days(report) / 10
        return _NOISE if is_drift and surprise <= 2 else cause.label
    if now.homogeneity.verdict == ("slowing" if is_later else "rising") and surprise > 1:
        return cause.label
    if is_later and came <= 0:
        return _NOBODY
    return _NOISE if surprise <= 2 else f"{'fewer' if is_later else 'more'} subjects than forecast"


def other_changes(change: Change, report: StudyReport) -> list[str]:
    """Words what has become of the target, the deadline and the count."""
    now, sentences = report.forecast, []
    if change.target != now.target:
        sentences.append(f"The target was {wording.count(change.target)}.")
    if change.deadline != now.deadline:
        was = f"The deadline was {wording.day(change.deadline)}."
        sentences.append(was if change.deadline else "There was no deadline.")
    more = now.enrolled - change.enrolled
    against = "" if change.expected in (None, more) else f", against a forecast of {change.expected:,}"
    if more > 0:
        sentences.append(f"Enrollment is up by {wording.count(more)}{against}.")
    elif more:
        sentences.append(f"Enrollment is down by {wording.count(-more)}.")
    elif change.since < now.as_of and (against or _NOBODY not in movement(change, report)):
        sentences.append(f"Nobody new is enrolled{against}.")
    return sentences


def _status_cause(change: Change, report: StudyReport) -> str:
    """Names a new deadline or target as the cause of a new status, where the old ones would give another."""
    now = report.forecast
    if change.status_on_old_terms in (None, report.status):
        return ""
    moved = ["deadline"] * (change.deadline != now.deadline) + ["target"] * (change.target != now.target)
    partly = "" if change.status_on_old_terms == change.status else "partly "
    return f", and has changed {partly}because the {' and the '.join(moved)} moved"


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
    rows: list[Row] = [
        {
            Column("From", wording.short_day, "The start"): one.effective,
            "Target": one.terms.target,
            "Deadline": one.terms.deadline,
            "Plan ends": max(one.terms.planned_totals, default=None),
            "Reason": one.reason
            or ("Edited, with no reason given" if one.effective else "Original baseline"),
        }
        for one in report.baselines
    ]
    return Table.of("Baselines", rows, f"baselines_{report.forecast.as_of}.csv").filled()
