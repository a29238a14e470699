"""Run the nightly flow once: read new exports, forecast, write the reports and mail them."""

from typing import Annotated

from trialpace.cli.output import print_json
from trialpace.cli.parameters import Dask, Json, Portfolio, Workers, doc


def command(
    portfolio: Portfolio,
    *,
    study: Annotated[str | None, doc("Run only this study, and send no digest.")] = None,
    as_of: Annotated[
        str | None,
        doc("Report on the newest export on or before this day (YYYY-MM-DD). Sends no mail; latest stays."),
    ] = None,
    workers: Workers = 1,
    dask: Dask = None,
    json: Json = False,
) -> int:
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.running import run_portfolio
    from trialpace.cli import statuses
    from trialpace.records.base import optional_date

    folder, day = open_portfolio(portfolio), optional_date(as_of, "--as-of")
    night = run_portfolio(folder, study, day, workers, dask, statuses.print_progress)
    if json:
        print_json(statuses.night_json(night))
    else:
        statuses.print_night(night)
        print(f"Reports: {folder.index_page.parent if day else folder.index_page}")
    statuses.print_problems(night)
    return int(night.is_faulty)
