"""Measures a store's size and its night's time after two years of daily exports, and after ten nights.

python -m benchmarks.history [NIGHTS]

The simulated study has 100 sites, and about 2,000 subjects in its last export. Every night is run in full,
with its report and mail, so 730 nights take as long as 730 studies. Both stores are timed on the same last
nine exports, in turns, so that a machine whose speed drifts favors neither.
"""

import datetime as dt
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pandas as pd

from tests.support.mailbox import Mailbox, mail_server
from trialpace.flows.runtime import tune_process
from trialpace.flows.study import run_study
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.deliver.sender import send_mail
from trialpace.tasks.demo import SimulatedStudy

STUDY = SimulatedStudy("Simulated", 3000, days_left=400, sites=100, days=900, rate_per_day=2000 / 100 / 800)
TIMED_NIGHTS = 9


def nights_of(root: Path, nights: int, mailbox: Mailbox) -> Iterator[float]:
    """Runs the study's last `nights` nights, and yields the CPU seconds of each."""
    last_day, home = dt.date.today() - dt.timedelta(1), root / "studies" / "long"
    enrollments, sites = STUDY.tables(last_day, 0)
    (home / "inbox").mkdir(parents=True)
    (root / "portfolio.toml").write_text("[inbox]\nsettle_seconds = 0\n" + mailbox.toml())
    (home / "study.toml").write_text(STUDY.settings(last_day) + 'recipients = ["lead@example.org"]\n')
    sites.to_csv(home / "sites.csv", index=False)
    study = open_portfolio(root).study("long")
    for ago in reversed(range(nights)):
        day = last_day - dt.timedelta(ago)
        so_far = enrollments[enrollments["enrolled_on"] <= pd.Timestamp(day)]
        so_far.to_csv(study.inbox / f"export_{day}.csv", index=False)
        start = time.process_time()
        outcome = run_study(study, dt.datetime.now(dt.UTC) - dt.timedelta(ago))
        send_mail(study.portfolio)
        assert outcome.reported, outcome.status
        mailbox.letters.clear()
        if ago % 50 == 0:
            print(f"  {ago} nights to go", file=sys.stderr)
        yield time.process_time() - start


def main(nights: int = 730) -> None:
    tune_process()
    with tempfile.TemporaryDirectory() as folder, mail_server() as mailbox:
        roots = {count: Path(folder) / str(count) for count in (10, nights)}
        runs = [nights_of(root, count + TIMED_NIGHTS, mailbox) for count, root in roots.items()]
        for count, run in zip(roots, runs, strict=True):
            list(islice(run, count))
        short, long = map(statistics.median, zip(*zip(*runs, strict=True), strict=True))
        short_size, long_size = (
            open_portfolio(root).study("long").storage.store.stat().st_size / 1e6 for root in roots.values()
        )
    print(f"After 10 nights: {short:.2f} CPU s a night, {short_size:.1f} MB")
    print(f"After {nights} nights: {long:.2f} CPU s a night, {long_size:.1f} MB")
    print(f"Ratio of the times: {long / short:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
