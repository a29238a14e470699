"""The bytes of one file, on disk or inside an archive."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import IO

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.wording import cut_off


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
        raise cut_off(name, f"it starts as {kind}, but cannot be read as one") from None
