"""Puts two reports of one study side by side, for a steering committee."""

from dataclasses import replace

from trialpace.records import wording
from trialpace.records.report import Comparison, StudyReport
from trialpace.reports import summary
from trialpace.reports.chart import Chart, Dots, Line, ordinals
from trialpace.reports.fan_chart import fan_chart
from trialpace.reports.labels import BADGES
from trialpace.reports.rendering import render
from trialpace.reports.sections import with_study_in_downloads
from trialpace.reports.sections.changes import change_sentences
from trialpace.reports.sections.options import options_section
from trialpace.reports.sections.pace import pace_section
from trialpace.reports.table import Column, Table


def comparison_page(comparison: Comparison) -> str:
    return render("comparison.html", **_content(comparison), chart=_chart(comparison))


def comparison_text(comparison: Comparison) -> str:
    return render("comparison.txt", **_content(comparison)).rstrip()


def _content(comparison: Comparison) -> dict[str, object]:
    before, after, change = comparison.before, comparison.after, comparison.change
    first, *rest = change_sentences(change, after)
    titles = [wording.short_day(report.forecast.as_of) for report in (before, after)]
    columns = [Column("Figure"), Column(f"Then, {titles[0]}"), Column(f"Now, {titles[1]}")]
    then, now = _figures(before), _figures(after)
    return {
        "before": before,
        "after": after,
        "change": change,
        "badge": BADGES[after.status],
        "headline": wording.sentence(first),
        "also": " ".join(rest),
        "figures": Table(
            "Then and now", columns, [(label, then[label], now[label]) for label in now]
        ).filled(),
        "sections": [
            with_study_in_downloads(one, after)
            for one in (options_section(after), pace_section(after))
            if one
        ],
    }


def _figures(report: StudyReport) -> dict[str, str | None]:
    forecast, finish = report.forecast, summary.finish_of(report.forecast)
    is_open = forecast.state == "forecast"
    return {
        "Status": BADGES[report.status].label,
        "Likely finish": None
        if forecast.state not in ("forecast", "complete")
        else wording.short_day(finish.likely)
        if finish.likely
        else finish.short(None),
        "80% range": finish.range if is_open else None,
        "Deadline": wording.short_day(forecast.deadline),
        "Chance on time": wording.probability(forecast.probability_on_time) if is_open else None,
        "Enrolled": summary.enrolled_of_target(forecast),
        "Sites open": wording.count(forecast.sites_open) if summary.has_sites(forecast) else None,
    }


def _chart(comparison: Comparison) -> Chart:
    """Draws the earlier forecast over today's fan chart."""
    before, chart = comparison.before.forecast, fan_chart(comparison.after.forecast)
    marks = list(chart.marks)
    if before.fan:
        days = ordinals(point.day for point in before.fan)
        totals = [point.quantiles["0.5"] for point in before.fan]
        marks += [
            Line(days, totals, "second", "Earlier forecast", "dashed"),
            Dots(days[:1], totals[:1], "second"),
        ]
    return replace(chart, marks=tuple(marks))
