"""Runs a night on copies of a portfolio, each with a fault at another point. Used by test_faults.py.

A point is a call that touches a store, a file or the mail server. Each copy runs in a fork, which spares it
the imports. Prints, for each copy, its fault and whether a mail was with the server but not yet on record.
On a last copy, two nights run at once.
"""

import datetime as dt
import gc
import json
import os
import random
import resource
import shutil
import signal
import smtplib
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import duckdb

from tests.support.nights import with_few_draws
from tests.support.portfolios import night

KILLS, KILLS_INSIDE_CALLS, FULL_DISKS = 20, 2, 5
_POINTS = {
    duckdb.DuckDBPyConnection: ("execute", "commit", "close"),
    os: ("fsync", "replace"),
    smtplib.SMTP: ("send", "getreply"),
}


class Points:
    def __init__(self):
        self.passed, self.at, self.fault, self.in_window = [], None, None, False
        for owner, names in _POINTS.items():
            for name in names:
                setattr(owner, name, self.counting(name, getattr(owner, name)))

    def counting(self, name, call):
        def counted(*arguments, **keywords):
            if len(self.passed) == self.at:
                self.fault()
            is_detaching = name == "execute" and "DETACH" in arguments[1]
            self.passed.append("close" if is_detaching else name)
            result = call(*arguments, **keywords)
            if name == "send" and isinstance(arguments[1], bytes) and arguments[1].endswith(b"\r\n.\r\n"):
                self.in_window = True
            elif name == "commit":
                self.in_window = False
            return result

        return counted


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))


def kill_soon():
    threading.Timer(0.002, kill).start()


def copy_of(template, name):
    """Each copy mails under its own sender."""
    root = shutil.copytree(template, template.with_name(name))
    settings = root / "portfolio.toml"
    settings.write_text(settings.read_text().replace("trialpace@", f"{name}@"))
    return root


def forked(work, *arguments):
    if child := os.fork():
        return child
    try:
        work(*arguments)
        os._exit(0)
    finally:
        os._exit(1)


def wait(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def main(template, now):
    # A process's first night makes calls that no later one does, and would shift the points.
    night(copy_of(template, "first"), now)
    points, rng = Points(), random.Random(0)
    night(copy_of(template, "clean"), now)
    by_name = {name: [at for at, one in enumerate(points.passed) if one == name] for name in points.passed}

    def spread(count):
        """Every kind of call in turn, since queries far outnumber the rest."""
        names = sorted(by_name) * count
        return [by_name[name].pop(rng.randrange(len(by_name[name]))) for name in names[:count]]

    faults = [(kill_soon, at) for at in rng.sample(by_name["close"][:-1], KILLS_INSIDE_CALLS)]
    faults += [(kill, at) for at in spread(KILLS)]
    faults += [(fill_disk, at) for at in sorted(rng.sample(range(len(points.passed)), FULL_DISKS))]
    gc.freeze()  # Or each fork's collector would search, and so copy, the libraries' objects.
    for number, (fault, at) in enumerate(faults):
        root = copy_of(template, f"copy{number}")

        def announced(fault=fault, root=root):
            print(json.dumps([root.name, fault.__name__, points.in_window]), flush=True)
            fault()

        def faulty_night(fault=fault, root=root):
            with suppress(Exception):
                night(root, now)
                time.sleep(fault is kill_soon)

        points.passed, points.at, points.fault = [], at, announced
        status = wait(forked(faulty_night))
        assert status == (0 if fault is fill_disk else -9), (root.name, fault.__name__, at, status)

    root, points.at = copy_of(template, "twice"), None
    assert [wait(child) for child in [forked(night, root, now) for _ in range(2)]] == [0, 0]


if __name__ == "__main__":
    with with_few_draws():
        main(Path(sys.argv[1]), dt.datetime.fromisoformat(sys.argv[2]))
