"""[keep] removes dated pages, and nothing else."""

import datetime as dt

import pytest

from tests.support.nights import Unmailed
from tests.support.portfolios import configure, day, night, stored_rows

pytestmark = pytest.mark.usefixtures("few_draws")


def test_old_pages_go_but_not_the_latest_nor_one_that_the_store_lacks(tmp_path, cli):
    study = Unmailed(configure(tmp_path)).configure("stale_days = 900")
    for ago in (9, 8, 0):
        study.drop(ago)
        night(tmp_path)
    for name in ("2001-01-01.html", f"{day(9)}-notes.html"):
        (study.reports / name).write_text("The store cannot make this.")
    page = (study.reports / f"{day(9)}.html").read_bytes()
    names, rows = {path.name for path in study.reports.iterdir()}, stored_rows(tmp_path)

    def removed(days_later):
        assert night(tmp_path, dt.datetime.now(dt.UTC) + dt.timedelta(days_later)).problems == ()
        return names - {path.name for path in study.reports.iterdir()}

    assert removed(500) == set()
    configure(tmp_path, "[keep]\nreports_days = 9")
    assert removed(0) == {f"{day(9)}.html", f"{day(9)}.json"}
    assert removed(500) == {f"{day(ago)}.{kind}" for ago in (9, 8) for kind in ("html", "json")}
    assert (stored_rows(tmp_path), len(list(study.path.glob("inbox/*")))) == (rows, 3)
    cli("render", tmp_path, "alpha", "--as-of", day(9), "--report", tmp_path / "again.html")
    assert (tmp_path / "again.html").read_bytes() == page
