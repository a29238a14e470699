"""Copy a portfolio, also while it is being served. To restore it, run the copy, or move it into place."""

import sys
from pathlib import Path
from typing import Annotated

from trialpace.cli.output import print_json
from trialpace.cli.parameters import Json, Portfolio, doc


def command(
    portfolio: Portfolio,
    output: Annotated[
        Path,
        doc("A new folder, outside the portfolio. It will hold subject ids, so protect it like the inboxes."),
    ],
    *,
    json: Json = False,
) -> int:
    from trialpace.api.upkeep import backup
    from trialpace.cli.statuses import say
    from trialpace.records.wording import one_line, plural

    outcome = backup(portfolio, output)
    if json:
        print_json(outcome.model_dump(mode="json"))
    else:
        studies, files = plural(outcome.studies, "study", "studies"), plural(outcome.files, "file")
        say(f"Copied {studies} to {output}: {files}, {outcome.bytes / 1e6:,.1f} MB.")
        for name in outcome.skipped:
            say(f"Left for the next backup, since it is still being written: {name}")
        for name in outcome.secrets:
            say(f"Left out, since it holds a secret: {name}")
    for problem in outcome.problems:
        print(f"trialpace: {one_line(problem)}", file=sys.stderr)
    return int(bool(outcome.problems))
