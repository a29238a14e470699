"""Loading the past, reproducing it, and handing it to other tools."""

import re
import shutil
from pathlib import Path

import duckdb
import pandas as pd
import pytest

from tests.support.portfolios import (
    DAY,
    MARKER,
    UNMAPPED_MARKER,
    Study,
    configure,
    day,
    export_text,
    stored_rows,
)
from trialpace.cli.app import run_command
from trialpace.tasks.store.connection import open_store
from trialpace.tasks.store.enrollments import load_arrivals
from trialpace.tasks.store.tables import QUERIES

pytestmark = pytest.mark.usefixtures("few_draws")

DELAY = 2


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """Nine daily exports, in which each subject shows two days late."""
    study = Study(configure(tmp_path_factory.mktemp("portfolio"))).configure(model="auto")
    (study.path / "sites.csv").write_text(
        "site_id,activated_on\n" + "".join(f"{s},{day(29)}\n" for s in "ABC")
    )
    past = tmp_path_factory.mktemp("past")
    for ago in range(9):
        (past / f"export_{day(ago)}.csv").write_text(export_text(ago, entry_delay=DELAY))
    assert run_command(["backfill", str(study.root), study.id, str(past)]) == 0
    return study


def test_past_exports_are_loaded_in_order_without_mail(loaded):
    assert loaded.query("SELECT as_of FROM snapshots ORDER BY snapshot_id") == [
        (day(8 - n),) for n in range(9)
    ]
    assert loaded.query("SELECT as_of FROM reports ORDER BY report_id") == [(day(8),), (day(1),), (DAY,)]
    assert loaded.report()["advice"]["since_last"]["since"] == str(day(1))
    assert not loaded.run().reported
    assert not list(loaded.root.glob("outbox/*"))


def test_a_subject_is_stored_once_with_the_day_on_which_it_first_showed(loaded):
    assert loaded.query("SELECT count(*) FROM enrollments") == [(28,)]
    with open_store(loaded.path / "study.duckdb") as store:
        subjects = load_arrivals(store, 9, range(1, 10)).subjects
    watched = subjects[subjects["first_seen_on"] > pd.Timestamp(day(8))]
    assert list((watched["first_seen_on"] - watched["enrolled_on"]).dt.days) == [DELAY] * 8
    assert "late" in " ".join(loaded.report()["model"]["assumptions"])


def test_a_past_report_is_rendered_and_refitted_from_the_store_alone(loaded, cli, tmp_path):
    bare = Study(tmp_path / "bare").configure(target=999)
    shutil.copy(loaded.path / "study.duckdb", bare.path)
    for flags in ([], ["--refit"]):
        outcome = cli(
            "render", bare.root, "alpha", "--as-of", day(1), "--report", tmp_path / "again.html", *flags
        )
        assert outcome.status == 0, outcome.err
        assert (tmp_path / "again.html").read_bytes() == (loaded.reports / f"{day(1)}.html").read_bytes()
    assert cli("render", bare.root, "alpha", "--json").json == loaded.report()
    assert f"{day(1)} (number 2)" in cli("render", bare.root, "alpha", "--as-of", day(2)).err

    with duckdb.connect(bare.path / "study.duckdb") as store:
        store.execute("DELETE FROM enrollments WHERE enrollment_id = 5")
    outcome = cli("render", bare.root, "alpha", "--refit")
    assert outcome.status == 1
    assert "differs in enrolled" in outcome.err


def test_the_portfolio_as_tables_holds_no_subject(loaded, cli, tmp_path):
    for output in ("view.duckdb", "view.duckdb", "parquet"):
        assert cli("tables", loaded.root, tmp_path / output).status == 0
    view = stored_rows(tmp_path)
    assert len(view) == len(QUERIES)
    assert MARKER not in str(view)
    assert MARKER in str(stored_rows(loaded.root))
    assert UNMAPPED_MARKER not in str(stored_rows(loaded.root))
    assert pd.read_parquet(tmp_path / "parquet/enrollment_counts.parquet")["enrolled"].sum() == 28
    reports = pd.read_parquet(tmp_path / "parquet/reports.parquet")
    assert reports.loc[reports["is_latest"], ["study", "as_of"]].to_numpy().tolist() == [["alpha", DAY]]
    assert "not an earlier view" in cli("tables", loaded.root, loaded.path / "study.duckdb").err


def test_the_documented_query_reads_the_reports_of_a_store_and_of_its_copy(loaded, cli, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "reference" / "store.md").read_text()
    query, report = re.findall(r"```sql\n(.*?)```", page, re.DOTALL)[-1], loaded.report()
    latest = [(DAY, report["completion"]["0.5"], one["site_id"], one["enrolled"]) for one in report["sites"]]
    assert loaded.query(query)[-3:] == latest
    assert cli("tables", loaded.root, tmp_path / "view.duckdb").status == 0
    with duckdb.connect(tmp_path / "view.duckdb") as view:
        assert view.execute(query).fetchall() == latest


def test_every_table_and_column_is_documented(loaded):
    page = (Path(__file__).parents[2] / "docs" / "reference" / "store.md").read_text()
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*(?:\n\| \|.*)*)", page, re.MULTILINE))
    columns = loaded.query("SELECT table_name, column_name FROM duckdb_columns() WHERE NOT internal")
    assert [(table, name) for table, name in columns if f"`{name}`" not in rows.get(table, "")] == []
