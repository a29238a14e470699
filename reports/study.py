"""Reports a study, as a page, as a mail, as plain text and in a notebook."""

import base64
import datetime as dt
import re
from collections.abc import Iterable, Sequence
from itertools import groupby

from trialpace.records import wording
from trialpace.records.finding import Finding, worst_first
from trialpace.records.report import MailContent, StudyReport, advice_of
from trialpace.records.status import STANDSTILL
from trialpace.reports import appendix, silence, summary
from trialpace.reports.fan_chart import study_chart
from trialpace.reports.labels import BADGES, Badge
from trialpace.reports.rendering import render, render_mail
from trialpace.reports.sections import sections_of
from trialpace.reports.sections.actions import top_actions
from trialpace.reports.sections.milestones import next_milestone
from trialpace.reports.sections.pace import verdict_words

_MOST_FINDINGS = 8
_RESUMES = " The forecast assumes that enrollment resumes."
_TOLD_ONCE = ("month_only_dates",)
"""Codes of findings that hold for every export of a study. Only its first mail has them."""


def study_page(report: StudyReport, alerts: Sequence[tuple[str, str]] = ()) -> str:
    """Renders the report as one offline HTML file, headed by `alerts`: keys of BADGES, with messages."""
    return render(
        "study.html",
        **_content(report),
        alerts=[(BADGES[kind], message) for kind, message in alerts],
        fan=study_chart(report),
        tables=appendix,
        verdict=verdict_words(report.forecast.homogeneity),
    )


def earlier_reports_page(study: str, days: Iterable[dt.date]) -> str:
    """Renders the list of a study's dated pages, the newest first."""
    months = groupby(sorted(days, reverse=True), key=lambda day: day.replace(day=1))
    return render("earlier_reports.html", study=study, months=[list(month) for _, month in months])


def study_mail(report: StudyReport) -> MailContent:
    """Renders the summary as a mail. The sender attaches `study_page` to it."""
    chart = study_chart(report) if report.forecast.enrolled or report.forecast.fan else None
    told = _TOLD_ONCE if advice_of(report).since_last else ()
    return render_mail("study_mail", _subject(report), chart, **_content(report, told))


def study_text(report: StudyReport) -> str:
    """Renders the summary for a terminal."""
    return render("study.txt", **_content(report)).rstrip()


def study_notebook(report: StudyReport) -> str:
    """Renders the summary as HTML without scripts or style sheets, which notebooks strip or let leak."""
    from trialpace.reports.chart_png import png

    chart = study_chart(report)
    return render(
        "notebook.html", **_content(report), chart=chart, picture=base64.b64encode(png(chart)).decode()
    )


def finding_lines(findings: Iterable[Finding]) -> list[str]:
    """Words findings for a mail, the gravest first, cut to a length that no client clips."""
    ordered = worst_first(findings)
    lines = [
        wording.notice(finding.message, 1000)
        + (f" {wording.rows(finding.rows)}." if _omits_rows(finding) else "")
        for finding in ordered[:_MOST_FINDINGS]
    ]
    if left_out := len(ordered) - len(lines):
        lines.append(f"And {wording.plural(left_out, 'more finding')}.")
    return lines


def _content(report: StudyReport, left_out: Sequence[str] = ()) -> dict[str, object]:
    forecast, obstacles = report.forecast, summary.obstacles(report)
    findings = [one for one in report.findings if one not in obstacles and one.code not in left_out]
    return {
        "report": report,
        "forecast": forecast,
        "badge": _badge(report),
        **_opening(report),
        "figures": summary.key_figures(forecast, report),
        "paces": summary.pace_figures(report),
        "pace_caveat": summary.pace_caveat(report),
        "actions": [*[silence.ASK] * bool(report.silence), *top_actions(report)],
        "status_rule": summary.status_rule(report),
        "sections": sections_of(report),
        "warnings": finding_lines([finding for finding in findings if finding.severity != "info"]),
        "notes": finding_lines([finding for finding in findings if finding.severity == "info"]),
    }


def _opening(report: StudyReport) -> dict[str, str]:
    """Words what stands in the study's way, and then the finish. A silence has two of those."""
    forecast, obstacles, note = report.forecast, summary.obstacles(report), summary.state_note(report)
    if report.silence:
        others = [one.message for one in obstacles if one.code not in STANDSTILL]
        readings = silence.both_readings(report, report.silence), silence.reading_shown(report), note
        return {
            "obstacles": " ".join([silence.what_is_missing(report.silence), *others]),
            "headline": " ".join(readings).rstrip(),
        }
    assumes_a_restart = forecast.state == "forecast" and summary.is_at_a_standstill(report)
    upcoming = f" Events: {next_milestone(report)}." if report.is_about_events else ""
    return {
        "obstacles": " ".join(one.message for one in obstacles) + (_RESUMES if assumes_a_restart else ""),
        "headline": f"{summary.headline(forecast)} {note}".rstrip() + upcoming,
    }


def _badge(report: StudyReport) -> Badge:
    return BADGES["follow_up" if report.is_about_events and report.open_milestones else report.status]


def _subject(report: StudyReport) -> str:
    if report.silence:
        so_far = f"{summary.enrolled_of_target(report.forecast)} enrolled"
        if report.silence.milestone and report.events:
            so_far = f"{wording.plural(report.events.observed, 'event')} so far"
        title = wording.one_line(report.title, 60)
        return f"[{_badge(report).label}] {title}: {silence.in_brief(report.silence)}, {so_far}"
    if report.is_about_events:
        label = BADGES["follow_up" if report.open_milestones else "complete"].label
        return f"[{label}] {wording.one_line(report.title, 60)}: {next_milestone(report)}"
    forecast, finish = report.forecast, summary.finish_of(report.forecast)
    parts = ["on hold"] if report.study_state == "on_hold" and forecast.state != "complete" else []
    if forecast.state == "complete":
        parts.append(f"finished {wording.short_day(finish.likely)}")
    elif forecast.state == "forecast":
        likely = f"finish {'around ' if finish.likely else ''}{finish.short(finish.likely)}"
        parts.append(f"{likely} ({finish.range})" if finish.early else likely)
    if summary.missed_deadline(forecast):
        parts.append("deadline missed")
    elif forecast.state == "forecast" and forecast.probability_on_time is not None:
        parts.append(summary.chance_in_text(report))
    parts.append(f"{summary.enrolled_of_target(forecast)} enrolled")
    if gap := summary.against_plan(forecast, summary.plan_of(report)):
        parts.append(gap)
    return f"[{BADGES[report.status].label}] {wording.one_line(report.title, 60)}: {', '.join(parts)}"


def _omits_rows(finding: Finding) -> bool:
    return bool(finding.rows) and not re.search(rf"\brows? {finding.rows[0]}\b", finding.message)
