"""What a local Dask worker loads first, or the process that it is forked from. No other may import it.

It leaves Ctrl-C and all messages to the command, which closes the cluster and names what failed.
"""

import logging
import signal

from trialpace.flows.runtime import tune_process

tune_process()
signal.signal(signal.SIGINT, signal.SIG_IGN)


def dask_setup(worker: object) -> None:
    """Drops the traceback of a heartbeat that crosses the cluster's closing, after `silence_logs` ends."""
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
