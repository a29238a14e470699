"""Runs the `prefect` command until standard input closes.

The command that starts a server holds that pipe open, so the server ends however the command does.
"""

import logging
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


def _is_no_hang_up(record: logging.LogRecord) -> bool:
    """Drops the traceback of a request that was cut off, as when a run is stopped. That is no fault."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "ClientDisconnect")


if __name__ == "__main__":
    tune_process()
    for name in ("prefect.server", "uvicorn.error"):
        logging.getLogger(name).addFilter(_is_no_hang_up)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    runpy.run_module("prefect", run_name="__main__")
