"""Messages name the true cause, and remedies that can be pasted."""

import os
import shlex
import subprocess
import sys

import duckdb
import pytest

from tests.flows.rights import own_folder, unprivileged
from tests.support.nights import Unmailed, unmailed
from tests.support.portfolios import configure, export_text
from trialpace.records.errors import InputError
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.store.connection import open_store
from trialpace.tasks.store.snapshots import snapshot_heads

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.fixture
def store_file():
    with own_folder() as folder:
        with open_store(folder / "study.duckdb"):
            pass
        yield folder / "study.duckdb"


@pytest.mark.parametrize("place", [8, 4100, 12300])
def test_a_store_with_flipped_bytes_is_called_damaged(store_file, place):
    good = store_file.read_bytes()
    store_file.write_bytes(good[:place] + b"\7" * 50 + good[place + 50 :])
    with pytest.raises(InputError, match=r"damaged\. Restore"), open_store(store_file):
        pass


def test_a_store_that_lacks_a_table_is_called_damaged(store_file):
    with duckdb.connect(store_file) as store:
        store.execute("DROP TABLE snapshots")
    with pytest.raises(InputError, match=r"damaged\. Restore"), open_store(store_file) as store:
        snapshot_heads(store)


@pytest.mark.parametrize("is_folder", [True, False])
def test_a_read_only_store_is_blamed_on_its_rights(store_file, is_folder):
    with unprivileged(store_file.parent):
        (store_file.parent if is_folder else store_file).chmod(0o555)
        with pytest.raises(PermissionError) as caught, open_store(store_file) as store:
            store.execute("CREATE TABLE more (name VARCHAR)")
    assert "study.duckdb: Permission denied. Give the user" in describe_failure(caught.value)


def test_a_stage_that_meets_a_damaged_block_blames_the_store():
    message = describe_failure(duckdb.Error("Corrupt database file: computed checksum 1"))
    assert message.startswith("The store could not be read")


def test_huge_numbers_of_days_mean_never(study):
    study = unmailed(study)
    study.configure("".join(f"{key}_days = {10**20}\n" for key in ("stale", "material", "review"))).drop()
    assert study.run().reported
    assert study.run(days_later=1000).status.trouble is None


@pytest.mark.parametrize(
    "setting",
    [
        "[[pauses]]\nstart = 9999-12-31",
        "[scenarios.fast]\npace = 1e300",
        "[[rate_curves]]\npoints = { 2027-01-01 = 1e300 }",
        "[[amendments]]\neffective = 2026-01-01\nreason = 'x'\ndeadline = 9999-12-31",
        f"[[amendments]]\neffective = 2026-01-01\nreason = 'x'\ntarget = {10**20}",
    ],
)
def test_a_huge_setting_is_refused_by_name(study, setting):
    with pytest.raises(InputError, match=r"study\.toml: .*(start|pace|points|deadline|target).* but must"):
        open_portfolio(study.configure(setting).root).study("alpha").settings()


def test_a_remedy_can_be_pasted(tmp_path, cli):
    study = Unmailed(configure(tmp_path / "our trials"), "it's").configure()
    study.drop(1)
    study.drop(without=10)
    program, *arguments = shlex.split(study.run().status.message.rpartition("with: ")[2])
    assert (program, cli(*arguments).status, study.report()["enrolled"]) == ("trialpace", 0, 20)
    assert cli("release", study.root, study.id).err.endswith(f"trialpace status '{study.root}'\n")


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_reader_that_has_gone_changes_no_exit_status(study, stream):
    reader, writer = os.pipe()
    os.close(reader)
    wrong = ["--study", "none"] if stream == "stderr" else []
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, stream: writer}
    done = subprocess.run(
        [sys.executable, "-m", "trialpace", "status", study.root, "--json", *wrong], check=False, **streams
    )
    os.close(writer)
    assert (done.returncode, done.stdout or done.stderr or b"") == (2 if wrong else 0, b"")


def test_a_given_as_of_date_in_the_future_is_warned_of(tmp_path, cli):
    (tmp_path / "export.csv").write_text(export_text())
    findings = cli("check", tmp_path / "export.csv", "--as-of", "2190-01-01", "--json").json["findings"]
    assert ("warning", "future_as_of") in [(one["severity"], one["code"]) for one in findings]
