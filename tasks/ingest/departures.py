"""Finds who has left the study: by flags and dispositions, and only then by the reason for censoring."""

import re

import pandas as pd

from trialpace.records.export import Export, ExportSettings, setting
from trialpace.records.finding import Finding
from trialpace.records.names import key
from trialpace.records.wording import quoted
from trialpace.tasks.ingest.column_names import is_plain_status
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.endpoints import Flag, holds_flags
from trialpace.tasks.ingest.event_rows import EventRows
from trialpace.tasks.ingest.layouts.cdisc import is_adtte
from trialpace.tasks.ingest.table import Table, cells_where, translated
from trialpace.tasks.ingest.vocabulary import NOTHING, YES, any_case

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
