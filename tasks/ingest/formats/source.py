"""Gives the bytes or the text of one file, and holds the limits on its size.

It may be on disk, or in a ZIP or gzip archive, which is never unpacked to disk.
"""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import IO, TextIO, cast

import chardet

from trialpace.records.errors import InputError
from trialpace.records.wording import quoted

# All limits are well above real use.
MAX_FILE_BYTES = 500 * 10**6
MAX_UNPACKED_BYTES = 2 * 10**9
MAX_ROWS = 2_000_000
MAX_SHEET_CELLS = 30_000_000
MAX_LINE_CHARACTERS = 10**7
MAX_ARCHIVE_DEPTH = 3
MAX_ARCHIVE_FILES = 5000
MAX_NESTING = 64

EXPORT_LESS = "Export only the form that holds the enrollment date."

_SAMPLE_BYTES = 1 << 24
_MARKED = ("utf-8-sig", "utf-16", "utf-32")
_USUAL_ENCODINGS = (
    *("ascii", "utf-8", "utf-16-le", "utf-16-be", *_MARKED),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "mac-roman", "cp850"),
    *("cp932", "euc-jp", "gb18030", "cp949"),
)
"""Those that exports come in. The only evidence may be one "Zürich", which rarer encodings fit as well."""

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b"
_ZLIB = (b"\x78\x01", b"\x78\x9c", b"\x78\xda")
_ESCAPES = re.compile(r"^[/\\]|^[A-Za-z]:|(?:^|[/\\])\.\.(?:[/\\]|$)")
_CLUTTER = re.compile(r"(?:^|/)(?:__MACOSX/|\.|~\$|Thumbs\.db)(?!/)")


def encoding_of(sample: bytes, named: str | None = None) -> str:
    """Gives the encoding that a byte order mark shows, else the one `named`, else chardet's guess."""
    among = None if sample.startswith(b"<?xml") else _USUAL_ENCODINGS  # XML may declare any.
    guess = chardet.detect(sample, max_bytes=_SAMPLE_BYTES, compat_names=False, include_encodings=among)
    found = guess["encoding"]
    encoding = found if found in _MARKED else named or found
    if encoding is None or encoding == "ascii":
        return "utf-8"
    try:
        b"a".decode(encoding, "replace")
    except (LookupError, ValueError):
        raise InputError(
            f'The encoding {quoted(encoding)} is unknown. Use a name such as "utf-8" or "cp1250".'
        ) from None
    return encoding


def check_rows(name: str, rows: float) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has more than the limit of {MAX_ROWS:,} rows. {EXPORT_LESS}")


@dataclass(frozen=True)
class InputFile:
    name: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    named_encoding: str | None = None

    @cached_property
    def encoding(self) -> str:
        return encoding_of(self.head(_SAMPLE_BYTES), self.named_encoding)

    @contextmanager
    def text(self) -> Iterator[TextIO]:
        """Opens it as text, with U+FFFD for bytes that do not fit the encoding."""
        with self.open() as stream:
            yield io.TextIOWrapper(stream, self.encoding, "replace")

    def head(self, size: int = 4096) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def chunks(self) -> Iterator[bytes]:
        with self.open() as stream:
            while chunk := stream.read(1 << 20):
                yield chunk


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Turns whatever a library raises on a damaged file into one message.

    The library's own words are left out, because they may quote a subject.
    """
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException:  # A panic in a Rust library is no Exception.
        raise InputError(
            f"{name} starts as {kind}, but cannot be read as one. It is cut off or damaged, or of a variant "
            "that trialpace does not know. Export or copy it again and, if that does not help, export it "
            "as CSV."
        ) from None


def damaged(name: str, evidence: str) -> InputError:
    return InputError(f"{name} is cut off or damaged: {evidence}. Export or copy it again.")


def password_protected(name: str) -> InputError:
    return InputError(f"{name} is protected by a password. Save a copy without one.")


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
