"""Runs tasks side by side with Prefect's Dask task runner, on local processes or on the user's cluster."""

import logging
import multiprocessing
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from prefect import Task, task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture, as_completed
from prefect.transactions import CommitMode, transaction

from trialpace.records.errors import InputError

CONNECT_SECONDS = 30
WORKER_WAIT_SECONDS = 300
LARGEST_BATCH = 20

Calls = Mapping[str, dict[str, Any]]
"""The arguments of each call of a task, by its name."""

_WORKER = "trialpace.flows.runtime.worker"
_FOR_A_STUDY = ("flows.study", "tasks.validate.suite", "reports.chart_png")
_LOCAL_SETTINGS: dict[str, Any] = {
    # Dask's HTTP servers cannot be turned off and have no login, so they get nothing to serve.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Dask's value makes each large array come from the kernel anew, which slows every refit.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # These feed only the dashboard and the log, and each sample interrupts the study.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


def in_turn(work: Task[..., Any], calls: Calls) -> Iterator[tuple[str, object]]:
    """Runs the calls here, and yields each with its result or its exception."""
    for name, call in calls.items():
        yield name, work(**call, return_state=True).result(raise_on_failure=False)


@task(name="batch", cache_policy=NO_CACHE, persist_result=False)
def _batch(work: Task[..., Any], calls: Calls) -> dict[str, object]:
    # Each call's work stands. By default, one that fails would show the whole batch as rolled back.
    with transaction(commit_mode=CommitMode.EAGER) as batch:
        batch.commit()
        return dict(in_turn(work, calls))


def batches_of(names: Sequence[str], workers: int) -> Iterator[Sequence[str]]:
    """Groups the calls, since Prefect takes 0.3 s to hand a task to a worker, with all its settings.

    The last batches are of one call, so that the workers finish together.
    """
    while names:
        size = min(max(len(names) // (2 * workers), 1), LARGEST_BATCH)
        yield names[:size]
        names = names[size:]


def on_dask(
    work: Task[..., Any], calls: Calls, workers: int, address: str | None
) -> Iterator[tuple[str, object]]:
    """Works like `in_turn` on the cluster at `address`, else on local processes, in the order of ending.

    Dask gives the batch of a worker that dies to another. If it gives up, each call is tried by itself.
    """
    import dask
    from prefect_dask.task_runners import DaskTaskRunner

    if address:
        workers, settings = _count_workers(address), {}
        runner = DaskTaskRunner(address=address)
    else:
        settings = _LOCAL_SETTINGS | {"distributed.worker.multiprocessing-method": prepare_workers()}
        runner = DaskTaskRunner(cluster_kwargs=local_cluster(workers))
    with dask.config.set(settings), runner:
        due = list(batches_of(list(calls), workers))
        while due:
            batches = [{name: calls[name] for name in names} for names in due]
            futures: dict[PrefectFuture[Any], Calls] = {
                runner.submit(_batch, {"work": work, "calls": one}): one for one in batches
            }
            due = []
            for future in as_completed(list(futures)):
                try:
                    yield from future.result().items()
                except Exception as error:
                    if len(batch := futures[future]) > 1:
                        due += [[name] for name in batch]
                    else:
                        yield from dict.fromkeys(batch, _not_run(error)).items()


def _not_run(error: Exception) -> InputError:
    return InputError(
        f"The Dask worker could not run this study ({type(error).__name__}). Check its memory, "
        "and that it has this version of trialpace and reaches Prefect and the portfolio."
    )


def prepare_workers() -> str:
    """Returns how local workers start. On Linux it loads the libraries once, into a process that forks them.

    A first call may come early, since it takes seconds and needs no Prefect server.
    """
    # A file in the current folder must not pass for a library, unless it does so here. Under `python -E`,
    # as in a command that pipx installs, the forking process would ignore this.
    if {"", str(Path.cwd())}.isdisjoint(sys.path):
        os.environ["PYTHONSAFEPATH"] = "1"
    if sys.platform == "linux" and not sys.flags.ignore_environment:
        forks = multiprocessing.get_context("forkserver")
        forks.set_forkserver_preload([_WORKER, *(f"trialpace.{one}" for one in _FOR_A_STUDY), "prefect_dask"])
        with suppress(OSError, EOFError):  # As when the temporary folder's path is too long for a socket.
            (first := forks.Process()).start()
            first.join()
            return "forkserver"
    return "spawn"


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
        "preload": [_WORKER],
        "silence_logs": logging.CRITICAL,
    }


def _count_workers(address: str) -> int:
    import distributed

    try:
        with distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
            return max(len(client.nthreads()), 1)
    except (OSError, ValueError):
        raise InputError(
            f"There is no Dask scheduler with a worker at {address}. Start them, or correct the address, "
            "which looks like tcp://127.0.0.1:8786."
        ) from None
