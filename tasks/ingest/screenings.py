"""Reads who was screened, and with what outcome.

They are in the enrollments' own table, or in another (usually an EDC's) that is joined to it on the subject.
"""

import datetime as dt
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DateOrder, Export, ExportSettings, setting
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import plural, quoted, quoted_list
from trialpace.tasks.ingest.columns import Columns, choose_columns
from trialpace.tasks.ingest.dates import date_column, order_of, read_dates, without_markers
from trialpace.tasks.ingest.identities import identities_of, without_double_entry
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.marks import VOID_ROWS, exclusions_of, outcome_of, status_columns
from trialpace.tasks.ingest.privacy import possible_births, shared_values
from trialpace.tasks.ingest.selection import conditions_of, marked_by, select, unmet_conditions
from trialpace.tasks.ingest.table import about_rows

COLUMNS = ["row", "subject_id", "site_id", "country", "cohort", "screened_on", "outcome", "decided_on"]
_PLACES = ("site_id", "country", "cohort")


def with_screenings(
    enrolled: Export, layout: Layout, settings: ExportSettings, apart: bool, until: dt.date | None
) -> Export:
    """Adds the screenings to an export, and what they say of its enrollments.

    `apart` says that `layout` is not the table that the enrollments were counted in.
    """
    name = layout.table.name
    columns = choose_columns(layout, settings, {})
    if apart and not (columns["subject"] and enrolled.reading.columns["subject"]):
        raise InputError(
            f"{name} is joined to the randomizations on the subject, so both need a column of subjects. "
            f"Name it with {setting('subject', 'COLUMN')}."
        )
    if not apart:
        columns = columns | enrolled.reading.columns
    order = None if apart else enrolled.reading.date_order
    rows, statuses, findings = _read_rows(layout, settings, columns, order)
    left_out = set(rows["subject_id"].dropna()) - set(rows.loc[rows["kept"], "subject_id"])
    rows = rows[rows["kept"]]
    if until:
        rows = _screenings_on(until, rows, enrolled.enrolled_later)
    enrollments = enrolled.enrollments
    rule = enrolled.rule
    if apart:
        outside = enrollments["subject_id"].isin(left_out)
        enrollments, joining = _with_screening_sites(name, enrollments[~outside].reset_index(drop=True), rows)
        findings += joining
        if outside.any():
            rule = f"{len(enrollments)} {rule.partition(' ')[2]}, less {outside.sum()} that {name} leaves out"

    rows, repeats = _one_row_for_each_subject(name, rows, layout.several_rows)
    dates = enrollments.set_index(_keys(enrollments))
    dates = dates[~dates.index.duplicated()]
    own = dates.reindex(_keys(rows)).set_axis(rows.index)
    randomized = own["enrolled_on"].notna()
    findings += repeats + _about_contradictions(name, rows, own, statuses, bool(settings.screen_outcome))

    screenings = rows.assign(
        **{place: own[place].fillna(rows[place]) for place in _PLACES},
        screened_on=rows["screened_on"].mask(rows["screened_on"] > own["enrolled_on"], own["enrolled_on"]),
        outcome=pd.array(
            np.select([randomized, rows["failed"]], ["randomized", "failed"], "screening"), "str"
        ),
        decided_on=own["enrolled_on"].fillna(rows["failed_on"].mask(rows["failed_on"] < rows["screened_on"])),
    )
    screenings = screenings.loc[screenings["screened_on"].notna(), COLUMNS].reset_index(drop=True)
    outcomes = screenings["outcome"].tolist()
    marks = quoted_list(filter(None, (*statuses, columns.get("screen_failed"))))
    message = (
        f"{name}: {len(outcomes)} screened, by {quoted(columns.get('screened') or '')}: "
        f"{outcomes.count('randomized')} randomized, {outcomes.count('failed')} failed"
        f"{f' (by {marks})' if marks else ''} and {outcomes.count('screening')} still in screening."
    )
    if not marks:
        message += f" No column says who failed. Name one with {setting('screen_outcome', 'COLUMN')}."
    findings.append(finding("info" if marks else "warning", "screening_rule", message))
    used: dict[str, str | None] = {
        role: column for role, column in columns.items() if column and role not in ("date", "count")
    }
    # The subject stays the enrollments' own, since the study remembers it for that table.
    used = enrolled.reading.columns | used | {"subject": enrolled.reading.columns["subject"]}
    return replace(
        enrolled.with_findings(*findings),
        screenings=screenings,
        enrollments=enrollments,
        rule=rule,
        reading=enrolled.reading.model_copy(update={"columns": used, "screening_apart": apart}),
    )


def _read_rows(
    layout: Layout, settings: ExportSettings, columns: Columns, order: DateOrder | None
) -> tuple[pd.DataFrame, list[str], list[Finding]]:
    """Reads each row's dates, outcome and whether it is `kept`. Also gives the status columns used."""
    table = layout.table
    conditions = conditions_of(layout, settings)
    rules = exclusions_of(layout, columns, [columns.get("screen_failed")], settings.reads_events)
    own = [rule.column for rule in layout.exclusions if rule.failure]
    usual = list(dict.fromkeys([*status_columns(table), *own]))
    statuses = [named] if (named := columns.get("screen_outcome")) else usual
    mapped = [column for role, column in columns.items() if role != "count"]
    cells = table.read(*mapped, *conditions, *statuses, *(rule.column for rule in rules))
    date = columns["date"] or columns.get("screened")
    cells = without_double_entry(table.name, cells, columns["subject"], date)
    text = cells.text.reset_index(drop=True)
    rows, _ = identities_of(layout, columns, cells)
    spanning = rows["subject_id"] if layout.several_rows and columns["subject"] else None

    # A condition on a status, an event or a form picks the enrollments. Any other picks the study's subjects.
    def varies(column: str) -> bool:
        filled = text[column].mask(text[column] == "")
        return spanning is not None and bool((filled.groupby(spanning).nunique() > 1).any())

    population = {
        name: one for name, one in conditions.items() if not (name in usual + statuses or varies(name))
    }
    unreal = [rule for rule in layout.exclusions if rule.column not in (*usual, *conditions)]
    unreal += [rule for rule in rules if rule.noun in VOID_ROWS and rule.column not in conditions]
    keep = select(text, population, unreal, spanning).keep

    findings = [*cells.findings, *unmet_conditions(table.name, text, population, rows["subject_id"])]
    subjects = cells.of(columns["subject"])
    for role, column in (("screened", "screened_on"), ("screen_failed", "failed_on")):
        values = cells.of(columns.get(role)).where(keep.to_numpy(), "")
        dated = date_column(table, columns.get(role) or role, values, settings)
        dated, markers = without_markers(dated, subjects)
        findings += markers
        order = order_of(dated, settings.date_order, order, layout.date_order)
        days = read_dates(dated, order)["day"]
        rows[column] = days.mask(possible_births(days)).to_numpy()

    rows["failed"] = rows["failed_on"].notna()
    rows["unknown"] = pd.Series(None, rows.index, "str")
    for column in statuses:
        meanings = {
            value: outcome_of(column, value, settings.screen_outcome_codes) for value in text[column].unique()
        }
        said = text[column].map(meanings)
        rows["failed"] |= said == "failed"
        if named or not column.upper().removeprefix("ACT").startswith("ARM"):
            rows["unknown"] = rows["unknown"].fillna(text[column].where(said.isna()))
    for rule in () if named else (rule for rule in rules if rule.failure):
        marked = marked_by(rule, text)
        rows["failed"] |= marked
        rows["unknown"] = rows["unknown"].mask(marked)
    return rows.assign(kept=keep), statuses, findings


def _screenings_on(day: dt.date, rows: pd.DataFrame, enrolled_later: Collection[str]) -> pd.DataFrame:
    """Drops the subjects who were screened after this day, and the outcomes that came after it."""
    screened_later = rows["screened_on"] > pd.Timestamp(day)
    known = rows.loc[rows["screened_on"].notna() & ~screened_later, "subject_id"]
    only_later = rows["subject_id"].isin(set(rows.loc[screened_later, "subject_id"].dropna()) - set(known))
    rows = rows[~screened_later & ~only_later]
    undecided = (rows["failed_on"] > pd.Timestamp(day)) | rows["subject_id"].isin(enrolled_later)
    return rows.assign(
        failed=rows["failed"] & ~undecided,
        failed_on=rows["failed_on"].mask(undecided),
        unknown=rows["unknown"].mask(undecided),
    )


def _keys(rows: pd.DataFrame) -> "pd.Series[str]":
    """Identifies each subject by its id, else by its row."""
    by_row = "\n" + rows["row"].astype("str") + " " + rows["site_id"].fillna("")
    return rows["subject_id"].fillna(by_row)


def _one_row_for_each_subject(
    name: str, rows: pd.DataFrame, several_rows: bool
) -> tuple[pd.DataFrame, list[Finding]]:
    if several_rows:
        subjects = rows.sort_values("screened_on", kind="stable").groupby("subject_id", sort=False)
        merged = subjects.agg(dict.fromkeys(rows.columns.drop("subject_id"), "first") | {"failed": "max"})
        nameless = rows[rows["subject_id"].isna()]
        return pd.concat([merged.reset_index(), nameless]).sort_values("row").reset_index(drop=True), []
    in_order = rows.sort_values("screened_on", kind="stable", na_position="first")
    earlier = in_order[in_order["subject_id"].notna() & in_order.duplicated("subject_id", keep="last")]
    if earlier.empty:
        return rows, []
    message = (
        f"{name}: {plural(earlier['subject_id'].nunique(), 'subject')} with more than one screening. "
        "The latest counts."
    )
    return rows.drop(earlier.index), [finding("info", "screened_again", message, earlier["row"])]


def _about_contradictions(
    name: str, rows: pd.DataFrame, own: pd.DataFrame, statuses: Sequence[str], named: bool
) -> list[Finding]:
    """Warns of screenings that contradict themselves. `own` holds each row's enrollment, if any."""
    rows, own = rows.set_index("row"), own.set_axis(rows["row"])
    dated, randomized = rows["screened_on"].notna(), own["enrolled_on"].notna()
    about = partial(about_rows, name, "subject")
    what = "with an outcome but no screening date, left out of the screened. Enter the dates."
    findings = about("warning", "no_screening_date", ~dated & (randomized | rows["failed"]), what)
    late = (rows["screened_on"] > own["enrolled_on"]) & ~own["month_only"].isin([True])
    what = "with a screening date after the enrollment, whose date is used for both. Correct one of the two."
    findings += about("warning", "screened_after_enrollment", late, what)
    early = ~randomized & (rows["failed_on"] < rows["screened_on"])
    what = "with a failure dated before the screening, which is read as undated. Correct one of the two."
    findings += about("warning", "failed_before_screening", early, what)

    unknown = dated & ~randomized & ~rows["failed"] & rows["unknown"].notna()
    codes = shared_values(rows["unknown"].where(unknown), rows["subject_id"]) if named else ()
    example = quoted(min(codes, default="VALUE"))
    what = (
        f"with a value of {quoted_list(statuses)} whose meaning is unknown"
        f"{f', such as {example}' if codes else ''}"
        f"{'' if named else ', counted as still in screening'}. Say what each means under [export] in "
        f'study.toml, as in screen_outcome_codes = {{ {example} = "failed" }}; or "screening".'
    )
    return findings + about("error" if named else "warning", "unknown_screen_outcome", unknown, what)


def _with_screening_sites(
    name: str, enrollments: pd.DataFrame, rows: pd.DataFrame
) -> tuple[pd.DataFrame, list[Finding]]:
    """Gives enrollments the site, country and cohort of their screening, as an IRT may name them otherwise.

    A subject who is not among the screened yet gets the names that the rest of its site has there.
    """
    known = rows.groupby("subject_id")[list(_PLACES)].first()
    unmatched = ~enrollments["subject_id"].isin(known.index)
    placed = enrollments.copy()
    for place in (place for place in _PLACES if known[place].notna().any()):
        theirs = enrollments["subject_id"].map(known[place].to_dict()).astype("str")
        if place != "cohort":
            pairs = pd.DataFrame({"site": enrollments["site_id"], "name": theirs}).value_counts().index
            theirs = theirs.fillna(enrollments["site_id"].map(dict(reversed(pairs.tolist()))).astype("str"))
        placed[place] = theirs.fillna(enrollments[place])
    if not unmatched.any():
        return placed, []
    # With no subject in common, every randomized subject would also count as waiting.
    is_error = unmatched.all() and len(unmatched) > 2
    remedy = (
        f"Both files must have the same ids: name their column with {setting('subject', 'COLUMN')}."
        if is_error
        else "They count as enrolled, but not among the screened. Export both files at the same time."
    )
    message = f"{name} lacks {plural(int(unmatched.sum()), 'randomized subject')}. {remedy}"
    return placed, [finding("error" if is_error else "warning", "not_among_screened", message)]
