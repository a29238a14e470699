"""Stores of other versions, and stores that are in use."""

import json
import signal
import subprocess
import sys
import tarfile
from email import message_from_bytes

import duckdb
import pytest

from tests.store.keep_release import ALERTS, COUNTRY_TEAM, DATA_TEAM, LAST_DAY, NOW, RELEASED, SCHEDULE, drop
from tests.support.nights import Unmailed, first_night
from tests.support.portfolios import DIGEST, Study, configure, export_text, night
from trialpace.records.errors import InputError
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.sources.state import read_state
from trialpace.tasks.store import format_3, schema
from trialpace.tasks.store.connection import open_store

pytestmark = pytest.mark.usefixtures("few_draws")

VERSION = len(schema.MIGRATIONS)
NEXT = "ALTER TABLE enrollments ADD COLUMN mood VARCHAR; CREATE TABLE moods (name VARCHAR);"


def test_an_older_store_is_backed_up_and_migrated_and_then_refused_by_the_older_version(
    study, mailbox, monkeypatch
):
    study.drop(1)
    first_night(study, mailbox)
    path = study.path / "study.duckdb"
    before = path.read_bytes()
    study.drop()
    with monkeypatch.context() as newer:
        newer.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS, NEXT))
        assert study.run().status.forecast.enrolled == 30
    assert path.with_name(f"study.duckdb.v{VERSION}.bak").read_bytes() == before
    assert study.query("SELECT schema_version, (SELECT count(*) FROM moods) FROM meta") == [(VERSION + 1, 0)]

    migrated = path.read_bytes()
    study.configure(target=200)
    status = study.run().status
    assert status.trouble == "failed"
    assert "written by a newer trialpace" in status.message
    assert path.read_bytes() == migrated


def test_a_migration_that_fails_changes_nothing(tmp_path, monkeypatch):
    path = tmp_path / "study.duckdb"
    with open_store(path):
        pass
    with monkeypatch.context() as newer:
        newer.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS, NEXT + "SELECT error('no')"))
        with pytest.raises(duckdb.InvalidInputException), open_store(path):
            pass
    with open_store(path) as store:
        assert store.execute("SELECT schema_version FROM meta").fetchall() == [(VERSION,)]
        assert not store.execute("FROM duckdb_tables() WHERE table_name = 'moods'").fetchall()


def test_a_signal_during_a_query_ends_the_run_and_is_no_fault(tmp_path):
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), open_store(tmp_path / "study.duckdb") as store:  # noqa: PT012
            signal.setitimer(signal.ITIMER_REAL, 0.2)
            store.rows("SELECT sum(hash(range)) FROM range(1000000000000)")
    finally:
        signal.signal(signal.SIGALRM, before)


def test_another_database_is_not_taken_for_a_store(tmp_path):
    duckdb.connect(tmp_path / "other.duckdb").close()
    with pytest.raises(InputError, match="not a trialpace store"), open_store(tmp_path / "other.duckdb"):
        pass


def test_a_store_that_someone_has_open_is_reported_and_status_still_reads_it(study, mailbox, cli):
    study.drop(1)
    first_night(study, mailbox)
    study.drop()
    hold = "import duckdb, sys; held = duckdb.connect(sys.argv[1]); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", hold, study.path / "study.duckdb"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        reader.stdout.readline()
        assert "open in another program" in study.run().status.message
        (status,) = cli("status", study.root, "--json").json["studies"]
        assert (status["trouble"], status["forecast"]["enrolled"]) == ("failed", 29)
    assert study.run().status.forecast.enrolled == 30


def test_a_store_that_this_process_has_open_is_not_written_to(tmp_path):
    path = tmp_path / "it's a study.duckdb"
    with open_store(path) as store:
        store.execute("CREATE TEMP TABLE left_over AS SELECT 1")
    with duckdb.connect(path), pytest.raises(InputError, match="open in another program"), open_store(path):
        pass
    with open_store(path) as store:
        assert not store.execute("FROM duckdb_tables() WHERE temporary").fetchall()


def test_the_migration_dates_each_action_by_its_unbroken_run_of_reports():
    named = ["AB", "A", "B", "AB", "AB"]
    with duckdb.connect() as store:
        store.execute("CREATE TABLE reports (report_id INTEGER, as_of DATE, occasion TEXT, report JSON)")
        for day, sites in enumerate(named, 1):
            report = {"actions": [{"site_id": site, "rule": "silent", "saving": None} for site in sites]}
            row = [day, f"2026-01-0{day}", "look_back" if day == 3 else "latest", json.dumps(report)]
            store.execute("INSERT INTO reports VALUES (?, ?, ?, ?)", row)
        format_3.date_actions(store)
        ((text,),) = store.execute("SELECT report FROM reports WHERE report_id = 5").fetchall()
    found = [(one["site_id"], one["since"], one["saving"]) for one in json.loads(text)["actions"]]
    assert found == [("A", "2026-01-01", None), ("B", "2026-01-04", None)]


def check_study_of_events(root, cli):
    report = cli("render", root, "events", "--json").json
    assert (report["as_of"], report["milestones"]["final"]["events"]) == ("2026-06-28", 320)
    assert {bool(action["since"]) for action in report["actions"]} == {True}
    assert sum(option["recommended"] for option in report["options"]) == 1
    refit = cli("render", root, "events", "--refit", "--json").json
    assert refit["events"]["observed"] == report["events"]["observed"] > 0
    assert ("withdrawn",) in Study(root, "events").query("SELECT occasion FROM reports")
    assert len(read_state(open_portfolio(root).study("events")).versions) == 2


def check_study_of_commitments(root, cli):
    report = cli("render", root, "committed", "--json").json
    assert sum(one["kind"] == "site" for one in report["commitments"]) == 10
    assert [one["name"] for one in report["checkpoints"]] == ["Pilot"]
    assert report["spend"]
    assert "Retrained the coordinator" in cli("render", root, "committed", "--country", "POL").out


@pytest.mark.parametrize("release", sorted(path.name for path in RELEASED.glob("*.tar.xz")))
def test_the_portfolio_of_every_release_can_be_opened_and_run_on(release, tmp_path, mailbox, cli):
    with tarfile.open(RELEASED / release) as archive:
        archive.extractall(tmp_path, filter="data")
    root = tmp_path / "portfolio"
    troubles = {"alpha": "quarantined", "amended": None, "closed": None, "held": "held"}
    has_events = not release.startswith("0.1.")
    has_commitments = not release.startswith(("0.1.", "0.2."))
    troubles |= {"events": None} if has_events else {}
    troubles |= {"committed": None} if has_commitments else {}
    studies = cli("status", root, "--json").json["studies"]
    assert {one["study"]: one["trouble"] for one in studies} == troubles
    assert cli("render", root, "alpha", "--number", 1, "--json").json["enrolled"] == 22
    assert cli("render", root, "alpha", "--refit", "--json").json["enrolled"] == 29
    for name in troubles:
        query = """SELECT report_id, enrolled, (report ->> 'enrolled')::INTEGER,
                          status = (report ->> 'status') FROM reports"""
        for number, enrolled, in_json, has_status in Study(root, name).query(query):
            assert (in_json, has_status) == (enrolled, True)
            shown = cli("render", root, name, "--number", number, "--json", "--report", tmp_path / "old.html")
            assert (shown.status, shown.json["enrolled"]) == (0, enrolled)
        for suffix in ("xlsx", "pptx"):
            assert cli("render", root, name, "--report", tmp_path / f"old.{suffix}").status == 0
    if not has_commitments:
        page = cli("render", root, "alpha").out
        assert not any(title in page for title in ("Commitments", "Checkpoints", "Cost to come", "In doubt"))
    files = sorted((root / "reports/alpha").glob("2*.json"))
    assert cli("compare", files[0], files[-1], "--json").json["after"]["enrolled"] == 29
    assert cli("compare", *[root / "reports/amended/latest.json"] * 2).status == 0
    page = cli("render", root, "amended").out
    assert all(heading in page for heading in ("Amendments", "Cohorts", "Screening"))
    country = cli("render", root, "alpha", "--json").json["countries"][0]
    edition = cli("render", root, "alpha", "--country", country["country"], "--report", tmp_path / "own.html")
    assert f"has enrolled {country['enrolled']} of" in edition.out

    if has_events:
        check_study_of_events(root, cli)
    if has_commitments:
        check_study_of_commitments(root, cli)

    # Nothing is reported or queued again, and the mail that waited goes out.
    waiting = {message_from_bytes(one.read_bytes())["Message-ID"] for one in root.glob("outbox/*.eml")}
    outcome = night(configure(root, mailbox.toml() + DIGEST + SCHEDULE + ALERTS * has_events), NOW)
    assert {one.status.study: one.status.trouble for one in outcome.studies} == troubles
    assert not any(one.reported for one in outcome.studies)
    assert {letter.message["Message-ID"] for letter in mailbox.letters} <= waiting
    assert any("Recruitment is closed" in letter.text for letter in mailbox.letters)
    assert bool(mailbox.to(DATA_TEAM)) == has_events
    assert len(mailbox.to(COUNTRY_TEAM)) == has_commitments

    assert cli("release", root, "held").status == 0
    assert Study(root, "held").report()["target"] == 500
    alpha = Study(root)
    drop(alpha, -1, export_text(last_day=LAST_DAY))
    assert night(root, NOW).studies[0].status.trouble is None
    assert (alpha.report()["enrolled"], alpha.report()["advice"]["since_last"]["enrolled"]) == (30, 29)


@pytest.mark.parametrize("sign", ["?", "\\"])
def test_a_folder_name_that_duckdb_misreads_is_named_as_the_cause(tmp_path, sign):
    study = Unmailed(configure(tmp_path / f"trials{sign}old")).configure()
    study.drop(1)
    status = study.run().status
    assert status.trouble == "failed"
    assert f'DuckDB misreads the "{sign}" in its path. Rename that folder.' in status.message

    study = Study(study.root.rename(tmp_path / "trials"))
    assert study.run().reported
