"""Defines `trialpace run`."""

from pathlib import Path

from trialpace.cli.output import JsonFlag, print_json


def command(
    portfolio: Path,
    *,
    study: str | None = None,
    as_of: str | None = None,
    workers: int = 1,
    dask: str | None = None,
    json: JsonFlag = False,
) -> int:
    """Run the nightly flow once: read new exports, forecast, write the reports and mail them.

    Parameters
    ----------
    portfolio
        The portfolio's folder.
    study
        Run only this study, and send no digest.
    as_of
        Report on the newest export on or before this day (YYYY-MM-DD). Sends no mail; latest stays.
    workers
        Run this many studies at a time, in local processes.
    dask
        Run on the Dask cluster at this address, whose workers share the portfolio's folder.
    """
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
