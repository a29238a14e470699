"""What every command shares when it prints."""

import json
from collections.abc import Mapping
from typing import Annotated, Any

from cyclopts import Parameter

JsonFlag = Annotated[bool, Parameter(name="--json", help="Print JSON, and nothing else, on standard output.")]


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))
