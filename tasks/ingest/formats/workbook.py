"""Reads Excel workbooks, xlsx and xls. Each visible sheet with a header is a table."""

import datetime as dt
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

from python_calamine import CalamineSheet, CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from trialpace.records.errors import InputError
from trialpace.records.wording import quoted
from trialpace.tasks.ingest.formats.grid import Row, grid_table
from trialpace.tasks.ingest.formats.source import MAX_SHEET_CELLS, InputFile, parsing, password_protected
from trialpace.tasks.ingest.formats.typed import as_text
from trialpace.tasks.ingest.table import NotATable, SkippedSheet, Table

_CELL_WITH_CONTENT = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_KIND = "an Excel workbook"


def check_sheet_sizes(name: str, members: Sequence[InputFile]) -> None:
    """Refuses a huge sheet. It is held as one rectangle, so one far cell would take all memory."""
    for member in members:
        if "/xl/worksheets/" not in member.name:
            continue
        rows = columns = 0
        tail = b""
        for chunk in member.chunks():
            if cells := _CELL_WITH_CONTENT.findall(tail + chunk):
                rows = max(rows, *(int(row[:12]) for row in {row for _, row in cells}))
                columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
            tail = chunk[-200:]
            if rows * columns > MAX_SHEET_CELLS:
                raise InputError(
                    f"{name} has a sheet that spans more than the limit of {MAX_SHEET_CELLS:,} cells. "
                    "Delete any stray cells far from the table, or save the sheet as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters[:8])))


def _rows_of(sheet: CalamineSheet) -> Iterator[Row]:
    """Yields a sheet's rows. A cell that is merged down a column is repeated in each of its rows."""
    if sheet.start is None:
        return
    merged = defaultdict(list)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right >= sheet.start[1]:
            merged[top].append((left - sheet.start[1], bottom))
    carried: dict[int, tuple[str, int]] = {}
    for number, cells in enumerate(sheet.iter_rows()):
        row = list(map(as_text, cells))
        carried = {column: held for column, held in carried.items() if number <= held[1]}
        for column, (value, _) in carried.items():
            row[column] = value
        carried |= {
            column: (row[column], last) for column, last in merged.get(number, ()) if column < len(row)
        }
        yield row


def _counts_from_1904(content: bytes) -> bool:
    """Tells whether dates count from 1904, which calamine heeds only in cells formatted as dates."""
    if not content.startswith(b"PK"):
        return b"\x22\0\2\0\1\0\x0e\0\2\0" in content  # The record Date1904, and then CalcPrecision.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        about = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return bool(re.search(rb"""date1904=["'](?:1|true)""", about))


def read_tables(source: InputFile) -> list[Table]:
    with source.open() as stream:
        content = stream.read()
    if "EncryptedPackage".encode("utf-16-le") in content:
        raise password_protected(source.name)
    with parsing(source.name, _KIND):
        try:
            workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        except PasswordError:
            raise password_protected(source.name) from None
        origin = dt.date(1904, 1, 1) if _counts_from_1904(content) else None
        visible = {
            sheet.name: sheet.visible == SheetVisibleEnum.Visible
            for sheet in workbook.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        }

    @lru_cache(maxsize=1)
    def sheet_called(title: str) -> CalamineSheet:
        return workbook.get_sheet_by_name(title)

    def rows(title: str) -> Iterator[Row]:
        with parsing(source.name, _KIND):
            yield from _rows_of(sheet_called(title))

    def table_of(title: str, headed: bool = True) -> Table:
        name = f"{source.name}, sheet {quoted(title)}"
        return replace(grid_table(name, partial(rows, title), "workbook", headed), date_origin=origin)

    tables, refusals, skipped_sheets = [], [], []
    for title, is_visible in visible.items():
        try:
            if is_visible:
                tables.append(table_of(title))
            else:
                skipped_sheets.append(SkippedSheet(table_of(title), "is hidden", "unhide it"))
        except NotATable as refusal:
            refusals += [refusal] if is_visible else []
            with suppress(NotATable):
                skipped_sheets.append(
                    SkippedSheet(table_of(title, False), "has no header row", "give it one")
                )
    if not tables:
        raise refusals[0] if refusals else NotATable(f"{source.name} has no visible sheet. Export it again.")
    return [replace(table, skipped_sheets=tuple(skipped_sheets)) for table in tables]
