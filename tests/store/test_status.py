"""`status` and the portfolio's page say what the store says, also while it is being written."""

import shutil

import pytest

from tests.support.nights import first_night
from tests.support.portfolios import night
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.files import locked
from trialpace.tasks.store.connection import open_store
from trialpace.tasks.store.status import current_state

pytestmark = pytest.mark.usefixtures("few_draws")


def status_of(study):
    return current_state(open_portfolio(study.root).study("alpha")).status


def test_a_store_that_is_put_back_is_what_status_and_the_pages_show(study, mailbox, tmp_path):
    study.drop(1)
    first_night(study, mailbox)
    shutil.copy(study.path / "study.duckdb", tmp_path / "old.duckdb")
    newer = study.drop()
    assert study.run().status.forecast.enrolled == 30

    newer.unlink()
    shutil.copy(tmp_path / "old.duckdb", study.path / "study.duckdb")
    assert status_of(study).forecast.enrolled == 29
    night(study.root)
    assert study.report()["enrolled"] == 29


def test_a_page_that_is_lost_or_shows_a_past_trouble_is_written_again(study, mailbox):
    study.drop(1)
    first_night(study, mailbox)
    page = study.reports / "latest.html"
    sound, bad = page.read_text(), study.drop(text="not,an export\n1,2\n")
    study.run()
    assert page.read_text() != sound
    for gone in (bad, page):
        gone.unlink()
        study.run()
        assert page.read_text() == sound


def test_status_shows_what_is_committed_while_a_run_has_the_store(study, mailbox):
    study.drop(1)
    first_night(study, mailbox)
    study.drop()
    study.run()
    storage = open_portfolio(study.root).study("alpha").storage
    with locked(storage.lock), open_store(storage.store) as store:
        with store.transaction():
            store.execute("UPDATE reports SET occasion = 'withdrawn' WHERE report_id = 2")
            assert status_of(study).forecast.enrolled == 30
        assert status_of(study).forecast.enrolled == 29


def test_a_damaged_store_shows_as_failed_before_any_run_has_met_it(study, mailbox):
    study.drop()
    first_night(study, mailbox)
    (study.path / "study.duckdb").write_bytes(b"x" * 20_000)
    status = status_of(study)
    assert (status.trouble, status.forecast) == ("failed", None)
    assert "damaged" in status.message


def test_a_run_with_nothing_new_changes_no_file(study, mailbox):
    study.drop()
    first_night(study, mailbox)

    def files():
        found = (*study.root.rglob("*.html"), *study.root.rglob("latest.json"), study.path / "study.duckdb")
        return {path: path.stat().st_mtime_ns for path in found}

    before = files()
    study.run()
    assert files() == before
