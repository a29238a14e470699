"""Finds the table in the rows of a text file or a sheet: under its titles, and without its totals."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice

from trialpace.records.errors import InputError
from trialpace.records.export import AsOf
from trialpace.records.finding import finding
from trialpace.records.wording import plural
from trialpace.tasks.ingest.as_of import as_of_in_metadata
from trialpace.tasks.ingest.column_names import role_of, tidy
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.formats.source import check_rows
from trialpace.tasks.ingest.table import PEEK_ROWS, Cells, NotATable, Table, is_data, text_frame, unique_names
from trialpace.tasks.ingest.vocabulary import SCREEN_FAILURE

TOP_ROWS = 300

_FORMAT_HINT = re.compile(r"\(?(?:dd|mm|yyyy)[-/. ](?:dd|mm|mmm|mon)[-/. ](?:dd|yy|yyyy)\)?", re.IGNORECASE)
_STATED_DATE = re.compile(
    r"(?:as[ -]of(?: date)?|data cut(?:-?off)?(?: date)?|(?:export|extract|report) date|^date(?=:)"
    r"|(?:exported|extracted|generated)(?: on| at)?)[: ]+(.+)",
    re.IGNORECASE,
)

Row = Sequence[str]
Roles = Sequence[str | None]
"""What each column holds, going by its name."""

TOTAL = re.compile(
    r"\s*(?:(?:grand|sub|site|study|overall)[ -]?)?(?:totals?|totaal|totale|sum|summe|gesamt"
    r"|all sites|overall)"
    r"(?:\s*[:(=].*|\s+(?:\d.*|(?:for|of|subjects|patients|participants|enrolled|rows|records|randomi\w+)\b.*))?\s*",
    re.IGNORECASE,
)
_RULED_LINE = re.compile(r"[\s:+]*[-=]{3}[-=\s:+]*")
_STAMP = re.compile(
    r"(?:(?:report|data|file|last) )?(?:(?:generated|exported|extracted|printed|created|downloaded|prepared"
    r"|updated)(?: (?:on|at|by))?|run (?:on|at|by)|as[ -]of|cut-?off|(?:export|extract|report|run) date) ?:?",
    re.IGNORECASE,
)
_PLAINLY_A_NOTE = re.compile(
    r"^(?:EOF$|[#*(`]|--|n ?= ?\d|page \d|end of |\d+ (?:rows?|records?|sites|subjects)\b)|:(?: |$)"
    r"|\b(?:confidential|copyright|generated|exported|extracted|printed|report)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Heading:
    first_row: int
    """Counted from 0."""
    names: Row
    labels: Row = ()
    height: int = 1
    familiar: int = 0
    """How many of its names are known ones."""


def find_heading(top: Sequence[Row]) -> Heading | None:
    """Finds the header: the first row that is about as wide as the data and has the most known names."""
    filled = [[cell for cell in map(tidy, row) if cell] for row in top]
    widths = sorted(len(cells) for cells in filled if cells)
    if not widths:
        return None
    usual = widths[len(widths) * 3 // 4]
    best, best_score, dated_width = None, (-1, 0), 0
    for number, cells in enumerate(filled):
        familiar = len({role_of(cell) for cell in cells} - {None})
        if not cells or (len(cells) < 0.6 * usual and familiar < 2) or (best is not None and not familiar):
            continue
        dates = sum(map(is_date, cells))
        months_across = familiar and dates > 1 and dates >= len(cells) - 3
        if dates and not months_across:
            dated_width = max(dated_width, len(cells))
            continue
        score = (familiar, len(cells) if familiar else 0)
        plausible = familiar or (len(cells) > dated_width and not any(cell.isdigit() for cell in cells))
        if plausible and score > best_score and not _is_a_row_of_data(top, number):
            best, best_score = number, score
    if best is None:
        return None
    for first in (best - 1, best):
        if 0 <= first < len(top) - 1 and _name_the_same(top[first], top[first + 1]):
            names, labels = sorted(top[first : first + 2], key=lambda row: " ".join(row).count(" "))
            return Heading(first, names, labels, 2, best_score[0])
    hints = best + 1 < len(top) and any(_FORMAT_HINT.fullmatch(cell) for cell in filled[best + 1])
    return Heading(best, top[best], (), 2 if hints else 1, best_score[0])


def _is_a_row_of_data(top: Sequence[Row], number: int) -> bool:
    """Tells whether a would-be header is data, such as an undated subject at a site called "Hospital".

    So is one that two stray quotation marks have joined to the next row.
    """
    names = [tidy(cell) for cell in top[number]]
    others = [row for row in top if len(row) == len(names) and row != top[number]]
    familiar = [position for position, name in enumerate(names) if role_of(name)]
    if len(familiar) == 1 and any(
        row[familiar[0]] == names[familiar[0]] and any(map(is_date, row)) for row in others
    ):
        return True
    if any(re.search(r"[,;\t|]\S.*\n.*[,;\t|]\S", cell) for cell in top[number]):
        return True
    return len(familiar) < 2 and is_data(
        names, ([tidy(cell) for cell in cells] for cells in zip(*others, strict=True))
    )


def _name_the_same(upper: Row, lower: Row) -> bool:
    """Tells whether these are two header rows: one of names and one of labels."""
    pairs = list(zip(upper, lower, strict=False))
    return (
        any(role_of(above) and role_of(above) == role_of(below) for above, below in pairs)
        and all(bool(above.strip()) == bool(below.strip()) for above, below in pairs)
        and not any(is_date(cell) or cell.isdigit() for cell in (*upper, *lower))
    )


def grid_table(name: str, rows: Callable[[], Iterator[Row]], format: str, headed: bool = True) -> Table:
    """Makes a table of a file's rows. Each call of `rows` starts again at the first.

    Unless it is `headed`, its columns are named by their positions.
    """
    top = list(islice(rows(), TOP_ROWS))
    if not any(cell.strip() for row in top for cell in row):
        raise NotATable(f"{name} is empty. Export it again.")
    heading = find_heading(top) if headed else Heading(0, [""] * max(map(len, top)), height=0)
    if heading is None:
        raise NotATable(
            f"{name} has no header row. Export it as CSV with column names, or add a first row such as "
            "subject_id,site_id,country,enrolled_on."
        )
    down = {role_of(row[0]) for row in top[heading.first_row :] if row}
    if heading.familiar < 2 and role_of(heading.names[0]) and down >= {"subject", "date"}:
        raise NotATable(f"{name} has a column for each subject. Transpose it, so that each has a row.")
    header = unique_names(heading.names)
    start = heading.first_row + heading.height
    preamble = tuple(tuple(tidy(cell) for cell in row if cell.strip()) for row in top[: heading.first_row])
    roles = list(map(role_of, header))
    first = [
        row for row in top[start : start + PEEK_ROWS] if not (is_total(row, roles) or is_ruled_line(row))
    ]

    def raw_rows() -> Iterator[tuple[int, Row]]:
        return enumerate(islice(rows(), start, None), start + 1)

    def load(columns: Sequence[str]) -> Cells:
        if {len(row) for row in first if row} == {len(header) + 1} and _starts_with_row_names(first):
            raise InputError(
                f"{name} has one cell more in each row than in its header, as when R writes its row names. "
                "Write it with row.names = FALSE, or put one more name at the start of the header."
            )
        return _body(name, heading, raw_rows(), columns)

    return Table(
        name=name,
        header=header,
        load=load,
        peek=cache(
            lambda: {
                column: [tidy(row[position]) for row in first if position < len(row)]
                for position, column in enumerate(header)
            }
        ),
        labels={column: tidy(label) for column, label in zip(header, heading.labels, strict=False)},
        preamble=preamble,
        as_of=_stated_date(preamble),
        format=format,
        raw_rows=raw_rows,
    )


def _starts_with_row_names(rows: Sequence[Row]) -> bool:
    """Tells whether the first cells are numbers, and the last are not just a closing separator."""
    numbers = [row[0] for row in rows if row]
    return all(map(str.isdigit, numbers)) and any(row[-1].strip() for row in rows if row)


def _stated_date(preamble: Iterable[Row]) -> AsOf | None:
    for row in preamble:
        if (stated := _STATED_DATE.search(" ".join(row))) and (as_of := as_of_in_metadata(stated[1])):
            return as_of
    return None


def _body(name: str, heading: Heading, rows: Iterable[tuple[int, Row]], columns: Sequence[str]) -> Cells:
    header = unique_names(heading.names)
    width, roles = len(header), list(map(role_of, header))
    kept: list[tuple[int, list[str]]] = [(header.index(column), []) for column in columns]
    numbers: list[int] = []
    skipped: list[int] = []
    notes: list[str] = []
    for number, row in rows:
        if not number % 4096:
            check_rows(name, number - heading.first_row - heading.height)
        if not (row and row[0].strip()):
            if not (content := "".join(row).strip()):
                continue
            row = [content] if content == "EOF" else row  # Its column may have been moved.
        elif row[0] == "EOF" and not any(row[1:3]) and width > 9:  # A column may be filled down into it.
            row = row[:1]
        if notes and row == heading.names and SCREEN_FAILURE.fullmatch(notes[-1]):
            raise InputError(
                f"{name}, row {number} starts a second table, of screen failures, which would be counted. "
                'Delete it, or move it to a sheet called "Screen failures".'
            )
        if (
            is_total(row, roles)
            or is_ruled_line(row)
            or row == heading.names
            or (not numbers and is_units(row))
        ):
            skipped.append(number)
            continue
        note = is_note(row, roles, set_apart=bool(notes or (numbers and number > numbers[-1] + 1)))
        if len(row) > width and "".join(row[width:]).strip() and not note:
            raise InputError(
                f"{name}, row {number} has {len(row)} cells, but the header has {width}, so its values may "
                "be in the wrong columns. Put quotes around text that holds the separator, or export it "
                "again."
            )
        if note:
            notes.append(row[0].strip())
        elif notes:
            notes.clear()
        if len(row) < width:
            row = [*row, *[""] * (width - len(row))]
        numbers.append(number)
        for position, values in kept:
            values.append(row[position])
    check_rows(name, len(numbers))

    end = len(numbers) - len(notes)
    skipped += [number for number, note in zip(numbers[end:], notes, strict=True) if note != "EOF"]
    raw = {column: values[:end] for column, (_, values) in zip(columns, kept, strict=True)}
    message = f"{name}: skipped {plural(len(skipped), 'row')} of totals, notes or repeated headers."
    findings = (finding("info", "rows_skipped", message, skipped),) if skipped else ()
    return Cells(text_frame(raw, numbers[:end]), findings, last_line=notes[-1] if notes else "")


def is_total(row: Row, roles: Roles) -> bool:
    for position, (cell, role) in enumerate(zip(row[:3], roles, strict=False)):
        if TOTAL.fullmatch(cell):
            if cell.strip().lower() == "sum" and "".join(row[:position]).strip():  # A site's initials.
                continue
            if role == "subject":
                return True
            # In a table of counts, a month's total has its date first. A subject's row has the date later.
            one_each = "subject" in roles or cell == "SUM"
            return not any(map(is_date, row if one_each else row[3:]))
        if cell.endswith((" Total", " total")):  # A spreadsheet's subtotal, such as "Site 1 Total".
            return not any(map(is_date, row))
    return False


def is_ruled_line(row: Row) -> bool:
    """Tells whether this is a line of dashes, as SQL clients and Markdown draw under the header."""
    start = " ".join(row[:2])
    return ("---" in start or "===" in start) and bool(_RULED_LINE.fullmatch("".join(row)))


def is_units(row: Row) -> bool:
    """Tells whether a row has only dashes and units in brackets, such as "(subjects)"."""
    return bool(re.fullmatch(r"(?:[-\s]|[(\[][^\d()\[\]]{1,12}[)\]])+", "".join(row)))


def is_note(row: Row, roles: Roles, set_apart: bool) -> bool:
    """Tells whether this could be a footnote. `set_apart` is after an empty row or a note."""
    first = row[0].strip()
    if _STAMP.fullmatch(first):
        return True
    if "".join(row[1:]).strip():
        return False
    plainly = _PLAINLY_A_NOTE.search(first)
    wordy = " " in first or (first.isalpha() and len(first) > 9)
    if not (plainly or wordy) or is_date(first):
        return False
    # In a site list, a name with nothing beside it is a site whose dates are not known yet.
    return bool(plainly) or ((set_apart or roles[0] != "site") and not re.fullmatch(r"\w+ \d+", first))
