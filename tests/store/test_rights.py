"""Who can read what a portfolio holds, under the usual umask."""

import os
import tarfile

import pytest

from tests.store.keep_release import NOW, RELEASED
from tests.support.portfolios import MARKER, Study, configure, day, export_text, night
from trialpace.tasks.store.connection import open_store

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def shared_files(root):
    return [path for path in root.rglob("*") if path.is_file() and path.stat().st_mode & 0o077]


def test_others_can_read_every_page_and_no_subject_id(tmp_path, cli):
    (share := tmp_path / "share").mkdir()
    (share / f"export_{day(0)}.csv").write_text(export_text())
    root = configure(tmp_path / "portfolio")
    Study(root).configure(f'[source]\nurl = "{share}/*.csv"').run()
    assert cli("init", root, "beta", "--export", share / f"export_{day(0)}.csv", "--target", 90).status == 0
    assert cli("backup", root, tmp_path / "copy").status == 0

    for folder in (root, tmp_path / "copy"):
        with_ids = [
            path for path in folder.rglob("*") if path.is_file() and MARKER.encode() in path.read_bytes()
        ]
        assert len(with_ids) >= 2
        assert not {*with_ids, folder / "studies/alpha/study.duckdb"} & set(shared_files(folder))
        assert all(path.stat().st_mode & 0o004 for path in (folder / "reports").rglob("*"))


def test_the_log_of_a_store_is_private_however_much_is_written(tmp_path):
    with open_store(tmp_path / "study.duckdb") as store:
        store.execute("CREATE TABLE big (text VARCHAR)")
        for _ in range(8):
            store.execute("INSERT INTO big SELECT md5(range::VARCHAR) FROM range(100000)")
        assert (tmp_path / "study.duckdb.wal").stat().st_size > 2**24
        assert shared_files(tmp_path) == []
    assert [path.name for path in tmp_path.iterdir()] == ["study.duckdb"]


def test_an_upgrade_makes_old_stores_their_copies_and_fetched_files_private(tmp_path):
    with tarfile.open(RELEASED / "0.2.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    night(root := tmp_path / "portfolio", NOW)
    assert len(list(root.rglob("*.v2.bak"))) == 6
    fetched = root / "studies/events/inbox"
    assert [path for path in shared_files(root) if ".duckdb" in path.name or path.parent == fetched] == []
    assert not [*root.rglob("status.json"), *root.rglob("report.json")]
