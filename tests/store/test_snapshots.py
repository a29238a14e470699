"""A snapshot comes back from the store as it went in."""

import datetime as dt
from dataclasses import fields

import pandas as pd
import pytest

from trialpace.records.export import ExportSettings, Snapshot
from trialpace.tasks.ingest import read_export, resolve_as_of
from trialpace.tasks.store.connection import open_store
from trialpace.tasks.store.enrollments import load_snapshot
from trialpace.tasks.store.snapshots import add_snapshot

SCREENED = """subject_id,site_id,country,arm_group,screened_on,status,enrolled_on
007,01,DEU,Adults,2026-01-02,Randomized,2026-01-09
7,NA,NAM,Children,2026-01-03,Randomized,2026-02
x'; --,01,DEU,,2026-01-04,Screen failure,
9,01,DEU,Adults,2026-02-20,In screening,
"""


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (SCREENED, {"cohort": "arm_group", "screened": "screened_on"}),
        ("enrolled_on\n2026-01-02\n2026-01-02\n2026-01-01\n", {}),
        ("subject_id,site_id,enrolled_on\n", {}),
    ],
    ids=["cohorts and screening", "equal rows", "nobody yet"],
)
def test_a_snapshot_survives_the_store_and_its_lines_are_kept_once(tmp_path, text, settings):
    (tmp_path / "export_2026-03-01.csv").write_text(text)
    export = read_export([tmp_path / "export_2026-03-01.csv"], ExportSettings(**settings))
    snapshot = Snapshot(export, resolve_as_of(export))
    with open_store(tmp_path / "study.duckdb") as store:
        for _ in range(2):
            number = add_snapshot(store, snapshot, (), "", dt.datetime.now(dt.UTC))
        loaded = load_snapshot(store, number)
        (counts,) = store.execute(
            "SELECT (SELECT count(*) FROM enrollments), count(*) FROM screenings"
        ).fetchall()
    assert counts == (len(export.enrollments), 4 if settings else 0)
    assert loaded.as_of == snapshot.as_of
    for name in {field.name for field in fields(export)} - {"excluded"}:
        before, after = getattr(export, name), getattr(loaded.export, name)
        if isinstance(before, pd.DataFrame):
            pd.testing.assert_frame_equal(after, before.reset_index(drop=True), check_like=True)
        else:
            assert after == before, name
