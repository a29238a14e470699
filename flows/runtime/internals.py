"""Holds every use of Prefect that its documentation does not promise, each with its reason.

pyproject.toml therefore bounds the versions of prefect and prefect-dask from above. Before raising a bound,
run the tests in tests/flows, which go through each of these functions.
"""

import asyncio
import json
import os
import pickle
import sqlite3
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager
from contextvars import Context, copy_context
from functools import lru_cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prefect import State, Task
    from prefect.runner import Runner


def server_app(*, lasting: bool) -> Any:
    """Builds Prefect's server as an ASGI application. A `lasting` one also has the UI and the scheduler.

    `prefect server start` cannot leave those two out, and cannot be made to end with its parent. Nor does a
    server without the scheduler prune its flow runs, so ours does that once, as it starts.
    """
    from prefect.server.api.server import create_app
    from prefect.server.database import provide_database_interface
    from prefect.server.services import db_vacuum
    from prefect.settings import get_current_settings

    app = create_app(ephemeral=not lasting, final=True)
    prefects_lifespan = app.router.lifespan_context

    @asynccontextmanager
    async def lifespan(app: Any) -> AsyncIterator[None]:
        async with prefects_lifespan(app), _keeping_events():
            if (
                not lasting
                and "flow_runs" in get_current_settings().server.services.db_vacuum.enabled_vacuum_types
            ):
                database = provide_database_interface()
                await db_vacuum.vacuum_old_flow_runs(db=database)
                await db_vacuum.vacuum_stale_artifact_collections(db=database)
                await db_vacuum.vacuum_old_events(db=database)
            yield

    app.router.lifespan_context = lifespan
    return app


@asynccontextmanager
async def _keeping_events() -> AsyncIterator[None]:
    """Stores events in place of Prefect's own service, but not those of a task that simply runs its course.

    The task's run records these states already, and storing them again is a third of the server's work.
    Automations still see them.
    """
    from prefect.server.events.services.event_persister import create_handler
    from prefect.server.utilities.messaging import Message, create_consumer

    routine = {f"prefect.task-run.{state}" for state in ("Pending", "Running", "Completed")}
    consumer = create_consumer("events", group="event-persister", name="trialpace")
    async with create_handler(batch_size=200) as store:

        async def handle(message: Message) -> None:
            if message.attributes.get("event") not in routine:
                await store(message)

        consuming = asyncio.create_task(consumer.run(handle))
        try:
            yield
        finally:
            consuming.cancel()
            await asyncio.gather(consuming, return_exceptions=True)
            await consumer.cleanup()


def secret_in_default_database(name: str) -> str | None:
    """Reads a Secret block from Prefect's default database file, without changing that file.

    The `prefect` command saves a Secret there when no server is set. A server would migrate the file.
    """
    from cryptography.fernet import Fernet
    from prefect.settings import get_current_settings

    file = (get_current_settings().home / "prefect.db").absolute()
    if not file.exists():
        return None
    with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as database:
        block = database.execute(
            "SELECT data FROM block_document AS block JOIN block_type AS type ON type.id = block_type_id "
            "WHERE type.slug = 'secret' AND block.name = ?",
            [name],
        ).fetchone()
        stored = database.execute("SELECT value FROM configuration WHERE key = 'ENCRYPTION_KEY'").fetchone()
    if block is None:
        return None
    key = os.environ.get("PREFECT_SERVER_ENCRYPTION_KEY") or json.loads(stored[0])["fernet_key"]
    return str(json.loads(Fernet(key).decrypt(json.loads(block[0])))["value"])


@contextmanager
def outside_transaction() -> Iterator[None]:
    """Keeps the tasks that the block calls out of the calling task's transaction.

    When one task fails, Prefect shows all others of its transaction as RolledBack, though their work stands.
    """
    from prefect.transactions import Transaction

    token = Transaction.__var__.set(None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        Transaction.__var__.reset(token)


def result_of(state: "State[Any]") -> Any:
    """Returns a task's result or its exception. `State.result` would wait for a turn of an event loop."""
    from prefect._internal.result_records import ResultRecord

    return state.data.result if isinstance(state.data, ResultRecord) else state.result(raise_on_failure=False)


def flush_records(timeout_seconds: float) -> None:
    """Sends the logs and events, task states among them, that still wait in Prefect's background queues.

    Prefect does so only when the process exits, and by then our server has gone.
    """
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=timeout_seconds)
    EventsWorker.drain_all(timeout=timeout_seconds)


def stop_runner(runner: "Runner") -> None:
    """Asks a runner in another thread to stop. `Runner.stop` would do that on the wrong event loop."""
    if runner.started:
        runner.execute_in_background(runner.astop)


def packed(task: "Task[..., Any]") -> bytes:
    """Packs a task with the flow run that is under way, for `call_packed` in another process."""
    import cloudpickle
    from prefect.context import serialize_context

    return bytes(cloudpickle.dumps((task, serialize_context())))


def call_packed(package: bytes, arguments: dict[str, Any]) -> "State[Any]":
    """Runs a packed task as a part of its flow run.

    Prefect's task runners would read the settings and make two clients for each call, which costs 0.1 s.
    """
    task, context = _unpacked(package, threading.get_ident())
    state: State[Any] = context.copy().run(lambda: task(**arguments, return_state=True))
    return state


@lru_cache(maxsize=32)
def _unpacked(package: bytes, thread: int) -> tuple["Task[..., Any]", Context]:
    from prefect.context import SyncClientContext, hydrated_context

    task, serialized = pickle.loads(package)

    def enter() -> Context:
        with hydrated_context(serialized):
            SyncClientContext().__enter__()
            return copy_context()

    return task, copy_context().run(enter)
