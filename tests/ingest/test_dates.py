import datetime as dt

import pandas as pd
import pytest

from tests.ingest import writers
from tests.ingest.results import days, errors, found
from trialpace.records.export import ExportSettings
from trialpace.tasks.ingest import as_of_in_name, read_frame, resolve_as_of


def table(*dates):
    return writers.delimited(
        [["subject_id", "enrolled_on"], *([f"P{n}", day] for n, day in enumerate(dates))]
    )


def test_styles_may_be_mixed_and_the_written_day_counts(read):
    styles = [
        *["2026-3-4", "04MAR2026", "04MAR2026:23:10:00", "4th March 2026", "4. März 2026", "2026 Mar 04"],
        *["Wed, 04 Mar 2026 23:10:00 -0800", "2026-03-04T-:-", "2026-03-04T23:30:00Z", "202603042356"],
        *["46085", "46085.98", "2026年3月4日", "2026-03-04 00:10 CET", "4 de marzo de 2026"],
        *["2026-03-04 10.30", "04-Mar-2026 10h30", "2026-03-04 3 PM", "2026-03-04 23:00 (UTC-08:00)"],
    ]
    assert days(read(table(*styles))) == ["2026-03-04"] * len(styles)


def test_a_month_is_kept_as_a_month(read):
    export = read(table("2026-03", "UN MAR 2026", "2026-03--T14:00", "Mar-26", "03/2026", "March 2026"))
    assert days(export) == ["2026-03-01"] * 6
    assert export.enrollments["month_only"].all()
    assert found(export) == {"month_only_dates": (2, 3, 4, 5, 6, 7)}


def test_missing_and_partial_dates_are_left_out_aloud(read):
    export = read(table("2026-03-04", "", "NASK", "01-01-2996", "UN UNK 0", "2026", "03UNK2020"))
    assert export.rule == "1 enrolled: rows with enrolled_on, less 4 without a date and 2 with a partial date"
    assert found(export) == {"no_date": (3, 4, 5, 6), "incomplete_enrollment": (7, 8)}


@pytest.mark.parametrize("bad", ["2026-02-30", "31/31/2026", "soon", "2026-13-01"])
def test_a_bad_date_is_quoted_with_its_place(refusal, bad):
    assert f'export.csv, column "enrolled_on", row 3: "{bad}" is not a date' in refusal(
        table("2026-03-04", bad)
    )


def test_a_subject_in_the_date_column_is_not_quoted(refusal):
    assert "P0" not in refusal(table("2026-03-04", "P0"))


def test_without_evidence_the_order_must_be_given(read, refusal):
    text = table("03/04/2026", "05/06/2026")
    assert 'date_order = "dmy" or "mdy"' in refusal(text)
    assert days(read(text, date_order="dmy")) == ["2026-04-03", "2026-06-05"]
    assert days(read(text, date_order="mdy")) == ["2026-03-04", "2026-05-06"]


def test_contradictory_evidence_is_refused(refusal):
    assert "some dates are day-first" in refusal(table("13/04/2026", "04/13/2026"))
    assert "is not a month-first date" in refusal(table("13/04/2026"), date_order="mdy")


def test_a_study_remembers_the_order_and_a_later_export_cannot_flip_it(read):
    first = read(table("13/04/2026"))
    second = read(table("2026-04-13"), first)
    assert days(read(table("03/04/2026"), second)) == ["2026-04-03"]
    assert errors(read(table("04/13/2026"), second)) == ["date_order_changed"]


def test_typed_dates_keep_their_own_calendar_day(read):
    late = pd.Timestamp("2026-03-04 23:30", tz="America/Los_Angeles")
    assert days(read_frame(pd.DataFrame({"enrolled_on": [late]}), ExportSettings())) == ["2026-03-04"]
    assert days(read(writers.parquet([["enrolled_on"], [late]]))) == ["2026-03-04"]
    cells = [dt.date(2026, 3, 4), dt.datetime(2026, 3, 4, 23, 30), 46085, "4 Mar 2026"]
    assert days(read(writers.xlsx([["enrolled_on"], *([cell] for cell in cells)]))) == ["2026-03-04"] * 4


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("export_2026-03-31.csv", ("2026-03-31", 1)),
        ("Trial_DATA_2026-03-31_0600.csv", ("2026-03-31", 0.25)),
        ("ABC_20260331_180000_DM.csv", ("2026-03-31", 0.75)),
        ("ABC-301 31Mar2026.xlsx", ("2026-03-31", 1)),
        ("20260301_20260331.csv", ("2026-03-31", 1)),
        ("export 31.03.2026.csv", ("2026-03-31", 1)),
        ("export March 31, 2026.csv", ("2026-03-31", 1)),
        ("export_31032026_0600.csv", ("2026-03-31", 0.25)),
        ("export_31-03-2026-06-00-00.csv", ("2026-03-31", 0.25)),
        ("DEC-01_2026-03-31.csv", ("2026-03-31", 1)),
        ("v1.1_20260331.csv", ("2026-03-31", 1)),
        ("export 03-04-2026.csv", None),
        ("NCT20261345.csv", None),
    ],
)
def test_the_as_of_date_in_a_name(name, expected):
    as_of = as_of_in_name(name)
    assert (as_of and (as_of.day.isoformat(), as_of.day_fraction)) == expected


@pytest.mark.parametrize(
    ("name", "title", "modified", "expected"),
    [
        ("a_2026-03-20.csv", "As of: 2026-03-10\n", None, (20, "file name")),
        ("a.csv", "As of: 2026-03-10\n", dt.datetime(2026, 3, 25), (10, "file metadata")),
        ("a.csv", "As of: 2026-03-01\n", dt.datetime(2026, 3, 25), (25, "modification time")),
        ("a.csv", "", None, (4, "last enrollment")),
    ],
)
def test_where_the_as_of_date_comes_from(read, name, title, modified, expected):
    as_of = resolve_as_of(read({name: title + table("2026-03-04")}), modified=modified)
    assert (as_of.day.day, as_of.source) == expected
