"""What every command shares when it prints."""

import json
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from trialpace.records.errors import InputError

JsonFlag = Annotated[bool, Parameter(name="--json", help="Print JSON, and nothing else, on standard output.")]


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def write_file(path: Path, text: str, inputs: Iterable[Path | None] = ()) -> None:
    """Writes a page that the user asked for, but never over one of the command's own inputs."""
    if any(given is not None and given.resolve() == path.resolve() for given in inputs):
        raise InputError(
            f"{path} is an input of this command, and would be overwritten. Choose another name."
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path} cannot be written ({error.strerror}). Choose another place.") from None
    print(f"Wrote {path}", file=sys.stderr)
