"""Runs studies side by side through Dask, on local processes or on the user's cluster."""

import logging
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from prefect import State, Task
from prefect.states import Crashed

from trialpace.flows.runtime.internals import call_packed, packed
from trialpace.records.errors import InputError

CONNECT_SECONDS = 30
WORKER_WAIT_SECONDS = 300

_WORKER_MODULE = "trialpace.flows.runtime.worker"
_LOCAL_SETTINGS = {
    # Dask's value makes each large array come from the kernel anew, which slows every refit.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # These feed a dashboard that a local cluster does not have, and each sample interrupts the study.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "500ms",
}


def on_dask(
    task: Task[..., Any], calls: Mapping[str, dict[str, Any]], workers: int, address: str | None
) -> Iterator[tuple[str, State[Any]]]:
    """Runs the calls on the cluster at `address`, else on local processes, and yields them as they end.

    Dask gives the calls of a worker that dies to another.
    """
    import dask
    import distributed
    from prefect_dask.task_runners import DaskTaskRunner

    if address:
        runner = DaskTaskRunner(address=address, client_kwargs={"timeout": CONNECT_SECONDS})
        settings = {}
    else:
        cluster = local_cluster(workers) | {"preload": [_WORKER_MODULE]}
        runner = DaskTaskRunner(cluster_class=distributed.LocalCluster, cluster_kwargs=cluster)
        settings = _LOCAL_SETTINGS | {"distributed.worker.multiprocessing-method": prepare_workers()}
    with dask.config.set(settings), runner:
        try:
            runner.client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except (OSError, ValueError, distributed.TimeoutError):
            if not address:
                raise
            raise InputError(
                f"There is no Dask scheduler with a worker at {address}. Start them, or correct the address, "
                "which looks like tcp://127.0.0.1:8786."
            ) from None
        package = packed(task)
        submit: Callable[..., distributed.Future[State[Any]]] = runner.client.submit
        names = {submit(call_packed, package, call, pure=False): name for name, call in calls.items()}
        for future in distributed.as_completed(names, loop=runner.client.loop):
            try:
                state = future.result()
            except Exception as error:
                state = Crashed(
                    message=f"The Dask worker could not run this study ({type(error).__name__}). Check its "
                    "memory, and that it has this version of trialpace and reaches Prefect and the portfolio."
                )
            yield names[future], state


def prepare_workers() -> str:
    """Starts, in the background, the process that local workers are forked from. Returns how they start.

    Forks load the libraries once for all workers, and share their memory. That is safe on Linux alone.
    """
    if sys.platform == "linux":
        from multiprocessing import forkserver, resource_tracker

        multiprocessing.set_forkserver_preload([_WORKER_MODULE])
        # The error comes when the temporary folder's path is too long for a socket.
        with safe_import_path(), suppress(OSError):
            resource_tracker.ensure_running()
            # The forks inherit the mask, and so leave Ctrl-C to this process, which ends them.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                forkserver.ensure_running()
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            return "forkserver"
    return "spawn"


@contextmanager
def safe_import_path() -> Iterator[None]:
    """Keeps the processes started meanwhile from importing a file in the current folder as a library."""
    before = os.environ.get("PYTHONSAFEPATH")
    os.environ["PYTHONSAFEPATH"] = "1"
    try:
        yield
    finally:
        if before is None:
            del os.environ["PYTHONSAFEPATH"]
        else:
            os.environ["PYTHONSAFEPATH"] = before


def local_cluster(workers: int) -> dict[str, Any]:
    """Returns the arguments of a Dask cluster that listens on loopback alone, and has no dashboard."""
    return {
        "n_workers": workers,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "memory_limit": 0,
        "silence_logs": logging.ERROR,
    }
