"""Words the findings about an export's rows: what was left out, and what must be asked."""

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from trialpace.records.export import setting
from trialpace.records.finding import Finding, finding
from trialpace.records.names import as_typed, key, loose_site_key
from trialpace.records.wording import plural, quoted
from trialpace.tasks.ingest.column_names import PERIOD, sounds_like_a_site
from trialpace.tasks.ingest.columns import ONE_EACH, Columns, describes_subjects
from trialpace.tasks.ingest.date_text import INTERVAL
from trialpace.tasks.ingest.dates import DateColumn, evident_order
from trialpace.tasks.ingest.identities import blank_as_missing, seem_to_hold_sites
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.selection import Selection, choose_rows
from trialpace.tasks.ingest.table import Table, cells_where
from trialpace.tasks.ingest.void_rows import VOID_ROWS

_ALLOCATION = re.compile(r"rand(?:o|omi[sz]ation)?(?:group|arm|id|num|number|no|result)|allocation|armcd")
_STUDY = re.compile(r"(?:study|trial|protocol)(?:id|name|code|number|no)?")
_VERSION = re.compile(r"(?i).*(?:\bv|version|amendment)\.? ?\d.*|\d\.\d+")
_MIN_FOR_PATTERN = 3
_FEW_MARKS = 10
_IN_UTC = re.compile(r"(?i)\d:\d\d(?:\.\d+)? ?(?:z|utc|\+00:?00)$")


def study_columns(table: Table) -> list[str]:
    return [column for column in table.header if _STUDY.fullmatch(key(column))]


def about_studies(name: str, text: pd.DataFrame, rows: "pd.Series[int]") -> list[Finding]:
    """Asks which study counts, where the enrolled are of several. `text` has the columns that name one."""
    findings = []
    for column in text.columns:
        cells = blank_as_missing(text[column]).dropna()
        cells = cells[~cells_where(cells, _VERSION.fullmatch)].map(key)
        studies = cells.value_counts()
        # Many a study calls its subjects' numbers the study id.
        if 1 < len(studies) <= len(cells) / 2:
            message = f"{name}, column {quoted(column)} names {len(studies)} studies. {choose_rows(column)}"
            others = cells.index[cells != studies.index[0]]
            findings.append(finding("error", "several_studies", message, rows[others]))
    return findings


def about_marks(name: str, selection: Selection, dates: "pd.Series[str]") -> list[Finding]:
    """Asks about a column that calls most rows no subjects: it may mean something else."""
    void = [marked for noun, marked in selection.left_out.items() if noun in VOID_ROWS]
    if not void:
        return []
    dated = dates.str.contains(r"\d")
    voided, kept = dated & pd.concat(void, axis="columns").any(axis="columns"), (dated & selection.keep).sum()
    findings = []
    for column, marked in selection.marks.items():
        if (count := (marked & voided).sum()) > max(kept, _FEW_MARKS):
            message = (
                f"{name}, column {quoted(column)} marks {count:,} rows as deleted, tests, duplicates or "
                f"rejected, which is more than the {kept:,} that are left. {choose_rows(column)}"
            )
            findings.append(finding("error", "mostly_void", message))
    return findings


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


def about_repeats(name: str, column: str, counts: pd.DataFrame) -> list[Finding]:
    """Asks about counts that share a site and date, which may be planned and actual ones."""
    filled = counts[counts["count"] > 0]
    repeats = filled[filled.duplicated(["site_id", "country", "cohort", "enrolled_on"], keep=False)]
    if not (repeats["count"] > 1).any():
        return []
    message = (
        f"{name} has {plural(len(repeats), 'count')} that share a site and date with another. If they add "
        f"up, say so with {setting('count', column)}. If not: {choose_rows('COLUMN')}"
    )
    return [finding("error", "repeated_counts", message, repeats["row"])]


def about_near_matches(name: str, enrolled: pd.DataFrame) -> list[Finding]:
    """Holds an export in which one subject seems to stand twice, and warns of sites that may be one."""
    findings = []
    ids = enrolled.dropna(subset="subject_id").drop_duplicates("subject_id")
    spelled = pd.Index([as_typed(one).lower() for one in ids["subject_id"].tolist()])
    if len(twice := ids["row"][spelled.duplicated(keep=False)]):
        message = (
            f"{name} has ids that differ only in case or typography, first in row {twice.iloc[0]}, so a "
            "subject may count twice. Remove the repeats, or give each subject an id of its own."
        )
        findings.append(finding("error", "subject_twice", message, twice))
    forms = {site: loose_site_key(site) for site in enrolled["site_id"].dropna().unique().tolist()}
    counts = Counter(forms.values())
    if alike := [site for site, form in forms.items() if counts[form] > 1]:
        message = (
            f"{name} has sites that differ only in leading zeros, accents or punctuation, and they are "
            "counted apart. If they are the same, write them alike."
        )
        rows = enrolled["row"][enrolled["site_id"].isin(alike)]
        findings.append(finding("warning", "near_match", message, rows))
    return findings


def about_dates(column: DateColumn, enrolled: pd.DataFrame, order_is_given: bool) -> list[Finding]:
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
        order = evident_order(column) or "dmy"
        message = (
            f"{column.place}: days after the 12th are written one way, and earlier days another. A "
            "spreadsheet does that when it swaps day and month, so the earlier ones may be wrong. Use the "
            f"file as the system wrote it or, if all are right, confirm with {setting('date_order', order)}."
        )
        findings.append(finding("warning" if order_is_given else "error", "day_and_month_swapped", message))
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
    return findings


def about_uncounted(table: Table, columns: Columns, enrolled: pd.DataFrame) -> list[Finding]:
    """Asks whether rows without a subject or a count are subjects, where a column may hold their counts."""
    if (
        len(enrolled) < _MIN_FOR_PATTERN
        or enrolled.duplicated(["site_id", "country", "enrolled_on"]).any()
        or describes_subjects(table)
    ):
        return []
    # One row for each month is not how subjects are listed. Elsewhere, numbers that never repeat are ids.
    by_period = key(columns["date"] or "") in PERIOD
    for column, cells in table.peek().items():
        numbers = [cell for cell in cells if cell]
        if (
            column not in columns.by_role.values()
            and all(map(str.isdigit, numbers))
            and set(numbers) - {"1"}
            and (by_period or len(set(numbers)) < len(numbers))
        ):
            message = (
                f"{table.name} has no subject column, so a row may be one subject or several. If "
                f"{quoted(column)} says how many, name it with {setting('count', column)}. If each row is "
                f"one subject, say so with {setting('count', ONE_EACH)}."
            )
            return [finding("error", "may_be_counts", message)]
    return []
