"""Prints and writes the results of commands."""

import errno
import json
import mimetypes
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TextIO

from trialpace.records.errors import InputError
from trialpace.records.version import JSON_SCHEMA

_MORE_SUFFIXES = (
    *(".xlsx", ".xlsm", ".pptx", ".docx", ".ods", ".odp", ".odt", ".rtf"),
    *(".md", ".toml", ".parquet", ".duckdb", ".gz", ".webp"),
)
"""Those that Python does not know on every version."""


class Unbreakable:
    """Stands in for a stream, and discards what is written once its reader has gone, as `head` does.

    The command then runs to its end, so a night is not cut short before its mail.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            with Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            # Windows calls a closed pipe an invalid argument.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                raise InputError(f"The output cannot be written ({error.strerror}).") from None


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps({"schema": JSON_SCHEMA, **result}, indent=2, allow_nan=False))


def print_result(result: Any, as_json: bool) -> None:
    """Prints a result of the API: its `to_dict()` as JSON, or else its text."""
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


def names_a_format(path: Path) -> bool:
    """Says whether a name ends as those of some kind of file do, unlike "report" or "aurora.2026"."""
    return path.suffix.lower() in {*mimetypes.MimeTypes().types_map[True], *_MORE_SUFFIXES}


def write_report(
    path: Path,
    page: Callable[[], str],
    inputs: Iterable[Path | None] = (),
    others: Mapping[str, Callable[[], bytes]] = {},
) -> None:
    """Writes the page, or that one of the `others` which the file's suffix asks for."""
    suffix = path.suffix.lower()
    if names_a_format(path) and suffix not in (".html", ".htm", *others) and not _is_among(path, inputs):
        hint = " For a PDF, print the page from a browser." * (suffix == ".pdf")
        raise InputError(
            f"--report cannot write {suffix}. End the name in {' or '.join(['.html', *others])}.{hint}"
        )
    write_file(path, others[suffix]() if suffix in others else page().encode(), inputs)


def _is_among(path: Path, inputs: Iterable[Path | None]) -> bool:
    return any(given is not None and given.resolve() == path.resolve() for given in inputs)


def write_file(path: Path, content: bytes, inputs: Iterable[Path | None] = ()) -> None:
    """Writes a file that the user asked for, but never over one of the command's own inputs."""
    if _is_among(path, inputs):
        raise InputError(
            f"{path} is an input of this command, and would be overwritten. Choose another name."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Choose another place.") from None
    print(f"Wrote {path}", file=sys.stderr)
