"""Small portfolios, and a night without a Prefect server. The last export of a study covers DAY."""

import datetime as dt
import json
from dataclasses import dataclass
from pathlib import Path

import duckdb

from trialpace.flows.night import run_night
from trialpace.tasks.config.portfolio import open_portfolio

DAY = dt.date.today() - dt.timedelta(1)
LEAD = "lead@example.org"
HEAD = "head@example.org"
DIGEST = f'[digest]\nrecipients = ["{HEAD}"]\n'
MARKER = "ZQXJ"
"""In every subject id."""
UNMAPPED_MARKER = "WVKP"
"""In a column that is not mapped."""


def day(ago):
    return DAY - dt.timedelta(ago)


def export_text(ago=0, without=0, entry_delay=0, last_day=DAY):
    """One subject a day at three sites in turn: 30 on `last_day`, less the first `without`."""
    rows = [
        f"{MARKER}-{n},{'ABC'[n % 3]},{last_day - dt.timedelta(29 - n)},{UNMAPPED_MARKER}{n}\n"
        for n in range(without, 30 - ago - entry_delay)
    ]
    return "subject_id,site_id,enrolled_on,initials\n" + "".join(rows)


@dataclass
class Study:
    root: Path
    id: str = "alpha"

    @property
    def path(self):
        return self.root / "studies" / self.id

    @property
    def reports(self):
        return self.root / "reports" / self.id

    def configure(self, more="", target=100, recipients=(LEAD,), model="constant"):
        (self.path / "inbox").mkdir(parents=True, exist_ok=True)
        text = f'target = {target}\nmodel = "{model}"\nrecipients = {json.dumps(recipients)}\n{more}'
        (self.path / "study.toml").write_text(text)
        return self

    def drop(self, ago=0, name=None, text=None, **changes):
        path = self.path / "inbox" / (name or f"export_{day(ago)}.csv")
        path.write_text(export_text(ago, **changes) if text is None else text)
        return path

    def report(self, name="latest"):
        return json.loads((self.reports / f"{name}.json").read_text())

    def codes(self):
        return {finding["code"] for finding in self.report()["findings"]}

    def query(self, sql):
        with duckdb.connect(self.path / "study.duckdb", read_only=True, config={"threads": 1}) as store:
            return store.execute(sql).fetchall()

    def run(self, days_later=0, as_of=None):
        now = dt.datetime.now(dt.UTC) + dt.timedelta(days_later)
        return next(one for one in night(self.root, now, as_of).studies if one.status.study == self.id)


def configure(root, more=""):
    root.mkdir(parents=True, exist_ok=True)
    (root / "portfolio.toml").write_text(f"[inbox]\nsettle_seconds = 0\n{more}")
    return root


def night(root, now=None, as_of=None):
    return run_night(open_portfolio(root), now or dt.datetime.now(dt.UTC), as_of=as_of, send_digest=True)


def report_files(root):
    files = sorted(path for path in (root / "reports").rglob("*") if path.is_file())
    return {str(path.relative_to(root)): path.read_bytes() for path in files}


def stored_rows(root):
    """Every row of every store, less the count and the time of attempts to send."""
    rows = {}
    for path in root.rglob("*.duckdb"):
        with duckdb.connect(path, config={"threads": 1}) as store:
            for (table,) in store.execute("SELECT table_name FROM duckdb_tables()").fetchall():
                columns = "* EXCLUDE (attempts, last_attempt_at)" if table == "deliveries" else "*"
                query = f"SELECT {columns} FROM {table} ORDER BY ALL"
                rows[str(path.relative_to(root)), table] = store.execute(query).fetchall()
    return rows
