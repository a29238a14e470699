"""Words the findings about an export's rows: what was left out, and what may be miscounted."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import pandas as pd

from trialpace.records.export import setting
from trialpace.records.finding import Finding, finding
from trialpace.records.names import as_typed, key, loose_site_key
from trialpace.records.wording import listed, plural, quoted
from trialpace.tasks.ingest.column_names import PERIOD, sounds_like_a_site
from trialpace.tasks.ingest.columns import Columns
from trialpace.tasks.ingest.date_text import INTERVAL
from trialpace.tasks.ingest.dates import DateColumn
from trialpace.tasks.ingest.identities import blank_as_missing, seem_to_hold_sites
from trialpace.tasks.ingest.layout import NO, SCREEN_FAILURE, Layout
from trialpace.tasks.ingest.privacy import is_like_a_name, shared_values
from trialpace.tasks.ingest.statuses import NO_REAL_SUBJECT, allows_enrollment, status_columns
from trialpace.tasks.ingest.table import Table, cells_where

_ALLOCATION = re.compile(r"rand(?:o|omi[sz]ation)?(?:group|arm|id|num|number|no|result)|allocation|armcd")
_STUDY = re.compile(r"(?:study|trial|protocol)(?:id|name|code|number|no)?")
_WHY_FAILED = re.compile(
    r"(?:reason|date)(?:for|of)?scr(?:een|n)?fail(?:ure)?|scr(?:een|n)?fail(?:ure)?(?:reason|date|dt)"
)
_COPY = re.compile(r"(?i)^copy of |(?<=\d)[\W_]*(?:copy|dup(?:licate)?)[\W_]*\d?\W?$")
_STATUS_WORD = re.compile(r"(?i)(?:ed|ing|ion|ment|al|ive|ure|ble)\b|\b(?:on|off|not?|in|to|for|by|of)\b")
_MIN_FOR_PATTERN = 3
_MAX_DOUBT_COLUMNS = _MOST_LONE_STATUSES = 8
_CHOOSE_ROWS = "choose them with --where COLUMN=VALUE, or with where under [export] in study.toml."
_MAY_HOLD_A_STATUS = re.compile(r".*status.*|event|visit|type|category|group|treatment(?:arm|group)?")
_IN_UTC = re.compile(r"(?i)\d:\d\d(?:\.\d+)? ?(?:z|utc|\+00:?00)$")


def doubt_columns(table: Table) -> list[str]:
    """Lists the columns that may call an enrollment into doubt, for `about_counted`."""
    statuses = [column for column in status_columns(table) if not key(column).startswith("arm")]
    kinds = (_STUDY, _WHY_FAILED, _MAY_HOLD_A_STATUS)
    others = [column for kind in kinds for column in table.header if kind.fullmatch(key(column))]
    return list(dict.fromkeys(statuses + others[:_MAX_DOUBT_COLUMNS]))


def about_counted(table: Table, text: pd.DataFrame, rows: "pd.Series[int]") -> list[Finding]:
    """Warns of enrollments that another column calls into doubt. `text` has those columns."""
    name, statuses = table.name, status_columns(table)
    findings = []
    for column, cells in text.items():
        marks = NO_REAL_SUBJECT if column in statuses else SCREEN_FAILURE
        code, marked = "doubtful_status", cells.str.fullmatch(marks)
        what = f"counted {plural(int(marked.sum()), 'row')} marked as failed, deleted, a test or an error"
        if _WHY_FAILED.fullmatch(key(str(column))):
            marked = blank_as_missing(cells).notna() & ~cells.str.fullmatch(NO)
            what = f"counted {plural(int(marked.sum()), 'row')} with a value here"
        elif _STUDY.fullmatch(key(str(column))):
            studies = cells[cells != ""].value_counts()
            marked = cells.isin(studies.index[1:]) & (len(studies) <= len(cells) / 2)
            code, what = "several_studies", f"counted the rows of {len(studies)} studies together"
        if marked.any():
            message = f"{name}, column {quoted(str(column))}: {what}. To count only some, {_CHOOSE_ROWS}"
            findings.append(finding("warning", code, message, rows[cells.index[marked]]))
    return findings


def about_statuses(
    table: Table, text: pd.DataFrame, rows: pd.DataFrame, warned: Sequence[Finding]
) -> list[Finding]:
    """Names each status of the enrolled that is not understood, unless its rows are `warned` of already."""
    findings = []
    subjects = rows["subject_id"].fillna("")
    told = rows["row"].isin([row for one in warned if one.code == "doubtful_status" for row in one.rows])
    for column in text.columns:
        cells = blank_as_missing(text[column]).mask(told)
        cells = cells[cells.notna() & ~cells_where(cells, partial(allows_enrollment, column))]
        if cells.empty:
            continue
        owners = subjects[cells.index]
        counts = cells[
            (owners == "") | ~pd.concat([cells, owners], axis="columns").duplicated()
        ].value_counts()
        shown = _quotable(table, cells, owners, set(subjects))
        named = [f"{quoted(str(value))} ({count:,})" for value, count in counts.items() if value in shown]
        if hidden := int(counts[~counts.index.isin(shown)].sum()):
            named.append(f"text that may be personal ({hidden:,})")
        message = (
            f"{table.name}, column {quoted(column)}: counted as enrolled "
            f"{plural(int(counts.sum()), 'subject')} whose status does not say so: {listed(named, 20)}. "
            f"To say which values count, {_CHOOSE_ROWS}"
        )
        findings.append(finding("warning", "unknown_status", message, rows.loc[cells.index, "row"]))
    return findings


def _quotable(table: Table, cells: "pd.Series[str]", owners: "pd.Series[str]", ids: set[str]) -> set[str]:
    """Finds the statuses that can be no one's id, name or remark."""
    shared = set(shared_values(cells, owners))
    lone = set(cells) - shared
    if len(lone) > _MOST_LONE_STATUSES:
        lone = set()
    words = {word for cell in table.personal_cells().to_numpy().flat for word in (cell, *cell.split())}
    return {
        value
        for value in shared | lone
        if len(value) < 3
        or (
            value not in ids | words
            and not re.search(r"\d{3}|@", value)
            and (value in shared or not (re.search(r"\d", value) or len(value.split()) > 4))
            and (value in shared or _STATUS_WORD.search(value) or not is_like_a_name(value))
        )
    }


def allocation_columns(table: Table) -> list[str]:
    return [column for column in table.header if _ALLOCATION.fullmatch(key(column))]


def allocated(text: pd.DataFrame, columns: Sequence[str]) -> "pd.Series[bool]":
    filled = pd.Series(False, text.index)
    for column in columns:
        filled |= blank_as_missing(text[column]).notna()
    return filled


def about_undated(
    layout: Layout, place: str, undated: pd.DataFrame, partly_dated: pd.DataFrame, allocated: pd.DataFrame
) -> list[Finding]:
    findings = []
    if len(undated):
        message = (
            f"{place}: left out {plural(len(undated), 'subject' if layout.several_rows else 'row')} with no "
            "date, or a code for a missing one. If they are enrolled, enter their dates."
        )
        findings.append(
            finding("info" if layout.undated_is_usual else "warning", "no_date", message, undated["row"])
        )
    if len(allocated):
        message = (
            f"{place}: left out {plural(len(allocated), 'subject')} with an allocation but no date. "
            "The count is too low until their dates are entered."
        )
        findings.append(finding("warning", "allocated_without_date", message, allocated["row"]))
    if len(partly_dated):
        message = (
            f"{place}: left out {plural(len(partly_dated), 'row')} whose date lacks its month or year. "
            "The count is too low until those dates are completed."
        )
        findings.append(finding("warning", "partial_date", message, partly_dated["row"]))
    return findings


def about_counts(layout: Layout, column: str, rows: pd.DataFrame, cells: "pd.Series[str]") -> list[Finding]:
    """Warns of weekly and missing counts. In a grid of sites and months, a blank is 0."""
    unknown = rows["enrolled_on"].notna() & rows["count"].isna()
    if layout.columns.get("count"):
        unknown &= ~cells.isin(["", "-", "."])
    findings = []
    days = rows["enrolled_on"].dropna().drop_duplicates()
    if len(days) > _MIN_FOR_PATTERN and days.dt.day_of_week.nunique() == 1:
        message = (
            f"{layout.table.name} seems to count by the week, and each count is put on the day that is "
            "written. Unless that is the week's last day, all dates are up to six days early."
        )
        findings.append(finding("warning", "weekly_counts", message))
    if not unknown.any():
        return findings
    message = (
        f"{layout.table.name}, column {quoted(column)}: left out {plural(int(unknown.sum()), 'row')} with "
        "no count. Enter the number, or 0."
    )
    return [*findings, finding("warning", "no_count", message, rows.loc[unknown, "row"])]


def about_repeats(name: str, counts: pd.DataFrame) -> list[Finding]:
    """Warns of counts that share a site and date, which may be planned and actual ones."""
    filled = counts[counts["count"] > 0]
    repeats = filled[filled.duplicated(["site_id", "country", "cohort", "enrolled_on"], keep=False)]
    if not (repeats["count"] > 1).any():
        return []
    message = (
        f"{name}: added up {plural(len(repeats), 'count')} that share a site and date with another. If only "
        f"some are enrollments, {_CHOOSE_ROWS}"
    )
    return [finding("warning", "repeated_counts", message, repeats["row"])]


def about_near_matches(name: str, enrolled: pd.DataFrame) -> list[Finding]:
    findings = []
    checks: tuple[tuple[str, str, Callable[[str], str]], ...] = (
        (
            "subject_id",
            "subjects whose ids differ only in case or typography",
            lambda one: as_typed(one).lower(),
        ),
        ("subject_id", "ids that seem to be copies of others", lambda one: _COPY.sub("", as_typed(one))),
        ("site_id", "sites that differ only in leading zeros, accents or punctuation", loose_site_key),
    )
    for column, what, simplified in checks:
        forms = {one: simplified(one) for one in enrolled[column].dropna().unique().tolist()}
        counts = Counter(forms.values())
        if alike := [one for one, form in forms.items() if counts[form] > 1]:
            message = (
                f"{name} has {what}, and they are counted apart. If they are the same, write them alike."
            )
            findings.append(
                finding("warning", "near_match", message, enrolled["row"][enrolled[column].isin(alike)])
            )
    return findings


def about_dates(column: DateColumn, enrolled: pd.DataFrame) -> list[Finding]:
    findings = []
    if len(months := enrolled["row"][enrolled["month_only"]]):
        message = (
            f"{column.place} gives only the month for {plural(len(months), 'enrollment')}. Each is spread "
            "over its month, so changes of pace within a month cannot be seen."
        )
        findings.append(finding("warning", "month_only_dates", message, months))
    written = [date for date in column.written.values() if date.kind in ("day", "either order")]
    left = [max(date.month, date.day) > 12 for date in written if date.kind == "either order"]
    converted = [date.day <= 12 for date in written if date.kind == "day"]
    if all(left + converted) and min(len(left), len(converted)) >= _MIN_FOR_PATTERN:
        message = (
            f"{column.place}: days after the 12th are written one way, and earlier days another. A "
            "spreadsheet does that when it swaps day and month, so the earlier ones may be wrong. Use the "
            "file as the system wrote it."
        )
        findings.append(finding("warning", "day_and_month_swapped", message))
    if (intervals := cells_where(column.values, INTERVAL.fullmatch)).any():
        message = (
            f"{column.place} gives an interval for {plural(int(intervals.sum()), 'row')}, and each counts on "
            "the interval's first day. Enter the day when it is known."
        )
        findings.append(finding("warning", "date_interval", message, column.values.index[intervals]))
    if any(map(_IN_UTC.search, column.written)):
        message = (
            f"{column.place} has times in UTC, and each counts on the day that is written. Far from "
            "Greenwich that can be a day off: export the sites' local time if the system offers it."
        )
        findings.append(finding("info", "utc_times", message))
    return findings


def about_columns(layout: Layout, columns: Columns, enrolled: pd.DataFrame) -> list[Finding]:
    table, subject = layout.table, columns["subject"]
    findings = []
    for role, so in (("subject", "each row counts as one"), ("site", "the study is one series")):
        if (column := columns[role]) and len(enrolled) and enrolled[f"{role}_id"].isna().all():
            message = (
                f"{table.name}: the {role} column {quoted(column)} is empty, so {so}. If another column has "
                f"the {role}, name it with {setting(role, 'COLUMN')}."
            )
            findings.append(finding("warning", "empty_column", message))
    alike = [column for column in table.header if sounds_like_a_site(column) and column != subject]
    if not columns["site"] and alike:
        message = (
            f"{table.name} has no column that is clearly the site, so the study is one series. If it is "
            f"{quoted(alike[0])}, say so with {setting('site', 'COLUMN')}."
        )
        findings.append(finding("warning", "site_not_chosen", message))
    if subject and not columns["site"] and seem_to_hold_sites(enrolled["subject_id"]):
        message = (
            f"{table.name} has no site column, so the study is one series. If each subject's id starts with "
            f"its site, say so with {setting('site', subject)}."
        )
        findings.append(finding("info", "site_in_subject", message))
    if not subject and not columns["count"] and len(enrolled) > 2:
        numeric = [
            column
            for column, values in table.peek().items()
            if column not in columns.by_role.values()
            and any(values)
            and all(value.isdigit() for value in values if value)
        ]
        if numeric and not enrolled.duplicated(["site_id", "country", "enrolled_on"]).any():
            message = (
                f"{table.name} has no subject column, so each row counts as one subject. If "
                f"{quoted(numeric[0])} says how many were enrolled, name it with "
                f"{setting('count', 'COLUMN')}. If it tells the subjects apart, name it as the subject."
            )
            # One row for each month is not how subjects are listed.
            by_period = key(columns["date"] or "") in PERIOD
            findings.append(finding("error" if by_period else "warning", "may_be_counts", message))
    return findings
