"""Turns a table into enrollments, and accounts for every row that is not one."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from trialpace.records.export import EDITION, AsOf, Export, ExportSettings, Reading, setting
from trialpace.records.finding import Finding, Severity, finding
from trialpace.records.names import key
from trialpace.records.wording import plural, quoted
from trialpace.tasks.ingest.birth_dates import without_birth_dates
from trialpace.tasks.ingest.column_names import is_personal, may_identify, role_of
from trialpace.tasks.ingest.columns import Columns, choose_columns, date_candidates, unclear_date
from trialpace.tasks.ingest.counts import (
    about_repeats,
    about_uncounted,
    expand_counts,
    last_zero,
    read_counts,
    without_totals,
)
from trialpace.tasks.ingest.dates import (
    about_dates,
    date_column,
    later_rows,
    order_of,
    read_dates,
    without_markers,
)
from trialpace.tasks.ingest.identities import (
    about_near_matches,
    about_sites,
    about_subjects,
    identities_of,
    without_double_entry,
)
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.layout_changes import LISTED_SUBJECT, settings_digest
from trialpace.tasks.ingest.layouts.cdisc import distinguishing_column
from trialpace.tasks.ingest.privacy import counts_by, is_named_for_sites
from trialpace.tasks.ingest.selection import (
    about_marks,
    about_studies,
    choose_rows,
    conditions_of,
    select,
    study_columns,
    unknown_values,
    unmet_conditions,
    unselected_sites,
)
from trialpace.tasks.ingest.statuses import exclusions_of, named_outcome, signs_of_enrollment
from trialpace.tasks.ingest.table import cells_where

COLUMNS = ["row", "subject_id", "site_id", "country", "cohort", "enrolled_on", "month_only"]


def count_enrollments(
    layout: Layout, settings: ExportSettings, remembered: Reading | None, until: dt.date | None = None
) -> Export:
    """Reads a table's enrollments, as if it had no rows dated after `until`."""
    table = layout.table
    if settings.screened:
        layout = replace(layout, undated_is_usual=True)

    # Choose the columns, and load them.
    before = remembered.columns if remembered else {}
    columns = choose_columns(layout, settings, before)
    conditions = conditions_of(layout, settings)
    mapped = [column for column in columns.values() if column]
    meant_otherwise = [
        columns.get(role) or "" for role in ("date", "count", "screen_outcome", "screen_failed")
    ]
    meant_otherwise += [table.find(name) or "" for name in settings.follow_up_columns]
    date = columns["date"]
    exclusions = exclusions_of(layout, columns, [*meant_otherwise, *conditions], settings.reads_events)
    # An increment need not repeat a subject's date.
    signs = {} if settings.incremental else signs_of_enrollment(table, columns)
    studies = [column for column in study_columns(table) if column not in (*mapped, *conditions)]
    wanted = [*mapped, *conditions, *(rule.column for rule in exclusions), *signs, *studies]
    whole = without_double_entry(table.name, table.read(*wanted), columns["subject"], date)

    # Drop the rows after `until`, and select those that count.
    subjects = whole.of(columns["subject"])
    column = date_column(table, date or "", whole.of(date), settings)
    order = order_of(
        column, settings.date_order, remembered.date_order if remembered else None, layout.date_order
    )
    no_dates = len(whole.text) and not column.values.str.contains(r"\d").any()
    later = later_rows(column, order, until, subjects if layout.several_rows and columns["subject"] else None)
    cells = whole
    if later.any():
        cells, column = replace(whole, text=whole.text[~later]), replace(column, values=column.values[~later])
    # Tables that are joined repeat their row numbers, so rows are known by position from here on.
    text = cells.text.reset_index(drop=True)
    rows, findings = identities_of(layout, columns, cells)
    if (outcome := columns.get("screen_outcome")) and outcome not in conditions:
        exclusions += named_outcome(outcome, text[outcome], settings.screen_outcome_codes)
    # Where a subject has several rows, a blank in one of them defers to the others.
    spanning = rows["subject_id"] if layout.several_rows and columns["subject"] else None
    deferring = None if layout.rows_are_alternatives else spanning
    selection = select(text, conditions, exclusions, deferring)
    keep = selection.keep

    is_detected = not (settings.date or layout.columns.get("date") or table.has(before.get("date") or ""))
    if date is None or (is_detected and no_dates):
        candidates = date_candidates(layout, columns)
        if candidates or date is None:
            error = unclear_date(layout, candidates)
            listed = rows[keep] if spanning is None else rows[keep].drop_duplicates("subject_id")
            error.columns, error.layout, error.subjects = columns, layout.name, len(listed)
            error.by_site = counts_by(listed, "site_id", is_named_for_sites(columns["site"]))
            raise error

    # Date the selected rows, and make one enrollment of each subject.
    kept = column if keep.all() else replace(column, values=column.values.where(keep.to_numpy(), ""))
    kept, markers = without_markers(kept, cells.of(columns["subject"]))
    dates = read_dates(kept, order)
    findings += markers
    rows["enrolled_on"] = dates["day"].to_numpy()
    rows["month_only"] = (dates["kind"] == "month").to_numpy()
    if _are_months(dates["day"], date, bool(columns.get("count"))):
        rows["month_only"] = rows["enrolled_on"].notna()
        rows["enrolled_on"] = rows["enrolled_on"].to_numpy().astype("datetime64[M]").astype("datetime64[s]")
    if count := columns.get("count"):
        counts = cells.text[count].where(keep.to_numpy(), "")
        rows["count"] = read_counts(table.place(count), counts).to_numpy()

    enrolled = rows[rows["enrolled_on"].notna()]
    if spanning is not None:
        enrolled, conflicts = _one_row_for_each_subject(layout, date, enrolled)
        findings += conflicts
    enrolled, births = without_birth_dates(column.place, enrolled)
    findings += births
    if count:
        enrolled, totals = without_totals(table.name, enrolled)
        findings += totals
        if not (settings.count or conditions):
            findings += about_repeats(table.name, count, enrolled)
        enrolled = expand_counts(table.name, count, enrolled, settings.cumulative)

    # Account for every row that is no enrollment, and ask about those that may be one.
    def subjects_in(marked: "pd.Series[bool]") -> pd.DataFrame:
        """Gives a line for each subject that these rows would have added."""
        if not marked.any():
            return rows.iloc[:0]
        if count:
            return rows[marked & (text[count] != "0") & (text[count] != "")]
        if spanning is None:
            return rows[marked]
        return rows[marked & ~spanning.isin(enrolled["subject_id"])].drop_duplicates("subject_id")

    is_partial = pd.Series((dates["kind"] == "partial").to_numpy())
    partial, undated = subjects_in(is_partial), subjects_in(keep & (dates["kind"] == "missing").to_numpy())
    if spanning is not None:
        undated = undated[~undated["subject_id"].isin(partial["subject_id"])]
    incomplete = is_partial.copy()
    for name, words in signs.items():
        incomplete |= cells_where(text[name], words.fullmatch) & rows["enrolled_on"].isna()
    if count:  # A blank or a dash is a count of 0.
        incomplete |= rows["enrolled_on"].notna() & rows["count"].isna() & ~text[count].isin(["-", "."])
    elif columns["subject"]:  # A list may have its numbers and allocations before it has subjects.
        incomplete &= is_partial | rows["subject_id"].notna()
    asked = subjects_in(incomplete & keep & ("" not in settings.missing))
    less = [plural(n, noun) for noun, marked in selection.left_out.items() if (n := len(subjects_in(marked)))]
    less += [f"{len(undated)} without a date"] if len(undated) else []
    less += [f"{len(partial)} with a partial date"] if len(partial) else []
    findings += _about_undated(layout, column.place, undated, asked)
    findings += about_dates(column, enrolled, settings.date_order is not None)
    findings += (
        about_studies(table.name, text.loc[enrolled.index.unique(), studies], rows["row"]) if studies else []
    )
    # A subject's status may be on another of its rows than its date.
    theirs = rows.index.isin(enrolled.index) | (
        spanning is not None and keep & spanning.isin(enrolled["subject_id"].dropna())
    )
    if any(rule.known for rule in exclusions):
        findings += unknown_values(table.name, text[theirs], rows[theirs], exclusions, selection.marks)
    if not settings.incremental:
        findings += about_marks(table.name, selection, text[date])
    if not (columns["subject"] or count or settings.count):
        findings += about_uncounted(table, columns, enrolled)
    findings += layout.findings(cells.text, date) if layout.findings else []
    findings += about_near_matches(table.name, enrolled)
    findings += about_subjects(table, columns["subject"], enrolled)
    findings += about_sites(table, columns, enrolled)

    counting = _counting(layout, columns, date, conditions)
    reading = Reading(
        layout=layout.name,
        columns=columns,
        counting=f"{counting}, less {layout.always_less}" if layout.always_less else counting,
        date_order=order,
        left_out_by=tuple(
            name for name, marked in selection.marks.items() if text[date][marked].str.contains(r"\d").any()
        ),
        asked=settings_digest(settings),
        edition=EDITION,
    )
    unmet = ~keep
    for marked in selection.left_out.values():
        unmet &= ~marked
    rule = f"{len(enrolled)} enrolled: {counting}"
    rule += f" ({plural(int(unmet.sum()), 'other row')} left out)" if unmet.any() else ""
    rule += f", less {' and '.join(less)}" if less else ""
    ruled_out = set(rows["subject_id"][~keep & (~unmet | (deferring is None))].dropna().tolist())
    covered = last_zero(rows) if count else None
    return Export(
        files=(),
        sha256="",
        enrollments=enrolled[COLUMNS].reset_index(drop=True),
        reading=reading,
        rule=rule,
        findings=(
            *cells.findings,
            *unmet_conditions(table.name, whole.text, conditions, subjects),
            *findings,
        ),
        excluded=frozenset(ruled_out and ruled_out.difference(enrolled["subject_id"].tolist())),
        enrolled_later=frozenset(subjects[later].tolist()),
        stated_as_of=AsOf(day=covered, source="file metadata") if covered else None,
        unselected_sites=unselected_sites(text, conditions, deferring, rows["site_id"], columns),
    )


def _one_row_for_each_subject(
    layout: Layout, date: str, dated: pd.DataFrame
) -> tuple[pd.DataFrame, list[Finding]]:
    """Keeps each subject's earliest row. Rows that conflict, or may be of two subjects, are a question."""
    differs = dated.groupby("subject_id")[["enrolled_on", "site_id"]].transform("nunique") > 1
    name, findings = layout.table.name, []
    if layout.rows_are_alternatives and len(at := dated["row"][differs.any(axis="columns")]):
        remedy = choose_rows(distinguishing_column(layout.table, at))
        message = f"{name} has rows of one subject with different starts or sites. {remedy}"
        findings.append(finding("error", "rows_disagree", message, at))
    elif len(at := dated["row"][differs.all(axis="columns")]):
        message = (
            f"{name}, row {at.iloc[0]}: one id has different dates at different sites. If the numbers start "
            f"again at each site, name both columns, as in {setting('subject', 'SITE + NUMBER')}. If it is "
            f"one subject, choose the event or form. {choose_rows('COLUMN')}"
        )
        findings.append(finding("error", "rows_disagree", message, at))
    elif len(at := dated["row"][differs.any(axis="columns")]):
        message = (
            f"{name} has subjects with more than one site or value of {quoted(date)}. Each counts once, by "
            "its earliest row. To choose an event or form, add a where condition."
        )
        findings.append(finding("warning", "conflicting_dates", message, at))
    in_order = dated.sort_values("enrolled_on", kind="stable")
    return in_order[in_order["subject_id"].isna() | ~in_order.duplicated("subject_id")].sort_index(), findings


def _are_months(days: "pd.Series[pd.Timestamp]", column: str, counts: bool) -> bool:
    """Tells whether the dates are months, written as each month's first or last day."""
    if not ("month" in key(column) or (counts and days.nunique() > 2)):
        return False
    distinct = days.dropna().drop_duplicates()
    return bool(distinct.dt.is_month_start.all() or distinct.dt.is_month_end.all())


def _about_undated(
    layout: Layout, place: str, undated: pd.DataFrame, enrolled: pd.DataFrame
) -> list[Finding]:
    """Tells of the `undated` rows, and asks about those that are plainly `enrolled` but cannot be counted."""
    findings, noun = [], "subject" if layout.several_rows else "row"
    if len(undated):
        message = (
            f"{place}: left out {plural(len(undated), noun)} with no date, or a code for a missing one. If "
            "they are enrolled, enter their dates."
        )
        severity: Severity = "info" if layout.undated_is_usual else "warning"
        findings.append(finding(severity, "no_date", message, undated["row"]))
    if len(enrolled):
        message = (
            f"{layout.table.name} shows an enrollment in {plural(len(enrolled), noun)}, first in row "
            f"{enrolled['row'].iloc[0]}, whose {'count' if 'count' in enrolled else 'date'} is missing or "
            f"incomplete. Complete it, or leave such rows out with {setting('missing', '')}."
        )
        findings.append(finding("error", "incomplete_enrollment", message, enrolled["row"]))
    return findings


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
