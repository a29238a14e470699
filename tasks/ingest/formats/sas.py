"""Reads SAS transport (XPT) and sas7bdat files."""

import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import pyreadstat

from trialpace.tasks.ingest.as_of import as_of_in_metadata
from trialpace.tasks.ingest.date_text import SAS_ORIGIN
from trialpace.tasks.ingest.formats.source import MAX_ROWS, InputFile, check_rows, damaged, parsing
from trialpace.tasks.ingest.formats.typed import as_texts, typed_table
from trialpace.tasks.ingest.table import Table

_CARD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")


def read_tables(source: InputFile) -> list[Table]:
    transport = source.head().startswith(b"HEADER RECORD")
    return [_table(member, transport) for member in (_members(source) if transport else [source])]


def _members(source: InputFile) -> list[InputFile]:
    """Splits a transport file of several data sets into one for each, since pyreadstat reads only one."""
    starts, offset = [], 0
    with source.open() as stream:
        while chunk := stream.read(_CARD << 14):
            starts += [
                offset + found.start() for found in _MEMBER.finditer(chunk) if not found.start() % _CARD
            ]
            offset += len(chunk)
    if len(starts) < 2:
        return [source]
    library = source.head(starts[0])

    def read(start: int, end: int) -> bytes:
        with source.open() as stream:
            stream.seek(start)
            return stream.read(end - start)

    def member(start: int, end: int) -> InputFile:
        # The third card of a member has its name: 8 bytes in version 5, and 32 in version 8.
        cards = read(start, start + 3 * _CARD)
        title = cards[2 * _CARD + 8 :][: 32 if b"MEMBV8" in cards else 8].decode("cp1252", "replace").strip()
        return replace(
            source, name=f"{source.name}/{title}", open=lambda: io.BytesIO(library + read(start, end))
        )

    return [member(start, end) for start, end in pairwise([*starts, offset])]


def _table(source: InputFile, transport: bool) -> Table:
    reader: Callable[..., Any] = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat

    def parse(**options: Any) -> Any:
        with parsing(source.name, "a SAS data set"), source.open() as stream:
            # Latin-1 keeps every byte as it is. SAS states no encoding, or often a wrong one.
            return reader(stream, output_format="dict", encoding="ISO-8859-1", **options)

    _, metadata = parse(metadataonly=True)

    def decoded(values: Iterable[object]) -> list[str]:
        # Most columns are plain ASCII, which needs no decoding.
        cells = [v.encode("latin-1") if isinstance(v, str) and not v.isascii() else v for v in values]
        return as_texts(cells, source.named_encoding)

    names = metadata.column_names
    if not names or not all(names):
        raise damaged(source.name, "its columns have no names")
    if transport:
        _check_transport(source, sum(metadata.variable_storage_width.values()))
    check_rows(source.name, metadata.number_rows or 0)

    def read(positions: Sequence[int], limit: int | None) -> list[Iterable[object]]:
        wanted = [names[position] for position in positions]
        columns, _ = parse(usecols=wanted, row_limit=limit or MAX_ROWS + 1)
        with parsing(source.name, "a SAS data set"):
            return [decoded(columns[name]) for name in wanted]

    table = typed_table(source.name, decoded(names), read, "sas")
    stated = zip(table.header, decoded(metadata.column_labels), strict=False)
    labels = {name: label for name, label in stated if label}
    return replace(
        table, labels=labels, as_of=as_of_in_metadata(metadata.modification_time), date_origin=SAS_ORIGIN
    )


def _check_transport(source: InputFile, row_bytes: int) -> None:
    """Refuses a transport file that does not end in a whole row, padded to 80 bytes. It has no row count."""
    with source.open() as stream:
        while (card := stream.read(_CARD)) and not card.startswith(b"HEADER RECORD*******OBS"):
            pass
        start = stream.tell()
        size = stream.seek(0, io.SEEK_END)
        spare = (size - start) % max(row_bytes, 1)
        stream.seek(size - spare)
        if not card or size % _CARD or spare >= _CARD or stream.read().strip(b" \0"):
            raise damaged(source.name, "it ends in the middle of a row")
