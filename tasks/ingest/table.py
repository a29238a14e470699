"""What every format is read into: named columns of text, loaded only when they are asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import AsOf
from trialpace.records.finding import Finding
from trialpace.tasks.ingest.names import key, role_of, tidy
from trialpace.tasks.ingest.wording import did_you_mean, listed, quoted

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
    open_ended: bool = False
    """The file stops in its last cell, with no line end, so that cell may be cut short."""

    def of(self, column: str | None) -> "pd.Series[str]":
        """All blank, where there is no such column."""
        return self.text[column] if column else pd.Series("", self.text.index, "str")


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

    @property
    def short_name(self) -> str:
        """The sheet's title, or the file's name without its archive."""
        return self.name.partition(', sheet "')[2].removesuffix('"') or self.name.rpartition("/")[2]

    def find(self, *names: str) -> str | None:
        """The column with the first of these names that the table has, whatever its case and spacing."""
        for name in names:
            if tidy(name) in self.header:
                return tidy(name)
            wanted = key(name)
            matches = [column for column in self.header if key(column) == wanted]
            matches = matches or [column for column, label in self.labels.items() if key(label) == wanted]
            if wanted and matches:
                return matches[0]
        return None

    def has(self, *names: str) -> bool:
        return all(self.find(name) for name in names)

    def require(self, name: str, purpose: str) -> str:
        if column := self.find(name):
            return column
        raise InputError(
            f"{self.name} has no column {quoted(name)}, which was given for {purpose}."
            f"{did_you_mean(name, self.header)}{self.columns_in_words()} "
            "Correct the name, or export the file with that column."
        )

    def columns_in_words(self) -> str:
        # Where no name is familiar, the header may be a row of data, which a message must not repeat.
        if not any(map(role_of, self.header)):
            return ""
        return f" Its columns are {listed([quoted(name) for name in self.header], 12)}."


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


def text_frame(columns: Mapping[str, Sequence[str]], rows: Sequence[int]) -> pd.DataFrame:
    index = pd.Index(list(rows), dtype="int64")
    return pd.DataFrame(
        {
            name: pd.Series([tidy(value) for value in values], index, "str")
            for name, values in columns.items()
        },
        index=index,
    )
