"""Defines `trialpace serve`."""

import datetime as dt
import sys
from pathlib import Path


def command(
    portfolio: Path, *, port: int = 4200, workers: int = 1, dask: str | None = None, watch_only: bool = False
) -> int:
    """Stay up: run every night, and whenever an export lands in an inbox.

    Parameters
    ----------
    portfolio
        The portfolio's folder.
    port
        Of the Prefect server and its UI, on loopback. No server is started if PREFECT_API_URL names one.
    workers
        Run this many studies at a time, in local processes.
    dask
        Run on the Dask cluster at this address, whose workers share the portfolio's folder.
    watch_only
        Only emit the drop events and retry mail, for the deployments of prefect.yaml on your own workers.
    """
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.serving import serve_portfolio
    from trialpace.records.wording import one_line

    def say(text: str) -> None:
        print(f"{dt.datetime.now():%Y-%m-%d %H:%M:%S} {one_line(text)}", file=sys.stderr, flush=True)

    if serve_portfolio(open_portfolio(portfolio), port, workers, dask, watch_only, say):
        say("Stopped.")
        return 0
    say("Prefect's server or runner has ended. Start trialpace serve again; no export or mail is lost.")
    return 1
