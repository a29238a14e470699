"""A store's size and its night's time after two years of daily exports, against the same after ten.

python -m benchmarks.history [NIGHTS]

The simulated study has 100 sites, and about 2,000 subjects in its last export. Every night is run in full,
with its report and mail, so 730 nights take as long as 730 studies. Both stores are timed on the same last
three exports.
"""

import datetime as dt
import statistics
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from tests.deliver.mailbox import Mailbox, mail_server
from trialpace.tasks.deliver.sender import send_mail
from trialpace.tasks.demo import SimulatedStudy
from trialpace.tasks.night.study import run_study
from trialpace.tasks.portfolio import open_portfolio

STUDY = SimulatedStudy("Simulated", 3000, days_left=400, sites=100, days=900, rate_per_day=2000 / 100 / 800)
TIMED_NIGHTS = 3


def run_nights(root: Path, nights: int, mailbox: Mailbox) -> tuple[float, float]:
    """The median CPU seconds of the nights after `nights` others, and the store's megabytes."""
    last_day, home = dt.date.today() - dt.timedelta(1), root / "studies" / "long"
    enrollments, sites = STUDY.tables(last_day, 0)
    (home / "inbox").mkdir(parents=True)
    (root / "portfolio.toml").write_text("[inbox]\nsettle_seconds = 0\n" + mailbox.toml())
    (home / "study.toml").write_text(STUDY.settings(last_day) + 'recipients = ["lead@example.org"]\n')
    sites.to_csv(home / "sites.csv", index=False)
    study, seconds = open_portfolio(root).study("long"), []
    for ago in reversed(range(nights + TIMED_NIGHTS)):
        day = last_day - dt.timedelta(ago)
        so_far = enrollments[enrollments["enrolled_on"] <= pd.Timestamp(day)]
        so_far.to_csv(study.inbox / f"export_{day}.csv", index=False)
        start = time.process_time()
        outcome = run_study(study, dt.datetime.now(dt.UTC) - dt.timedelta(ago))
        send_mail(study.portfolio)
        seconds.append(time.process_time() - start)
        assert outcome.reported, outcome.status.message
        mailbox.letters.clear()
        if ago % 50 == 0:
            print(f"  {ago} nights to go", file=sys.stderr)
    return statistics.median(seconds[-TIMED_NIGHTS:]), study.ledger.store.stat().st_size / 1e6


def main(nights: int = 730) -> None:
    with tempfile.TemporaryDirectory() as folder, mail_server() as mailbox:
        (short, short_size), (long, long_size) = (
            run_nights(Path(folder) / name, count, mailbox)
            for name, count in (("short", 10), ("long", nights))
        )
    print(f"After 10 nights: {short:.2f} CPU s a night, {short_size:.1f} MB")
    print(f"After {nights} nights: {long:.2f} CPU s a night, {long_size:.1f} MB (goal at 730: 50 MB)")
    print(f"Ratio of the times: {long / short:.2f} (goal at 730: 1.5)")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
