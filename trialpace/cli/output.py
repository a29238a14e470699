"""Prints and writes the results of commands."""

import json
import mimetypes
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from trialpace.records.errors import InputError
from trialpace.records.version import JSON_SCHEMA
from trialpace.records.wording import one_line

_MORE_SUFFIXES = (
    *(".xlsx", ".xlsm", ".pptx", ".docx", ".ods", ".odp", ".odt", ".rtf"),
    *(".md", ".toml", ".parquet", ".duckdb", ".gz", ".webp"),
)
"""Those that Python does not know on every version."""


def say(*lines: str | None, indent: int = 0) -> None:
    """Prints the lines that are not empty. Names from files cannot move the cursor or start another line."""
    for line in filter(None, lines):
        print(" " * indent + one_line(line))


def print_problems(problems: Iterable[str]) -> None:
    for problem in problems:
        print(f"trialpace: {one_line(problem)}", file=sys.stderr)


def print_json(result: Any) -> None:
    """Prints a record, or a dict that may hold records."""
    keys = {"schema": JSON_SCHEMA, **dict(result)}
    print(json.dumps(keys, indent=2, allow_nan=False, default=to_jsonable_python))


def show(
    result: Any,
    as_json: bool,
    report: Path | None = None,
    inputs: Iterable[Path | None] = (),
    others: Mapping[str, Callable[[], bytes]] = {},
) -> None:
    """Prints a result of the API as JSON or as text, after writing its `report`, if one is asked for.

    That is its page, or the one of the `others` which the file's suffix names.
    """
    if report is not None:
        suffix = report.suffix.lower()
        if (
            names_a_format(report)
            and suffix not in (".html", ".htm", *others)
            and not _is_among(report, inputs)
        ):
            hint = " For a PDF, print the page from a browser." * (suffix == ".pdf")
            raise InputError(
                f"--report cannot write {suffix}. End the name in {' or '.join(['.html', *others])}.{hint}"
            )
        write_file(report, others[suffix]() if suffix in others else result.to_html().encode(), inputs)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


def names_a_format(path: Path) -> bool:
    """Says whether a name ends as those of some kind of file do, unlike "report" or "aurora.2026"."""
    return path.suffix.lower() in {*mimetypes.MimeTypes().types_map[True], *_MORE_SUFFIXES}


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
