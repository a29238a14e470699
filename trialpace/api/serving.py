"""Serves a portfolio until a signal ends it."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from threading import Event

from trialpace.api.running import check_scale_out, quiet_prefect
from trialpace.records.errors import InputError
from trialpace.tasks.config.portfolio import Portfolio, open_unattended
from trialpace.tasks.failures import explained
from trialpace.tasks.files import locked


def serve_portfolio(
    portfolio: Portfolio,
    port: int,
    workers: int,
    dask: str | None,
    watch_only: bool,
    say: Callable[[str], None],
) -> bool:
    """Says whether a signal ended it, and not a fault."""
    check_scale_out(workers, dask)
    stop, signals = Event(), []

    def end(number: int, frame: object) -> None:
        signals.append(number)
        stop.set()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, end)
    quiet_prefect("WARNING")
    from trialpace.flows.runtime import serving
    from trialpace.flows.runtime.server import configured_url, prefect_api

    if watch_only and not configured_url():
        raise InputError("--watch-only sends its events to your own Prefect server. Set PREFECT_API_URL.")
    schedule = serving.schedule_of(portfolio)
    with explained(), ExitStack() as stack:
        stack.enter_context(locked(portfolio.storage.state_folder / "serve.lock", wait_seconds=0))
        open_unattended(portfolio.root)  # A typing error that comes before the first run is then alerted too.
        say("Starting Prefect ...")
        api = stack.enter_context(prefect_api(port, lasting=True))
        if not watch_only:
            stack.enter_context(
                serving.running(serving.deployments(portfolio, workers, dask), stop, api.is_alive)
            )
            say(f'Nightly run: "{schedule.cron}" in {schedule.timezone}.')
        say(f"Prefect: {api.address.removesuffix('/api')}")
        say(f"Watching the inboxes in {portfolio.root}. Ctrl-C or SIGTERM ends it.")
        serving.announce_drops(portfolio, stop, say, api.is_alive)
        stop.set()
    return bool(signals)
