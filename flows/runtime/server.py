"""Runs a Prefect server on loopback, for as long as a command needs one.

Prefect's own temporary server would outlive a run that is killed, gives up after 20 seconds on a slow
machine, and crashes when two start on a new database. Run as a module, this file is the server's process.
"""

import errno
import logging
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
from prefect import get_client
from prefect.settings import PREFECT_API_URL, Settings, get_current_settings, temporary_settings

from trialpace.flows.runtime import tune_process
from trialpace.flows.runtime.guard import close_dead_runs, guarded
from trialpace.flows.runtime.internals import flush_records, secret_in_default_database, server_app
from trialpace.records.errors import InputError
from trialpace.tasks.files import locked

DROP_TRIGGER = "trialpace drop"
"""Starts the name of the automation that `serve` makes for itself."""
HOST = "127.0.0.1"
START_SECONDS = 300
STOP_SECONDS = 15
AUTOMATION_SECONDS = 10
KEEP_RUNS_DAYS = 30
DATABASE = "trialpace.db"

# A transaction for each change of a task's state would cost a third as much as the study itself.
_IN_BATCHES = {
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "2",
}


@dataclass(frozen=True)
class Api:
    """The Prefect server in use, with its process if we started it."""

    address: str
    """Without a password, so it can be shown."""
    process: subprocess.Popen[bytes] | None = None

    def is_alive(self) -> bool:
        """Says whether our server still runs. Another's counts as alive: Prefect waits for it to return."""
        return self.process is None or self.process.poll() is None


def configured_url() -> str | None:
    return get_current_settings().api.url


def home() -> Path:
    return get_current_settings().home


@contextmanager
def prefect_api(
    port: int = 0, *, lasting: bool = False, meanwhile: Callable[[], None] = lambda: None
) -> Iterator[Api]:
    """Yields the server that PREFECT_API_URL names, else starts one that ends with the block.

    Any server records runs, tasks, logs, artifacts and events, and fires automations. A `lasting` one also
    has the UI and the scheduler. `meanwhile` is called while one starts.
    """
    with ExitStack() as stack:
        if url := configured_url():
            api = reachable(url)
        else:
            api = stack.enter_context(_server(port, lasting, meanwhile))
            stack.enter_context(temporary_settings({PREFECT_API_URL: api.address}))
        stack.enter_context(guarded(api.process.stdin if api.process else None))
        close_dead_runs()
        try:
            yield api
        finally:
            if api.process and api.is_alive():
                flush_records(STOP_SECONDS)
        if api.process and api.is_alive() and not lasting:
            _await_automations()


def read_block(name: str) -> str | None:
    """Returns the value of a Secret block: from the server in use, else from Prefect's default database."""
    from prefect.blocks.system import Secret

    # With no server named, Prefect would start one of its own, which migrates the default database.
    with nullcontext() if configured_url() else prefect_api(), suppress(ValueError):
        secret: Any = Secret.load(name)
        return str(secret.get())
    return secret_in_default_database(name)


def reachable(url: str) -> Api:
    """Returns the user's own server, once it has answered."""
    api = Api(re.sub(r"//[^/]*@", "//", url))
    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise InputError(
                f"No Prefect server answers at {api.address}. Start it, or unset "
                "PREFECT_API_URL to let trialpace start its own."
            )
    return api


@contextmanager
def _server(port: int, lasting: bool, meanwhile: Callable[[], None]) -> Iterator[Api]:
    settings = get_current_settings()
    # A proxy must not be asked for loopback, by this process or by its children.
    for name in ("NO_PROXY", "no_proxy"):
        os.environ[name] = ",".join(
            filter(None, [os.environ.get(name) or os.environ.get(name.swapcase()), HOST])
        )
    with ExitStack() as running, ExitStack() as starting:
        starting.enter_context(locked(settings.home / "trialpace-start.lock"))
        port = _free_port(port)
        url = f"http://{HOST}:{port}/api"
        environment = {
            "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(settings.home / "trialpace-ui"),
            **_IN_BATCHES,
            **_own_database(settings),
            **os.environ,
            **settings.to_environment_variables(exclude_unset=True),
            "PREFECT_API_URL": url,
            "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",  # See `server_app`.
            "PREFECT_SERVER_UI_API_URL": "/api",
            "PREFECT_SERVER_UI_ENABLED": str(lasting),
        }
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(port), "lasting" if lasting else "passing"],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )
        running.callback(_stop, process)
        meanwhile()
        _await_health(process, url)
        starting.close()
        yield Api(url, process)


def _own_database(settings: Settings) -> dict[str, str]:
    """Returns the settings for a database file of our own, pruned, unless the user has chosen a database.

    Prefect migrates any database that it opens, and the user's own, older Prefect could then not open theirs.
    """
    database = settings.server.database
    if database.model_fields_set & {"connection_url", "driver", "name"} or (
        database.connection_url and not database.connection_url.get_secret_value().startswith("sqlite")
    ):
        return {}
    return {
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{settings.home / DATABASE}",
        "PREFECT_SERVER_MEMO_STORE_PATH": str(settings.home / "trialpace-memo.toml"),
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": str(KEEP_RUNS_DAYS * 86400),
    }


def _free_port(wanted: int) -> int:
    """Waits a little for a port that is taken, since the server of a killed command takes a while to end."""
    deadline = time.monotonic() + STOP_SECONDS
    while True:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((HOST, wanted))
                return int(probe.getsockname()[1])
            except (OSError, OverflowError) as error:
                if getattr(error, "errno", None) != errno.EADDRINUSE or time.monotonic() > deadline:
                    raise InputError(
                        f"Port {wanted} is taken or not allowed. Choose another with --port, or set "
                        "PREFECT_API_URL to use a Prefect server that is running."
                    ) from None
        time.sleep(0.2)


def _await_health(process: subprocess.Popen[bytes], url: str) -> None:
    deadline = time.monotonic() + START_SECONDS
    with httpx.Client(trust_env=False) as client:
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(f"{url}/health").is_success:
                    return
            time.sleep(0.1)
    raise InputError(
        "The Prefect server did not start; its own message is above. Check that "
        f"{home()} can be written and has space, or set PREFECT_HOME to another folder. "
        f"If {DATABASE} there is damaged or from a newer Prefect, move it away: no export or report is in it."
    )


def _await_automations() -> None:
    """Gives the user's automations, if there are any, time to act on the run's last events."""
    with get_client(sync_client=True) as client:
        automations = client.read_automations()
    if any(one.enabled and not one.name.startswith(DROP_TRIGGER) for one in automations):
        time.sleep(AUTOMATION_SECONDS)


def _stop(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin is not None
    process.stdin.close()
    try:
        process.wait(STOP_SECONDS + 5)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _serve_until_orphaned(port: int, lasting: bool) -> None:
    """Serves until standard input closes. The parent holds it open, so a killed parent ends it too."""
    tune_process()
    import uvicorn
    from starlette.requests import ClientDisconnect

    # Leaving a page of the UI while it loads is no error, but would be logged with two long tracebacks.
    for name in ("prefect.server", "uvicorn.error"):
        logging.getLogger(name).addFilter(
            lambda record: not (record.exc_info and isinstance(record.exc_info[1], ClientDisconnect))
        )

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        signal.raise_signal(signal.SIGTERM)
        time.sleep(STOP_SECONDS)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    app = server_app(lasting=lasting)
    uvicorn.run(
        app,
        host=HOST,
        port=port,
        log_level="error",
        timeout_graceful_shutdown=3,
        ws_per_message_deflate=False,
    )


if __name__ == "__main__":
    _serve_until_orphaned(int(sys.argv[1]), sys.argv[2] == "lasting")
