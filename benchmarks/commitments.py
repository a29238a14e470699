"""What a target at every site costs, beside the same study with none.

python -m benchmarks.commitments

A cost is the CPU time of one whole report, from a DataFrame to its page, the least of three runs. Each case
runs in a process of its own, which gives its peak memory. The studies are simulated.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import trialpace
from benchmarks.futures import study


def cost(sites: int, has_targets: bool) -> str:
    arguments, seconds = study(sites), []
    if has_targets:
        arguments["sites"]["target"] = arguments["target"] // sites
    for _ in range(3):
        started = time.process_time()
        page = trialpace.forecast(**arguments).to_html()
        seconds.append(time.process_time() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{min(seconds):.2f} s, {peak:.0f} MB, a page of {len(page.encode()) / 1000:.0f} KB"


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for size in (200, 2000):
            for targets, label in ((False, "no targets"), (True, "a target each")):
                print(f"{size} sites, {label}: {pool.submit(cost, size, targets).result()}", flush=True)
