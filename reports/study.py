"""Reports a study, as a page, as a mail and as plain text."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby

from trialpace.records import wording
from trialpace.records.finding import Finding, worst_first
from trialpace.records.report import MailContent, StudyReport, advice_of
from trialpace.records.status import STANDSTILL
from trialpace.reports import appendix, silence, summary
from trialpace.reports.document import Document, Section
from trialpace.reports.fan_chart import study_chart
from trialpace.reports.labels import BADGES
from trialpace.reports.rendering import as_mail, as_text, render
from trialpace.reports.sections import concerns_of, sections_of
from trialpace.reports.sections.actions import top_actions
from trialpace.reports.sections.milestones import next_milestone
from trialpace.reports.sections.pace import pace_figures, pace_needed, verdict_words

_MOST_FINDINGS = 8
_TOLD_ONCE = ("month_only_dates",)
"""Codes of findings that hold for every export of a study. Only its first mail has them."""


def study_document(report: StudyReport, left_out: Sequence[str] = ()) -> Document:
    """Tells a report's story, without the findings of the codes `left_out`."""
    forecast, said = report.forecast, summary.obstacles(report)
    findings = [one for one in report.findings if one not in said and one.code not in left_out]
    obstacles, headline = opening(report)
    return Document(
        title=report.title,
        subtitle=f"Recruitment to {wording.day(forecast.as_of)}",
        badges=[BADGES[state] for state in summary.states_of(report)],
        obstacles=obstacles,
        headline=headline,
        figures=summary.key_figures(report),
        paces=pace_figures(report),
        note=pace_needed(report),
        actions=what_to_do(report),
        concerns=concerns_of(report),
        warnings=finding_lines(one for one in findings if one.severity != "info"),
        chart=study_chart(report),
        sections=sections_of(report),
    )


def without_advice(document: Document) -> Document:
    """Drops the advice: nobody should call, close or buy a site on data that are known to be old."""
    kept = [one for one in document.sections if one.id not in ("calls", "fix", "what-if")]
    return replace(document, note="", actions=(), sections=kept)


def study_page(report: StudyReport, alerts: Sequence[tuple[str, str]] = ()) -> str:
    """Renders the report as one offline HTML file, headed by `alerts`: keys of BADGES, with messages."""
    document = study_document(report)
    return render(
        "study.html",
        document=without_advice(document) if alerts else document,
        report=report,
        forecast=report.forecast,
        alerts=[(BADGES[kind], message) for kind, message in alerts],
        tables=appendix,
        verdict=verdict_words(report.forecast.homogeneity),
    )


def earlier_reports_page(study: str, days: Iterable[dt.date]) -> str:
    """Renders the list of a study's dated pages, the newest first."""
    months = groupby(sorted(days, reverse=True), key=lambda day: day.replace(day=1))
    return render("earlier_reports.html", study=study, months=[list(month) for _, month in months])


def study_mail(report: StudyReport) -> MailContent:
    """Renders the summary as a mail. The sender attaches `study_page` to it."""
    document = study_document(report, _TOLD_ONCE if advice_of(report).since_last else ())
    source = f" from {wording.listing(report.provenance.files)}" if report.provenance.files else ""
    footer = (
        "The full report is attached. Open it in a browser.",
        wording.one_line(f"Sent by trialpace{source}.", 300),
    )
    chart = document.chart if report.forecast.enrolled or report.forecast.fan else None
    # The options' table says in a mail all that their chart would.
    sections = [replace(one, charts=()) if one.table else one for one in document.sections if one.mailed]
    return as_mail(replace(document, chart=chart, sections=sections, footer=footer), _gist(report))


def study_text(report: StudyReport) -> str:
    """Renders the summary for a terminal."""
    document, source, model = study_document(report), report.provenance, report.forecast.model
    notes = Section("notes", "Notes", finding_lines(one for one in report.findings if one.severity == "info"))
    footer = (
        f"Counted: {source.rule}.",
        f"As-of date: {wording.as_of_origin(source.as_of.source)}.",
        f"Model: {model.requested}. {wording.sentence(model.reason)}",
    )
    return as_text(replace(document, sections=[*document.sections, notes], footer=footer), details=False)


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


def opening(report: StudyReport) -> tuple[str, str]:
    """Words what stands in the study's way, and then the finish. A silence has two of those."""
    forecast, note = report.forecast, summary.state_note(report)
    if report.silence:
        others = [one.message for one in summary.obstacles(report) if one.code not in STANDSTILL]
        readings = silence.both_readings(report, report.silence), silence.reading_shown(report), note
        return " ".join([silence.what_is_missing(report.silence), *others]), " ".join(readings).rstrip()
    obstacles = [one.message for one in summary.obstacles(report)]
    if forecast.state == "forecast" and summary.is_at_a_standstill(report):
        obstacles.append("The forecast assumes that enrollment resumes.")
    events = ""
    if report.is_about_events or report.milestones_at_risk:
        events = f"Events: {next_milestone(report)}."
    return " ".join(obstacles), " ".join(filter(None, (summary.headline(forecast), note, events)))


def what_to_do(report: StudyReport) -> list[str]:
    """Words the first actions. Where the whole study has gone quiet, no one site is to be called."""
    if report.silence:
        return [silence.ASK, f"If it is, find out why there are no new {report.silence.of} anywhere."]
    if report.has_gone_quiet:
        return ["Find out why there are no new subjects anywhere."]
    return top_actions(report)


def _gist(report: StudyReport) -> str:
    """Words a mail's subject, after its status and title."""
    forecast, finish = report.forecast, summary.finish_of(report.forecast)
    if report.silence:
        so_far = f"{summary.enrolled_of_target(forecast)} enrolled"
        if report.silence.milestone and report.events:
            so_far = f"{wording.plural(report.events.observed, 'event')} so far"
        return f"{silence.in_brief(report.silence)}, {so_far}"
    if report.is_about_events:
        return next_milestone(report)
    parts = ["on hold"] if report.study_state == "on_hold" and forecast.state != "complete" else []
    if forecast.state == "complete":
        parts.append(f"finished {wording.short_day(finish.likely)}")
    elif forecast.state == "forecast":
        likely = f"finish {'around ' if finish.likely else ''}{finish.short(finish.likely)}"
        parts.append(f"{likely} ({finish.range})" if finish.early else likely)
    return ", ".join([*parts, summary.progress_in_brief(report)])


def _omits_rows(finding: Finding) -> bool:
    return bool(finding.rows) and not re.search(rf"\brows? {finding.rows[0]}\b", finding.message)
