"""Does the work of `serve`: runs the two deployments, polls sources, announces drops and retries mail."""

import asyncio
import contextvars
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from threading import Event, Thread
from typing import Any

from prefect.deployments.runner import RunnerDeployment
from prefect.events import DeploymentEventTrigger, emit_event
from prefect.runner import Runner
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType
from tzlocal import get_localzone_name

from trialpace.flows.announcing import resource_of
from trialpace.flows.night import ALL_STUDIES, drop, nightly, serve_only
from trialpace.flows.runtime.blocks import read_block
from trialpace.flows.runtime.server import DROP_TRIGGER
from trialpace.records.errors import InputError
from trialpace.records.outcome import MailOutcome
from trialpace.tasks.config.portfolio import Portfolio, open_portfolio
from trialpace.tasks.deliver.sender import send_mail
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.files import key_of
from trialpace.tasks.nightly.watching import watch
from trialpace.tasks.retries import repeat_until_stopped
from trialpace.tasks.sources.scheduling import poll

DROP_EVENT = "trialpace.export.dropped"
MOST_SINGLE_DROPS = 4
"""Each run loads the libraries anew, so more drops than this at once share one run."""

Say = Callable[[str], None]


def schedule_of(portfolio: Portfolio) -> Schedule:
    """Turns [schedule] into Prefect's schedule, in this machine's time zone unless one is set."""
    schedule = portfolio.settings.schedule
    try:
        return Cron(schedule.cron, timezone=schedule.timezone or get_localzone_name() or "UTC")
    except (ValueError, LookupError):
        raise InputError(
            f'{portfolio.root / "portfolio.toml"}, [schedule]: cron = "{schedule.cron}" cannot be used. '
            'Give five fields and a time zone, such as cron = "0 2 * * *" and timezone = "Europe/Berlin".'
        ) from None


def deploy(portfolio: Portfolio, workers: int, dask: str | None) -> Runner:
    """Creates the nightly deployment and the one that a drop triggers, and returns the runner for them.

    This is the first half of `prefect.serve`, since the trigger must exist before a drop is announced. They
    are named for the folder, so as not to clash with another portfolio's or with prefect.yaml's.
    """
    root = str(portfolio.root)
    name = f"serve-{key_of(root)[:8]}"
    on_drop = DeploymentEventTrigger(
        name=f"{DROP_TRIGGER} ({name})",
        expect={DROP_EVENT},
        match={"trialpace.portfolio": root},
        for_each={"prefect.resource.id"},
        parameters={"study": "{{ event.payload.study }}"},
    )
    both: dict[str, Any] = {
        "parameters": {"portfolio": root, "workers": workers, "dask": dask},
        "paused": False,
        "entrypoint_type": EntrypointType.MODULE_PATH,
    }
    # Each run is a child process. There, a file in the current folder must not pass for a library.
    os.environ["PYTHONSAFEPATH"] = "1"
    serve_only(root, dask)
    runner = Runner(name="trialpace", query_seconds=2, limit=3)
    runner.add_deployment(RunnerDeployment.from_flow(nightly, name, schedule=schedule_of(portfolio), **both))
    runner.add_deployment(RunnerDeployment.from_flow(drop, name, triggers=[on_drop], **both))
    return runner


def serve(runner: Runner, portfolio: Portfolio, say: Say, is_well: Callable[[], bool]) -> bool:
    """Runs the deployments and announces drops. Says whether a signal ended that, and not a fault."""
    stop = Event()

    def announce() -> None:
        try:
            announce_drops(portfolio, stop, say, is_well)
        except Exception as error:
            say(describe_failure(error))
        if not stop.is_set():
            stop.set()
            os.kill(os.getpid(), signal.SIGTERM)  # The runner's own way to end.

    announcer = _in_thread(announce)
    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(runner.start())
        return not stop.is_set()
    except Exception:  # The runner has given up on its server, and has logged why.
        return False
    finally:
        stop.set()
        announcer.join()


def announce_drops(portfolio: Portfolio, stop: Event, say: Say, is_well: Callable[[], bool]) -> None:
    """Emits an event for each drop, until `stop` is set or `is_well` says no."""
    root = str(portfolio.root)
    _in_thread(lambda: retry_mail(root, stop, say))
    _in_thread(lambda: _poll_sources(root, stop, say))
    for studies in watch(portfolio, stop):
        if not is_well():
            return
        for study in studies:
            say(f"New files for {study}.")
        _ask_for_runs(root, studies)


def _in_thread(work: Callable[[], None]) -> Thread:
    """Starts a thread that has this one's Prefect settings."""
    thread = Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    thread.start()
    return thread


def _ask_for_runs(root: str, studies: list[str]) -> None:
    for study in [ALL_STUDIES] if len(studies) > MOST_SINGLE_DROPS else studies:
        emit_event(DROP_EVENT, resource_of(root, study), payload={"study": study})


def _poll_sources(root: str, stop: Event, say: Say) -> None:
    """Fetches until `stop` is set. The watcher sees new files, so only an alert or its end needs a run."""
    for ended in poll(root, read_block, stop):
        news = {study.id: one.problem for study, one in ended if one.changes_status or not one.is_noted}
        for name, problem in news.items():
            say(f"{name}: {problem or 'Its source can be read again.'}")
        _ask_for_runs(root, [study.id for study, one in ended if one.changes_status])


def retry_mail(root: str, stop: Event, say: Say) -> None:
    """Sends the outbox until `stop` is set, less often while mail is left in it."""

    def empty_outbox() -> bool:
        outcome = MailOutcome()
        try:
            portfolio = open_portfolio(root)
            if portfolio.settings.email and any(portfolio.outbox.glob("*.eml")):
                outcome = send_mail(portfolio, read_block, repeat_doubtful=False)
        except Exception as error:
            outcome = MailOutcome(unsent=1, problems=(describe_failure(error),))
        for problem in outcome.problems:
            say(problem)
        return not outcome.unsent

    repeat_until_stopped(empty_outbox, stop)
