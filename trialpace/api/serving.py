"""Serves a portfolio until a signal ends it."""

import signal
from collections.abc import Callable
from contextlib import ExitStack, suppress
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
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.default_int_handler)
    quiet_prefect("WARNING")
    with suppress(KeyboardInterrupt), explained(), ExitStack() as stack:
        from trialpace.flows.runtime import server, serving

        if watch_only and not server.configured_url():
            raise InputError("--watch-only sends its events to your own Prefect server. Set PREFECT_API_URL.")
        schedule = serving.schedule_of(portfolio)
        stack.enter_context(locked(portfolio.storage.state_folder / "serve.lock", wait_seconds=0))
        open_unattended(portfolio.root)  # A typing error that comes before the first run is then alerted too.
        say("Starting Prefect ...")
        ours = stack.enter_context(server.prefect_api(port, persistent=True))
        runner = None if watch_only else serving.deploy(portfolio, workers, dask)
        if runner:
            say(f'Nightly run: "{schedule.cron}" in {schedule.timezone}.')
        for line in server.directions(ours):
            say(line)
        say(f"Watching the inboxes in {portfolio.root}. Ctrl-C or SIGTERM ends it.")
        if runner:
            return serving.serve(runner, portfolio, say, lambda: ours is None or ours.is_alive())
        serving.announce_drops(portfolio, Event(), say, lambda: True)
    return True
