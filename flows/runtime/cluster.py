"""Runs tasks side by side with Prefect's Dask task runner, on local processes or on the user's cluster."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from prefect import Task
from prefect.futures import PrefectFuture, as_completed

from trialpace.flows.runtime import worker
from trialpace.records.errors import InputError

CONNECT_SECONDS = 30
WORKER_WAIT_SECONDS = 300

_LOCAL_SETTINGS: dict[str, Any] = {
    # Dask's HTTP servers cannot be turned off and have no login, so they get nothing to serve.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A file in the current folder must not pass for a library.
    "distributed.nanny.pre-spawn-environ.PYTHONSAFEPATH": "1",
    # Dask's value makes each large array come from the kernel anew, which slows every refit.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # These feed only the dashboard and the log, and each sample interrupts the study.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


def on_dask(
    task: Task[..., Any], calls: Mapping[str, dict[str, Any]], workers: int, address: str | None
) -> Iterator[tuple[str, object]]:
    """Runs the calls on the cluster at `address`, else on local processes, and yields them as they end.

    Each comes with its result or its exception. Dask gives the calls of a worker that dies to another.
    """
    import dask
    from prefect_dask.task_runners import DaskTaskRunner

    if address:
        _check_cluster(address)
        runner = DaskTaskRunner(address=address)
    else:
        runner = DaskTaskRunner(cluster_kwargs=local_cluster(workers))
    with dask.config.set({} if address else _LOCAL_SETTINGS), runner:
        names: dict[PrefectFuture[Any], str] = {runner.submit(task, calls[name]): name for name in calls}
        for future in as_completed(list(names)):
            try:
                result = future.result(raise_on_failure=False)
            except Exception as error:
                result = InputError(
                    f"The Dask worker could not run this study ({type(error).__name__}). Check its memory, "
                    "and that it has this version of trialpace and reaches Prefect and the portfolio."
                )
            yield names[future], result


def local_cluster(workers: int) -> dict[str, Any]:
    """Returns the arguments of a Dask cluster on loopback, which no other user of the machine can join."""
    return {
        "n_workers": workers,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "security": True,  # TLS, with a key that is made for this cluster, and that each peer must have.
        "protocol": "tls",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "memory_limit": 0,
        "preload": [worker.__name__],
        "silence_logs": logging.CRITICAL,
    }


def _check_cluster(address: str) -> None:
    import distributed

    try:
        with distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
    except (OSError, ValueError):
        raise InputError(
            f"There is no Dask scheduler with a worker at {address}. Start them, or correct the address, "
            "which looks like tcp://127.0.0.1:8786."
        ) from None
