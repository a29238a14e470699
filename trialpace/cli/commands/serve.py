"""Stay up: run every night, and whenever an export lands in an inbox."""

import datetime as dt
import sys
from typing import Annotated

from trialpace.cli.parameters import Dask, Portfolio, Workers, doc


def command(
    portfolio: Portfolio,
    *,
    port: Annotated[
        int,
        doc("Of the Prefect server and its UI, on loopback, unless PREFECT_API_URL names a server."),
    ] = 4200,
    workers: Workers = 1,
    dask: Dask = None,
    watch_only: Annotated[
        bool,
        doc("Only emit the drop events and retry mail, for prefect.yaml's deployments on your workers."),
    ] = False,
) -> int:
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
