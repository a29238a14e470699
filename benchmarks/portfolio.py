"""Times nights on a large simulated portfolio, as whole processes, with mail to a loopback SMTP server.

python -m benchmarks.portfolio night [STUDIES [ROUNDS]]   the first, on two workers, beside version 0.2.0
python -m benchmarks.portfolio usual [STUDIES [ROUNDS]]   the same, and then a night for each round
python -m benchmarks.portfolio flow [STUDIES [ROUNDS]]    on one worker, beside a plain loop
python -m benchmarks.portfolio drop [DROPS]               from a drop to its mail under `serve`

Each study has 100 sites and about 1,000 subjects. Its first night also creates its store, and replays three
past forecasts. On a usual night, each study has one new export, which runs a day further than the last.
It gets a report, which is mailed only if it has news.
The two sides take turns, so that a machine whose speed drifts favors neither.
"""

import datetime as dt
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from aiosmtpd.controller import Controller

from tests.support.mailbox import free_port
from trialpace.tasks.demo import SimulatedStudy

CHECKOUT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "b8fb1cd"
LAST_DAY = dt.date.today() - dt.timedelta(1)
STUDY = SimulatedStudy("Simulated", target=2000, days_left=300, sites=100, rate_per_day=1000 / 100 / 320)
PLAIN_LOOP = """
import pathlib, sys
from trialpace.flows.runtime import tune_process
tune_process()
from tests.support.portfolios import night
night(pathlib.Path(sys.argv[1]))
"""


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, {self.cpu_seconds:.0f} CPU s, {self.gigabytes:.2f} GB"


@dataclass
class Bench:
    folder: Path
    port: int
    mails: int = 0

    async def handle_DATA(self, *message: object) -> str:
        self.mails += 1
        return "250 OK"

    def environment(self, code: Path = CHECKOUT) -> dict[str, str]:
        left_out = ("PREFECT_", "PYTHONDONTWRITEBYTECODE")
        others = {name: value for name, value in os.environ.items() if not name.startswith(left_out)}
        return others | {"PREFECT_HOME": str(self.folder / f"prefect-{code.name}"), "PYTHONPATH": str(code)}

    def portfolio(self, studies: int, days_ago: int = 1) -> Path:
        root = Path(tempfile.mkdtemp(dir=self.folder))
        (root / "studies").mkdir()
        (root / "portfolio.toml").write_text(
            f'[email]\nhost = "127.0.0.1"\nport = {self.port}\nsecurity = "none"\n'
            '[digest]\nrecipients = ["head@example.org"]\n[defaults]\nrecipients = ["lead@example.org"]\n'
        )
        for number in range(studies):
            home = root / "studies" / f"S{number:04d}"
            (home / "inbox").mkdir(parents=True)
            STUDY.tables(LAST_DAY, number)[1].to_csv(home / "sites.csv", index=False)
            (home / "study.toml").write_text(STUDY.settings(LAST_DAY))
        add_exports(root, days_ago)
        return root

    def run(self, root: Path, workers: int, mails: int | None, code: Path = CHECKOUT) -> Cost:
        return self.measure(["-m", "trialpace", "run", str(root), "--workers", str(workers)], mails, code)

    def measure(self, arguments: list[str], mails: int | None, code: Path = CHECKOUT) -> Cost:
        """Runs Python. Memory is the peak over all its processes together, with shared pages counted once."""
        self.mails, peak, cpu, start = 0, 0, {}, time.monotonic()
        with tempfile.TemporaryFile() as log:
            process = psutil.Popen(
                [sys.executable, *arguments], cwd=code, env=self.environment(code), stdout=log, stderr=log
            )
            while process.poll() is None:
                with suppress(psutil.Error):
                    family = [process, *process.children(recursive=True)]
                    memory = [one.memory_full_info() for one in family]
                    peak = max(peak, sum(getattr(one, "pss", one.rss) for one in memory))
                    cpu |= {one.pid: sum(one.cpu_times()[:2]) for one in family}
                with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                    process.wait(2)
            log.seek(0)
            if process.returncode or mails not in (self.mails, None):
                sys.exit(f"{self.mails} of {mails} mails arrived.\n{log.read().decode()[-3000:]}")
        return Cost(time.monotonic() - start, sum(cpu.values()), peak / 1e9)


def add_exports(root: Path, days_ago: int) -> None:
    """Puts each study's export of a past day in its inbox. Yesterday's is the last."""
    day = LAST_DAY - dt.timedelta(days_ago - 1)
    for number, inbox in enumerate(sorted(root.glob("studies/*/inbox"))):
        enrollments = STUDY.tables(LAST_DAY, number)[0]
        enrollments = enrollments[enrollments["enrolled_on"].astype(str) <= str(day)]
        enrollments.to_csv(inbox / f"export_{day}.csv", index=False)


@contextmanager
def new_bench() -> Iterator[Bench]:
    """Starts the mail server, and makes Prefect's database, which happens once on a machine."""
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), free_port())
        server = Controller(bench, hostname="127.0.0.1", port=bench.port, server_hostname="bench")
        server.start()
        try:
            bench.run(bench.portfolio(0), 1, 1)
            yield bench
        finally:
            server.stop()


def in_turns(ways: dict[str, Callable[[], Cost]], rounds: int) -> None:
    """Prints the cost of two ways in each round, and the ratio of their median times."""
    seconds: dict[str, list[float]] = {name: [] for name in ways}
    for _ in range(rounds):
        for name, way in ways.items():
            cost = way()
            seconds[name].append(cost.seconds)
            print(f"{name}: {cost}", flush=True)
    first, second = map(statistics.median, seconds.values())
    print(f"{' / '.join(ways)}: {first / second:.2f}")


def last_release(bench: Bench) -> Path:
    """Unpacks its code, and makes its Prefect database."""
    old = bench.folder / LAST_RELEASE
    archive = subprocess.run(["git", "archive", LAST_RELEASE], cwd=CHECKOUT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(old, filter="data")
    bench.run(bench.portfolio(0), 1, 1, old)
    return old


def night(bench: Bench, studies: int = 200, rounds: int = 1) -> None:
    old, roots = last_release(bench), []

    def first_night(code: Path) -> Cost:
        roots.append(bench.portfolio(studies))
        return bench.run(roots[-1], 2, studies + 1, code)

    in_turns({"0.2.0": lambda: first_night(old), "now": lambda: first_night(CHECKOUT)}, rounds)
    print(f"Nothing new: {bench.run(roots[-1], 2, 0)}")


def usual(bench: Bench, studies: int = 200, rounds: int = 1) -> None:
    def nights(name: str, code: Path) -> Callable[[], Cost]:
        """Runs the first night, and returns what runs the next."""
        root, days_ago = bench.portfolio(studies, rounds + 1), iter(range(rounds, 0, -1))
        print(f"{name}, first night: {bench.run(root, 2, studies + 1, code)}", flush=True)

        def next_night() -> Cost:
            add_exports(root, day := next(days_ago))
            cost = bench.run(root, 2, None, code)
            if len(list(root.glob(f"reports/*/{LAST_DAY - dt.timedelta(day - 1)}.json"))) != studies:
                sys.exit("Not every study has a new report.")
            return cost

        return next_night

    in_turns({"0.2.0": nights("0.2.0", last_release(bench)), "now": nights("now", CHECKOUT)}, rounds)


def flow(bench: Bench, studies: int = 200, rounds: int = 1) -> None:
    ways = {
        "flow": lambda: bench.run(bench.portfolio(studies), 1, studies + 1),
        "plain loop": lambda: bench.measure(["-c", PLAIN_LOOP, str(bench.portfolio(studies))], studies + 1),
    }
    in_turns(ways, rounds)


def drop(bench: Bench, drops: int = 3) -> None:
    root, exports = bench.portfolio(drops), {}
    for export in root.glob("studies/*/inbox/*"):
        exports[export] = export.read_bytes()
        export.unlink()
    command = [sys.executable, "-m", "trialpace", "serve", str(root), "--port", str(free_port())]
    bench.mails = 0
    with subprocess.Popen(command, env=bench.environment(), stderr=subprocess.PIPE, text=True) as serve:
        try:
            next(line for line in serve.stderr if "Watching" in line)
            for number, (export, content) in enumerate(exports.items(), 1):
                export.write_bytes(content)
                start = time.monotonic()
                while bench.mails < number and serve.poll() is None:
                    time.sleep(0.1)
                print(f"From drop to mail: {time.monotonic() - start:.0f} s", flush=True)
        finally:
            serve.terminate()


def main(name: str = "night", *size: str) -> None:
    with new_bench() as bench:
        {"night": night, "usual": usual, "flow": flow, "drop": drop}[name](bench, *map(int, size))


if __name__ == "__main__":
    main(*sys.argv[1:])
