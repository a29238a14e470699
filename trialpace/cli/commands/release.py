"""Release a report that is held for review, and make it the study's latest.

The next run mails it, as does `serve` within a minute.
"""

import getpass
from typing import Annotated

from trialpace.cli.parameters import By, Json, Portfolio, Study, doc


def command(
    portfolio: Portfolio,
    study: Study,
    *,
    number: Annotated[
        int | None,
        doc(
            "The number of the report that you read. If a newer one has taken its place, nothing is released."
        ),
    ] = None,
    by: By = None,
    json: Json = False,
) -> int:
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.running import release
    from trialpace.cli import statuses

    by = getpass.getuser() if by is None else by
    as_of, night = release(open_portfolio(portfolio).study(study), number, by)
    return statuses.print_decision(
        f"Released the report with data to {as_of} on the word of {by}.", night, json
    )
