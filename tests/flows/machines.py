"""Machines for the commands that run as processes, as environments.

Each records every address that a command, and each Python process that it starts, turns to.
"""

import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from importlib.metadata import version
from pathlib import Path

import httpx

from tests.flows.processes import wait_for
from trialpace.tasks.files import locked, replacing

_START = "from trialpace.flows.runtime import server\nwith server.prefect_api(): pass"
_HOOK = """
import os, sys

def record(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.bind"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    elif event in ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"):
        host = arguments[0]
    else:
        return
    if host is not None:
        with open(os.environ["CONNECTIONS"], "a") as log:
            print(os.getpid(), event, host.decode() if isinstance(host, bytes) else host or "any", file=log)

sys.addaudithook(record)
# uvloop opens its sockets in C, where no hook would see them.
sys.modules["uvloop"] = None
"""


def new_machine(folder):
    """One where Prefect has never run: no server, no proxy, and no setting about telemetry."""
    (folder / "hook").mkdir()
    (folder / "hook" / "sitecustomize.py").write_text(_HOOK)
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PREFECT_", "GX_", "DO_NOT_TRACK", "SSH_")) and "proxy" not in name.lower()
    }
    return kept | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(folder / "hook"), os.environ.get("PYTHONPATH")])),
        "CONNECTIONS": str(folder / "connections.log"),
        "PREFECT_HOME": str(folder / "prefect"),
    }


def migrated_database(folder):
    """Returns the file that a first start of Prefect leaves, and makes it unless the folder has it."""
    file = folder / f"{version('prefect')}.db"
    with locked(folder / "lock"):
        if not file.exists():
            with tempfile.TemporaryDirectory() as scratch, replacing(file) as draft:
                subprocess.run([sys.executable, "-c", _START], env=new_machine(Path(scratch)), check=True)
                query(Path(scratch), f"VACUUM INTO '{scratch}/copy.db'")
                shutil.copy(Path(scratch, "copy.db"), draft)
    return file


def with_database(migrated, path):
    """Copies a migrated database, and returns the settings with which a server takes it as it is."""
    path.parent.mkdir(exist_ok=True)
    shutil.copy(migrated, path)
    steps = ("DATABASE_MIGRATE_ON_START", "REGISTER_BLOCKS_ON_START", "MEMOIZE_BLOCK_AUTO_REGISTRATION")
    return {f"PREFECT_SERVER_{step}": "false" for step in steps}


class Patient(httpx.HTTPTransport):
    """Asks again while the server says that its database is busy, as Prefect's own client does."""

    def handle_request(self, request):
        def answer():
            response = httpx.HTTPTransport.handle_request(self, request)
            return response.close() if response.status_code == 503 else response

        return wait_for(answer)


@contextmanager
def logged_in(url, login):
    """A client of Prefect's API, with the login and a CSRF token."""
    options = {"auth": tuple(login.split(":")), "transport": Patient(), "trust_env": False, "timeout": 60}
    with httpx.Client(base_url=url, **options) as client:
        token = client.get("/csrf-token", params={"client": "test"}).json()["token"]
        client.headers.update({"Prefect-Csrf-Client": "test", "Prefect-Csrf-Token": token})
        yield client


def save_secret(api, name, value):
    """Makes a Secret block, as the UI does."""
    kind = api.get("/block_types/slug/secret").json()["id"]
    of_kind = {"block_schemas": {"block_type_id": {"any_": [kind]}}}
    schema = api.post("/block_schemas/filter", json=of_kind).json()[0]["id"]
    block = {"name": name, "data": {"value": value}, "block_type_id": kind, "block_schema_id": schema}
    api.post("/block_documents/", json=block).raise_for_status()


def assert_locked(url):
    """The server at this address refuses all who lack the login, and every other site's page."""
    with httpx.Client(base_url=url, trust_env=False, timeout=60) as stranger:
        assert stranger.get("/admin/settings").status_code == 401
        assert stranger.get("/admin/settings", auth=("trialpace", "")).status_code == 401
        assert stranger.get("/csrf-token", params={"client": "stranger"}).status_code == 401
        assert stranger.post("/block_documents/filter").status_code in (401, 403)
        origin = {"Origin": "https://example.org", "Access-Control-Request-Method": "POST"}
        for answer in (stranger.get("/health", headers=origin), stranger.options("/flows/", headers=origin)):
            assert "access-control-allow-origin" not in answer.headers


def query(folder, sql, database="trialpace.db"):
    with closing(sqlite3.connect(folder / "prefect" / database, timeout=60)) as connection, connection:
        return connection.execute(sql).fetchall()


def folder_with_a_false_library(folder):
    (folder / "cwd").mkdir()
    (folder / "cwd" / "great_expectations.py").write_text("raise SystemExit('no library')")
    return folder / "cwd"


def assert_loopback_only(folder, processes):
    lines = [line.split() for line in (folder / "connections.log").read_text().splitlines()]
    assert len({process for process, _, _ in lines}) >= processes, "the hook missed a process"
    assert {host for _, _, host in lines} <= {"127.0.0.1", "::1", "localhost"}
