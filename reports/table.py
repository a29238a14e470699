"""Defines a table, which pages draw sortable, filterable and with its CSV, and terminals as text."""

import base64
import csv
import datetime as dt
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from markupsafe import Markup, escape

from trialpace.records import wording
from trialpace.records.forecast import StudyForecast

Value = str | float | dt.date | None


@dataclass(frozen=True)
class Column:
    """Equal columns of several rows are one, so `show` must be the same function in each."""

    title: str
    show: Callable[[Any], str] | None = None
    """How a value reads. A column that has this is aligned right and sorts by value; the others are text."""
    missing: str = wording.MISSING
    wide_only: bool = False
    """Left out in a terminal."""
    largest_first: bool = False
    """How the first click sorts it."""
    shade: Callable[[Any], int] | None = None
    """Makes it a column of a heat map: how dark a value is, from 0 to 4."""
    filters: str = ""
    """The id of a section. Each cell links to it, and filters its table by the cell's text."""

    def text(self, value: Value) -> str:
        return self.missing if value is None else (self.show or str)(value)


Row = dict[str | Column, Value]
"""Each value under its column. A bare title does for text, for a count and for a day."""
ON_TIME = Column("Chance on time", wording.probability)


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Value]]
    file_name: str | None = None
    """Gives the table a CSV download."""
    synonyms: Mapping[str, str] = field(default_factory=dict)
    """Words that its filter takes for others, as "ESP" for "Spain"."""

    @classmethod
    def of(cls, title: str, rows: Iterable[Row], file_name: str | None = None) -> Self:
        """Makes a table with every column that some row has, in the order in which they come."""
        records = list(rows)
        keys = dict.fromkeys(key for row in records for key in row)
        columns = [key if isinstance(key, Column) else _usual_column(key, records) for key in keys]
        return cls(title, columns, [[row.get(key) for key in keys] for row in records], file_name)

    def cells(self, row: Sequence[Value]) -> list[tuple[Column, str]]:
        """Returns each cell's column and its text."""
        return [(column, column.text(value)) for column, value in zip(self.columns, row, strict=True)]

    def filled(self, *, keep_worded: bool = False) -> Self:
        """Drops the columns that are empty in every row. With `keep_worded`, one that says "Later" stays."""
        empty = (
            column.title
            for at, column in enumerate(self.columns)
            if all(row[at] is None for row in self.rows)
            and not (keep_worded and column.missing != wording.MISSING)
        )
        return self.without(*empty)

    def with_country_codes(self, forecast: StudyForecast) -> Self:
        """Lets its filter take a country's code for its name."""
        names = {one.country: wording.country(one.country) for one in forecast.countries}
        return replace(self, synonyms=names)

    def without(self, *titles: str) -> Self:
        kept = [at for at, column in enumerate(self.columns) if column.title not in titles]
        rows = [[row[at] for at in kept] for row in self.rows]
        return replace(self, columns=[self.columns[at] for at in kept], rows=rows)

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(inert(column.title) for column in self.columns)
        writer.writerows([inert(value) for value in row] for row in self.rows)
        return text.getvalue()

    @property
    def is_long(self) -> bool:
        """Says whether its CSV would weigh on a page, whose script then makes that from the cells."""
        return len(self.rows) > 15

    def csv_link(self) -> str:
        """Encodes the CSV as an address, which needs no script. A byte order mark tells Excel it is UTF-8."""
        return "data:text/csv;base64," + base64.b64encode(self.csv().encode("utf-8-sig")).decode()


def _usual_column(title: str, rows: Sequence[Row]) -> Column:
    value = next((row[title] for row in rows if row.get(title) is not None), "")
    show = wording.short_day if isinstance(value, dt.date) else wording.count
    return Column(title, None if isinstance(value, str) else show)


def sort_key(value: Value) -> str:
    if isinstance(value, dt.date):
        return value.isoformat()
    return "" if value is None or isinstance(value, str) else f"{value:.8g}"


def inert(value: Value) -> Value:
    """Puts an apostrophe before text that starts like a formula, which a spreadsheet would run.

    Where the list separator is a semicolon, a spreadsheet starts a new cell after one, or after a line break.
    """
    if isinstance(value, float):
        return float(f"{value:.6g}")
    if not isinstance(value, str):
        return value
    parts = wording.one_line(value).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(tuple("=+-@")) else part for part in parts)


def html_rows(table: Table) -> Markup:
    """Writes the rows of a page's table. They are most of a page, and a template is slow at them."""
    columns, is_long = table.columns, table.is_long
    rows = (
        "".join(_html_cell(*cell, is_long) for cell in zip(columns, row, strict=True)) for row in table.rows
    )
    return Markup("".join(f"<tr>{row}</tr>\n" for row in rows))


def _html_cell(column: Column, value: Value, is_long: bool) -> str:
    """Writes a cell without the quotes and the end tag, as HTML allows. page.js reads its `data-`."""
    text = column.text(value)
    marks, shown = "", escape(text)
    if column.shade:
        marks = "" if value is None else f" class=h{column.shade(value)}"
    elif column.show:
        if key := sort_key(value):
            marks = "" if key == text.replace(",", "") else f" data-key={key}"
        elif len(text) > 1:
            marks = " data-key"
    elif text:
        marks = " class=short" if len(text) < 20 else " class=long"
        if is_long and inert(text) != text:
            marks += f' data-csv="{escape(inert(text))}"'
        if column.filters:
            shown = Markup('<a href="#{}" data-filters>{}</a>').format(column.filters, text)
    return f"<td{marks}>{shown!s}"


def text_table(table: Table, *, titled: bool = True) -> str:
    """Lays a table out for a terminal, without the columns that need a wide page."""
    cells = [table.cells(row) for row in table.rows]
    lines = [""] * (len(cells) + 1)
    for at, column in enumerate(table.columns):
        if not column.wide_only:
            texts = [column.title, *(wording.one_line(row[at][1], 40) for row in cells)]
            width, align = max(map(len, texts)), ">" if column.show else "<"
            lines = [f"{line}  {text:{align}{width}}" for line, text in zip(lines, texts, strict=True)]
    return "\n".join([table.title] * titled + [line.rstrip() for line in lines])
