"""Turns typed columns into text, so that one reader judges the dates of every format."""

import datetime as dt
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd

from trialpace.tasks.ingest.column_names import role_of
from trialpace.tasks.ingest.formats.source import check_rows, encoding_of
from trialpace.tasks.ingest.table import PEEK_ROWS, Cells, NotATable, Table, is_data, text_frame, unique_names

ReadColumns = Callable[[Sequence[int], int | None], Sequence[Iterable[object]]]
"""Gives the columns at these positions, whole or at least up to this many rows."""


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating | Decimal):
        number = float(value)
        return "" if np.isnan(number) else str(int(value)) if number.is_integer() else str(value)
    if isinstance(value, dt.datetime):
        return value.isoformat(timespec="seconds").removesuffix("T00:00:00")
    return str(value)


def as_texts(values: Iterable[object], encoding: str | None = None) -> list[str]:
    """Turns a column into text. Its cells of bytes are decoded alike, in `encoding` if that is known."""
    cells = list(values)
    if raw := dict.fromkeys(cell for cell in cells if isinstance(cell, bytes)):
        encoding = encoding_of(b"\n".join(raw), encoding)
        cells = [cell.decode(encoding, "replace") if isinstance(cell, bytes) else cell for cell in cells]
    return list(map(as_text, cells))


def typed_table(name: str, names: Sequence[str], read: ReadColumns, format: str, first_row: int = 1) -> Table:
    header = unique_names(names)

    def columns_of(columns: Sequence[str], limit: int | None) -> dict[str, list[str]]:
        values = read([header.index(column) for column in columns], limit)
        return {column: as_texts(cells)[:limit] for column, cells in zip(columns, values, strict=True)}

    def load(columns: Sequence[str]) -> Cells:
        text = columns_of(columns or header[:1], None)
        length = len(next(iter(text.values()), ()))
        check_rows(name, length)
        return Cells(text_frame(text, range(first_row, first_row + length)))

    return Table(name, header, load, cache(lambda: columns_of(header, PEEK_ROWS)), format=format)


def frame_table(frame: pd.DataFrame, name: str) -> Table:
    """Makes a table of a DataFrame. Rows are numbered as in its CSV file, where the header is row 1."""
    check_rows(name, len(frame))
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)

    def read(positions: Sequence[int], limit: int | None) -> list[Iterable[object]]:
        return [frame.iloc[:limit, position].tolist() for position in positions]

    table = typed_table(name, [as_text(column) for column in frame.columns], read, "frame", first_row=2)
    if sum(map(bool, map(role_of, table.header))) < 2 and is_data(table.header, table.peek().values()):
        raise NotATable(
            f"{name} has a row of data for its column names. Name the columns, such as subject_id, site_id, "
            "country and enrolled_on."
        )
    return table
