"""Reads CDISC Dataset-JSON 1.0 and 1.1, as one document or as a row on each line."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, TextIO

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.as_of import as_of_in_metadata
from trialpace.tasks.ingest.date_text import SAS_ORIGIN
from trialpace.tasks.ingest.formats.source import (
    MAX_LINE_CHARACTERS,
    MAX_NESTING,
    Source,
    check_rows,
    damaged,
    parsing,
)
from trialpace.tasks.ingest.formats.typed import typed_table
from trialpace.tasks.ingest.table import NotATable, Table

_KIND = "Dataset-JSON"
_HOLDS_ROWS = ("rows", "itemData")
_STAMPS = ("asOfDateTime", "datasetJSONCreationDateTime", "creationDateTime")
_SPACE = re.compile(r"[\s\ufeff]*")


class _JsonStream:
    """Steps through a document with the standard decoder, so that only one row is held at a time."""

    def __init__(self, name: str, text: TextIO) -> None:
        self.name, self.text = name, text
        self.buffer, self.position = "", 0
        self.decoder = json.JSONDecoder()

    def _read_more(self) -> bool:
        more = self.text.read(1 << 20)
        self.buffer, self.position = self.buffer[self.position :] + more, 0
        return bool(more)

    def next_character(self) -> str:
        while True:
            space = _SPACE.match(self.buffer, self.position)
            self.position = space.end() if space else self.position
            if self.position < len(self.buffer) or not self._read_more():
                return self.buffer[self.position : self.position + 1]

    def take(self, character: str) -> bool:
        found = self.next_character() == character
        self.position += found
        return found

    def value(self) -> Any:
        self.next_character()
        while True:
            try:
                value, end = self.decoder.raw_decode(self.buffer, self.position)
            except RecursionError:
                raise self.too_deep() from None
            except ValueError:
                if len(self.buffer) > MAX_LINE_CHARACTERS or not self._read_more():
                    raise
                continue
            if end < len(self.buffer):
                self.position = end
                return value
            if not self._read_more():  # A number may go on in the next chunk.
                self.position = len(self.buffer)
                return value

    def too_deep(self) -> InputError:
        return InputError(f"{self.name} is nested more than {MAX_NESTING} deep. Export it as {_KIND} again.")

    def rows_in_object(self, metadata: dict[str, Any], depth: int = 0) -> Iterator[Any]:
        """Yields the rows, and gathers all other keys of every depth in `metadata`."""
        if depth > MAX_NESTING:
            raise self.too_deep()
        while not self.take("}"):
            key = self.value()
            self.take(":")
            if key in _HOLDS_ROWS and self.take("["):
                metadata["data sets"] = metadata.get("data sets", 0) + 1
                while not self.take("]"):
                    yield self.value()
                    self.take(",")
            elif self.take("{"):
                yield from self.rows_in_object(metadata, depth + 1)
            else:
                metadata.setdefault(key, self.value())
            self.take(",")


def _rows(source: Source, metadata: dict[str, Any]) -> Iterator[Any]:
    with parsing(source.name, _KIND), source.text() as text:
        walker = _JsonStream(source.name, text)
        if walker.take("{"):
            yield from walker.rows_in_object(metadata)
        while "datasetJSONVersion" in metadata and walker.next_character():
            yield walker.value()


def read_tables(source: Source) -> list[Table]:
    name = source.name
    metadata: dict[str, Any] = {}
    widths = set()
    length = 0
    for length, row in enumerate(_rows(source, metadata), 1):
        check_rows(name, length)
        widths.add(len(row) if isinstance(row, list) else -1)
    if "datasetJSONVersion" not in metadata:
        raise NotATable(f"{name} is JSON, but not CDISC {_KIND}. Export the data as CSV or as {_KIND}.")
    if metadata.get("data sets", 1) > 1:
        raise InputError(f"{name} holds several data sets. Export each to a file of its own.")
    with parsing(name, _KIND):
        columns = metadata.get("columns") or metadata["items"]
        names = [str(column["name"]) for column in columns]
    if widths - {len(names)}:
        raise damaged(name, f"not every row has its {len(names)} values")
    if isinstance(stated := metadata.get("records"), int) and stated != length:
        raise damaged(name, f"it says that it has {stated} rows, and has {length}")

    def read(positions: Sequence[int], limit: int | None) -> list[Iterable[object]]:
        kept: list[list[object]] = [[] for _ in positions]
        for row in islice(_rows(source, {}), limit):
            for values, position in zip(kept, positions, strict=True):
                values.append(row[position])
        return list(kept)

    table = typed_table(name, names, read, "json")
    # Version 1.0 keeps SAS's numbers for dates.
    table = replace(table, date_origin=SAS_ORIGIN if "items" in metadata else None)
    labels = {own: str(column.get("label", "")) for own, column in zip(table.header, columns, strict=True)}
    stamp = next((metadata[key] for key in _STAMPS if key in metadata), "")
    return [replace(table, labels=labels, as_of=as_of_in_metadata(stamp))]
