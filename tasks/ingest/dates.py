"""Reads a column of dates. Day-first or month-first is decided once, for the whole column."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from trialpace.core.arrays import BoolArray
from trialpace.records.errors import InputError
from trialpace.records.export import DateOrder, ExportSettings, setting
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import plural, quoted
from trialpace.tasks.ingest.column_names import tidy
from trialpace.tasks.ingest.date_text import (
    INTERVAL,
    SAS_ORIGIN,
    ParsedDate,
    in_order,
    is_attempt_at_date,
    is_date,
    is_marker,
    read_date,
    readings,
)
from trialpace.tasks.ingest.table import Table, cells_where, shape

ORDER_IN_WORDS: dict[DateOrder, str] = {"dmy": "day-first", "mdy": "month-first"}
_SET_ORDER = 'Pass --date-order dmy or mdy, or set date_order = "dmy" or "mdy" under [export] in study.toml.'
_ORIGINS = {
    SAS_ORIGIN: "1960, as SAS and Stata do",
    dt.date(1970, 1, 1): "1970, as R and Unix do",
    dt.date(1582, 10, 14): "1582, as SPSS does",
}
WEEK = re.compile(r"(?i)week|\bwk|\bkw\b|\d-?w\d")
_WEEK_NUMBER = re.compile(r"(?i)(?:\d{4}\W?)?(?:k?w|week)? ?[0-5]?\d")
WEEKS_ARE_NO_DATES = (
    "Systems number their weeks in different ways, so put the last day of each week, as YYYY-MM-DD, in a "
    'column called "date", in place of the week and the year.'
)


class UnclearOrder(InputError):
    """The dates could be day-first or month-first."""

    def __init__(self, message: str, example: str = "") -> None:
        super().__init__(message)
        self.example = example


@dataclass(frozen=True)
class DateColumn:
    values: "pd.Series[str]"
    """Indexed by row."""
    place: str
    """Such as 'export.csv, column "Rand date"'."""
    origin: dt.date | None = None
    """Day 0 of dates that are numbers."""

    @cached_property
    def written(self) -> dict[str, ParsedDate]:
        """Parses each distinct text, in the order of the rows."""
        return {text: read_date(text, self.origin) for text in self.values.unique().tolist()}

    def example(self, text: str) -> str:
        """Names the first row with this text. Text that is no attempt at a date shows only its shape."""
        row = self.values.index[self.values == text][0]
        if self._may_quote(text):
            return f"row {row}: {quoted(text)}"
        return f"row {row}: text shaped like {quoted(shape(text))}"

    def _may_quote(self, text: str) -> bool:
        """Allows only a date's own numbers and words, in a year of the study."""
        if len(text) > 40 or not (is_date(text) or is_attempt_at_date(text)):
            return False
        stated = re.search(r"(?:19|20)\d\d", text)
        year = read_date(text).year or (int(stated[0]) if stated else 0)
        years = [date.year for date in self.written.values() if date.year]
        usual = np.median(years) if len(years) > 1 else dt.date.today().year - 5
        return bool(year >= usual - 1 or years.count(year) > 2 if year else not re.search(r"\d", text))


def date_column(table: Table, name: str, cells: "pd.Series[str]", settings: ExportSettings) -> DateColumn:
    """Makes an export's column of dates, with blanks for the codes that the settings call missing."""
    if codes := {tidy(code).casefold() for code in settings.missing}:
        cells = cells.mask(
            cells_where(cells, lambda text: {text.casefold(), text.removesuffix(".0")} & codes), ""
        )
    return DateColumn(cells, table.place(name), settings.date_origin or table.date_origin)


def without_markers(column: DateColumn, subjects: "pd.Series[str]") -> tuple[DateColumn, list[Finding]]:
    """Blanks the cells that say "no date" in a way that is not known, and warns of them.

    They stay, and so are refused, in a column without any date and in a row that has a date for its subject.
    """
    written = column.written
    markers = [text for text, date in written.items() if date.kind == "bad" and is_marker(text)]
    if not markers or not any(date.year for date in written.values()):
        return column, []
    marked = column.values.isin(markers).to_numpy()
    if any(map(is_date, subjects[marked])):
        return column, []
    message = (
        f"{column.place}: left out {plural(int(marked.sum()), 'row')} with something that cannot be a date "
        f"({column.example(markers[0])}). If they are enrolled, enter their dates. If it is a code for no "
        'date, declare it with --missing CODE, or missing = ["CODE"] under [export] in study.toml.'
    )
    warning = finding("warning", "not_a_date", message, column.values.index[marked])
    return replace(column, values=column.values.mask(marked, "")), [warning]


def order_of(
    column: DateColumn, given: DateOrder | None, remembered: DateOrder | None, system: DateOrder | None = None
) -> DateOrder | None:
    """Takes the order from the settings, else the dates, the last export, the column's name or the system."""
    named = re.search(r"(dd\W?mm|mm\W?dd)\W?yy", column.place.rpartition(", column ")[2], re.IGNORECASE)
    in_name: DateOrder | None = None if not named else "dmy" if named[1][0] in "dD" else "mdy"
    # No system with an order of its own writes slashes. A spreadsheet did, in its owner's order.
    resaved = any("/" in text for text in column.written)
    return given or evident_order(column) or remembered or in_name or (None if resaved else system)


def evident_order(column: DateColumn) -> DateOrder | None:
    """Gives the order that the column's own dates prove, if any."""
    open_dates = {text: date for text, date in column.written.items() if date.kind == "either order"}
    _refuse_year_first(column, open_dates)
    day_first = next((text for text, date in open_dates.items() if date.month > 12), None)
    month_first = next((text for text, date in open_dates.items() if date.day > 12), None)
    if day_first and month_first:
        raise InputError(
            f"{column.place}: some dates are day-first ({column.example(day_first)}) and some month-first "
            f"({column.example(month_first)}). Write them all one way, best as YYYY-MM-DD."
        )
    return "dmy" if day_first else "mdy" if month_first else None


def _refuse_year_first(column: DateColumn, open_dates: Mapping[str, ParsedDate]) -> None:
    """Refuses dates such as 26-03-14 whose last number varies far more than the first, as days would."""
    firsts = [date.month for date in open_dates.values() if date.short_year and date.day <= 12]
    lasts = [date.year % 100 for date in open_dates.values() if date.short_year and date.day <= 12]
    if not len(firsts) == len(open_dates) > 1 or max(lasts) > 31:
        return
    if np.ptp(lasts) > max(np.ptp(firsts), 3) or (np.ptp(lasts) > np.ptp(firsts) == 0 and firsts[0] > 12):
        raise InputError(
            f"{column.place}: the dates have two-digit years, and may start with the year "
            f"({column.example(next(iter(open_dates)))}). Export them with four-digit years."
        )


def later_rows(
    column: DateColumn, order: DateOrder | None, until: dt.date | None, subjects: "pd.Series[str] | None"
) -> BoolArray:
    """Marks the rows dated after `until`, in either order if none is known.

    `subjects` is given where a subject spans rows. One with later dates alone goes with all its rows.
    """
    if until is None:
        return np.zeros(len(column.values), bool)
    last = until.timetuple()[:3]
    texts = [
        text for text, date in column.written.items() if min(one[1:4] for one in readings(date, order)) > last
    ]
    later = column.values.isin(texts).to_numpy()
    if subjects is None or not texts:
        return later
    earlier = ~later & column.values.str.contains(r"\d").to_numpy()
    gone = set(subjects[later]) - set(subjects[earlier]) - {""}
    return np.asarray(later | subjects.isin(gone).to_numpy())


def read_dates(column: DateColumn, order: DateOrder | None) -> pd.DataFrame:
    """Reads each row's `day` (missing unless known to the month) and its `kind` of date."""
    written = column.written
    unclear = [
        text for text, date in written.items() if date.kind == "either order" and date.month != date.day
    ]
    if unclear and order is None:
        raise UnclearOrder(
            f"{column.place}: {plural(int(column.values.isin(unclear).sum()), 'date')} could be day-first "
            f"or month-first ({column.example(unclear[0])}), and no other date shows which. {_SET_ORDER}",
            f"{column.place}, {column.example(unclear[0])}",
        )
    settled = {text: in_order(date, order) for text, date in written.items()}
    if bad := [text for text, date in settled.items() if date.kind == "bad"]:
        others = int(column.values.isin(bad).sum()) - 1
        reversed_order: DateOrder = "mdy" if order == "dmy" else "dmy"
        if order and in_order(written[bad[0]], reversed_order).kind != "bad":
            what, remedy = f"a {ORDER_IN_WORDS[order]} date", f"Is the order right? {_SET_ORDER}"
        elif not column.origin and (remedy := _about_origin(bad[0])):
            what = "a date"
        elif _WEEK_NUMBER.fullmatch(bad[0]) and WEEK.search(column.place.rpartition(", column ")[2] + bad[0]):
            what, remedy = "a date", f"It seems to be the number of a week. {WEEKS_ARE_NO_DATES}"
        else:
            what, remedy = "a date", "Correct it in the source system, or write it as YYYY-MM-DD."
        likewise = f" (likewise {plural(others, 'other row')})" if others else ""
        raise InputError(f"{column.place}, {column.example(bad[0])} is not {what}{likewise}. {remedy}")
    whole = [dt.date(*date[1:4]) if date.kind in ("day", "month") else None for date in settled.values()]
    days = np.array(whole, "datetime64[s]")
    kinds = np.array([date.kind for date in settled.values()], dtype=object)
    positions = column.values.array.factorize()[0]
    kind = pd.Series(kinds[positions], column.values.index, object)
    return pd.DataFrame({"day": days[positions], "kind": kind}, copy=False)


def _about_origin(number: str) -> str:
    """Words the remedy for a count of days or seconds, with the origin that makes it the most recent."""
    days = {origin: read_date(number, origin) for origin in _ORIGINS}
    possible = [origin for origin, day in days.items() if 0 < day.year <= dt.date.today().year]
    if not possible:
        return ""
    possible.sort(key=lambda origin: -days[origin].year)
    return (
        f"It may count days or seconds from {', or from '.join(map(_ORIGINS.__getitem__, possible))}. Write "
        "the dates as YYYY-MM-DD or, for an export, give day 0 as in "
        f"{setting('date_origin', str(possible[0]))}."
    )


def about_dates(column: DateColumn, enrolled: pd.DataFrame, order_is_given: bool) -> Iterator[Finding]:
    if len(months := enrolled["row"][enrolled["month_only"]]):
        message = (
            f"{column.place} gives only the month for {plural(len(months), 'enrollment')}. Each is spread "
            "over its month, so changes of pace within a month cannot be seen."
        )
        yield finding("warning", "month_only_dates", message, months)
    written = [date for date in column.written.values() if date.kind in ("day", "either order")]
    left = [max(date.month, date.day) > 12 for date in written if date.kind == "either order"]
    converted = [date.day <= 12 for date in written if date.kind == "day"]
    if all(left + converted) and min(len(left), len(converted)) >= 3:
        order = evident_order(column) or "dmy"
        message = (
            f"{column.place}: days after the 12th are written one way, and earlier days another. A "
            "spreadsheet does that when it swaps day and month, so the earlier ones may be wrong. Use the "
            f"file as the system wrote it or, if all are right, confirm with {setting('date_order', order)}."
        )
        yield finding("warning" if order_is_given else "error", "day_and_month_swapped", message)
    if (intervals := cells_where(column.values, INTERVAL.fullmatch)).any():
        message = (
            f"{column.place} gives an interval for {plural(int(intervals.sum()), 'row')}, and each counts on "
            "the interval's first day. Enter the day when it is known."
        )
        yield finding("warning", "date_interval", message, column.values.index[intervals])
