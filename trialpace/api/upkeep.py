"""Looks after a portfolio: says whether it needs its operator, tries its connections, and backs it up."""

import datetime as dt
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.records.outcome import StudyStatus
from trialpace.records.upkeep import BackupOutcome, DoctorCheck, LastRun
from trialpace.tasks.config.portfolio import Portfolio, open_portfolio
from trialpace.tasks.failures import explained


def health(portfolio: Portfolio, statuses: Sequence[StudyStatus]) -> tuple[LastRun | None, list[str]]:
    """Returns the last nightly run, and what is wrong with it or with these statuses."""
    from trialpace.tasks.upkeep.health import faults, last_run

    return last_run(portfolio), faults(portfolio, statuses, dt.datetime.now(dt.UTC))


def backup(path: Path, output: Path) -> BackupOutcome:
    """Copies the portfolio at `path` to the new folder `output`."""
    from trialpace.tasks.upkeep.backup import back_up

    with explained():
        return back_up(open_portfolio(path), output)


def doctor(path: Path, test_mail: str | None) -> Iterator[DoctorCheck]:
    """Yields each check as it ends. Only a Secret block that must be read starts a Prefect server."""
    from trialpace.api.running import quiet_prefect

    quiet_prefect()
    from trialpace.flows.runtime import blocks, server, serving
    from trialpace.tasks.upkeep.doctor import check_writable, examine, tried

    def settings() -> str:
        schedule = serving.schedule_of(open_portfolio(path))
        return f'They are valid. The schedule is "{schedule.cron}" in {schedule.timezone}.'

    def prefect() -> str:
        if server.configured_url():
            return f"The server at {server.reach_configured_server()} answers."
        check_writable(server.home())
        return f"trialpace starts its own server, in {server.home()}, which can be written."

    def read_block(name: str) -> str | None:
        if not server.configured_url():
            stack.enter_context(server.prefect_api())
        return blocks.read_block(name)

    yield tried("settings", settings)
    yield tried("Prefect", prefect)
    try:
        portfolio = open_portfolio(path)
    except (InputError, OSError):
        return
    with explained(), ExitStack() as stack:
        yield from examine(portfolio, test_mail, read_block)
