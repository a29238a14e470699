"""Writes the Excel workbook of a study or a portfolio. Its tables are those of the pages, as typed cells."""

import calendar
import datetime as dt
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xlsxwriter

from trialpace.records import wording
from trialpace.records.report import Digest, StudyReport, advice_of
from trialpace.reports.chart import COLORS, Band, Chart, Line, Rule
from trialpace.reports.fan_chart import study_chart
from trialpace.reports.portfolio import entries_of, studies_table
from trialpace.reports.sections import sections_of
from trialpace.reports.sections.log import log_table
from trialpace.reports.sections.sites import site_months_sheet
from trialpace.reports.table import Column, Table, Value

SHEETS = {
    "commitments": "Commitments",
    "checkpoints": "Checkpoints",
    "countries": "Countries",
    "sites": "Sites",
    "site-months": "Sites by month",
    "calls": "Actions",
    "fix": "Options",
    "what-if": "What if",
    "milestones": "Milestones",
    "spend": "Spend",
    "log": "Log",
}
"""The sheet of each section's table."""
_DASHES = {"solid": "solid", "dashed": "dash", "dotted": "round_dot"}
_FORMATS: dict[object, str] = {
    wording.probability: '[<0.01]"<1%";[>0.99]">99%";0%',
    wording.short_month: "mmm yyyy",
    wording.count: "#,##0",
    wording.tenths: "#,##0.0",
    wording.rate: "#,##0.0",
}


def workbook(digest: Digest) -> bytes:
    """Writes a sheet of the studies, and one for each subject with the rows of every study."""
    entries = entries_of(digest)
    reports = {entry.line.study: entry.line.report for entry in entries if entry.line.report}
    tables = {study: _tables(report) for study, report in reports.items()}
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        book.set_properties({"title": wording.one_line(digest.title, 200)})
        _add_sheet(book, "Studies", studies_table(digest, entries))
        for name in ("Months", *SHEETS.values()):
            parts = [(study, own[name]) for study, own in tables.items() if name in own]
            if parts:
                sheet = _add_sheet(book, name, table := _stacked(parts))
                if name == "Months" and len(parts) == 1:
                    chart = _native_chart(book, table, study_chart(*reports.values()))
                    sheet.insert_chart(1, len(table.columns) + 1, chart)
    return file.getvalue()


def _tables(report: StudyReport) -> dict[str, Table]:
    tables = {
        SHEETS[section.id]: table
        for section in sections_of(report)
        for table in section.details
        if section.id in SHEETS and isinstance(table, Table)
    }
    if "Sites by month" in tables:
        tables["Sites by month"] = site_months_sheet(report)
    if notes := advice_of(report).notes:
        tables["Log"] = log_table(notes, report.forecast.as_of)
    return {"Months": _months_table(report), **tables}


def _month_lines(chart: Chart) -> dict[str, Line | None]:
    """Names a study chart's lines as the columns of the sheet Months. A sole plan is also the original."""
    lines = {mark.label: mark for mark in chart.marks if isinstance(mark, Line)}
    band = next((mark for mark in chart.marks if isinstance(mark, Band)), None)
    return {
        "Actual": lines["Enrolled"],
        "Original plan": lines.get("Original plan") or lines.get("Plan"),
        "Current plan": lines.get("Current plan") or lines.get("Plan"),
        "Forecast low (10%)": Line(band.x, band.low, "inner") if band else None,
        "Forecast": lines.get("Forecast"),
        "Forecast high (90%)": Line(band.x, band.high, "inner") if band else None,
        "Target": next(chart.as_line(mark) for mark in chart.marks if isinstance(mark, Rule)),
    }


def _months_table(report: StudyReport) -> Table:
    """Reads the chart's lines at each month's end, and on the as-of date, where the forecast starts.

    The forecast stops at the target, as recruitment does, unless cohorts may carry the total past it.
    """
    forecast, chart = report.forecast, study_chart(report)
    lines, most = _month_lines(chart), np.inf if forecast.cohorts else max(forecast.target, forecast.enrolled)

    def read(title: str, line: Line, day: int) -> float | None:
        """A plan starts from nobody, and it and the target hold on. The other lines end."""
        total = round(float(np.interp(day, line.x, line.y, left=0 if title.endswith("plan") else None)))
        if not title.startswith(("Actual", "Forecast")):
            return total
        return min(total, most) if line.x[0] <= day <= line.x[-1] else None

    first = dt.date.fromordinal(int(min(line.x[0] for line in lines.values() if line)))
    last = dt.date.fromordinal(int(chart.x.high))
    months = (
        divmod(index, 12) for index in range(12 * first.year + first.month - 1, 12 * last.year + last.month)
    )
    ends = (dt.date(year, month + 1, calendar.monthrange(year, month + 1)[1]) for year, month in months)
    rows = [
        [day, *(read(title, line, day.toordinal()) if line else None for title, line in lines.items())]
        for day in sorted({forecast.as_of, *ends})
    ]
    return Table("Months", [Column("Month to"), *(Column(title, wording.count) for title in lines)], rows)


def _stacked(parts: Sequence[tuple[str, Table]]) -> Table:
    """Joins the studies' tables, whose columns may differ. Those of months come last, in order."""
    widest_first = sorted((table for _, table in parts), key=lambda table: -len(table.columns))
    columns = {column.title: column for table in widest_first for column in table.columns}
    columns = dict(sorted(columns.items(), key=lambda item: item[0] * item[0][:4].isdigit()))
    rows = []
    for study, table in parts:
        for row in table.rows:
            own = {
                column.title: column.missing if value is None and column.missing != wording.MISSING else value
                for column, value in zip(table.columns, row, strict=True)
            }
            rows.append([study, *map(own.get, columns)])
    return Table("", [Column("Study"), *columns.values()], rows)


def _add_sheet(book: Any, name: str, table: Table) -> Any:
    sheet = book.add_worksheet(name)
    headings = [
        book.add_format({"bold": True, "bottom": 1, "text_wrap": True, "valign": "top", "align": side})
        for side in ("right", "left")
    ]
    for at, column in enumerate(table.columns):
        values = [row[at] for row in table.rows]
        is_dates = any(isinstance(value, dt.date) for value in values)
        style = book.add_format(
            {"num_format": _FORMATS.get(column.show, "d mmm yyyy" if is_dates else "General")}
        )
        sheet.set_column(at, at, _width(values))
        is_text = all(isinstance(value, str | None) for value in values)
        sheet.write_string(0, at, _text(column.title), headings[is_text])
        for row, value in enumerate(values, 1):
            if isinstance(value, str):
                sheet.write_string(row, at, _text(value))
            elif isinstance(value, dt.date):
                sheet.write_datetime(row, at, value, style)
            elif value is not None:
                sheet.write_number(row, at, value, style)
    sheet.set_row(0, 32)
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, len(table.rows), len(table.columns) - 1)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)
    return sheet


def _text(text: str) -> str:
    """Makes text safe for XlsxWriter, which takes <r>...</r> for markup unless something follows."""
    line = wording.one_line(text, 30_000)
    return line + " " * line.endswith("</r>")


def _width(values: Iterable[Value]) -> int:
    return min(max([12, *(len(value) for value in values if isinstance(value, str))]) + 2, 70)


def _native_chart(book: Any, months: Table, chart: Chart) -> Any:
    """Draws the chart's lines from the sheet's own cells, so that it follows their edits."""
    native, last = book.add_chart({"type": "line"}), len(months.rows)
    # The study's name and the day come before the lines.
    for at, (title, line) in enumerate(_month_lines(chart).items(), 2):
        if line is None or (title, line.label) == ("Original plan", "Plan"):
            continue
        pen = {"color": COLORS[line.tone], "width": line.width, "dash_type": _DASHES[line.dash]}
        cells = {"categories": ["Months", 1, 1, last, 1], "values": ["Months", 1, at, last, at]}
        native.add_series({"name": title, "line": pen, **cells})
    native.set_x_axis({"date_axis": True, "num_format": "mmm yyyy"})
    native.set_y_axis({"name": chart.y.title})
    native.set_legend({"position": "bottom"})
    native.set_size({"width": 760, "height": 420})
    return native
