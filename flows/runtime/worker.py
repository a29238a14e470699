"""What a local Dask worker loads first, as its `preload`."""

import logging
import signal

from trialpace.flows.runtime import tune_process


def dask_setup(worker: object) -> None:
    """Leaves Ctrl-C and all messages to the command, which closes the cluster and names what failed.

    Dask logs a traceback whenever a heartbeat crosses the closing of the cluster, which may be after the
    worker has lifted `silence_logs`.
    """
    tune_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
