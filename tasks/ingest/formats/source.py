"""Gives the bytes of one file, on disk or in an archive, and holds the limits on their size."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import IO

from trialpace.records.errors import InputError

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


def check_rows(name: str, rows: float) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has more than the limit of {MAX_ROWS:,} rows. {EXPORT_LESS}")


@dataclass(frozen=True)
class Source:
    name: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    encoding: str | None = None
    """The encoding of its text, where the user has named one."""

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
