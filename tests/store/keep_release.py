"""Keeps a simulated portfolio written by this version, for later versions to open and run.

python -m tests.store.keep_release
"""

import datetime as dt
import os
import shlex
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from tests.support.portfolios import DIGEST, LEAD, MARKER, Study, configure, export_text, night
from trialpace.records.version import product_version
from trialpace.tasks.config.portfolio import Portfolio, open_portfolio
from trialpace.tasks.demo import EVENTFUL_STUDY, STUDIES, CommittedStudy
from trialpace.tasks.nightly.decisions import withdraw_export

RELEASED = Path(__file__).parent / "released"
LAST_DAY = dt.date(2026, 6, 30)
NOW = dt.datetime(2026, 7, 1, 12, tzinfo=dt.UTC)
SCHEDULE = '[schedule]\ntimezone = "UTC"\n'
DATA_TEAM = "data@example.org"
ALERTS = f'[alerts]\nrecipients = ["{DATA_TEAM}"]\n'
NOMINAL_ROOT = "PORTFOLIO"
"""Stands for the portfolio's folder, wherever the product writes that down."""
FETCHED = """
[costs]
currency = "EUR"
site_opening = 25000
delay_month = 200000

[source]
url = "../../drop/*.csv"
"""
COUNTRY_TEAM = "warsaw@example.org"
COMMITTED = f"""recipients = ["{LEAD}"]
country_recipients = {{ POL = ["{COUNTRY_TEAM}"] }}
costs = {{ subject_cost = 8000 }}
checkpoints = [{{ name = "Pilot", by = 2026-10-31, subjects = {{ go = 120, stop = 90 }} }}]
"""


def drop(study, ago, text):
    study.drop(name=f"export_{LAST_DAY - dt.timedelta(ago)}.csv", text=text)


def simulate(root):
    """One study each that is quarantined, held, closed, amended and event-driven. Their mail is unsent."""
    configure(root, DIGEST + SCHEDULE + ALERTS)
    review = 'owner = "owner@example.org"\nreview_days = 30'
    alpha = Study(root).configure(f"deadline = {LAST_DAY + dt.timedelta(60)}", model="auto")
    held, closed = Study(root, "held").configure(review), Study(root, "closed").configure()
    sites = "".join(f"{site},DEU,{LAST_DAY - dt.timedelta(29)}\n" for site in "ABC")
    (alpha.path / "sites.csv").write_text(f"site_id,country,activated_on\n{sites}")
    for study in (alpha, held, closed):
        drop(study, 8, export_text(8, last_day=LAST_DAY))
    night(root, NOW)

    for study in (alpha, held.configure(review, target=500), closed.configure('state = "closed"')):
        drop(study, 1, export_text(1, last_day=LAST_DAY).replace(f"{MARKER}-0,A", f"{MARKER}-0,B"))
    drop(alpha, 0, export_text(without=10, last_day=LAST_DAY))
    amended, eventful = Study(root, "amended").configure(), STUDIES[EVENTFUL_STUDY]
    (amended.path / "study.toml").write_text(f'model = "constant"\n{eventful.settings(LAST_DAY)}')
    drop(amended, 0, eventful.export(eventful.tables(LAST_DAY, 0)[0], LAST_DAY).to_csv(index=False))
    night(root, NOW)
    add_study_of_commitments(root)
    add_study_of_events(root)


def add_study_of_commitments(root):
    """Its sites have targets, and it has a checkpoint, a log, and a country with its own recipient."""
    study = Study(root, "committed").configure()
    simulated = CommittedStudy("Simulated", target=200, days_left=300, sites=10, more_settings=COMMITTED)
    subjects, sites = simulated.tables(LAST_DAY, 0)
    (study.path / "study.toml").write_text(simulated.settings(LAST_DAY))
    (study.path / "log.csv").write_text("date,site_id,note\n2026-06-01,103,Retrained the coordinator\n")
    sites.to_csv(study.path / "sites.csv", index=False)
    drop(study, 0, subjects.to_csv(index=False))
    night(root, NOW)


def add_study_of_events(root):
    """Its exports are fetched, its rescue is priced, and its newest export is withdrawn."""
    study, simulated = Study(root, "events").configure(), replace(STUDIES["steady"], days_left=150)
    (study.path / "study.toml").write_text(
        f'recipients = ["{LEAD}"]\n{simulated.settings(LAST_DAY)}{FETCHED}'
    )
    (root / "drop").mkdir()
    subjects, _ = simulated.tables(LAST_DAY, 0)
    for day in (LAST_DAY - dt.timedelta(2), LAST_DAY):
        export = root / "drop" / f"export_{day}.csv"
        simulated.export(subjects, day).to_csv(export, index=False)
        os.utime(export, (NOW.timestamp() - 3600,) * 2)
        night(root, NOW)
    withdraw_export(open_portfolio(root).study(study.id), None, "statistician", "A test extract", NOW)
    night(root, NOW)


def nominal_command(_, name, *arguments):
    return shlex.join(["trialpace", name, NOMINAL_ROOT, *map(str, arguments)])


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def main():
    with tempfile.TemporaryDirectory() as folder, patch.object(Portfolio, "command", nominal_command):
        simulate(Path(folder))
        for state in Path(folder).rglob("source.json"):
            state.write_text(state.read_text().replace(folder, NOMINAL_ROOT))
        for path in Path(folder).rglob("*"):
            assert path.is_dir() or folder.encode() not in path.read_bytes(), path
        RELEASED.mkdir(exist_ok=True)
        with tarfile.open(RELEASED / f"{product_version()}.tar.xz", "w:xz", preset=9) as archive:
            archive.add(folder, "portfolio", filter=anonymous)


if __name__ == "__main__":
    main()
