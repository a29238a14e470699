"""Defines `trialpace accept`."""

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
    """Accept a quarantined export that is right after all, and report on it.

    The next run mails the report, as does `serve` within a minute. For a silent study, this confirms that
    its export is up to date.

    Parameters
    ----------
    portfolio
        The portfolio's folder.
    study
        The study's id.
    reason
        Why the export is right. It is stored and shown in the report, so name no subject.
    by
        Who vouches for it. By default your login name.
    export
        The export's file name. By default the one that holds the study up.
    """
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.running import accept
    from trialpace.cli import statuses

    by = getpass.getuser() if by is None else by
    files, night = accept(open_portfolio(portfolio).study(study), export.name if export else None, by, reason)
    return statuses.print_decision(f"Accepted {', '.join(files)} on the word of {by}.", night, json)
