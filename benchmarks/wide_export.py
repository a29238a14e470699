"""Measures `trialpace check` on a simulated 300-column REDCap export, at two sizes.

python -m benchmarks.wide_export [ROWS]

The baseline only loads the file, with pandas, as text. Each run is a new process, start-up included.
"""

import datetime as dt
import json
import random
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

COLUMNS = 300
EVENTS = ("screening_arm_1", "baseline_arm_1", "week_4_arm_1", "week_12_arm_1")
CELLS = ("", "", "", "0", "1", "2", "37.5", "120", "2025-06-30", '"no, not known"')
BASELINE = "import sys, pandas; pandas.read_csv(sys.argv[1], dtype=str)"


def write_export(path: Path, rows: int) -> None:
    """Writes a row for each record and event, with the randomization date on a record's second."""
    draws = random.Random(0)
    own = ["record_id", "redcap_event_name", "redcap_data_access_group", "rand_date"]
    fields = [f"field_{number}" for number in range(COLUMNS - len(own))]
    fillings = [",".join(draws.choices(CELLS, k=len(fields))) for _ in range(1000)]
    with path.open("w", encoding="utf-8") as file:
        print(*own, *fields, sep=",", file=file)
        for row in range(rows):
            record, event = divmod(row, len(EVENTS))
            day = dt.date(2021, 1, 1) + dt.timedelta(draws.randrange(1400)) if event == 1 else ""
            print(
                record, EVENTS[event], f"site_{record % 200}", day, draws.choice(fillings), sep=",", file=file
            )


def measure(name: str, arguments: list[str], output: Path) -> tuple[float, float]:
    """Prints and returns the wall and CPU seconds. CPU time and peak memory are sampled every 20 ms."""
    start, cpu, peak = time.perf_counter(), 0.0, 0
    with output.open("w") as out, subprocess.Popen([sys.executable, *arguments], stdout=out) as process:
        watched = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.Error):
                cpu, peak = sum(watched.cpu_times()[:2]), max(peak, watched.memory_info().rss)
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{name} failed")
    wall = time.perf_counter() - start
    print(f"  {name:<16} {wall:6.1f} s  {cpu:6.1f} s CPU  {peak / 1e6:6.0f} MB", flush=True)
    return wall, cpu


def main(rows: int) -> None:
    times = []
    with tempfile.TemporaryDirectory() as folder:
        export, output = Path(folder) / "export.csv", Path(folder) / "output"
        for size in (rows // 10, rows):
            write_export(export, size)
            print(f"{size:,} rows, {COLUMNS} columns, {export.stat().st_size / 1e6:.0f} MB")
            times.append(
                measure("trialpace check", ["-m", "trialpace", "check", str(export), "--json"], output)
            )
            if json.loads(output.read_text())["enrolled"] != len(range(1, size, len(EVENTS))):
                raise SystemExit("The count is wrong")
            measure("pandas.read_csv", ["-c", BASELINE, str(export)], output)
    wall, cpu = (large / small for small, large in zip(*times, strict=True))
    print(f"Ten times the rows take {wall:.1f} times as long ({cpu:.1f} times the CPU).")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)
