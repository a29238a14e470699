"""Sources in the night, in `serve`'s polling and in `init`."""

import datetime as dt
import errno
import threading
import tomllib

import pytest

from tests.sources.conftest import Sourced, put
from tests.sources.servers import SECRET, Redcap, dead_port, web_server
from tests.support.portfolios import DAY, LEAD, configure, day, export_text, night
from trialpace.tasks.nightly.study import learned_from
from trialpace.tasks.sources import fetching, scheduling
from trialpace.tasks.sources.scheduling import is_due

pytestmark = pytest.mark.usefixtures("few_draws")


def publish(folder, ago):
    put(folder / f"export_{day(ago)}.csv", export_text(ago), day(ago))


def subjects(mailbox):
    return [letter.message["Subject"] for letter in mailbox.letters]


def test_a_failed_fetch_alerts_once_and_the_last_forecast_stands(study, sftp, mailbox, monkeypatch):
    configure(study.over_sftp(sftp).root, mailbox.toml())
    publish(sftp.root / "out", 2)
    assert study.run().status.forecast.enrolled == 28

    publish(sftp.root / "out", 1)
    monkeypatch.setenv("ALPHA_SECRET", "an-old-password")
    for days_later in (0, 1):
        status = study.run(days_later).status
        assert (status.trouble, status.forecast.enrolled, status.forecast.as_of) == ("failed", 28, day(2))
    _, alert = mailbox.to(LEAD)
    assert alert.message["Subject"].endswith("its export could not be fetched")
    assert "refused the login" in alert.text
    assert "The last good forecast stands" in alert.text
    assert "refused the login" in (study.reports / "latest.html").read_text()

    monkeypatch.setenv("ALPHA_SECRET", SECRET)
    status = study.run().status
    assert (status.trouble, status.forecast.enrolled, len(mailbox.letters)) == (None, 29, 3)
    assert "refused the login" not in (study.reports / "latest.html").read_text()
    for file in (path for path in study.root.rglob("*") if path.is_file()):
        assert not any(secret.encode() in file.read_bytes() for secret in (SECRET, "an-old-password"))


def test_a_fault_that_comes_back_alerts_again_and_a_dropped_file_is_still_read(study, mailbox, tmp_path):
    share = tmp_path / "share"
    configure(study.source(share, secret=None).root, mailbox.toml())
    study.drop(1)
    assert study.run().status.forecast.enrolled == 29
    publish(share, 1)
    assert study.run().status.trouble is None
    share.rename(tmp_path / "gone")
    assert study.run().status.trouble == "failed"
    assert study.configure().run().status.trouble is None
    assert ["fetched" in subject for subject in subjects(mailbox)].count(True) == 2
    assert (len(mailbox.letters), study.query("SELECT count(*) FROM reports")) == (3, [(1,)])


def test_a_slow_source_holds_up_no_other_studys_mail(study, mailbox, monkeypatch):
    monkeypatch.setattr(scheduling, "GATHER_SECONDS", 0.05)
    configure(study.root, mailbox.toml())
    Sourced(study.root, "beta").configure().drop()
    mailed = threading.Event()

    class Telling(list):
        def append(self, letter):
            super().append(letter)
            mailed.set()

    mailbox.letters = Telling()
    with web_server(lambda seen: Redcap(export_text())(seen) if mailed.wait(300) else (400, "")) as web:
        study.source(f"{web.url}/api/", kind="redcap", timeout_seconds=600)
        outcome = night(study.root)
    assert [one.status.forecast.enrolled for one in outcome.studies] == [30, 30]
    assert outcome.mail.sent == 2
    assert ["beta" in subject for subject in subjects(mailbox)] == [True, False]


def test_a_study_waits_for_the_fetch_of_one_that_it_learns_from(study, monkeypatch):
    monkeypatch.setattr(scheduling, "GATHER_SECONDS", 0.1)
    slow, others_done = study.source("https://edc.example.org/api/", kind="redcap").folder, threading.Event()
    learner = Sourced(study.root, "learner").configure('learn_from = ["alpha"]').folder
    studies = [slow, learner, Sourced(study.root, "other").configure().folder]
    batches = scheduling.fetch_all(
        studies, lambda *_: others_done.wait(300) and fetching.Fetched(), learned_from
    )
    assert [one.id for one in next(batches).studies] == ["other"]
    others_done.set()
    assert [one.id for one in next(batches).studies] == ["alpha", "learner"]


def test_a_dead_server_is_not_tried_for_every_study(study, monkeypatch):
    tried, connect = [], fetching._connected
    monkeypatch.setattr(fetching, "_connected", lambda *given: tried.append(1) or connect(*given))
    with dead_port(listening=True) as port:
        url, keys = f"http://127.0.0.1:{port}/api/", {"kind": "redcap", "timeout_seconds": 0.1}
        folders = [Sourced(study.root, f"s{n}").source(url, **keys).folder for n in range(12)]
        batches = scheduling.fetch_all(folders, lambda one, down: fetching.fetch(one, host_is_down=down))
        assert sum(len(ready.studies) for ready in batches) == 12
    assert 4 * 3 <= len(tried) <= 7 * 3
    assert all("could not be fetched" in fetching.read_state(one).problem for one in folders)


def test_a_failure_that_cannot_be_written_down_still_fails_the_study(study, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(fetching, "write_state", full)
    status = study.source(tmp_path / "share", secret=None).run().status
    assert (status.trouble, "No space left" in status.message) == ("failed", True)


def test_neither_a_look_back_nor_a_study_that_has_ended_fetches(study):
    with web_server(Redcap(export_text())) as web:
        study.source(f"{web.url}/api/", kind="redcap").run(as_of=DAY)
        study.source(f"{web.url}/api/", before='state = "terminated"', kind="redcap").run()
    assert web.seen == []


def test_a_poll_alerts_at_the_second_outage_and_leaves_a_refused_login_alone(study):
    def due_in(minutes):
        return is_due(study.folder, dt.datetime.now(dt.UTC) + dt.timedelta(minutes=minutes))

    with web_server(Redcap(export_text())) as web:
        study.source(f"{web.url}/api/", kind="redcap")
        assert due_in(0)
        assert not study.fetch(polling=True).changes_status
        assert (due_in(23 * 60), due_in(24 * 60)) == (False, True)
        web.answer = lambda _: (503, "")
        assert [study.fetch(polling=True).changes_status for _ in range(3)] == [False, True, False]
        assert (due_in(59), due_in(60)) == (False, True)
        web.answer = lambda _: (403, "")
        assert study.fetch(polling=True).changes_status
        assert not due_in(9999)
        study.source(f"{web.url}/api/", kind="redcap", secret="BETA_SECRET")
        assert due_in(0)
        study.source(f"{web.url}/api/", kind="redcap", poll_minutes=0)
        assert not due_in(9999)


def test_init_starts_from_sftp_and_the_first_run_takes_the_rest(sftp, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "keys").write_text(sftp.known_host)
    flags = ("--target", 100, "--source", sftp.url(), "--secret", "ALPHA_SECRET", "--known-hosts", "keys")
    refused = cli("init", "new", "alpha", *flags)
    assert (refused.status, "No file matches" in refused.err, (tmp_path / "new").exists()) == (2, True, False)
    publish(sftp.root / "out", 1)
    publish(sftp.root / "out", 0)
    assert "30 enrolled" in cli("init", "new", "alpha", *flags).out
    study = Sourced(tmp_path / "new")
    source = tomllib.loads((study.path / "study.toml").read_text())["source"]
    assert source == {"url": sftp.url(), "secret": "ALPHA_SECRET", "known_hosts": str(tmp_path / "keys")}
    assert study.inbox() == [f"export_{DAY}.csv"]
    assert [path.name for path in study.fetch().files] == [f"export_{day(1)}.csv"]


def test_init_loses_no_file_that_the_server_removes(sftp, cli, tmp_path):
    (tmp_path / "keys").write_text(sftp.known_host)
    study, sftp.on_close = Sourced(tmp_path / "new"), lambda file: file.unlink()
    flags = (
        "--target",
        100,
        "--source",
        sftp.url(),
        "--secret",
        "ALPHA_SECRET",
        "--known-hosts",
        tmp_path / "keys",
    )
    publish(sftp.root / "out", 0)
    assert cli("init", study.root, "alpha", *flags, "--date", "mistyped").status == 2
    assert "30 enrolled" in cli("init", study.root, "alpha", *flags).out
    assert [study.fetch().problem for _ in range(2)] == [None, None]
    assert study.inbox() == [f"export_{DAY}.csv"]


def test_init_starts_from_redcap_and_writes_down_the_columns(cli, tmp_path):
    study = Sourced(tmp_path / "new")
    table = "record_id,redcap_data_access_group,rand_dt,screen_fail,status,dob_dt\n" + "".join(
        f"{n},north,2026-03-0{n},{int(n == 3)},Randomized,1950-01-01\n" for n in range(1, 6)
    )
    with web_server(Redcap(table)) as web:
        flags = ("--source", f"{web.url}/api/", "--source-kind", "redcap", "--secret", "ALPHA_SECRET")
        out = " ".join(cli("init", study.root, "alpha", "--target", 100, *flags).out.split())
        assert "4 enrolled" in out
        assert study.folder.settings().export.site == "redcap_data_access_group"
        assert study.fetch().problem is None
    assert not any("1950" in path.read_text() for path in (study.path / "inbox").iterdir())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--secret", "ALPHA_SECRET"), "need --source"),
        (("--source", "out", "--export", "a.csv"), "not both"),
        (("--source", "out", "--source-option", "Hunter2"), "NAME=VALUE"),
        (("--source", "sftp://trial:Hunter2@127.0.0.1/out"), "holds a password"),
    ],
)
def test_init_refuses_flags_that_do_not_fit(cli, tmp_path, flags, words):
    refused = cli("init", tmp_path / "new", "alpha", "--target", 100, *flags)
    assert (refused.status, words in " ".join(refused.err.split()), "Hunter2" in refused.err) == (
        2,
        True,
        False,
    )


@pytest.mark.parametrize(("state", "enrolled"), [("closed", 29), ("terminated", 28)])
def test_a_closed_study_is_fetched_while_it_awaits_events(study, sftp, state, enrolled):
    def with_events(ago):
        lines = export_text(ago).splitlines()
        text = "\n".join([f"{lines[0]},event_on", f"{lines[1]},{day(9)}", *(f"{one}," for one in lines[2:])])
        put(sftp.root / "out" / f"export_{day(ago)}.csv", text, day(ago))

    settings = study.over_sftp(sftp).path / "study.toml"
    settings.write_text(f"events.targets = {{ final = 20 }}\n{settings.read_text()}")
    with_events(2)
    study.run()
    settings.write_text(f'state = "{state}"\n{settings.read_text()}')
    with_events(1)
    assert study.run().status.forecast.enrolled == enrolled
