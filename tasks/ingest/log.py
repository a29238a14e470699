"""Reads a team's log. Every fault in it becomes a finding, which names rows and never quotes a cell."""

import datetime as dt
import io
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DateOrder
from trialpace.records.finding import finding, finding_at
from trialpace.records.log import Log, Note
from trialpace.records.wording import one_line
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.date_text import possible_days, read_date
from trialpace.tasks.ingest.dates import DateColumn, evident_order
from trialpace.tasks.ingest.formats import open_tables
from trialpace.tasks.ingest.formats.delimited import read_tables
from trialpace.tasks.ingest.formats.source import MAX_LINE_CHARACTERS, InputFile
from trialpace.tasks.ingest.formats.typed import frame_table
from trialpace.tasks.ingest.table import Table

MOST_ROWS, MOST_CHARACTERS = 2000, 1000
_FILE = re.compile(r"(?i)log\.(csv|xls[xmb]?|ods)")
_COLUMNS = {
    "date": ("date", "note date", "logged on", "datum"),
    "note": ("note", "notes", "comment", "comments"),
    "site_id": column_names.SITE,
    "country": column_names.COUNTRY,
    "owner": ("owner", "who"),
    "until": ("until", "until date"),
}
_NO_PLACE = ("", "-", "n/a", "all")
_ROW_START = re.compile(r'(?m)^(?="?\d{1,4}[-./ ]\w+[-./ ]\d{1,4}"?[,;\t](?! ))')
_UNCLOSED = re.compile(r'(?<=[,;\t])"(?=(?:[^"]++|"")*+\Z)')


class _BadRow(Exception):
    """Says what is wrong with a row, and how to mend it."""


def log_files(folder: Path) -> list[Path]:
    """Lists a study's logs. After "Save as" it has two, and each may hold notes that the other lacks."""
    return sorted(path for path in folder.iterdir() if _FILE.fullmatch(path.name))


def read_log(sources: Sequence[Path | pd.DataFrame], order: DateOrder | None, today: dt.date) -> Log | None:
    """Reads the notes, each once. `order` is used where the log's own dates do not show theirs."""
    if not sources:
        return None
    notes: dict[object, Note] = {}
    faults: dict[tuple[str, str], list[int]] = defaultdict(list)
    try:
        for table in (table for source in sources for table in _tables(source)):
            cells = _cells(table)
            own_order = _order_of(table, cells) or order
            for row, text in cells.items():
                try:
                    note = _note(table, row, text, own_order, today)
                    notes[note.model_dump_json(exclude={"file", "row"})] = note
                except _BadRow as fault:
                    faults[table.name, str(fault)].append(row)
    except (InputError, OSError) as error:
        message = f"The log was not read, so its changes are not in this report. {error}"
        return Log(findings=(finding("warning", "log_unreadable", message),), is_readable=False)
    findings = (
        finding_at(name, at, "warning", "log_bad_row", f"left out, as {fault}")
        for (name, fault), at in faults.items()
    )
    return Log(notes=tuple(sorted(notes.values(), key=lambda note: note.date)), findings=tuple(findings))


def _tables(source: Path | pd.DataFrame) -> list[Table]:
    """Finds the sheets that are a log."""
    tables = [frame_table(source, "the log")] if isinstance(source, pd.DataFrame) else _open(source)
    if logs := [one for one in tables if one.find(*_COLUMNS["date"]) and one.find(*_COLUMNS["note"])]:
        return logs
    raise InputError(
        f'{tables[0].name} lacks the column "date" or "note". Start it with the row {",".join(_COLUMNS)}.'
    )


def _open(path: Path) -> list[Table]:
    """Drops a quotation mark that its row does not close, or the note would swallow the rows after it."""
    if path.suffix.lower() == ".csv" and path.stat().st_size < MAX_LINE_CHARACTERS:
        with InputFile(path.name, lambda: path.open("rb")).text() as file:
            rows = _ROW_START.split(file.read())
        mended = [_UNCLOSED.sub("", row, 1) if row.count('"') % 2 else row for row in rows[1:]]
        if mended != rows[1:]:
            content = "".join([rows[0], *mended]).encode()
            return read_tables(InputFile(path.name, lambda: io.BytesIO(content), "utf-8"))
    return open_tables(path)


def _cells(table: Table) -> dict[int, dict[str, str]]:
    """Gives the cells of each row that has any, and under "rest" those beyond the header."""
    columns = {role: table.header.index(name) for role, name in table.find_each(_COLUMNS).items()}
    filled = list(islice(((at, row) for at, row in _rows(table) if "".join(row).strip()), MOST_ROWS + 1))
    if len(filled) > MOST_ROWS:
        raise InputError(f"{table.name} has more than the limit of {MOST_ROWS:,} rows. Remove the oldest.")
    return {
        number: dict.fromkeys(_COLUMNS, "")
        | {role: column_names.tidy(row[at]) for role, at in columns.items() if at < len(row)}
        | {"rest": "".join(row[len(table.header) :]).strip()}
        for number, row in filled
        if row[columns["date"] :][:1] != [table.header[columns["date"]]]
    }


def _rows(table: Table) -> Iterator[tuple[int, Sequence[str]]]:
    """Takes the rows as they are. `load` would refuse all for one, and skip "Total of 3" as a total."""
    if table.raw_rows:
        return table.raw_rows()
    return ((number, cells) for number, *cells in table.load(table.header).text.itertuples())


def _order_of(table: Table, cells: dict[int, dict[str, str]]) -> DateOrder | None:
    dates = pd.Series([text[role] for text in cells.values() for role in ("date", "until")], dtype="str")
    # Where the dates prove both orders, each one that can be read in only one way still counts.
    with suppress(InputError):
        return evident_order(DateColumn(dates, table.name, table.date_origin))
    return None


def _note(table: Table, row: int, text: dict[str, str], order: DateOrder | None, today: dt.date) -> Note:
    if text["rest"]:
        raise _BadRow("it has more cells than the header. Put quotes around a note that holds the separator.")
    day, until = (_day(text[role], role, table.date_origin, order) for role in ("date", "until"))
    if day is None or not text["note"]:
        raise _BadRow("it has no date or no note. Fill in both.")
    # Someone far to the east may already be on the next day.
    if day > today + dt.timedelta(1):
        raise _BadRow('its date is in the future. Give the day of writing, and any later day under "until".')
    if until and until < day:
        raise _BadRow('its "until" is before its date. Correct one of the two.')
    site, country = (
        None if text[role].lower() in _NO_PLACE else text[role] for role in ("site_id", "country")
    )
    return Note(
        date=day,
        note=one_line(text["note"], MOST_CHARACTERS),
        site_id=site,
        country=country,
        owner=one_line(text["owner"], 80) or None,
        until=until,
        file=table.name,
        row=row,
    )


def _day(text: str, column: str, origin: dt.date | None, order: DateOrder | None) -> dt.date | None:
    if text.lower() in _NO_PLACE:
        return None
    days = possible_days(read_date(text, origin), order)
    if len(days) > 1:
        raise _BadRow(
            f'its "{column}" could be day-first or month-first. Save the log as a workbook, or set '
            'date_order = "dmy" or "mdy" under [export] in study.toml.'
        )
    if not days:
        raise _BadRow(f'its "{column}" is not a whole date. Write it as YYYY-MM-DD.')
    return days.pop()
