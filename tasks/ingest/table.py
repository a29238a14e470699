"""Defines the table that every format is read into: named columns of text, loaded on demand."""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import AsOf
from trialpace.records.finding import Finding, Severity, finding_at
from trialpace.records.names import key
from trialpace.records.wording import did_you_mean, listed, plural, quoted, quoted_list
from trialpace.tasks.ingest.column_names import role_of, tidy

PEEK_ROWS = 200


class NotATable(InputError):
    """A file that holds no table. An archive may have such files beside its data."""


@dataclass(frozen=True)
class Cells:
    """Some columns of a table."""

    text: pd.DataFrame
    """Trimmed text, "" where blank, indexed by the file's row numbers."""
    findings: tuple[Finding, ...] = ()
    last_line: str = ""
    """A closing line that is no data, such as Rave's EOF."""

    @property
    def filled(self) -> pd.DataFrame:
        """Gives the rows that are not wholly blank."""
        return self.text[(self.text != "").any(axis="columns")]

    def of(self, column: str | None) -> "pd.Series[str]":
        """Gives a column's cells, or blanks for None."""
        return self.text[column] if column else pd.Series("", self.text.index, "str")


@dataclass(frozen=True)
class SkippedSheet:
    """A sheet that is not read, why, and what would have it read."""

    table: "Table"
    cause: str
    remedy: str


@dataclass(frozen=True)
class Table:
    name: str
    """For messages, such as "export.zip/dm.xpt"."""
    header: tuple[str, ...]
    load: Callable[[Sequence[str]], Cells]
    """One pass over the file, which keeps these columns alone."""
    peek: Callable[[], Mapping[str, Sequence[str]]]
    """The first few values of every column."""
    labels: Mapping[str, str] = field(default_factory=dict)
    preamble: tuple[tuple[str, ...], ...] = ()
    """The rows above the header."""
    as_of: AsOf | None = None
    format: str = "text"
    date_origin: dt.date | None = None
    """Day 0, if the format has its own way to write dates as numbers."""
    study: str = ""
    """The study that it belongs to, if the format says."""
    continues: bool = False
    """It says that it holds only the changes since an earlier file."""
    skipped_sheets: tuple[SkippedSheet, ...] = ()
    """The sheets of its workbook that are no tables."""
    raw_rows: Callable[[], Iterator[tuple[int, Sequence[str]]]] | None = None
    """Of a text file or a sheet: every row under the header, unchecked, with its number."""

    @property
    def short_name(self) -> str:
        """Gives the sheet's title, or the file's name without its archive."""
        return self.name.partition(', sheet "')[2].removesuffix('"') or self.name.rpartition("/")[2]

    def place(self, column: str) -> str:
        """Words a column for a message, as 'export.csv, column "Rand date"'."""
        return f"{self.name}, column {quoted(column)}"

    def sample(self, column: str | None) -> list[str]:
        """Gives a column's first few values, without the blanks."""
        return [cell for cell in self.peek().get(column or "", ()) if cell]

    def read(self, *columns: str | None) -> Cells:
        """Loads each of these columns once. None stands for a column that the table lacks."""
        return self.load(list(dict.fromkeys(filter(None, columns))))

    def with_columns(
        self,
        added: Mapping[str, Sequence[str]],
        needs: Sequence[str],
        derive: Callable[[pd.DataFrame, str], "pd.Series[str]"],
        findings: Sequence[Finding] = (),
    ) -> "Table":
        """Adds columns, each given with its first values, that `derive` makes of those it `needs`."""

        def load(columns: Sequence[str]) -> Cells:
            cells = self.read(*(name for name in columns if name not in added), *needs)
            text = cells.text.assign(**{name: derive(cells.text, name) for name in columns if name in added})
            return replace(cells, text=text, findings=(*cells.findings, *findings))

        header = tuple(dict.fromkeys([*self.header, *added]))
        return replace(self, header=header, load=load, peek=lambda: {**self.peek(), **added})

    def find(self, *names: str) -> str | None:
        """Finds the first of these columns that the table has, whatever its case and spacing."""
        for name in names:
            if tidy(name) in self.header:
                return tidy(name)
            wanted = key(name)
            matches = [column for column in self.header if key(column) == wanted]
            matches = matches or [column for column, label in self.labels.items() if key(label) == wanted]
            if wanted and matches:
                return matches[0]
        return None

    def find_each(self, names: Mapping[str, Sequence[str]]) -> dict[str, str]:
        """Finds the column of each role that the table has, given the names that it may go by."""
        return {role: column for role, own in names.items() if (column := self.find(*own))}

    def has(self, *names: str) -> bool:
        return all(self.find(name) for name in names)

    def require(self, name: str, purpose: str) -> str:
        if column := self.find(name):
            return column
        raise InputError(
            f"{self.name} has no column {quoted(name)}, which was given for {purpose}."
            f"{did_you_mean(name, self._quotable_names())}{self.columns_in_words()} "
            "Correct the name, or export the file with that column."
        )

    def columns_in_words(self) -> str:
        # Where no name is familiar, the header may be a row of data, which a message must not repeat.
        if not any(map(role_of, self.header)):
            return ""
        return f" Its columns are {quoted_list(self._quotable_names(), 12)}."

    def _quotable_names(self) -> list[str]:
        """Lists the column names, less any that may be cells of a first row that ran into the header."""
        if self.format != "text":
            return list(self.header)
        first = self.peek()
        reached = [name for name in self.header if first.get(name, True)]
        if len(reached) == len(self.header):
            return reached
        return [name for name in self.header if name in reached[:-1] or role_of(name)]


def names_of(tables: Sequence[Table], limit: int = 3) -> str:
    """Lists tables for a message, and names an archive or workbook that holds them all only once."""
    holders = {re.split(r'/|, sheet "', table.name)[0] for table in tables}
    if len(tables) > 1 and len(holders) == 1:
        return f"{listed([table.short_name for table in tables], limit)} in {holders.pop()}"
    return listed([table.name for table in tables], limit)


def unique_names(names: Sequence[str]) -> tuple[str, ...]:
    """Names a blank header by its position, and numbers a repeated one: "Date", "Date (2)"."""
    taken: dict[str, int] = {}
    for position, given in enumerate(names, 1):
        base = name = tidy(given) or f"column {position}"
        while name in taken:
            taken[base] += 1
            name = f"{base} ({taken[base]})"
        taken[name] = 1
    return tuple(taken)


def shape(text: str) -> str:
    """Hides a text behind its shape: AB-17 becomes AA-99."""
    return re.sub(r"\d", "9", re.sub(r"[^\W\d]", "A", text))


def series_of(text: str) -> str:
    """Gives what a series of ids shares. ABC-7 and ABC-104 are of one; S1 and S001 are too plain to tell."""
    return re.sub(r"\d+" if re.search(r"[^\W\d_]{3}", text) else r"\d", "9", text)


def is_data(names: Sequence[str], columns: Iterable[Sequence[str]]) -> bool:
    """Tells whether a would-be header has an id or a date like the others in its column."""
    for name, cells in zip(names, columns, strict=False):
        if len(name) < (3 if name.isdigit() else 2) or not re.search(r"\d", name):
            continue
        filled = [cell for cell in cells if cell]
        form = shape if len(name) > 5 else series_of
        alike = [cell for cell in filled if series_of(cell) == series_of(name) or form(cell) == form(name)]
        # A column "Visit 1" may say "Visit 1" or "Visit 2" in each row. Ids and dates vary more.
        if 2 * len(alike) > len(filled) and 3 * len(set(alike) - {name}) >= len(alike):
            return True
    return False


def text_frame(columns: Mapping[str, Sequence[str]], rows: Sequence[int]) -> pd.DataFrame:
    tidied = cache(tidy)
    text = {name: pd.array(list(map(tidied, values)), "str") for name, values in columns.items()}
    return pd.DataFrame(text, np.array(rows, dtype=np.int64), copy=False)


def cells_where(cells: "pd.Series[str]", test: Callable[[str], object]) -> "pd.Series[bool]":
    """Marks the cells that pass a test, which sees each distinct text once."""
    positions, texts = cells.array.factorize()
    passed = np.array([*(bool(test(text)) for text in texts.tolist()), False])  # A missing cell is at -1.
    return pd.Series(passed[positions], cells.index)


def translated(cells: "pd.Series[str]", names: Mapping[str, str]) -> "pd.Series[str]":
    """Replaces each cell by its entry in `names`. One without an entry becomes missing."""
    positions, texts = cells.array.factorize()
    old = texts.tolist()
    if (new := list(map(names.get, old))) == old:
        return cells.astype("str")
    return pd.Series(pd.array(new, "str").take(positions, allow_fill=True), cells.index)


def about_rows(
    place: str, noun: str, severity: Severity, code: str, marked: "pd.Series[bool]", what: str
) -> list[Finding]:
    """Words the rows that are `marked` by number, if there are any: "sites.csv, rows 3, 4: 2 sites ..."."""
    rows = marked.index.to_numpy()[marked.to_numpy(bool)]
    return [finding_at(place, rows, severity, code, f"{plural(len(rows), noun)} {what}")] if len(rows) else []
