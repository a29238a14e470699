"""Records every address that a command, and each Python process that it starts, turns to."""

import os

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


def recording_environment(folder):
    """That of a new machine: no server, no proxy, and no setting about telemetry."""
    (folder / "hook").mkdir()
    (folder / "hook" / "sitecustomize.py").write_text(_HOOK)
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PREFECT_", "GX_", "DO_NOT_TRACK")) and "proxy" not in name.lower()
    }
    return kept | {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(folder / "hook"), os.environ.get("PYTHONPATH")])),
        "CONNECTIONS": str(folder / "connections.log"),
        "PREFECT_HOME": str(folder / "prefect"),
    }


def assert_loopback_only(folder, processes):
    lines = [line.split() for line in (folder / "connections.log").read_text().splitlines()]
    assert len({process for process, _, _ in lines}) >= processes, "the hook missed a process"
    assert {host for _, _, host in lines} <= {"127.0.0.1", "::1", "localhost"}
