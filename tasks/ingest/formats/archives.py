"""Opens ZIP and gzip around an export. Nothing is unpacked to disk."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, cast

from trialpace.records.errors import InputError
from trialpace.records.wording import quoted
from trialpace.tasks.ingest.formats.source import (
    EXPORT_LESS,
    MAX_ARCHIVE_FILES,
    MAX_FILE_BYTES,
    MAX_UNPACKED_BYTES,
    InputFile,
    damaged,
    parsing,
    password_protected,
)

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b"
_ZLIB = (b"\x78\x01", b"\x78\x9c", b"\x78\xda")
_ESCAPES = re.compile(r"^[/\\]|^[A-Za-z]:|(?:^|[/\\])\.\.(?:[/\\]|$)")
_CLUTTER = re.compile(r"(?:^|/)(?:__MACOSX/|\.|~\$|Thumbs\.db)(?!/)")


@dataclass
class UnpackLimit:
    """Counts what one file has unpacked to, at every depth, and refuses too much."""

    size: int = 0
    files: int = 0

    def spend(self, name: str, size: int, files: int = 0) -> None:
        self.size += size
        self.files += files
        if self.size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES / 10**9:g} GB. {EXPORT_LESS}"
            )
        if self.files > MAX_ARCHIVE_FILES:
            raise InputError(
                f"{name} holds more than the limit of {MAX_ARCHIVE_FILES:,} files. {EXPORT_LESS}"
            )


def is_packed(head: bytes) -> bool:
    return head.startswith((*_ZIP, _GZIP, *_ZLIB))


def unpack(source: InputFile, limit: UnpackLimit) -> list[InputFile]:
    """Lists the files inside. Each is read through once, so that damage shows before any is used."""
    head = source.head(4)
    if head.startswith(_ZIP):
        return _zip_members(source, limit)
    if head.startswith(_ZLIB):
        return [_inflated(source, limit)]
    inner = replace(source, open=partial(_open_gzip, source))
    with parsing(source.name, "a gzip file"):
        for chunk in inner.chunks():
            limit.spend(source.name, len(chunk))
    return [inner]


@contextmanager
def _open_gzip(source: InputFile) -> Iterator[IO[bytes]]:
    with source.open() as stream, gzip.open(stream) as inner:
        yield cast("IO[bytes]", inner)


@contextmanager
def _open_member(source: InputFile, member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
    with source.open() as stream, zipfile.ZipFile(stream) as archive, archive.open(member) as inner:
        yield inner


def _zip_members(source: InputFile, limit: UnpackLimit) -> list[InputFile]:
    name = source.name
    with (
        parsing(name, "a ZIP archive or Excel workbook"),
        source.open() as stream,
        zipfile.ZipFile(stream) as archive,
    ):
        members = [member for member in archive.infolist() if not member.is_dir()]
        limit.spend(name, sum(member.file_size for member in members), len(members))
        for member in members:
            if _ESCAPES.search(member.filename):
                raise InputError(
                    f"{name} has a path that leads out of the archive, {quoted(member.filename)}. "
                    "Pack the export's files again, with no folders above them."
                )
            if member.flag_bits & 1:
                raise password_protected(name)
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{name} is compressed by a method other than Deflate. Unpack it first.")
        if archive.testzip() is not None:
            raise damaged(name, "a file inside it fails its checksum")
    return [
        replace(source, name=f"{name}/{member.filename}", open=partial(_open_member, source, member))
        for member in members
        if not _CLUTTER.search(member.filename)
    ]


def _inflated(source: InputFile, limit: UnpackLimit) -> InputFile:
    """Inflates a bare zlib stream, such as compressed Dataset-JSON, into memory."""
    inflater = zlib.decompressobj()
    with parsing(source.name, "a compressed file"), source.open() as stream:
        content = inflater.decompress(stream.read(), MAX_FILE_BYTES)
    if len(content) == MAX_FILE_BYTES:
        raise InputError(
            f"{source.name} unpacks to more than the limit of {MAX_FILE_BYTES // 10**6} MB. {EXPORT_LESS}"
        )
    if not inflater.eof:
        raise damaged(source.name, "its compressed data stop early")
    limit.spend(source.name, len(content))
    return replace(source, open=lambda: io.BytesIO(content))
