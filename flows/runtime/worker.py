"""What a local Dask worker loads first, as its `preload`."""

import signal


def dask_setup(worker: object) -> None:
    """Leaves Ctrl-C to the command, which then closes the cluster. Each worker would print a traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
