"""Tells a table of daily or monthly counts from one of subjects, and turns counts into enrollments."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings, setting
from trialpace.records.finding import Finding, finding
from trialpace.records.names import key
from trialpace.records.wording import plural, quoted, quoted_list
from trialpace.tasks.ingest.column_names import COUNT, PERIOD
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.formats.grid import TOTAL
from trialpace.tasks.ingest.formats.source import MAX_ROWS
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.selection import choose_rows
from trialpace.tasks.ingest.table import Table
from trialpace.tasks.ingest.vocabulary import blank_as_missing

ONE_EACH = "1"
"""As the setting `count`, it says that each row is one subject."""

_FLAG_NAMES = ("enrolled", "randomized", "randomised", "recruited")
_OF_ONE_SUBJECT = re.compile(r"age(?:years|at\w+)?|sex|gender|race|ethnicity|weight|height|bmi|dob|initials")
_RUNNING_TOTAL = re.compile(r"cumulative|cumul|^cum|runningtotal|todate$|^total")
_RISES_THAT_SUGGEST_TOTALS = 5
_FEWEST_TO_DOUBT = 3
_THOUSANDS = r"^([1-9][0-9]{0,2})(?:[ ']|[.,](?!000))([0-9]{3})$"


def detect_count(
    layout: Layout, settings: ExportSettings, columns: Mapping[str, str | None], subject_is_known: bool
) -> str | None:
    """Finds the column of counts in a table without subjects. Raises where a row may be either."""
    table, taken = layout.table, list(columns.values())
    if subject := columns["subject"]:
        if key(subject) == "id" and not subject_is_known:
            _refuse_numbered_counts(table, taken)
        return None
    flags = [table.find(name) for name in settings.where if key(name) in _FLAG_NAMES]
    count = layout.columns.get("count") or _count_column(table, taken + flags)
    if count and key(columns["date"] or "") not in PERIOD:
        _refuse_flag_as_count(table, count)
    return count


def _count_column(table: Table, taken: Sequence[str | None]) -> str | None:
    free = [
        name for name in table.header if name not in taken and not _numbers_the_rows(name, table.sample(name))
    ]
    named = [column for column in free if key(column) in COUNT]
    totals = [column for column in free if _RUNNING_TOTAL.sub("", key(column)) in ("", *COUNT)]
    for group in (named, totals):
        numeric = [column for column in group if _may_hold_numbers(table.sample(column))]
        if len(numeric) > 1:
            raise InputError(
                f"{table.name} could have its counts in {quoted_list(numeric)}. "
                f"Choose with {setting('count', 'COLUMN')}."
            )
        if numeric:
            return numeric[0]
    return None


def _may_hold_numbers(cells: Sequence[str]) -> bool:
    return not cells or any(re.search(r"\d", cell) and not is_date(cell) for cell in cells)


def _numbers_the_rows(column: str, cells: Sequence[str]) -> bool:
    """Tells whether a column such as "N" goes 1, 2, 3, 4, and so is no count."""
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    return (
        key(column) in ("n", "subjects", "patients", "participants")
        and len(numbers) > 3
        and all(after == before + 1 for before, after in pairwise(numbers))
    )


def _refuse_flag_as_count(table: Table, count: str) -> None:
    """Asks whether a column such as "Enrolled" holds counts, or a yes and no in codes such as 1 and 2."""
    values = {cell.removesuffix(".0") for cell in table.peek().get(count, ())}
    codes = values - {"", "0", "1"}
    if (
        key(count) in _FLAG_NAMES
        and codes not in (set(), {"2", "3"})
        and all(re.fullmatch(r"[23]|8+|9+", code) for code in codes)
        and ("0" not in values or _describes_subjects(table))
    ):
        raise InputError(
            f"{table.place(count)} has so few values that they may be codes for yes and no, "
            f'and not counts. If so, choose the enrolled as in --where "{count}=1", or with where under '
            f"[export] in study.toml. If they are counts, say so with {setting('count', count)}."
        )


def _refuse_numbered_counts(table: Table, taken: Sequence[str | None]) -> None:
    """Refuses counts beside a bare "id", which may be a subject or the number of a row."""
    count = _count_column(table, taken)
    if count and any(cell.isdecimal() and cell.lstrip("0") not in ("", "1") for cell in table.peek()[count]):
        raise InputError(
            f"{table.name} has both an id and {quoted(count)}, so a row may be one subject or a count. "
            f"Choose with {setting('count', count)}; or else with {setting('count', ONE_EACH)}."
        )


def _describes_subjects(table: Table) -> bool:
    """Tells whether a table has a column such as age, which no table of counts has."""
    return any(_OF_ONE_SUBJECT.fullmatch(key(column)) for column in table.header)


def as_counts(cells: "pd.Series[str]") -> "pd.Series[float]":
    """Reads whole numbers. Anything else is missing, as is 1.000, which may be one or a thousand."""
    cells = cells.str.normalize("NFKC").str.replace(_THOUSANDS, r"\1\2", regex=True)
    plain = cells.str.fullmatch(r"\+?[0-9]{1,7}(?:[.,]0{1,2})?|[0-9](?:[.,][0-9]+)?[eE]\+?0?[0-6]")
    numbers = cells.where(plain).str.replace(",", ".").astype(float).round(6)
    return numbers.where(numbers % 1 == 0)


def read_counts(place: str, cells: "pd.Series[str]") -> "pd.Series[float]":
    """Reads whole numbers, missing where blank, and refuses anything else."""
    if (cells == "").all():
        return pd.Series(np.nan, cells.index)
    numbers = as_counts(cells := blank_as_missing(cells))
    bad = cells.notna() & numbers.isna()
    if bad.any():
        raise InputError(
            f"{place}, row {cells.index[bad][0]} is not a count. Write a whole number, 0 or more, "
            "without a thousands separator."
        )
    return numbers


def _totals(rows: pd.DataFrame) -> "pd.Series[bool]":
    """Marks the rows that add up the sites: by their label, or without one if they always equal the sum."""
    site = rows["site_id"]
    labeled = site.str.fullmatch(TOTAL) & (site != "SUM") | (site.str.lower() == "all")
    named, blank = site.notna() & ~labeled, site.isna() & rows["count"].notna()
    sums = rows["count"].where(named).groupby(rows["enrolled_on"]).transform("sum")
    adds_up = site[named].nunique() > 1 and bool((rows["count"] == sums)[blank].all())
    return (labeled & bool(named.any())) | (blank & adds_up)


def last_zero(rows: pd.DataFrame) -> dt.date | None:
    """Finds the last day for which the counts say that nobody was enrolled, if no enrollment follows it."""
    zeros = rows[(rows["count"] == 0) & rows["enrolled_on"].notna()]
    if zeros.empty or zeros["enrolled_on"].max() <= rows.loc[rows["count"] > 0, "enrolled_on"].max():
        return None
    last = zeros.sort_values("enrolled_on").iloc[-1]
    day: dt.date = (
        last["enrolled_on"] + pd.offsets.MonthEnd(0) if last["month_only"] else last["enrolled_on"]
    ).date()
    # Zeros that run into the future are a form that was filled in ahead, and show nothing.
    return day if day <= dt.date.today() else None


def expand_counts(
    table: Table, column: str, rows: pd.DataFrame, settings: ExportSettings
) -> tuple[pd.DataFrame, list[Finding]]:
    """Makes enrollments of dated counts. Counts that share a site and date may be planned and actual ones."""
    findings = []
    if len(at := rows["row"][totals := _totals(rows)]):
        message = f"{table.name}: skipped {plural(at.nunique(), 'row')} of totals over the sites."
        findings.append(finding("info", "rows_skipped", message, at))
    filled = rows[~totals & (rows["count"] > 0)]
    repeats = filled[filled.duplicated(["site_id", "country", "cohort", "enrolled_on"], keep=False)]
    if (repeats["count"] > 1).any() and not (settings.count or settings.where):
        message = (
            f"{table.name} has {plural(len(repeats), 'count')} that share a site and date with another. If "
            f"they add up, say so with {setting('count', column)}. If not: {choose_rows('COLUMN')}"
        )
        findings.append(finding("error", "repeated_counts", message, repeats["row"]))
    return _repeated(table.place(column), column, rows[~totals], settings.cumulative), findings


def _repeated(place: str, column: str, rows: pd.DataFrame, cumulative: bool | None) -> pd.DataFrame:
    """Repeats each row as often as its `count` says, taking differences of running totals."""
    rows = rows.dropna(subset="count").sort_values("enrolled_on", kind="stable")
    steps = rows.groupby(["site_id", "country", "cohort"], dropna=False)["count"].diff()
    if cumulative is None:
        cumulative = bool(_RUNNING_TOTAL.search(key(column).removeprefix("total")))
        enough = 1 if "total" in key(column) else _RISES_THAT_SUGGEST_TOTALS
        if not cumulative and not (steps < 0).any() and (steps > 0).sum() >= enough:
            raise InputError(
                f"{place} never falls, so it may hold running totals. Pass --cumulative or --no-cumulative, "
                "or set cumulative = true or false under [export] in study.toml."
            )
    if cumulative and (steps < 0).any():
        raise InputError(
            f"{place}, row {rows.loc[steps < 0, 'row'].iloc[0]}: the running total falls. Correct the "
            "earlier totals, or set cumulative = false under [export] in study.toml if these are not running "
            "totals."
        )
    counts = steps.fillna(rows["count"]) if cumulative else rows["count"]
    if counts.sum() > MAX_ROWS:
        raise InputError(f"{place} adds up to more than the limit of {MAX_ROWS:,} subjects. Is it the count?")
    repeated = rows.iloc[np.repeat(np.arange(len(rows)), counts.to_numpy(dtype=int))]
    return repeated.drop(columns="count").sort_values("row", kind="stable")


def about_uncounted(
    table: Table, columns: Mapping[str, str | None], enrolled: pd.DataFrame
) -> Iterator[Finding]:
    """Asks whether rows without a subject or a count are subjects, where a column may hold their counts."""
    repeats = enrolled.duplicated(["site_id", "country", "enrolled_on"]).any()
    if len(enrolled) < _FEWEST_TO_DOUBT or repeats or _describes_subjects(table):
        return
    # One row for each month is not how subjects are listed. Elsewhere, numbers that never repeat are ids.
    by_period = key(columns["date"] or "") in PERIOD
    for column, cells in table.peek().items():
        numbers = [cell for cell in cells if cell]
        if (
            column not in columns.values()
            and all(map(str.isdigit, numbers))
            and set(numbers) - {"1"}
            and (by_period or len(set(numbers)) < len(numbers))
        ):
            message = (
                f"{table.name} has no subject column, so a row may be one subject or several. If "
                f"{quoted(column)} says how many, name it with {setting('count', column)}. If each row is "
                f"one subject, say so with {setting('count', ONE_EACH)}."
            )
            yield finding("error", "may_be_counts", message)
            return
