"""Times single forecasts and commands, each beside its baseline.

python -m benchmarks.speed DATA [paths] [scale] [plateau] [decay] [commands]

With no names, all are run. `plateau`, `decay` and `commands` read DATA/reference and DATA/trials.
"""

import datetime as dt
import os
import platform
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pycountry
from threadpoolctl import threadpool_limits

import trialpace
from benchmarks import speed_paths
from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.recruitment import plain_exposure
from trialpace.core.simulation import draw_rates, simulate_study

Row = tuple[str, str, str]
"""The job, our figure, and the baseline's."""


@dataclass(frozen=True)
class Timing:
    seconds: float
    cpu_seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s (CPU {self.cpu_seconds:.3g} s)"


def timed(job: Callable[[], object], repeats: int = 3) -> Timing:
    """Gives the fastest repeat. CPU time includes that of child processes, where the system reports it."""
    timings = []
    for _ in range(repeats):
        start, cpu = time.perf_counter(), _cpu_seconds()
        job()
        timings.append(Timing(time.perf_counter() - start, _cpu_seconds() - cpu))
    return min(timings, key=lambda timing: timing.seconds)


def paths() -> Iterator[Row]:
    trial, rng = speed_paths.section_5_trial(), np.random.default_rng(1)
    simulated = []
    baseline = timed(lambda: simulated.append(speed_paths.day_by_day(trial, rng)), 1)
    quantiles = []
    reading = timed(lambda: quantiles.append(speed_paths.path_quantiles(simulated.pop())), 1)
    whole = Timing(baseline.seconds + reading.seconds, baseline.cpu_seconds + reading.cpu_seconds)
    analytic = timed(partial(speed_paths.analytic_quantiles, trial))
    ours = timed(partial(speed_paths.our_paths, trial))
    yield _faster("Closed form: study and 20 countries", analytic, whole)
    yield _agreement("... its quantiles", speed_paths.analytic_quantiles(trial), quantiles[0])
    yield _faster("Futures: study and country paths", ours, baseline)
    yield _agreement(
        "... its quantiles", speed_paths.path_quantiles(speed_paths.our_paths(trial)), quantiles[0]
    )


def scale() -> Iterator[Row]:
    """Times two sizes, each in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (small, small_bytes), (large, large_bytes) = pool.map(_auto_on, (200, 2000))
    ratio = large.seconds / small.seconds
    job = "`auto`: 2,000 sites and 50,000 subjects, against 200 and 5,000"
    yield job, f"{large}: {ratio:.1f} times", str(small)
    yield "... peak memory", f"{large_bytes / 1e6:.0f} MB", f"{small_bytes / 1e6:.0f} MB"


def plateau(data: Path) -> Iterator[Row]:
    folder = data / "reference" / "slow60"
    ours = timed(
        lambda: trialpace.forecast(
            folder / "enrollments.csv",
            5000,
            dt.date(2020, 7, 18),
            sites=folder / "sites.csv",
            model="plateau",
        ).to_dict()
    )
    baseline = "187 s for the R package tPG (not run here)"
    yield "`plateau` on slow60: read, fit, forecast", str(ours), baseline


def decay(data: Path) -> Iterator[Row]:
    folder = data / "reference" / "decay200"

    def forecast() -> trialpace.Forecast:
        return trialpace.forecast(
            folder / "enrollments.csv", 1000, dt.date(2020, 12, 25), sites=folder / "sites.csv"
        )

    ours = timed(lambda: forecast().to_dict(), 5)
    low, median, high = forecast().count_quantiles(dt.date(2021, 8, 22), [0.025, 0.5, 0.975])
    name = f"`auto` on decay200, from files to JSON: {median} (95%: {low}-{high}; truth 628)"
    yield name, str(ours), "205 s for Urbas and others' method (not run here)"


def commands(data: Path) -> Iterator[Row]:
    command = str(Path(sysconfig.get_path("scripts")) / "trialpace")
    forecast = ["forecast", str(data / "trials" / "ist.csv"), "--target", "25000", "--json"]
    for job, arguments, imports in (
        ("`trialpace --help`", ["--help"], "cyclopts, rich.console"),
        ("`trialpace forecast` on IST", forecast, "cyclopts, great_expectations, pandas, scipy.optimize"),
    ):
        ours, floor = (
            timed(partial(subprocess.run, line, check=True, capture_output=True))
            for line in ([command, *arguments], [sys.executable, "-c", f"import {imports}"])
        )
        yield job, str(ours), f"{floor} to import {imports}"


def _faster(job: str, ours: Timing, baseline: Timing) -> Row:
    ratio = baseline.seconds / ours.seconds
    return job, f"{ours}: {ratio:.1f} times faster", str(baseline)


def _agreement(job: str, ours: np.ndarray, baseline: np.ndarray) -> Row:
    """Compares quantiles. Simulated ones have a standard error of about 1% of the 90% interval."""
    gap = np.abs(ours - baseline)
    share = float(np.max((gap - 1) / np.maximum(baseline[..., -1:] - baseline[..., :1], 1)))
    found = f"{np.mean(gap <= 1):.1%} within one subject; at worst one plus {share:.1%} of the interval"
    return job, found, f"{gap.size:,} quantiles"


def _auto_on(sites: int) -> tuple[Timing, int]:
    """Times two simulated years in 20 countries, with 25 subjects a site, from the table to the JSON."""
    rng = np.random.default_rng(sites)
    exposure = plain_exposure(rng.integers(0, 365, sites), 730)
    rates = draw_rates(GammaRate(1.0, 1.0), sites, rng)
    rates *= 25 * sites / (rates @ (730 - exposure.opens))
    site, day = simulate_study(rates, exposure, rng)
    countries = [country.alpha_3 for country in pycountry.countries][:20]
    start = np.datetime64("2024-01-01")
    listed = pd.DataFrame(
        {
            "site_id": np.arange(sites),
            "country": np.resize(countries, sites),
            "activated_on": start + exposure.opens,
        }
    )
    rows = pd.DataFrame({"subject_id": np.arange(len(site)), "site_id": site, "enrolled_on": start + day})

    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            peak[0] = max(peak[0], psutil.Process().memory_info().rss)

    def job() -> None:
        trialpace.forecast(rows, 40 * sites, sites=listed).to_dict()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    job()
    done.set()
    watcher.join()
    return timed(job), peak[0]


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def main(data: Path, names: list[str]) -> None:
    jobs = {"paths": paths, "scale": scale}
    jobs |= {job.__name__: partial(job, data) for job in (plateau, decay, commands)}
    if unknown := set(names) - set(jobs):
        sys.exit(f"There is no job {', '.join(sorted(unknown))}. Choose among {', '.join(jobs)}.")
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores.\n")
    print("| Job | Measured | Baseline |\n" + "|---" * 3 + "|")
    for name in names or jobs:
        with threadpool_limits(1 if name == "paths" else None):
            for cells in jobs[name]():
                print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])
