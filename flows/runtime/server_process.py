"""Runs the `prefect` command until standard input closes.

The command that starts a server holds that pipe open, so the server ends however the command does.
"""

import os
import runpy
import signal
import sys
import threading
import time

from trialpace.flows.runtime import tune_process

STOP_SECONDS = 15


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    signal.raise_signal(signal.SIGTERM)
    time.sleep(STOP_SECONDS)
    os._exit(1)


if __name__ == "__main__":
    tune_process()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    runpy.run_module("prefect", run_name="__main__")
