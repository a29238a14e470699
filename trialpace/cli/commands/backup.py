"""Defines `trialpace backup`."""

import sys
from pathlib import Path

from trialpace.cli.output import JsonFlag, print_json


def command(portfolio: Path, output: Path, *, json: JsonFlag = False) -> int:
    """Copy a portfolio, also while it is being served. To restore it, run the copy, or move it into place.

    Parameters
    ----------
    portfolio
        The portfolio's folder.
    output
        A new folder, outside the portfolio. It will hold subject ids, so protect it like the inboxes.
    """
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
    for problem in outcome.problems:
        print(f"trialpace: {one_line(problem)}", file=sys.stderr)
    return int(bool(outcome.problems))
