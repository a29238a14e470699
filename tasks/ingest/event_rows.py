"""Chooses the rows of a table of events, by their marks, by `where` and by ADTTE's parameter."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DateOrder, Export, ExportSettings, setting
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import plural, quoted_list
from trialpace.tasks.ingest.column_names import SUBJECT
from trialpace.tasks.ingest.dates import date_column, order_of, read_dates
from trialpace.tasks.ingest.identities import without_entry_number
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.layouts.cdisc import distinguishing_column, is_adtte
from trialpace.tasks.ingest.selection import choose_rows, holds, select, unmet_conditions
from trialpace.tasks.ingest.table import Table
from trialpace.tasks.ingest.vocabulary import blank_as_missing
from trialpace.tasks.ingest.void_rows import void_marks


@dataclass(frozen=True)
class EventRows:
    """The rows of a table of events that count, known by their position."""

    table: Table
    settings: ExportSettings
    order: DateOrder | None
    text: pd.DataFrame
    row: "pd.Series[int]"
    subject: "pd.Series[str]"
    enrolled_on: "pd.Series[pd.Timestamp]"

    def dates(self, name: str | None) -> pd.DataFrame:
        """Reads a column's `day` and `kind` of date. Without a name, all are missing."""
        cells = self.text[name] if name else pd.Series("", self.text.index, "str")
        column = date_column(self.table, name or "", cells.set_axis(self.row), self.settings)
        order = order_of(column, self.settings.date_order, self.order)
        return read_dates(column, order).set_axis(self.text.index)

    def ask(self, code: str, marked: "pd.Series[bool]", what: str, remedy: str) -> list[Finding]:
        """Makes the question about the marked rows of enrolled subjects, if there are any."""
        if not (marked := marked & self.enrolled_on.notna()).any():
            return []
        message = (
            f"{self.table.name}: {plural(self.subject[marked].nunique(), 'subject')} with {what}, first in "
            f"row {self.row[marked].iloc[0]}. {remedy}"
        )
        return [finding("error", code, message, self.row[marked])]


def chosen_rows(
    table: Table, layout: Layout, settings: ExportSettings, enrolled: Export, columns: Sequence[str]
) -> tuple[EventRows, list[Finding]]:
    """Loads the rows that are real and that the settings choose."""
    own, named = table is layout.table, enrolled.reading.columns["subject"]
    subject = table.find(named, *SUBJECT) if named else None
    if subject is None:
        raise InputError(
            f"{table.name}: events belong to subjects, so the export needs their ids. "
            f"Name the column with {setting('subject', 'COLUMN')}."
        )
    judged = {column: wanted for name, wanted in settings.where.items() if (column := table.find(name))}
    # A condition that picks an enrollment's visit or form says nothing of where the event is.
    conditions = {name: judged[name] for name in judged if is_adtte(table) or not layout.table.has(name)}
    marks = [rule for rule in void_marks(table) if rule.column not in judged]
    code = table.find("PARAMCD") if is_adtte(table) else None
    whole = table.read(subject, *columns, *conditions, *(rule.column for rule in marks), code).text
    text, row = whole.reset_index(drop=True), whole.index.to_series().reset_index(drop=True)
    ids = blank_as_missing(text[subject])
    if any(one.code == "double_entry" for one in enrolled.findings):
        ids = without_entry_number(ids)
    keep = select(text, conditions, marks).keep
    if code:
        keep &= _of_the_parameter(table.name, text[code], keep, settings.paramcd)
    if own and not layout.several_rows:
        counted = pd.MultiIndex.from_frame(enrolled.enrollments[["row", "subject_id"]])
        keep &= pd.MultiIndex.from_arrays([row, ids]).isin(counted)
    entered = enrolled.enrollments.groupby("subject_id")["enrolled_on"].min().reindex(ids).set_axis(ids.index)
    order = enrolled.reading.date_order if own else None
    findings = [] if own else unmet_conditions(table.name, text, conditions, ids)
    return EventRows(table, settings, order, text[keep], row[keep], ids[keep], entered[keep]), findings


def _of_the_parameter(
    name: str, codes: "pd.Series[str]", chosen: "pd.Series[bool]", paramcd: str | None
) -> "pd.Series[bool]":
    known = sorted(set((codes if paramcd else codes[chosen]).str.upper()) - {""})
    if known and (paramcd.upper() not in known if paramcd else len(known) > 1):
        raise InputError(
            f"{name} has the parameters {quoted_list(known)}. "
            f"Choose the one whose events count with {setting('paramcd', known[0])}."
        )
    return holds(codes, [paramcd] if paramcd else known)


def disagreements(rows: EventRows, events: pd.DataFrame) -> list[Finding]:
    """Asks which rows of ADTTE count, where a subject has several that differ, as by assessor."""
    outcomes = events[["event_on", "seen_on", "has_event"]].assign(subject=rows.subject).drop_duplicates()
    differ = rows.subject.isin(outcomes.loc[outcomes.duplicated("subject"), "subject"].dropna())
    if not differ.any():
        return []
    remedy = choose_rows(distinguishing_column(rows.table, rows.row[differ]))
    return rows.ask("rows_disagree", differ, "rows of one parameter that disagree", remedy)
