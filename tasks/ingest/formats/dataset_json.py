"""Reads CDISC Dataset-JSON 1.0 and 1.1, as one document or as a row on each line."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.as_of import as_of_in_metadata
from trialpace.tasks.ingest.date_text import SAS_ORIGIN
from trialpace.tasks.ingest.formats.source import InputFile, check_rows, damaged, parsing
from trialpace.tasks.ingest.formats.typed import typed_table
from trialpace.tasks.ingest.table import NotATable, Table

_KIND = "Dataset-JSON"
_STAMPS = ("asOfDateTime", "datasetJSONCreationDateTime", "creationDateTime")


@contextmanager
def _data_set(source: InputFile) -> Iterator[tuple[dict[str, Any], Iterator[Any]]]:
    """Gives the metadata and the rows. A document is held whole, and rows on their own lines one by one."""
    with parsing(source.name, _KIND), source.text() as text:
        first = text.readline()
        try:
            document = json.loads(first)
        except ValueError:
            document = json.loads(first + text.read())
        if not isinstance(document, dict) or "datasetJSONVersion" not in document:
            raise NotATable(f"{source.name} is JSON, but not CDISC {_KIND}. Export it as CSV or as {_KIND}.")
        if study := document.get("clinicalData") or document.get("referenceData"):  # As version 1.0 has it.
            data_set, *others = study["itemGroupData"].values()
            if others:
                raise InputError(f"{source.name} holds several data sets. Export each to a file of its own.")
            document |= data_set
        rows = document.pop("rows", None) or document.pop("itemData", ())
        yield document, chain(rows, map(json.loads, filter(str.strip, text)))


def read_tables(source: InputFile) -> list[Table]:
    name, length = source.name, 0
    with _data_set(source) as (metadata, rows):
        columns = metadata.get("columns") or metadata["items"]
        names = [str(column["name"]) for column in columns]
        for length, row in enumerate(rows, 1):
            check_rows(name, length)
            if not isinstance(row, list) or len(row) != len(names):
                raise damaged(name, f"not every row has its {len(names)} values")
    if isinstance(stated := metadata.get("records"), int) and stated != length:
        raise damaged(name, f"it says that it has {stated} rows, and has {length}")

    def read(positions: Sequence[int], limit: int | None) -> list[Iterable[object]]:
        with _data_set(source) as (_, rows):
            kept = [[row[position] for position in positions] for row in islice(rows, limit)]
        return [[row[place] for row in kept] for place in range(len(positions))]

    table = typed_table(name, names, read, "json")
    labels = {own: str(column.get("label", "")) for own, column in zip(table.header, columns, strict=True)}
    stamp = next((metadata[key] for key in _STAMPS if key in metadata), "")
    # Version 1.0 keeps SAS's numbers for dates.
    origin = SAS_ORIGIN if "items" in metadata else None
    return [replace(table, labels=labels, as_of=as_of_in_metadata(stamp), date_origin=origin)]
