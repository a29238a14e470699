"""Puts two reports of one study side by side, for a steering committee."""

from dataclasses import replace

from trialpace.records import wording
from trialpace.records.report import Comparison, StudyReport
from trialpace.reports import summary
from trialpace.reports.chart import Chart, Dots, Line, ordinals
from trialpace.reports.document import Document, Section
from trialpace.reports.fan_chart import fan_chart
from trialpace.reports.labels import BADGES
from trialpace.reports.rendering import as_text, render
from trialpace.reports.sections import sections_of
from trialpace.reports.sections.changes import named_causes, news, other_changes
from trialpace.reports.table import Column, Table


def comparison_page(comparison: Comparison) -> str:
    change = comparison.change
    causes = [(one.label, one.days) for one in named_causes(change, comparison.after)]
    return render("comparison.html", document=_document(comparison), causes=causes, days=change.days)


def comparison_text(comparison: Comparison) -> str:
    return as_text(_document(comparison), details=False)


def _document(comparison: Comparison) -> Document:
    before, after, change = comparison.before, comparison.after, comparison.change
    first, last = (wording.short_day(report.forecast.as_of) for report in (before, after))
    then, now = _figures(before), _figures(after)
    rows = [(label, then[label], now[label]) for label in now if then[label] or now[label]]
    table = Table("Then and now", [Column("Figure"), Column(f"Then, {first}"), Column(f"Now, {last}")], rows)
    sources = [
        f"the report on {wording.listing(one.provenance.files)} ({one.provenance.sha256[:8]})"
        for one in (before, after)
    ]
    return Document(
        title=after.title,
        subtitle=f"What changed from {first} to {last}",
        badges=[BADGES[state] for state in summary.states_of(after)],
        headline=wording.sentence(news(change, after)),
        note=" ".join(other_changes(change, after)),
        chart=_chart(comparison),
        sections=[
            Section("figures", table.title, table=table),
            *(
                replace(one, details=()) if one.table else one
                for one in sections_of(after)
                if one.id in ("fix", "pace")
            ),
        ],
        footer=[
            f"Made by trialpace from {' and '.join(sources)}. The earlier forecast is revised one cause at "
            "a time; the days then left over are put down to the pace."
        ],
    )


def _figures(report: StudyReport) -> dict[str, str | None]:
    forecast, finish = report.forecast, summary.finish_of(report.forecast)
    chance = summary.open_chance(forecast)
    return {
        "Status": BADGES[report.status].label,
        "Likely finish": finish.short(finish.likely) if forecast.state in ("forecast", "complete") else None,
        "80% range": finish.range if forecast.state == "forecast" else None,
        "Deadline": wording.short_day(forecast.deadline),
        "Chance on time": None if chance is None else summary.chance_percent(report, chance),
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
