"""Opens a file as tables. The format is recognized by content, never by the file's name."""

from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.formats.source import Source
from trialpace.tasks.ingest.table import Table


def open_tables(path: Path, encoding: str | None = None) -> list[Table]:
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    source = Source(path.name, lambda: path.open("rb"), encoding)
    if source.head().startswith((b"HEADER RECORD", bytes(12) + b"\xc2\xea\x81\x60")):
        from trialpace.tasks.ingest.formats.sas import read_sas

        return read_sas(source)
    from trialpace.tasks.ingest.formats.delimited import read_delimited

    return read_delimited(source)
