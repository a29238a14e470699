"""A study's report: as a page, as a mail and as plain text."""

from trialpace.records.finding import Finding
from trialpace.records.report import MailContent, StudyReport
from trialpace.reports import study_tables, summary, wording
from trialpace.reports.fan_chart import fan_chart
from trialpace.reports.looks import LOOKS, status_of
from trialpace.reports.pace_chart import pace_charts
from trialpace.reports.rendering import render, render_mail

_MOST_FINDINGS = 8


def study_page(report: StudyReport) -> str:
    """The full report, as one offline HTML file."""
    projection = report.projection
    return render(
        "study.html",
        **_first_screen(report),
        fan=fan_chart(projection),
        pace_charts=pace_charts(projection),
        tables=study_tables,
    )


def study_mail(report: StudyReport) -> MailContent:
    """The summary. The sender attaches `study_page` to it."""
    chart = fan_chart(report.projection) if report.projection.enrolled else None
    return render_mail("study_mail", _subject(report), chart, **_first_screen(report))


def study_text(report: StudyReport) -> str:
    """The summary for a terminal."""
    return render("study.txt", **_first_screen(report)).rstrip()


def finding_lines(findings: list[Finding] | tuple[Finding, ...]) -> list[str]:
    """Findings for a mail, the gravest first, cut to a length that no client clips."""
    ordered = sorted(findings, key=lambda finding: ("error", "warning", "info").index(finding.severity))
    lines = [
        wording.one_line(finding.message, 1000) + (f" {wording.rows(finding.rows)}." if finding.rows else "")
        for finding in ordered[:_MOST_FINDINGS]
    ]
    if left_out := len(ordered) - len(lines):
        lines.append(f"And {wording.plural(left_out, 'more finding')}.")
    return lines


def _first_screen(report: StudyReport) -> dict[str, object]:
    projection = report.projection
    return {
        "report": report,
        "projection": projection,
        "look": LOOKS[status_of(report)],
        "headline": summary.headline(projection),
        "figures": summary.key_figures(projection),
        "pace": summary.pace_lines(projection) + summary.if_pace_holds(projection),
        "warnings": finding_lines([finding for finding in report.findings if finding.severity != "info"]),
        "notes": finding_lines([finding for finding in report.findings if finding.severity == "info"]),
    }


def _subject(report: StudyReport) -> str:
    projection, finish = report.projection, summary.finish_of(report.projection)
    parts = []
    if projection.state == "complete":
        parts.append(f"finished {wording.short_day(finish.likely)}")
    elif projection.state == "forecast":
        likely = f"finish {'around ' if finish.likely else ''}{finish.short(finish.likely)}"
        parts.append(f"{likely} ({finish.range})" if finish.early else likely)
    if summary.missed_deadline(projection):
        parts.append("deadline missed")
    elif projection.state == "forecast" and projection.probability_on_time is not None:
        parts.append(f"chance on time {wording.chance(projection.probability_on_time)}")
    parts.append(f"{summary.enrolled_of_target(projection)} enrolled")
    return f"[{LOOKS[status_of(report)].label}] {wording.one_line(report.title, 60)}: {', '.join(parts)}"
