"""Turns a table into enrollments, and accounts for every row that is not one."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from trialpace.core.arrays import BoolArray
from trialpace.records.export import EDITION, AsOf, Export, ExportSettings, Reading, setting
from trialpace.records.finding import Finding, Severity, finding
from trialpace.records.names import key
from trialpace.records.wording import plural, quoted
from trialpace.tasks.ingest import counts, dates, selection
from trialpace.tasks.ingest.column_names import is_personal, may_identify, role_of
from trialpace.tasks.ingest.columns import Columns, choose_columns, date_candidates, unclear_date
from trialpace.tasks.ingest.identities import about_identities, identities_of, without_double_entry
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.layout_changes import LISTED_SUBJECT, settings_digest
from trialpace.tasks.ingest.layouts.cdisc import distinguishing_column
from trialpace.tasks.ingest.marks import exclusions_of, named_outcome, signs_of_enrollment
from trialpace.tasks.ingest.privacy import counts_by, is_named_for_sites, without_birth_dates
from trialpace.tasks.ingest.table import cells_where

COLUMNS = ["row", "subject_id", "site_id", "country", "cohort", "enrolled_on", "month_only"]


def count_enrollments(
    layout: Layout, settings: ExportSettings, remembered: Reading | None, until: dt.date | None = None
) -> Export:
    """Reads a table's enrollments, as if it had no rows dated after `until`."""
    table, before = layout.table, remembered.columns if remembered else {}

    # Choose the columns, and load them.
    columns = choose_columns(layout, settings, before)
    subject, date, count = columns["subject"], columns["date"], columns.get("count")
    conditions = selection.conditions_of(layout, settings)
    judged = [date, count, columns.get("screen_outcome"), columns.get("screen_failed"), *conditions]
    judged += map(table.find, settings.follow_up_columns)
    exclusions = exclusions_of(layout, columns, judged, settings.reads_events)
    # An increment need not repeat a subject's date.
    signs = {} if settings.incremental else signs_of_enrollment(table, columns)
    used = [*columns.values(), *conditions]
    studies = [column for column in selection.study_columns(table) if column not in used]
    whole = table.read(*used, *(rule.column for rule in exclusions), *signs, *studies)
    cells = whole = without_double_entry(table.name, whole, subject, date)

    # Drop the rows after `until`, and select those that count.
    subjects, spans_rows = whole.of(subject), layout.several_rows and subject
    column = dates.date_column(table, date or "", whole.of(date), settings)
    last_order = remembered.date_order if remembered else None
    order = dates.order_of(column, settings.date_order, last_order, layout.date_order)
    no_dates = column.written and not any(re.search("[0-9]", text) for text in column.written)
    if (later := dates.later_rows(column, order, until, subjects if spans_rows else None)).any():
        cells, column = replace(whole, text=whole.text[~later]), replace(column, values=column.values[~later])
    # Tables that are joined repeat their row numbers, so rows are known by position from here on.
    text = cells.text.reset_index(drop=True)
    rows, findings = identities_of(layout, columns, cells)
    if (outcome := columns.get("screen_outcome")) and outcome not in conditions:
        exclusions += named_outcome(outcome, text[outcome], settings.screen_outcome_codes)
    # Where a subject has several rows, a blank in one of them defers to the others.
    spanning = rows["subject_id"] if spans_rows else None
    deferring = None if layout.rows_are_alternatives else spanning
    selected = selection.select(text, conditions, exclusions, deferring)
    keep = selected.keep

    is_detected = not (settings.date or layout.columns.get("date") or table.has(before.get("date") or ""))
    candidates = date_candidates(layout, columns) if date is None or (is_detected and no_dates) else {}
    if candidates or date is None:
        error = unclear_date(layout, candidates)
        listed = rows[keep] if spanning is None else rows[keep].drop_duplicates("subject_id")
        error.columns, error.layout, error.subjects = columns, layout.name, len(listed)
        error.by_site = counts_by(listed, "site_id", is_named_for_sites(columns["site"]))
        raise error

    # Date the selected rows, and make one enrollment of each subject.
    kept = column if keep.all() else replace(column, values=column.values.where(keep.to_numpy(), ""))
    kept, markers = dates.without_markers(kept, cells.of(subject))
    findings += markers
    read = dates.read_dates(kept, order)
    days, kind = read["day"].to_numpy(), read["kind"].to_numpy()
    rows["enrolled_on"], rows["month_only"] = days, kind == "month"
    if _are_months(read["day"], date, bool(count)):
        rows["enrolled_on"] = days.astype("datetime64[M]").astype("datetime64[s]")
        rows["month_only"] = rows["enrolled_on"].notna()
    if count:
        given = cells.text[count].where(keep.to_numpy(), "")
        rows["count"] = counts.read_counts(table.place(count), given).to_numpy()
    enrolled = rows[rows["enrolled_on"].notna()]
    if spans_rows:
        findings += _about_conflicts(layout, date, enrolled)
        in_order = enrolled.sort_values("enrolled_on", kind="stable")
        enrolled = in_order[in_order["subject_id"].isna() | ~in_order.duplicated("subject_id")].sort_index()
    enrolled, births = without_birth_dates(column.place, enrolled)
    findings += births
    if count:
        enrolled, about_counts = counts.expand_counts(table, count, enrolled, settings)
        findings += about_counts

    # Account for every row that is no enrollment, and ask about those that may be one.
    def subjects_in(marked: "pd.Series[bool] | BoolArray") -> pd.DataFrame:
        """Gives a line for each subject that these rows would have added."""
        if not marked.any():
            return rows.iloc[:0]
        if count:
            return rows[marked & (text[count] != "0") & (text[count] != "")]
        if spanning is None:
            return rows[marked]
        return rows[marked & ~spanning.isin(enrolled["subject_id"])].drop_duplicates("subject_id")

    partial, undated = subjects_in(kind == "partial"), subjects_in(keep & (kind == "missing"))
    if spans_rows:
        undated = undated[~undated["subject_id"].isin(partial["subject_id"])]
    incomplete = pd.Series(kind == "partial")
    for name, words in signs.items():
        incomplete |= cells_where(text[name], words.fullmatch) & rows["enrolled_on"].isna()
    if count:  # A blank or a dash is a count of 0.
        incomplete |= rows["enrolled_on"].notna() & rows["count"].isna() & ~text[count].isin(["-", "."])
    elif subject:  # A list may have its numbers and allocations before it has subjects.
        incomplete &= rows["subject_id"].notna() | (kind == "partial")
    asked = subjects_in(incomplete & keep & ("" not in settings.missing))
    findings += _about_undated(layout, column.place, undated, asked, bool(settings.screened))
    findings += dates.about_dates(column, enrolled, settings.date_order is not None)
    if studies:
        findings += selection.about_studies(
            table.name, text.loc[enrolled.index.unique(), studies], rows["row"]
        )
    if any(rule.known for rule in exclusions):
        # A subject's status may be on another of its rows than its date.
        others = spanning is not None and keep & spanning.isin(enrolled["subject_id"].dropna())
        theirs = rows.index.isin(enrolled.index) | others
        findings += selection.unknown_values(
            table.name, text[theirs], rows[theirs], exclusions, selected.marks
        )
    if not settings.incremental:
        findings += selection.about_marks(table.name, selected, text[date])
    if not (subject or count or settings.count):
        findings += counts.about_uncounted(table, columns, enrolled)
    findings += layout.findings(cells.text, date) if layout.findings else []
    findings += about_identities(table, columns, enrolled)

    # Say what was counted, and what was not.
    counting, unmet = _counting(layout, columns, date, conditions), int((~selected.met).sum())
    less = [plural(n, noun) for noun, marked in selected.left_out.items() if (n := len(subjects_in(marked)))]
    less += [f"{len(undated)} without a date"] if len(undated) else []
    less += [f"{len(partial)} with a partial date"] if len(partial) else []
    rule = f"{len(enrolled)} enrolled: {counting}"
    rule += f" ({plural(unmet, 'other row')} left out)" if unmet else ""
    rule += f", less {' and '.join(less)}" if less else ""
    marks = [name for name, marked in selected.marks.items() if text[date][marked].str.contains(r"\d").any()]
    reading = Reading(
        layout=layout.name,
        columns=columns,
        counting=f"{counting}, less {layout.always_less}" if layout.always_less else counting,
        date_order=order,
        left_out_by=tuple(marks),
        asked=settings_digest(settings),
        edition=EDITION,
    )
    ruled_out = set(rows["subject_id"][~keep & (selected.met | (deferring is None))].dropna().tolist())
    covered = counts.last_zero(rows) if count else None
    unmet_conditions = selection.unmet_conditions(table.name, whole.text, conditions, subjects)
    return Export(
        files=(),
        sha256="",
        enrollments=enrolled[COLUMNS].reset_index(drop=True),
        reading=reading,
        rule=rule,
        findings=(*cells.findings, *unmet_conditions, *findings),
        excluded=frozenset(ruled_out and ruled_out.difference(enrolled["subject_id"].tolist())),
        enrolled_later=frozenset(subjects[later].tolist()),
        stated_as_of=AsOf(day=covered, source="file metadata") if covered else None,
        unselected_sites=selection.unselected_sites(text, conditions, deferring, rows["site_id"], columns),
    )


def _about_conflicts(layout: Layout, date: str, dated: pd.DataFrame) -> Iterator[Finding]:
    """Asks about one subject's rows that conflict, or may be of two subjects."""
    differs = dated.groupby("subject_id")[["enrolled_on", "site_id"]].transform("nunique") > 1
    name = layout.table.name
    if layout.rows_are_alternatives and len(at := dated["row"][differs.any(axis="columns")]):
        remedy = selection.choose_rows(distinguishing_column(layout.table, at))
        message = f"{name} has rows of one subject with different starts or sites. {remedy}"
        yield finding("error", "rows_disagree", message, at)
    elif len(at := dated["row"][differs.all(axis="columns")]):
        message = (
            f"{name}, row {at.iloc[0]}: one id has different dates at different sites. If the numbers start "
            f"again at each site, name both columns, as in {setting('subject', 'SITE + NUMBER')}. If it is "
            f"one subject, choose the event or form. {selection.choose_rows('COLUMN')}"
        )
        yield finding("error", "rows_disagree", message, at)
    elif len(at := dated["row"][differs.any(axis="columns")]):
        message = (
            f"{name} has subjects with more than one site or value of {quoted(date)}. Each counts once, by "
            "its earliest row. To choose an event or form, add a where condition."
        )
        yield finding("warning", "conflicting_dates", message, at)


def _are_months(days: "pd.Series[pd.Timestamp]", column: str, of_counts: bool) -> bool:
    """Tells whether the dates are months, written as each month's first or last day."""
    if not ("month" in key(column) or (of_counts and days.nunique() > 2)):
        return False
    distinct = days.dropna().drop_duplicates()
    return bool(distinct.dt.is_month_start.all() or distinct.dt.is_month_end.all())


def _about_undated(
    layout: Layout, place: str, undated: pd.DataFrame, enrolled: pd.DataFrame, with_screened: bool
) -> Iterator[Finding]:
    """Tells of the `undated` rows, and asks about those that are plainly `enrolled` but cannot be counted."""
    noun = "subject" if layout.several_rows else "row"
    if len(undated):
        message = (
            f"{place}: left out {plural(len(undated), noun)} with no date, or a code for a missing one. If "
            "they are enrolled, enter their dates."
        )
        severity: Severity = "info" if layout.undated_is_usual or with_screened else "warning"
        yield finding(severity, "no_date", message, undated["row"])
    if len(enrolled):
        message = (
            f"{layout.table.name} shows an enrollment in {plural(len(enrolled), noun)}, first in row "
            f"{enrolled['row'].iloc[0]}, whose {'count' if 'count' in enrolled else 'date'} is missing or "
            f"incomplete. Complete it, or leave such rows out with {setting('missing', '')}."
        )
        yield finding("error", "incomplete_enrollment", message, enrolled["row"])


def _counting(layout: Layout, columns: Columns, date: str, conditions: Mapping[str, Sequence[str]]) -> str:
    if layout.counted_as:
        counting = layout.counted_as(date)
    elif columns.get("count"):
        counting = f"counts in {columns['count']} by {date}"
    else:
        counting = f"{'subjects' if layout.several_rows else 'rows'} with {date}"
    for column, wanted in conditions.items():
        of_ids = column == columns["subject"] or is_personal(column) or may_identify(column)
        of_ids = of_ids and (role_of(column) == "subject" or not key(column).startswith("study"))
        shown = LISTED_SUBJECT if of_ids else " or ".join(wanted) or "blank"
        counting += f" and {column} = {shown}"
    return counting
