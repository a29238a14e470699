"""Provides what the flows run on: the Prefect server, its runner and Dask.

This module prepares a process for that work. It imports no library, so that `--help` stays quick.
"""

import atexit
import gc
import os


def tune_process() -> None:
    """Gives the math library one thread, and spares the memory managers. Call it before NumPy loads.

    The arrays are small, so further threads would only spin. And the dependencies' imports make millions of
    lasting objects, which the collector would search again and again, and for a second more at exit.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # Once a block this large is freed, glibc reuses smaller ones and does not ask the kernel for each array
    # anew. See the dynamic threshold in mallopt(3).
    bytes(30_000_000)
