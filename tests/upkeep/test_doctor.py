"""`doctor`, against a real mail server and a folder as the source."""

import shutil
import tarfile

import pytest

from tests.sources.servers import SECRET, Redcap, web_server
from tests.store.keep_release import RELEASED
from tests.support.mailbox import authenticator, mail_server
from tests.support.nights import first_night
from tests.support.portfolios import DAY, HEAD, MARKER, Study, configure, export_text, night, stored_rows

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.fixture
def doctor(cli):
    """Gives the checks that did not go well, by name."""

    def run(*arguments):
        outcome = cli("doctor", *arguments, "--json")
        checks = outcome.json["checks"]
        assert outcome.status == any(check["result"] == "failed" for check in checks)
        assert MARKER not in outcome.out
        return {one["name"]: f"{one['result']}: {one['message']}" for one in checks if one["result"] != "ok"}

    return run


def test_a_sound_portfolio_passes_untouched_and_mail_goes_only_on_request(study, mailbox, tmp_path, cli):
    (tmp_path / f"export_{DAY}.csv").write_text(export_text())
    study.configure(f'[source]\nurl = "{tmp_path.as_uri()}/export_*.csv"')
    before = sorted(study.root.rglob("*"))
    outcome = cli("doctor", study.root)
    assert (outcome.status, mailbox.letters) == (0, []), outcome.out
    assert f"export_{DAY}.csv" in outcome.out
    assert cli("doctor", study.root, "--test-mail", HEAD).status == 0
    assert [letter.recipients for letter in mailbox.letters] == [[HEAD]]
    assert sorted(study.root.rglob("*")) == before


def test_each_fault_is_found_with_its_remedy_and_hides_no_other(tmp_path, doctor):
    root = configure(tmp_path / "portfolio", '[schedule]\ncron = "at night"')
    damaged = Study(root, "damaged").configure()
    damaged.drop(text="unreadable")
    night(root)
    (damaged.path / "study.duckdb").write_text("Not a store.")
    Study(root, "mistyped").configure("traget = 5")
    Study(root, "unread").configure(recipients=())
    Study(root, "unfed").configure(f'[source]\nurl = "{tmp_path.as_uri()}/gone/*.csv"')
    inbox = Study(root, "unmounted").configure().path / "inbox"
    inbox.rmdir()
    inbox.symlink_to(tmp_path / "share")
    Study(root, "blocked").configure().reports.write_text("Not a folder.")
    expected = {
        "settings": ("failed", "Give five fields"),
        "damaged folders": ("failed", "restore it"),
        "mistyped settings": ("failed", "target"),
        "unread settings": ("warning", "Set recipients"),
        "unfed source": ("failed", "gone"),
        "unmounted folders": ("failed", "Mount its share"),
        "blocked folders": ("failed", "should be a folder"),
        "mail": ("warning", "add an [email] table"),
    }
    found = doctor(root)
    assert found.keys() == expected.keys()
    for name, (result, remedy) in expected.items():
        assert found[name].startswith(result), found[name]
        assert remedy in found[name]


def test_what_would_fail_at_night_fails_here_and_nothing_is_changed(tmp_path, mailbox, doctor):
    root = configure(tmp_path / "portfolio", mailbox.toml())
    Study(root, "sound").configure().drop(1)
    changed = Study(root, "changed").configure()
    changed.drop(1)
    night(root)
    changed.configure('[export]\ndate = "site_id"')
    Study(root, "sound").drop()
    Study(root, "learner").configure('learn_from = ["nobody"]').drop()
    (Study(root, "listed").configure().path / "sites.csv").write_text("site_id,activated_on\nA,someday\n")
    Study(root, "mistyped").configure('[export]\ndate = "enroled_on"').drop()
    Study(root, "undated").configure().drop(text="subject_id,site_id\n1,A\n2,A\n")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}

    before, found = contents(), doctor(root)
    assert contents() == before
    causes = {
        "changed run": "site_id",
        "learner run": "nobody",
        "listed run": "sites.csv",
        "mistyped run": 'Did you mean "enrolled_on"?',
        "undated run": "no enrollment date",
    }
    assert found.keys() == causes.keys()
    for name, cause in causes.items():
        assert (found[name].startswith("failed"), cause in found[name]) == (True, True), found[name]


def test_an_old_store_that_is_learned_from_or_was_copied_is_left_as_it_is(tmp_path, doctor):
    with tarfile.open(RELEASED / "0.2.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    root = tmp_path / "portfolio"
    for name in ("amended", "events", "held", "alpha"):
        shutil.rmtree(root / "studies" / name)
    learner = Study(root, "learner").configure('learn_from = ["closed"]')
    learner.drop()
    shutil.copy(root / "studies/closed/study.duckdb", learner.path)
    before = stored_rows(root)
    assert not doctor(root).get("learner run", "").startswith("failed")
    assert (stored_rows(root), list(root.rglob("*.bak"))) == (before, [])


def test_a_site_list_that_does_not_fit_the_last_export_is_told(study, mailbox, doctor):
    study.drop()
    first_night(study, mailbox)
    (study.path / "sites.csv").write_text("site_id\nElsewhere\nNowhere\n")
    assert "sites.csv" in doctor(study.root)["alpha run"]


def test_a_databases_records_are_tried_as_an_export(study, doctor, monkeypatch):
    monkeypatch.setenv("ALPHA_TOKEN", SECRET)
    monkeypatch.setattr("trialpace.tasks.sources.edc.PAUSE_SECONDS", 0)
    with web_server(Redcap("record_id,site,rand_dt\n1,A,2026-03-02\n2,A,2099-03-02\n")) as web:
        study.configure(f'[source]\nkind = "redcap"\nurl = "{web.url}/api/"\nsecret = "ALPHA_TOKEN"')
        assert doctor(study.root)["alpha run"].startswith("failed")
    assert not list((study.path / "inbox").iterdir())


def test_a_wrong_password_fails_and_is_not_shown(tmp_path, doctor, monkeypatch):
    with mail_server(authenticator=authenticator, auth_require_tls=False) as mailbox:
        Study(configure(tmp_path, mailbox.toml() + 'username = "bot"\n')).configure()
        monkeypatch.setenv("TRIALPACE_SMTP_PASSWORD", MARKER)
        assert doctor(tmp_path, "--test-mail", HEAD).keys() == {"mail"}
        monkeypatch.setenv("TRIALPACE_SMTP_PASSWORD", "sesame")
        assert doctor(tmp_path) == {}
        assert "not one mail address" in doctor(tmp_path, "--test-mail", "nobody")["test mail"]


def test_settings_that_cannot_be_read_are_a_failed_check(tmp_path, doctor):
    Study(configure(tmp_path, "[keep]\nreports_days = 0")).configure()
    assert "reports_days" in doctor(tmp_path)["settings"]
