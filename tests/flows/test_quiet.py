"""Nights on which reports could stop, or mislead, with nobody told."""

import datetime as dt
import os
import sys
from types import SimpleNamespace

import psutil
import pytest

from tests.flows.rights import NOBODY, own_folder, unprivileged
from tests.support.nights import first_night, unmailed
from tests.support.portfolios import DAY, MARKER, Study, configure, day, export_text
from trialpace.flows.night import run_night
from trialpace.records.settings.portfolio import InboxSettings
from trialpace.tasks.config.portfolio import open_portfolio, open_unattended
from trialpace.tasks.nightly import inbox, intake
from trialpace.tasks.nightly.watching import Watcher

pytestmark = pytest.mark.usefixtures("few_draws")


def subjects(mailbox):
    return [letter.message["Subject"].partition("]")[0][1:] for letter in mailbox.letters]


def test_a_past_year_in_the_name_of_the_newest_export_raises_an_alert(study, mailbox):
    study.drop(7)
    wrong = study.drop(name=f"export_{day(365)}.csv")
    assert study.run().status.trouble == "quarantined"
    assert wrong.name in mailbox.letters[1].text
    wrong.rename(wrong.with_name(f"export_{DAY}.csv"))
    assert (study.run().status.trouble, study.report()["enrolled"]) == (None, 30)


def test_a_new_export_in_a_subfolder_raises_an_alert_and_an_archive_does_not(study, mailbox):
    (study.path / "inbox" / "done" / "2026").mkdir(parents=True)
    export = study.drop(4)
    first_night(study, mailbox)
    export.rename(export.parent / "done" / export.name)
    study.drop(name="done/copy.csv", text=export_text(4))
    study.drop(name="done/notes.docx", text="")
    assert study.run().status.trouble is None
    study.drop(name=f"done/2026/export_{DAY}.csv")
    assert Watcher().ready(open_portfolio(study.root).studies()) == ["alpha"]
    assert study.run().status.trouble == "stale"
    assert f"done/2026/export_{DAY}.csv is in a subfolder" in mailbox.letters[1].text


@pytest.mark.parametrize("is_read_then", [True, False])
def test_a_run_with_the_clock_a_year_ahead_does_not_silence_the_alert(study, mailbox, is_read_then):
    study.drop()
    if not is_read_then:
        first_night(study, mailbox)
    study.run(days_later=365)
    assert study.run(days_later=1).status.trouble is None
    mailbox.letters.clear()
    assert study.run(days_later=8).status.trouble == "stale"
    assert subjects(mailbox) == ["No new data"]


def test_an_export_that_was_dated_by_a_clock_a_year_ahead_hides_no_later_one_in_silence(study, cli):
    study = unmailed(study)
    study.drop(-365, text=export_text(1))
    study.run(days_later=365)
    study.drop()
    assert "trialpace withdraw" in study.run().status.message
    cli("withdraw", study.root, "alpha", "--reason", "The clock was wrong")
    assert (study.run().status.trouble, study.report()["as_of"]) == (None, str(DAY))


def test_fresh_copies_of_old_exports_do_not_silence_the_alert(study, mailbox):
    study.drop()
    first_night(study, mailbox)
    study.drop(name=f"export_{DAY} (1).csv")
    study.drop(text=export_text().replace("WVKP", "SAVED ANEW"))
    study.drop(9)
    assert study.run(days_later=6).status.trouble is None
    assert study.run(days_later=8).status.trouble == "stale"


def test_a_first_export_that_never_becomes_whole_raises_an_alert(study):
    study.drop(name=f"ds_{DAY}.csv", text=f"STUDYID,DOMAIN,USUBJID,DSDECOD,DSSTDTC\nT,DS,S1,RANDOMIZED,{DAY}")
    assert [study.run(days).status.trouble for days in (0, 8)] == ["waiting", "stale"]


def test_a_file_without_read_rights_blocks_no_later_one(mailbox):
    with own_folder() as root:
        study = Study(configure(root, mailbox.toml())).configure()
        study.drop(3)
        study.run()
        with unprivileged(root):
            (closed := study.drop(2)).chmod(0)
            status = study.run().status
            assert (status.trouble, subjects(mailbox)[1:]) == ("failed", ["Run failed"])
            assert f"{closed.name}: Permission denied" in status.message
            study.drop()
            outcome = study.run()
            assert (outcome.status.trouble, len(outcome.not_used)) == (None, 1)
            closed.chmod(0o600)
            study.run()
        assert study.query("SELECT enrolled FROM snapshots ORDER BY 1") == [(27,), (28,), (30,)]


def test_a_file_that_breaks_its_reader_blocks_no_later_one(study, monkeypatch):
    study = unmailed(study)

    def read_snapshot(paths, *arguments, real=intake.read_snapshot, **options):
        if str(DAY) not in paths[0].name:
            raise KeyError(MARKER)
        return real(paths, *arguments, **options)

    monkeypatch.setattr(intake, "read_snapshot", read_snapshot)
    study.drop(1)
    study.drop()
    outcome = study.run()
    assert (outcome.status.trouble, outcome.status.forecast.enrolled) == (None, 30)
    assert "KeyError" in outcome.not_used[0]
    assert MARKER not in outcome.not_used[0]


def test_a_typing_error_in_the_portfolios_settings_is_mailed_with_its_last_good_ones(study, mailbox):
    def unattended_night():
        return run_night(open_unattended(study.root), dt.datetime.now(dt.UTC)).studies[0].status

    study.drop(1)
    first_night(study, mailbox)
    unattended_night()
    good = open_portfolio(study.root)
    configure(study.root, mailbox.toml().replace("host", "hots"))
    study.drop()
    assert [unattended_night().trouble for _ in range(2)] == ["failed"] * 2
    assert subjects(mailbox) == ["No deadline", "Run failed"]
    assert 'unknown key "email.hots"' in mailbox.letters[1].text
    assert Watcher().ready(good.studies()) == ["alpha"]
    configure(study.root, mailbox.toml())
    assert unattended_night().forecast.enrolled == 30


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open for writing")
@pytest.mark.parametrize(("kind", "is_read"), [("nfs4", True), ("cifs", True), ("ext4", False)])
def test_a_refused_lease_means_nothing_on_an_automounted_share(tmp_path, monkeypatch, kind, is_read):
    rows = [("/", "ext4"), (str(tmp_path), "autofs"), (str(tmp_path), kind)]
    mounts = [SimpleNamespace(mountpoint=place, fstype=name) for place, name in rows]
    monkeypatch.setattr(psutil, "disk_partitions", lambda **options: mounts)
    with (path := tmp_path / "export.csv").open("w"):
        assert inbox.is_at_rest(path, {path: inbox.file_stamp(path)}) == is_read


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open for writing")
def test_another_users_file_settles_for_longer_unless_the_time_is_set(tmp_path, monkeypatch):
    (path := tmp_path / "export.csv").touch()
    assert inbox.seconds_to_settle([path], InboxSettings()) <= 5
    monkeypatch.setattr(os, "geteuid", lambda: NOBODY - 1)
    assert inbox.seconds_to_settle([path], InboxSettings()) > 5
    assert inbox.seconds_to_settle([path], InboxSettings(settle_seconds=2)) <= 2
