"""`backup`, and a restore from it."""

import shutil
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

import pytest

from tests.support.nights import unmailed
from tests.support.portfolios import (
    DIGEST,
    HEAD,
    LEAD,
    Study,
    configure,
    day,
    export_text,
    night,
    report_files,
    stored_rows,
)
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.sources.fetching import fetch
from trialpace.tasks.store import results
from trialpace.tasks.upkeep import backup as backing_up

pytestmark = pytest.mark.usefixtures("few_draws")


def backup(root, output):
    return backing_up.back_up(open_portfolio(root), output)


@pytest.mark.parametrize("copy", [shutil.copy2, shutil.copy], ids=["with times", "without"])
def test_a_restore_has_all_history_and_sends_only_the_mail_that_was_waiting(tmp_path, mailbox, cli, copy):
    study = Study(configure(tmp_path / "portfolio", mailbox.toml() + DIGEST)).configure()
    study.drop(1)
    mailbox.replies[HEAD] = "450 4.2.0 Try later"
    night(study.root)
    rows, files = stored_rows(study.root), report_files(study.root)
    assert cli("backup", study.root, tmp_path / "copy").status == 0
    assert (tmp_path / "copy").stat().st_mode & 0o077 == 0

    shutil.rmtree(study.root)
    restored = Study(shutil.copytree(tmp_path / "copy", tmp_path / "elsewhere", copy_function=copy))
    assert (stored_rows(restored.root), report_files(restored.root)) == (rows, files)
    mailbox.replies.clear()
    night(restored.root)
    assert (len(mailbox.to(LEAD)), len(mailbox.to(HEAD))) == (1, 1)
    restored.drop()
    night(restored.root)
    assert (len(mailbox.to(LEAD)), restored.query("SELECT count(*) FROM reports")) == (2, [(2,)])


def test_a_backup_waits_for_a_study_that_is_in_the_midst_of_its_run(study, tmp_path, monkeypatch):
    study = unmailed(study)
    study.drop()
    in_the_midst, go_on = Event(), Event()

    def latest_head(store, real=results.latest_head):
        in_the_midst.set()
        go_on.wait(600)
        return real(store)

    monkeypatch.setattr(results, "latest_head", latest_head)
    with ThreadPoolExecutor(2) as pool:
        run = pool.submit(night, study.root)
        assert in_the_midst.wait(600)
        copying = pool.submit(backup, study.root, tmp_path / "copy")
        try:
            with pytest.raises(TimeoutError):
                copying.result(1)
        finally:
            go_on.set()
        assert (copying.result().problems, run.result().problems) == ((), ())
    copy = Study(tmp_path / "copy")
    assert copy.query("SELECT enrolled FROM reports") == [(copy.report()["enrolled"],)] == [(30,)]


def test_a_linked_inbox_is_copied_but_not_a_file_that_is_still_arriving(study, tmp_path, cli):
    (study.path / "inbox").rename(tmp_path / "share")
    (study.path / "inbox").symlink_to(tmp_path / "share")
    whole = study.drop(1)
    with study.drop().open("a") as arriving:
        outcome = cli("backup", study.root, tmp_path / "copy")
    (copied,) = (tmp_path / "copy/studies/alpha/inbox").iterdir()
    assert (copied.name, copied.stat().st_mtime_ns) == (whole.name, whole.stat().st_mtime_ns)
    assert f"still being written: studies/alpha/inbox/{arriving.name.rpartition('/')[2]}" in outcome.out
    assert not list(study.root.rglob(".trialpace"))


def test_a_damaged_store_fails_the_backup_aloud(study, tmp_path, cli):
    study.drop(text="not,an export\n1,2\n")
    night(study.root)
    content = (store := study.path / "study.duckdb").read_bytes()
    store.write_bytes(content[:20_000] + bytes(len(content) - 20_000))
    outcome = cli("backup", study.root, tmp_path / "copy")
    assert (outcome.status, "Do not rely on the copy" in outcome.err) == (1, True)


@pytest.mark.parametrize(
    ("output", "why"),
    [("portfolio/copy", "inside the portfolio"), (".", "exists already"), ("a.zip", "folder")],
)
def test_a_backup_overwrites_nothing(study, tmp_path, cli, output, why):
    before = sorted(tmp_path.rglob("*"))
    outcome = cli("backup", study.root, tmp_path / output)
    assert (outcome.status, why in outcome.err, sorted(tmp_path.rglob("*"))) == (2, True, before)


def test_a_backup_copies_no_key_and_says_so(study, tmp_path, monkeypatch):
    study.configure('[source]\nurl = "sftp://me@127.0.0.1/*.csv"\noptions = { client_keys = "der" }')
    monkeypatch.setenv("PREFECT_HOME", str(study.root / "prefect"))
    secrets = {
        ".env": "ALPHA_TOKEN=hunter2",
        "google.json": '{"private_key": "-----BEGIN PRIVATE KEY-----\\nhunter2"}',
        "keys/id": "-----BEGIN OPENSSH PRIVATE KEY-----\nhunter2",
        "prefect/trialpace.db": "hunter2",
        "studies/alpha/der": "hunter2",
    }
    for name, text in (secrets | {"keys/ca.pem": "-----BEGIN CERTIFICATE-----"}).items():
        (study.root / name).parent.mkdir(exist_ok=True)
        (study.root / name).write_text(text)
    outcome = backup(study.root, tmp_path / "copy")
    assert sorted(outcome.secrets) == [name.removesuffix("/trialpace.db") for name in secrets]
    copied = [path for path in (tmp_path / "copy").rglob("*") if path.is_file()]
    assert sorted(path.name for path in copied) == ["ca.pem", "portfolio.toml", "study.toml"]


@pytest.mark.parametrize("earlier", [0, 1], ids=["first fetch", "later fetch"])
def test_a_file_that_is_fetched_during_a_backup_is_not_lost_by_a_restore(
    study, tmp_path, monkeypatch, earlier
):
    study = unmailed(study)
    (share := tmp_path / "share").mkdir()
    (share / f"export_{day(1)}.csv").write_text(export_text(1))
    study.run()
    study.configure(f'[source]\nurl = "{share}/*.csv"')
    if earlier:
        study.run()

    def fetch_while_the_inbox_settles(listing, settings):
        (share / f"export_{day(0)}.csv").write_text(export_text())
        wait([pool.submit(fetch, open_portfolio(study.root).study("alpha"))], timeout=1)
        return 0

    monkeypatch.setattr(backing_up, "seconds_to_settle", fetch_while_the_inbox_settles)
    with ThreadPoolExecutor(1) as pool:
        backup(study.root, tmp_path / "copy")
    assert Study(tmp_path / "copy").run().status.forecast.enrolled == 30
