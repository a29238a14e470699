"""Reads text whose cells are split by commas, semicolons, tabs or bars."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Literal

from trialpace.records.errors import InputError
from trialpace.records.export import setting
from trialpace.records.finding import finding
from trialpace.tasks.ingest.formats.encodings import STRAY_BYTES, find_encoding
from trialpace.tasks.ingest.formats.grid import TOP_ROWS, find_heading, grid_table
from trialpace.tasks.ingest.formats.non_data_rows import Row
from trialpace.tasks.ingest.formats.source import MAX_LINE_CHARACTERS, Source, damaged
from trialpace.tasks.ingest.privacy import hidden_cells
from trialpace.tasks.ingest.table import Cells, NotATable, Table

Quoting = Literal["doubled", "backslash", "loose"]
_IN_APOSTROPHES = re.compile(r"'[^'\n]*'([,;\t|])(?:'[^'\n]*'\1)*(?:'[^'\n]*')?\s*")


class _Misquoted(InputError):
    pass


@dataclass
class _Text:
    source: Source
    encoding: str
    delimiter: str = ","
    quote: str = '"'
    quoting: Quoting = "doubled"
    ends_in_line_end: bool = True
    last_row: tuple[int, int] = (0, 0)
    """The number and the width of the last row, once all have been read."""
    overfull: dict[int, int] = field(default_factory=dict)
    """By number, the rows with a date amid a cell of several lines, and their cells if quotes were text."""

    def lines(self) -> Iterator[str]:
        name = self.source.name
        line = "\n"
        with self.source.open() as stream:
            text = io.TextIOWrapper(stream, self.encoding, STRAY_BYTES, newline=None)
            try:
                while following := text.readline(MAX_LINE_CHARACTERS):
                    if len(following) == MAX_LINE_CHARACTERS:
                        raise InputError(
                            f"{name} has a line of over {MAX_LINE_CHARACTERS:,} characters. Export it as CSV."
                        )
                    if "\0" in following:
                        raise damaged(name, "it has zero bytes amid its text")
                    # secuTrial writes a byte order mark before every cell, and DOS ends a file with 1A.
                    if stripped := following.replace("\ufeff", "").rstrip("\x1a"):
                        line = stripped
                        yield (
                            line.replace(f"\\{self.quote}", 2 * self.quote)
                            if self.quoting == "backslash"
                            else line
                        )
            except UnicodeError:
                raise damaged(name, f"it is not {self.encoding.upper()} throughout") from None
        self.ends_in_line_end = line.endswith("\n")

    def rows(self) -> Iterator[Row]:
        loose = self.quoting == "loose"
        reader = csv.reader(
            self.lines(),
            delimiter=self.delimiter,
            quotechar=self.quote,
            skipinitialspace=True,
            strict=not loose,
        )
        number = width = line = 0
        try:
            for row in reader:
                number += 1
                # A stray quote is harmless only while it swallows no line end.
                if loose and any("\n" in cell for cell in row):
                    break
                if reader.line_num > line + 1 and (hidden := self._hidden_cells(row)):
                    self.overfull[number] = len(row) + hidden
                width, line = len(row), reader.line_num
                yield row
            else:
                self.last_row = number, width
                return
        except csv.Error:
            number += 1
        raise _Misquoted(
            f"{self.source.name}, row {number}: a quotation mark is not closed, so the file is cut off or "
            "rows run together. Mend that row, or export the file again."
        )

    def _hidden_cells(self, row: Row) -> int:
        return sum(hidden_cells(cell, self.delimiter) for cell in row if "\n" in cell)


def read_tables(source: Source) -> list[Table]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
    encoding, guessed = find_encoding(source)
    text = _Text(source, encoding)
    start = source.head().decode(encoding, "replace").split("\n")[:3]
    if any(re.search(r"[\x01-\x08\x0e-\x19]", line) for line in start):
        raise NotATable(
            f"{source.name} is in no format that trialpace reads. Export it as CSV, Excel, Parquet, SAS, "
            "Dataset-JSON or ODM XML."
        )
    top = list(islice(text.lines(), TOP_ROWS))
    enclosed = next(filter(None, map(_IN_APOSTROPHES.fullmatch, top[:10])), None)
    text.delimiter, text.quote = (enclosed[1], "'") if enclosed else (_delimiter(top), '"')
    if any(re.search(rf"\\{text.quote}[^,;\t|\n{text.quote}]", line) for line in top):
        text.quoting = "backslash"

    def rows() -> Iterator[Row]:
        """Yields every row once, changing to another way of quoting if the file turns out to need it."""
        done, failure = 0, None
        for quoting in dict.fromkeys((text.quoting, "doubled", "backslash", "loose")):
            text.quoting = quoting
            try:
                for row in islice(text.rows(), done, None):
                    done += 1
                    yield row
                return
            except _Misquoted as error:
                failure = failure or error
        raise InputError(str(failure))

    table = grid_table(source.name, rows, "text")

    def load(columns: Sequence[str]) -> Cells:
        cells = table.load(columns)
        number, width = text.last_row
        open_ended = not text.ends_in_line_end and number in cells.text.index
        if (
            open_ended
            and width < len(table.header)
            and _rows_are_full(top, text.delimiter, len(table.header))
        ):
            raise damaged(source.name, f"row {number} stops after {width} of {len(table.header)} cells")
        findings = cells.findings
        if fused := [number for number, count in text.overfull.items() if count >= 2 * len(table.header)]:
            message = (
                f"{source.name}, row {fused[0]}: a cell of several lines seems to hold further rows, as "
                "happens between two stray quotation marks. Those rows are not counted. Check the cell, "
                "and remove the marks if they are stray."
            )
            findings += (finding("warning", "rows_inside_a_cell", message, fused),)
        if guessed and not all("".join(cells.text[column].unique()).isascii() for column in columns):
            message = (
                f"{source.name} is not UTF-8 throughout, and was read as {encoding}. If the sites' names "
                f"look wrong, name the encoding with {setting('encoding', 'NAME')}."
            )
            findings += (finding("info", "encoding_guessed", message),)
        return replace(cells, findings=findings, open_ended=open_ended)

    return [replace(table, load=load)]


def _split(lines: Sequence[str], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(csv.Error):
        rows.extend(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    return rows


def _rows_are_full(top: Sequence[str], delimiter: str, width: int) -> bool:
    """Tells whether the writer keeps blank cells at a row's end, so that a short row shows a cut."""
    widths = [len(row) for row in _split(top, delimiter)[:-1] if row]
    return width not in widths or all(other >= width for other in widths[widths.index(width) :])


def _delimiter(top: Sequence[str]) -> str:
    """Takes a sep= line's word, else the separator that gives a known header over rows of one width."""
    if top and (stated := re.match(r'"?sep=([^\w"\n])', top[0], re.IGNORECASE)):
        return stated[1]

    def score(delimiter: str) -> tuple[int, bool, int, int]:
        rows = _split(top, delimiter)
        heading = find_heading(rows)
        if heading is None:
            return -1, False, 0, 0
        width = len(heading.names)
        return heading.familiar, width > 1, Counter(map(len, rows))[width], width

    present = [delimiter for delimiter in ",;\t|" if any(delimiter in line for line in top)]
    if len(present) == 1 and (present != [","] or all("," in line for line in top if line.strip())):
        return present[0]
    # A lone column of dates such as March 4, 2026 holds commas that separate nothing.
    return max([*present, "\x1f"], key=score)
