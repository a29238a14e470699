"""Finds the user's Prefect server, or runs `prefect server start` on loopback, behind a login.

Prefect's own ephemeral server would outlive a run that is killed, gives up after 20 seconds on a slow
machine, and crashes when two start on a new database.
"""

import atexit
import os
import re
import secrets
import shlex
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import httpx
import psutil
from prefect import get_client
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_KEY,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from trialpace.flows.runtime import server_process
from trialpace.records.errors import InputError
from trialpace.tasks.files import locked, make_private, write_atomically
from trialpace.tasks.retries import TryAgain, retried

DROP_TRIGGER = "trialpace drop"
"""Starts the name of the automation that `serve` makes for itself."""
HOST = "127.0.0.1"
START_SECONDS = 300
AUTOMATION_SECONDS = 10
KEEP_RUNS_DAYS = 30
DATABASE = "trialpace.db"
LOGIN_FILE = "trialpace-login"
_START_LOCK = "trialpace-start.lock"

# Prefect's settings, where the user has not set them.
_DEFAULTS = {
    "PREFECT_SERVER_API_CSRF_PROTECTION_ENABLED": "true",
    "PREFECT_SERVER_LOGGING_LEVEL": "ERROR",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    # A transaction for each change of a task's state would cost a third as much as the study itself.
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "2",
}
TEMPORARY = {
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_LATE_RUNS_ENABLED": "false",
    # Nobody watches it live. It writes full batches, and the rest when it stops.
    "PREFECT_SERVER_EVENTS_STREAM_OUT_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "15",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "15",
    # These poll for workers, leases, and runs that are paused or canceled, of which a command has none.
    "PREFECT_SERVER_SERVICES_CANCELLATION_CLEANUP_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_REPOSSESSOR_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_FOREMAN_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_CLEANUP_RECONCILER_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_PAUSE_EXPIRATIONS_ENABLED": "false",
}


@dataclass(frozen=True)
class Server:
    """A Prefect server that we have started."""

    url: str
    login: str = field(repr=False)
    login_is_users: bool
    process: subprocess.Popen[bytes]

    def is_alive(self) -> bool:
        return self.process.poll() is None

    def stop(self) -> None:
        assert self.process.stdin is not None
        self.process.stdin.close()
        try:
            self.process.wait(server_process.STOP_SECONDS + 5)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


def configured_url() -> str | None:
    return get_current_settings().api.url


def home() -> Path:
    return get_current_settings().home


@contextmanager
def prefect_api(
    port: int = 0, *, persistent: bool = False, meanwhile: Callable[[], object] = lambda: None
) -> Iterator[Server | None]:
    """Lets the block use the server that PREFECT_API_URL names. Without one, it starts and yields our own.

    Ours ends with the process and not with the block, because Prefect sends its last records at exit.
    """
    if configured_url():
        reach_configured_server()
        yield None
        return
    server = start_server(port, {} if persistent else TEMPORARY, meanwhile)
    atexit.register(server.stop)
    client: dict[Any, str] = {PREFECT_API_URL: server.url, PREFECT_API_AUTH_STRING: server.login}
    with temporary_settings(client, restore_defaults={PREFECT_API_KEY}):
        yield server
        if not persistent and server.is_alive():
            _await_automations()


def directions(ours: Server | None) -> Iterator[str]:
    """Tells the owner where the UI is and how to use our server, without showing the login."""
    yield f"Prefect: {_shown_url().removesuffix('/api')}"
    if not ours:
        return
    file, command = home() / LOGIN_FILE, f"For the prefect command: export PREFECT_API_URL={ours.url}"
    if ours.login_is_users:
        yield f"Its login is the one that you set. {command}, and that login as PREFECT_API_AUTH_STRING."
    else:
        yield f"Its login is the line in {file}"
        yield f'{command} PREFECT_API_AUTH_STRING="$(cat {shlex.quote(str(file))})"'


def reach_configured_server() -> str:
    """Checks that the user's own server answers and lets us in. Returns its address, without a password."""
    address = _shown_url()
    try:
        with get_client(sync_client=True) as client:
            client.hello()
    except httpx.HTTPError as error:
        if isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (401, 403):
            raise InputError(
                f"The Prefect server at {address} refuses the login. Set PREFECT_API_AUTH_STRING to it. "
                f"`trialpace serve` keeps its own in {home() / LOGIN_FILE}."
            ) from None
        raise InputError(
            f"No Prefect server answers at {address}. Start it, or unset "
            "PREFECT_API_URL to let trialpace start its own."
        ) from None
    return address


def start_server(
    port: int = 0, overrides: Mapping[str, str] = TEMPORARY, meanwhile: Callable[[], object] = lambda: None
) -> Server:
    """Starts a server, by default on any port and without UI and scheduler, and waits until it listens.

    That takes seconds, in which this process can do the work that `meanwhile` names.
    """
    # A proxy must not be asked for loopback, by this process or by its children.
    for name in ("NO_PROXY", "no_proxy"):
        os.environ[name] = ",".join(
            filter(None, [os.environ.get(name) or os.environ.get(name.swapcase()), HOST])
        )
    with locked(home() / _START_LOCK):
        port, login = retried(partial(_free_port, port)), _users_login() or _stored_login()
        url = f"http://{HOST}:{port}/api"
        environment = {
            **_DEFAULTS,
            **_own_database(),
            "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": url.removesuffix("/api"),
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home() / "trialpace-ui"),
            **os.environ,
            **get_current_settings().to_environment_variables(exclude_unset=True),
            "PREFECT_API_URL": url,
            "PREFECT_API_AUTH_STRING": login,
            "PREFECT_SERVER_API_AUTH_STRING": login,
            "PREFECT_SERVER_UI_API_URL": "/api",
            **overrides,
        }
        command = ["--no-prompt", "server", "start", "--host", HOST, "--port", str(port)]
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", server_process.__name__, *command],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # It must outlast Ctrl-C, to record how the run ended.
            umask=0o077,
        )
        server = Server(url, login, bool(_users_login()), process)
        meanwhile()
        if not _comes_to_listen(server, port):
            server.stop()
            raise InputError(
                f"The Prefect server did not start; its own message is above. Check that {home()} can be "
                f"written and has space, or set PREFECT_HOME to another folder. If {DATABASE} there is "
                "damaged or from a newer Prefect, move it away: no export or report is in it."
            )
    return server


def _shown_url() -> str:
    return re.sub(r"//[^/]*@", "//", configured_url() or "")


def _users_login() -> str | None:
    """Returns the login that Prefect's settings give, for servers or for clients."""
    settings = get_current_settings()
    login = settings.server.api.auth_string or settings.api.auth_string
    return login.get_secret_value() if login else None


def _stored_login() -> str:
    """Returns the login in our file, which is made at the first start."""
    file = home() / LOGIN_FILE
    if not (file.exists() and file.read_text("utf-8").strip()):
        write_atomically(file, f"trialpace:{secrets.token_urlsafe()}\n")
    make_private(file)
    return file.read_text("utf-8").strip()


def _own_database() -> dict[str, str]:
    """Returns the settings for a database file of our own, pruned, unless the user has chosen a database.

    Prefect migrates any database that it opens, and the user's own, older Prefect could then not open theirs.
    """
    database = get_current_settings().server.database
    if database.model_fields_set & {"connection_url", "driver", "name"} or (
        database.connection_url and not database.connection_url.get_secret_value().startswith("sqlite")
    ):
        return {}
    # It holds Secret blocks, and the key to them.
    for file in home().glob(f"{DATABASE}*"):
        make_private(file)
    return {
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{home() / DATABASE}",
        "PREFECT_SERVER_MEMO_STORE_PATH": str(home() / "trialpace-memo.toml"),
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": str(KEEP_RUNS_DAYS * 86400),
    }


def _free_port(wanted: int) -> int:
    """Raises TryAgain for a port that is taken, since the server of a killed command takes a while to end."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, wanted))
        except (OSError, OverflowError):
            raise TryAgain(
                f"Port {wanted} is taken or not allowed. Choose another with --port, or set "
                "PREFECT_API_URL to use a Prefect server that is running."
            ) from None
        return int(probe.getsockname()[1])


def _comes_to_listen(server: Server, port: int) -> bool:
    """Asks the system and not the port, so that the login never goes to a program that took it meanwhile."""
    deadline = time.monotonic() + START_SECONDS
    while server.is_alive() and time.monotonic() < deadline:
        with suppress(psutil.NoSuchProcess):
            # On Windows, a virtual environment's Python is a launcher with the real one as its child.
            launched = psutil.Process(server.process.pid)
            for process in (launched, *launched.children()):
                sockets = process.net_connections("tcp4")
                if any(one.status == psutil.CONN_LISTEN and one.laddr == (HOST, port) for one in sockets):
                    return True
        time.sleep(0.2)
    return False


def _await_automations() -> None:
    """Gives the user's automations, if there are any, time to act on the run's last events."""
    with get_client(sync_client=True) as client:
        automations = client.read_automations()
    if any(one.enabled and not one.name.startswith(DROP_TRIGGER) for one in automations):
        time.sleep(AUTOMATION_SECONDS)
