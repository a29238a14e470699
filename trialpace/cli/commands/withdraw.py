"""Withdraw an accepted export that is wrong, with the reports that were made from it.

The next run mails a correction, as does `serve` within a minute. `accept --export` undoes it.
"""

import getpass
from pathlib import Path
from typing import Annotated

from trialpace.cli.parameters import By, Json, Portfolio, Study, doc


def command(
    portfolio: Portfolio,
    study: Study,
    *,
    reason: Annotated[
        str, doc("What is wrong with the export. It is stored and mailed, so name no subject.")
    ],
    by: By = None,
    export: Annotated[
        Path | None, doc("The export's file name. By default the newest that was accepted.")
    ] = None,
    json: Json = False,
) -> int:
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.running import withdraw
    from trialpace.cli import statuses

    by, folder = getpass.getuser() if by is None else by, open_portfolio(portfolio).study(study)
    files, as_of, night = withdraw(folder, export.name if export else None, by, reason)
    return statuses.print_decision(f"Withdrew {', '.join(files)}, as of {as_of}.", night, json)
