"""Reads each subject's event, dropout and last contact. No arm is read.

They are in the enrollments' own table, or in another that is joined to it on the subject, such as ADTTE.
"""

import datetime as dt
import re
from collections.abc import Sequence

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DETECTED_EVENT, DateOrder, ExportSettings, setting
from trialpace.records.finding import Finding, Severity, finding
from trialpace.records.wording import plural, quoted_list
from trialpace.tasks.ingest.column_names import FOLLOW_UP, SUBJECT
from trialpace.tasks.ingest.dates import date_column, order_of, read_dates
from trialpace.tasks.ingest.enrollments import Counted
from trialpace.tasks.ingest.identities import blank_as_missing, without_entry_number
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.layouts.cdisc import is_adtte
from trialpace.tasks.ingest.table import Cells, Table

_DETECTED = (None, DETECTED_EVENT)
_LEFT = re.compile(r"lost|withdr|discontinu|consent|drop|new (?:anti|therapy)|subsequent", re.IGNORECASE)
"""Reasons for censoring after which no event can be seen."""


def read_follow_up(
    layout: Layout,
    tables: Sequence[Table],
    settings: ExportSettings,
    enrolled: Counted,
    until: dt.date | None,
) -> tuple[pd.DataFrame, Table, list[Finding]]:
    """Gives the follow-up of the enrolled subjects as it stood on the day `until`, and its table."""
    table = _table_of_events([layout.table, *tables], settings)
    own, named = table is layout.table, enrolled.reading.columns["subject"]
    subject = table.find(named, *SUBJECT) if named else None
    if subject is None:
        raise InputError(
            f"{table.name}: events belong to subjects, so the export needs their ids. "
            f"Name the column with {setting('subject', 'COLUMN')}."
        )
    order = settings.date_order or (enrolled.reading.date_order if own else None)
    read = _from_adtte if is_adtte(table) and settings.event in _DETECTED else _from_columns
    rows, rule = read(table, subject, settings, order)
    if any(one.code == "double_entry" for one in enrolled.findings):
        rows["subject_id"] = without_entry_number(rows["subject_id"])
    if own and not layout.several_rows:
        rows = rows[rows["row"].isin(enrolled.enrollments["row"])]
    findings, rows = _findings(table.name, rows, enrolled), _not_before_enrollment(rows, enrolled.enrollments)
    by_subject = rows.sort_values("event_on", kind="stable").groupby("subject_id", as_index=False, sort=False)
    rows = by_subject.agg(
        {"row": "first", "event_on": "min", "dropped_out_on": "min", "last_contact_on": "max"}
    )
    rows = rows[rows["subject_id"].isin(enrolled.enrollments["subject_id"])].sort_values("row", kind="stable")
    rows = _up_to(until, rows) if until else rows
    counts = (
        plural(int(rows["event_on"].count()), "event"),
        plural(int(rows["dropped_out_on"].count()), "dropout"),
    )
    findings.append(finding("info", "event_rule", f"{table.name}: {' and '.join(counts)}, by {rule}."))
    return rows.reset_index(drop=True), table, findings


def _not_before_enrollment(rows: pd.DataFrame, enrollments: pd.DataFrame) -> pd.DataFrame:
    """Moves an event whose date is only the month of its subject's enrollment to the day of that."""
    if not rows["undated"].any():
        return rows
    entered = enrollments.groupby("subject_id")["enrolled_on"].min().reindex(rows["subject_id"])
    entered = entered.set_axis(rows.index)
    same_month = rows["event_on"].dt.to_period("M") == entered.dt.to_period("M")
    return rows.assign(event_on=rows["event_on"].mask(rows["undated"] & same_month, entered))


def _up_to(day: dt.date, rows: pd.DataFrame) -> pd.DataFrame:
    """Hides what came after this day. Whoever has a later date was still being followed on it."""
    cut = pd.Timestamp(day).as_unit("s")
    later = rows[["event_on", "dropped_out_on", "last_contact_on"]] > cut
    followed = later.any(axis=1) & bool(rows["last_contact_on"].notna().any())
    return rows.assign(
        event_on=rows["event_on"].mask(later["event_on"]),
        dropped_out_on=rows["dropped_out_on"].mask(later["dropped_out_on"]),
        last_contact_on=rows["last_contact_on"].mask(followed, cut),
    )


def _table_of_events(tables: Sequence[Table], settings: ExportSettings) -> Table:
    if settings.event and settings.event not in _DETECTED:
        # Where no table has the column, reading the first one says so.
        return next((table for table in tables if table.has(settings.event)), tables[0])
    for table in tables:
        if is_adtte(table) or (table.find(*FOLLOW_UP["event"]) and not settings.paramcd):
            return table
    if settings.paramcd:
        raise InputError(
            f"paramcd is set, but {tables[0].name} is not ADTTE, which has PARAMCD, ADT and CNSR. "
            "Export that too, or remove paramcd."
        )
    raise InputError(
        f"{tables[0].name} has no column with the date of the event.{tables[0].columns_in_words()} "
        f"Name it with {setting('event', 'COLUMN')}, or export ADTTE too."
    )


def _from_columns(
    table: Table, subject: str, settings: ExportSettings, order: DateOrder | None
) -> tuple[pd.DataFrame, str]:
    columns = {
        role: table.require(given, f"the setting {role}")
        if (given := getattr(settings, role)) not in _DETECTED
        else table.find(*names)
        for role, names in FOLLOW_UP.items()
    }
    found = [column for column in columns.values() if column]
    cells = table.load(list(dict.fromkeys([subject, *found])))
    rows = _subjects(cells, subject)
    for role, column in columns.items():
        dates = _dates(table, cells, subject, column, settings, order)
        rows[f"{role}_on"] = dates["day"].to_numpy()
        if role == "event":
            rows["undated"] = dates["kind"].isin(["partial", "month"]).to_numpy()
    return rows, quoted_list(found)


def _from_adtte(
    table: Table, subject: str, settings: ExportSettings, order: DateOrder | None
) -> tuple[pd.DataFrame, str]:
    """Reads one parameter. ADT is the event's date where CNSR is 0, and otherwise the last contact."""
    code, day, censored = (table.find(name) for name in ("PARAMCD", "ADT", "CNSR"))
    reasons = [column for name in ("EVNTDESC", "CNSDTDSC") if (column := table.find(name))]
    cells = table.load([column for column in (subject, code, day, censored, *reasons) if column])
    codes = cells.of(code).str.upper()
    known = sorted(set(codes) - {""})
    chosen = (settings.paramcd or (known[0] if len(known) == 1 else "")).upper()
    if chosen not in known:
        raise InputError(
            f"{table.name} has the parameters {quoted_list(known)}. "
            f"Choose the one whose events count with {setting('paramcd', known[0] if known else 'OS')}."
        )
    kept = (codes == chosen).to_numpy()
    flags = pd.to_numeric(cells.of(censored), errors="coerce").to_numpy()
    if len(bad := cells.text.index[kept & ~(flags >= 0)]):
        raise InputError(
            f"{table.name}, row {bad[0]}: CNSR must be 0 for an event, or a positive number for a censored "
            "time. Correct it at its source."
        )
    dates = _dates(table, cells, subject, day, settings, order)
    days, event = dates["day"].reset_index(drop=True), flags == 0
    left = cells.text[reasons].apply(lambda column: column.str.contains(_LEFT)).any(axis=1).to_numpy()
    rows = _subjects(cells, subject).assign(
        event_on=days.where(event),
        dropped_out_on=days.where(~event & left),
        last_contact_on=days,
        undated=event & (dates["kind"] != "day").to_numpy(),
    )
    return rows[kept], f"ADT and CNSR where PARAMCD = {chosen}"


def _subjects(cells: Cells, subject: str) -> pd.DataFrame:
    return pd.DataFrame({"row": cells.text.index, "subject_id": blank_as_missing(cells.of(subject)).array})


def _dates(
    table: Table,
    cells: Cells,
    subject: str,
    name: str | None,
    settings: ExportSettings,
    order: DateOrder | None,
) -> pd.DataFrame:
    column = date_column(table, name or "", cells.of(name), cells.of(subject).tolist(), (), settings)
    return read_dates(column, settings.date_order or order_of(column, order, None))


def _findings(name: str, rows: pd.DataFrame, enrolled: Counted) -> list[Finding]:
    findings = []
    if len(undated := rows[rows["undated"]]):
        message = (
            f"{name} has {plural(len(undated), 'event')} without a whole date. One with a month counts on "
            "its first day on study, and the others do not count. Complete the dates at their source."
        )
        findings.append(finding("warning", "event_without_date", message, undated["row"]))
    known = rows["subject_id"].isin(enrolled.enrollments["subject_id"].dropna())
    unmatched = rows[rows["event_on"].notna() & ~known & ~rows["subject_id"].isin(enrolled.later)]
    if len(unmatched):
        message = (
            f"{name} has {plural(len(unmatched), 'event')} of subjects who are not among the enrolled, and "
            "those do not count. Check that the subject ids are filled in, and written alike in each file."
        )
        severity: Severity = "error" if 2 * len(unmatched) > max(rows["event_on"].count(), 4) else "warning"
        findings.append(finding(severity, "event_of_unknown_subject", message, unmatched["row"]))
    return findings
