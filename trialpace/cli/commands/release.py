"""Defines `trialpace release`."""

import getpass
from pathlib import Path

from trialpace.cli.output import JsonFlag


def command(
    portfolio: Path, study: str, *, number: int | None = None, by: str | None = None, json: JsonFlag = False
) -> int:
    """Release a report that is held for review, and make it the study's latest.

    The next run mails it, as does `serve` within a minute.

    Parameters
    ----------
    portfolio
        The portfolio's folder.
    study
        The study's id.
    number
        The number of the report that you read. If a newer one has taken its place, nothing is released.
    by
        Who releases it. By default your login name.
    """
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.running import release
    from trialpace.cli import statuses

    by = getpass.getuser() if by is None else by
    as_of, night = release(open_portfolio(portfolio).study(study), number, by)
    return statuses.print_decision(
        f"Released the report with data to {as_of} on the word of {by}.", night, json
    )
