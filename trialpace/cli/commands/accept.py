"""Accept a quarantined export that is right after all, and report on it.

The next run mails the report, as does `serve` within a minute. For a silent study, this confirms that
its export is up to date.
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
        str, doc("Why the export is right. It is stored and shown in the report, so name no subject.")
    ],
    by: By = None,
    export: Annotated[
        Path | None, doc("The export's file name. By default the one that holds the study up.")
    ] = None,
    json: Json = False,
) -> int:
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.running import accept
    from trialpace.cli import statuses

    by = getpass.getuser() if by is None else by
    files, night = accept(open_portfolio(portfolio).study(study), export.name if export else None, by, reason)
    return statuses.print_decision(f"Accepted {', '.join(files)} on the word of {by}.", night, json)
