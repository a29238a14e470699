"""Reads each subject's event, dropout and last contact. No arm is read.

They are in the enrollments' own table, or in another that is joined to it on the subject, such as ADTTE.
Who has left is told by flags and dispositions, and only then by the reason for censoring.
"""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import Export, ExportSettings, setting
from trialpace.records.finding import Finding, Severity, finding
from trialpace.records.names import key
from trialpace.records.wording import plural, quoted, quoted_list
from trialpace.tasks.ingest.column_names import FOLLOW_UP, is_plain_status
from trialpace.tasks.ingest.date_text import is_date, read_date
from trialpace.tasks.ingest.endpoints import (
    EventRows,
    Flag,
    ask_for_flag,
    chosen_rows,
    disagreements,
    endpoints_of,
    given_flag,
    holds_flags,
    may_hold_events,
    no_event_column,
    read_events,
)
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.layouts.cdisc import is_adtte
from trialpace.tasks.ingest.marks import adjudications
from trialpace.tasks.ingest.table import Table, cells_where, translated
from trialpace.tasks.ingest.vocabulary import NOTHING, YES, any_case

_DATES = ["event_on", "dropped_out_on", "last_contact_on"]

_DROPOUT_FLAG = re.compile(
    r"(?:has|is|was|subject|patient)?(?:withdr[ae]wn?(?:al)?(?:consent)?|consentwithdrawn|drop(?:ped)?out|ltfu"
    r"|lostto(?:followup|fu)|offstudy)(?:yn|fl|flag|ind)?"
)
_DISPOSITIONS = ("EOSSTT", "DCSREAS", "DCDECOD", "DCREASCD", "EOSDT")
"""ADaM's end of study. Any value but "ongoing" says that it has come."""
_REASONS = ("EVNTDESC", "CNSDTDSC")
_ONGOING = any_case(r"\b(?:ongoing|continuing|still|on[ -]study|in follow[ -]?up)\b")
_WITHDRAWN = any_case(
    r"(?!.*(?:treatment|drug))(?:consent |subject |patient )?(?:withdr[ae]wn?(?:al)?|lost|ltfu"
    r"|drop(?:ped)?[ _-]?out|off[ _-]study)(?:[\W_].*)?"
)
_NO_DEPARTURE = any_case(
    r"\b(?:no|not|without|never)\b[^,;(]*|(?:treatment|drug) (?:discontinu|withdr|complet)\w*"
    r"|(?:discontinu|withdr|complet)\w* (?:of |from )?(?:study )?(?:treatment|drug)"
)
_DEPARTURE = any_case(
    r"lost|withdr|discontinu|consent|drop|new (?:anti|therapy)|subsequent|death|died"
    r"|study complet|completed (?:the )?study|end of study"
)
_FOLLOWED = any_case(r"alive|free|no event|cut-?off|administrative|last ")


def table_of_events(tables: Sequence[Table], settings: ExportSettings) -> Table:
    """Finds the first table with events. Where none has any, reading the first one says so."""
    table = next((table for table in tables if may_hold_events(table, settings)), tables[0])
    if settings.paramcd and not is_adtte(table) and not settings.event_columns:
        raise InputError(
            f"paramcd is set, but {table.name} is not ADTTE, which has PARAMCD, ADT and CNSR. "
            "Export that too, or remove paramcd."
        )
    return table


def with_follow_up(
    enrolled: Export, table: Table, layout: Layout, settings: ExportSettings, until: dt.date | None
) -> Export:
    """Adds the follow-up of the enrolled subjects as it stood on the day `until`."""
    contact = _column(table, "last_contact", settings.last_contact)
    endpoints = endpoints_of(table, settings, contact)
    dropout = given_flag(table, settings.dropped_out or _column(table, "dropped_out"), "dropped_out")
    rejections = [rule for rule in adjudications(table) if key(rule.column) not in map(key, settings.where)]
    used = [name for one in endpoints for name in (one.column, *(flag.column for flag in one.flags))]
    used += filter(None, (dropout.column if dropout else None, contact))
    wanted = [*used, *departure_columns(table, settings), *(rule.column for rule in rejections)]
    rows, findings = chosen_rows(table, layout, settings, enrolled, wanted)

    events, questions = read_events(rows, endpoints, rejections)
    dropouts, more_questions = read_departures(rows, dropout, layout.table, enrolled)
    findings += questions + more_questions + (disagreements(rows, events) if is_adtte(table) else [])
    events = events.join(dropouts).assign(
        row=rows.row,
        subject_id=rows.subject,
        enrolled_on=rows.enrolled_on,
        last_contact_on=np.fmax(rows.dates(contact)["day"], events["seen_on"]),
    )
    subjects, undated = _one_row_for_each_subject(table.name, events[rows.enrolled_on.notna()])
    findings += undated + _about_unknown_subjects(table.name, events, enrolled)
    used += departure_columns(table, settings) if dropouts["left"].any() else []
    rule = quoted_list(dict.fromkeys(used)) if endpoints else "no column"
    if not endpoints:
        findings.append(finding("error", "visit_as_event", no_event_column(table)))
    elif not settings.event_flag:
        findings += ask_for_flag(table, endpoints, subjects["event_on"].count(), len(enrolled.enrollments))
    lists_at_risk = is_adtte(table) and not settings.incremental
    if lists_at_risk:
        subjects = _with_new_subjects(subjects, enrolled.enrollments)
        if (absent := len(enrolled.enrollments) - len(subjects)) > 0:
            rule += f"; not at risk, for want of a row: {plural(absent, 'subject')}"

    with_event = subjects.loc[subjects["event_on"].notna(), "subject_id"]
    if rejected := set(rows.subject[events["rejected"]]) - set(with_event):
        rule += f", less {plural(len(rejected), 'rejected event')}"
    flagged = any(one.flags for one in endpoints) or not endpoints
    no_event = set(subjects["subject_id"]) - set(with_event) if flagged else rejected
    subjects = _censored_on(until, subjects) if until else subjects
    events_seen, left = (int(subjects[name].count()) for name in ("event_on", "dropped_out_on"))
    message = f"{table.name}: {plural(events_seen, 'event')} and {plural(left, 'dropout')}, by {rule}."
    findings.append(finding("info", "event_rule", message))
    return replace(
        enrolled.with_findings(*findings),
        follow_up=subjects.reset_index(drop=True),
        no_event=frozenset(no_event),
        reading=enrolled.reading.model_copy(update={"lists_at_risk": lists_at_risk}),
    )


def _column(table: Table, role: str, given: str | None = None) -> str | None:
    """Finds a column of dates: the given one, else one of the usual names, unless it holds words alone."""
    if given:
        return table.require(given, f"the setting {role}")
    column = table.find(*FOLLOW_UP[role])
    cells = table.sample(column)
    worded = any(cell[:1].isalpha() and read_date(cell).kind == "bad" for cell in cells)
    return None if worded and not any(map(is_date, cells)) else column


def _one_row_for_each_subject(name: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    """Keeps each subject's first event, first dropout and last contact, and dates those that are undated."""
    by_subject = rows.sort_values("event_on", kind="stable").groupby("subject_id", as_index=False, sort=False)
    ways = {"row": "first", "enrolled_on": "first", "event_on": "min", "dropped_out_on": "min"}
    subjects = by_subject.agg(ways | dict.fromkeys(("last_contact_on", "has_event", "vague", "left"), "max"))
    event, entered = subjects["event_on"], subjects["enrolled_on"]
    last_known = subjects["last_contact_on"].where(subjects["last_contact_on"] > entered, entered)
    same_month = subjects["vague"] & (event.dt.to_period("M") == entered.dt.to_period("M"))
    subjects["event_on"] = event.mask(same_month, np.fmax(event, entered)).fillna(
        last_known.where(subjects["has_event"])
    )
    left = subjects["left"] & ~subjects["has_event"]
    subjects["dropped_out_on"] = subjects["dropped_out_on"].fillna(last_known.where(left))
    findings = []
    if len(undated := subjects[subjects["vague"] | subjects["has_event"] & event.isna()]):
        message = (
            f"{name} has {plural(len(undated), 'event')} without a whole date. One with a month counts on "
            "its first day on study, and any other on the last contact, else on the day of enrollment. "
            "Complete the dates at their source."
        )
        findings.append(finding("warning", "event_without_date", message, undated["row"]))
    return subjects[["subject_id", "row", *_DATES]].sort_values("row", kind="stable"), findings


def _with_new_subjects(subjects: pd.DataFrame, enrollments: pd.DataFrame) -> pd.DataFrame:
    """Adds those who were enrolled after ADTTE's last date, and so may only be too new for it."""
    ids = enrollments["subject_id"][~(enrollments["enrolled_on"] <= subjects["last_contact_on"].max())]
    new = ids[ids.notna() & ~ids.isin(subjects["subject_id"])].drop_duplicates().to_frame().assign(row=0)
    return pd.concat([subjects, new], ignore_index=True).astype(subjects.dtypes.to_dict())


def _censored_on(day: dt.date, rows: pd.DataFrame) -> pd.DataFrame:
    """Hides what came after this day. Whoever has a later date was still being followed on it."""
    cut = pd.Timestamp(day).as_unit("s")
    later = rows[_DATES] > cut
    followed = later.any(axis=1) & bool(rows["last_contact_on"].notna().any())
    return rows.assign(
        event_on=rows["event_on"].mask(later["event_on"]),
        dropped_out_on=rows["dropped_out_on"].mask(later["dropped_out_on"]),
        last_contact_on=rows["last_contact_on"].mask(followed, cut),
    )


def _about_unknown_subjects(name: str, rows: pd.DataFrame, enrolled: Export) -> list[Finding]:
    known = rows["enrolled_on"].notna() | rows["subject_id"].isin(enrolled.enrolled_later | enrolled.excluded)
    unmatched = rows[rows["has_event"] & ~known]
    if unmatched.empty:
        return []
    message = (
        f"{name} has {plural(len(unmatched), 'event')} of subjects who are not among the enrolled, and "
        "those do not count. Check that the subject ids are filled in, and written alike in each file."
    )
    severity: Severity = "error" if 2 * len(unmatched) > max(rows["has_event"].sum(), 4) else "warning"
    return [finding(severity, "event_of_unknown_subject", message, unmatched["row"])]


def departure_columns(table: Table, settings: ExportSettings) -> list[str]:
    """Lists the columns that may say who has left, unless the settings name the one that does."""
    return [] if settings.dropped_out else [*_stating_columns(table), *_found(table, _REASONS)]


def read_departures(
    rows: EventRows, dropout: Flag | None, subjects: Table, enrolled: Export
) -> tuple[pd.DataFrame, list[Finding]]:
    """Says of each row whether its subject has `left`, and its `dropped_out_on` if it has one.

    `dropout` is a column of dates or a flag. `subjects` is the table of enrollments, such as ADSL.
    """
    table, text = rows.table, rows.text
    flags = [] if rows.settings.dropped_out else _flag_columns(table)
    dates = rows.dates(None)
    left = pd.Series(False, text.index)
    if dropout and dropout.codes is not None:
        left = dropout.read(text[dropout.column]) == "event"
    elif dropout and holds_flags(text[dropout.column].unique()):
        flags, left = [dropout.column], cells_where(text[dropout.column], YES.fullmatch)
    elif dropout:
        dates = rows.dates(dropout.column)
        left = dates["kind"] != "missing"
    if not rows.settings.dropped_out:
        stated = _stated(text[_stating_columns(table)])
        if table is not subjects:
            stated = stated.fillna(translated(rows.subject, _stated_by_subject(subjects, enrolled)))
        left |= (stated == "left") | stated.isna() & (is_adtte(table) and _left_by_censoring(table, text))
    questions = []
    for column in flags:
        remedy = f"Give its code for a dropout, as in {setting('dropped_out', f'{column}=1')}."
        what = f"a code in {quoted(column)} that is neither yes nor no"
        questions += rows.ask("unclear_dropout", text[column].str.fullmatch(r"[2-7](?:\.0)?"), what, remedy)
    return pd.DataFrame({"dropped_out_on": dates["day"], "left": left}), questions


def _found(table: Table, names: tuple[str, ...]) -> list[str]:
    return [column for name in names if (column := table.find(name))]


def _flag_columns(table: Table) -> list[str]:
    return [column for column in table.header if _DROPOUT_FLAG.fullmatch(key(column))]


def _stating_columns(table: Table) -> list[str]:
    """Lists the columns that say outright who has left, the most telling first."""
    return [*_found(table, _DISPOSITIONS), *_flag_columns(table), *filter(is_plain_status, table.header)]


def _stated(text: pd.DataFrame) -> "pd.Series[str]":
    """Gives "left", "stayed" or a missing value for each row of such columns. The first to say decides."""
    said = pd.Series(None, text.index, "str")
    for column in text.columns:
        meanings = {cell: one for cell in text[column].unique().tolist() if (one := _meaning(column, cell))}
        said = said.fillna(translated(text[column], meanings))
    return said


def _meaning(column: str, cell: str) -> str | None:
    if column.upper() in _DISPOSITIONS and not NOTHING.fullmatch(cell):
        return "stayed" if _ONGOING.search(cell) else "left"
    # One flag's no says nothing of the other ways to leave.
    ticked = not is_plain_status(column) and (YES.fullmatch(cell) or is_date(cell))
    return "left" if ticked or _WITHDRAWN.fullmatch(cell) else None


def _stated_by_subject(table: Table, enrolled: Export) -> dict[str, str]:
    columns, subject = _stating_columns(table), enrolled.reading.columns["subject"] or ""
    if not (columns and table.has(subject)):
        return {}
    text = table.load([subject, *columns]).text.reset_index(drop=True)
    said = _stated(text[columns]).dropna()
    return dict(zip(text[subject][said.index], said, strict=True))


def _left_by_censoring(table: Table, text: pd.DataFrame) -> "pd.Series[bool]":
    """Marks ADTTE's censorings after which no event can be seen.

    A CNSR above 1 is one, unless its reason says that follow-up goes on.
    """
    reasons = pd.Series("", text.index, "str")
    for column in _found(table, _REASONS):
        reasons += text[column] + "; "
    departed = cells_where(reasons, lambda reason: _DEPARTURE.search(_NO_DEPARTURE.sub("", reason)))
    coded = pd.to_numeric(text[table.require("CNSR", "ADTTE")], errors="coerce") > 1
    return (departed | coded & ~cells_where(reasons, _FOLLOWED.search)) & ~cells_where(
        reasons, _ONGOING.search
    )
