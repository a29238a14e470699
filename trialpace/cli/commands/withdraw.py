"""Defines `trialpace withdraw`."""

import getpass
from pathlib import Path

from trialpace.cli.output import JsonFlag


def command(
    portfolio: Path,
    study: str,
    *,
    reason: str,
    by: str | None = None,
    export: Path | None = None,
    json: JsonFlag = False,
) -> int:
    """Withdraw an accepted export that is wrong, with the reports that were made from it.

    The next run mails a correction, as does `serve` within a minute. `accept --export` undoes it.

    Parameters
    ----------
    portfolio
        The portfolio's folder.
    study
        The study's id.
    reason
        What is wrong with the export. It is stored and mailed, so name no subject.
    by
        Who withdraws it. By default your login name.
    export
        The export's file name. By default the newest that was accepted.
    """
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.running import withdraw
    from trialpace.cli import statuses

    by, folder = getpass.getuser() if by is None else by, open_portfolio(portfolio).study(study)
    files, as_of, night = withdraw(folder, export.name if export else None, by, reason)
    return statuses.print_decision(f"Withdrew {', '.join(files)}, as of {as_of}.", night, json)
