"""Reads text whose cells are split by commas, semicolons, tabs or bars."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

from trialpace.records.errors import InputError
from trialpace.records.export import setting
from trialpace.records.finding import finding
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.formats.grid import TOP_ROWS, Row, find_heading, grid_table
from trialpace.tasks.ingest.formats.source import MAX_LINE_CHARACTERS, InputFile, damaged
from trialpace.tasks.ingest.table import Cells, NotATable, Table, shape

_IN_APOSTROPHES = re.compile(r"'[^'\n]*'([,;\t|])(?:'[^'\n]*'\1)*(?:'[^'\n]*')?\s*")


@dataclass
class _Text:
    source: InputFile
    delimiter: str = ","
    quote: str = '"'
    backslashed: bool = False
    """A quotation mark inside a cell follows a backslash, as secuTrial writes it, and is not doubled."""
    ends_in_line_end: bool = True
    last_row: tuple[int, int] = (0, 0)
    """The number and the width of the last row, once all have been read."""
    overfull: dict[int, int] = field(default_factory=dict)
    """By number, the rows with a date amid a cell of several lines, and their cells if quotes were text."""

    def lines(self) -> Iterator[str]:
        name = self.source.name
        line = "\n"
        with self.source.text() as text:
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
                    yield line.replace(f"\\{self.quote}", 2 * self.quote) if self.backslashed else line
        self.ends_in_line_end = line.endswith("\n")

    def rows(self) -> Iterator[Row]:
        own_lines: list[str] = []

        def noted(line: str) -> str:
            own_lines.append(line)
            return line

        reader = partial(csv.reader, delimiter=self.delimiter, quotechar=self.quote, skipinitialspace=True)
        number = width = 0
        try:
            for row in reader(map(noted, self.lines())):
                # A stray quote is harmless only while it swallows no line end.
                if len(own_lines) > 1 or (row and "\n" in row[-1]):
                    list(reader(own_lines, strict=True))
                    pieces = re.split(f"[{re.escape(self.delimiter)}\n]", "\n".join(row))
                    if sum(map(is_date, map(str.strip, pieces))) > sum(map(is_date, row)):
                        self.overfull[number + 1] = len(pieces)
                own_lines.clear()
                number, width = number + 1, len(row)
                yield row
        except csv.Error:
            raise InputError(
                f"{self.source.name}, row {number + 1}: a quotation mark is not closed, so the file is cut "
                "off or rows run together. Mend that row, or export the file again."
            ) from None
        self.last_row = number, width


def read_tables(source: InputFile) -> list[Table]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARACTERS))
    text = _Text(source)
    start = source.head().decode(source.encoding, "replace").split("\n")[:3]
    if any(re.search(r"[\x01-\x08\x0e-\x19]", line) for line in start):
        raise NotATable(
            f"{source.name} is in no format that trialpace reads. Export it as CSV, Excel, Parquet, SAS, "
            "Dataset-JSON or ODM XML."
        )
    top = list(islice(text.lines(), TOP_ROWS))
    enclosed = next(filter(None, map(_IN_APOSTROPHES.fullmatch, top[:10])), None)
    text.delimiter, text.quote = (enclosed[1], "'") if enclosed else (_delimiter(top), '"')
    text.backslashed = _has_backslashed_quotes(source, text.quote)
    table = grid_table(source.name, text.rows, "text")

    def load(columns: Sequence[str]) -> Cells:
        cells = table.load(columns)
        number, width = text.last_row
        if not text.ends_in_line_end and number in cells.text.index:
            if width < len(table.header) and _rows_are_full(top, text.delimiter, len(table.header)):
                raise damaged(source.name, f"row {number} stops after {width} of {len(table.header)} cells")
            if table.header[-1] in columns and _ends_amid_a_date(cells.text[table.header[-1]].tolist()):
                raise damaged(source.name, f"it stops in the middle of the date in row {number}")
        findings = cells.findings
        if fused := [number for number, count in text.overfull.items() if count >= 2 * len(table.header)]:
            message = (
                f"{source.name}, row {fused[0]}: a cell of several lines seems to hold further rows, as "
                "happens between two stray quotation marks. Those rows would not be counted. Remove the "
                "marks, or take the rows out of the cell."
            )
            findings += (finding("error", "rows_inside_a_cell", message, fused),)
        used = "".join("".join(cells.text[column].unique().tolist()) for column in columns)
        is_guess = not (source.named_encoding or source.encoding.startswith("utf"))
        if "\ufffd" in used or (is_guess and not used.isascii()):
            message = (
                f"{source.name} was read as {source.encoding}. If the sites' names look wrong, save it as "
                f"UTF-8 or, for an export, name its encoding with {setting('encoding', 'NAME')}."
            )
            findings += (finding("info", "encoding_guessed", message),)
        return replace(cells, findings=findings)

    return [replace(table, load=load)]


def _ends_amid_a_date(cells: Sequence[str]) -> bool:
    """Tells whether the last cell is only the start of a date: 2026-03-1 would be read as 1 March."""
    earlier, last = [cell for cell in cells[:-1] if cell], shape(cells[-1])
    forms = set(map(shape, set(earlier))) if len(earlier) > 1 and is_date(earlier[0]) else set()
    return len(forms) == 1 and last not in ("", *forms) and forms.pop().startswith(last)


def _has_backslashed_quotes(source: InputFile, quote: str) -> bool:
    """Looks for a backslash and quote that cannot be the end of a cell, or half of a doubled quote."""
    escaped = re.compile(rf"\\{quote}(?:[^,;\t|\n{quote}]|{quote}[,;\t|\n])")
    with source.text() as text:
        return any(map(escaped.search, iter(lambda: text.read(1 << 20), "")))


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
