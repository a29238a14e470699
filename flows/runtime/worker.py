"""Makes the importing process ready to be a local Dask worker, or to be forked into several."""

import gc
from importlib import import_module

from trialpace.flows.runtime import load_libraries, tune_process

tune_process()
import_module("prefect_dask")
import_module("trialpace.flows.tasks")
load_libraries()
# The collector writes to each object that it visits, so forks would stop sharing the libraries' memory.
gc.freeze()
