"""Provides what the flows run on: the Prefect server, its runner and Dask.

This module prepares a process for that work. It imports no library, so that `--help` stays quick.
"""

import atexit
import gc
import os


def tune_process() -> None:
    """Limits the math library to one thread, and makes garbage collection rare. Call it before NumPy loads.

    The arrays are small, so further threads would only spin. And the dependencies' imports make millions of
    lasting objects, which the collector would search again and again, and for a second more at exit.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
