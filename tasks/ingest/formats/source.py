"""Gives the bytes or the text of one file, on disk or in an archive, and holds the limits on its size."""

import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import IO, TextIO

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
