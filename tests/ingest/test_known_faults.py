"""Faults that other tools have had, each from a public bug report, which the test's first line names."""

import datetime as dt

import pandas as pd
import pytest

import trialpace
from tests.ingest import writers
from tests.ingest.results import days, enrolled, errors, found
from trialpace.records.export import AsOf, Snapshot
from trialpace.tasks.ingest import match_sites, merge_increment, read_sites
from trialpace.tasks.validate import validate

PLAIN = "subject_id,site_id,enrolled_on\n"


def test_every_table_of_a_forecast_counts_by_one_rule(write):
    """gsm 1368"""
    rows = [f"{n},{'AB'[n % 2]},2026-01-{n + 1:02},{'YYN'[n % 3]}\n" for n in range(30)]
    export = write("subjid,siteid,enroll_dt,enrollyn\n" + "".join(rows))
    sites = write(
        "site_id,country,activated_on\nA,DE,2026-01-01\nB,FR,2026-01-01\nC,FR,2026-01-01\n", "s.csv"
    )
    result = trialpace.forecast(export, 100, sites=sites, model="constant").to_dict()
    assert result["enrolled"] == 20
    assert sorted(site["enrolled"] for site in result["sites"]) == [0, 10, 10]
    assert [country["enrolled"] for country in result["countries"]] == [10, 10]


def test_the_randomization_date_is_preferred_and_named(read):
    """gsm 785"""
    export = read("id,enroll_dt,rand_dt\n1,2026-01-05,2026-02-09\n")
    assert (days(export), export.rule) == (["2026-02-09"], "1 enrolled: rows with rand_dt")


def test_a_date_column_that_an_export_option_left_out_is_named(refusal):
    """secuTrialR 182"""
    assert "mnpvisstartdate" in refusal(writers.zipped({"cn.xls": "mnppid\tmnpaid\n1\tA1\n"}))
    assert 'no column "rand_dt"' in refusal(PLAIN, date="rand_dt")


def test_the_count_between_two_distant_subjects_is_flat(write):
    """secuTrialR 84"""
    result = trialpace.forecast(write(PLAIN + "1,A,2026-01-10\n2,A,2026-06-10\n"), 10)
    assert [result.count_quantiles(dt.date(2026, 6, day), [0.5]) for day in (9, 10)] == [[1], [2]]


def test_a_date_style_may_change_from_one_export_to_the_next(read):
    """secuTrialR 270"""
    before = read(PLAIN + "1,A,20190401\n")
    after = read(PLAIN + "1,A,2019-04-01\n", before)
    assert days(before) == days(after) == ["2019-04-01"]
    assert after.findings == ()


def test_the_tables_of_an_archive_are_found_by_their_columns(read):
    """secuTrialR 268"""
    files = {
        "ExportOptions.html": "<html><body>Options</body></html>",
        "ExportOptions_en.html": "<html><body>Options</body></html>",
        "first.xls": "mnpctrid\tmnpctrname\t\n7\tBern\t\n",
        "second.xls": "mnppid\tmnpaid\tmnpctrid\tmnpvisstartdate\t\n1\tA1\t7\t2019-04-01\t\n",
    }
    assert enrolled(read(writers.zipped(files))) == [("A1", "Bern", "2019-04-01")]


def test_backslashed_quotes_and_latin_9_leave_rows_and_names_intact(read):
    """secuTrialR 262"""
    text = 'id,note,site,rand_date\n"1","a \\"b\\", c","Zürich","2026-01-05"\n"2","","Zürich","2026-01-06"\n'
    assert enrolled(read(text.encode("iso8859-15"))) == [
        ("1", "Zürich", "2026-01-05"),
        ("2", "Zürich", "2026-01-06"),
    ]


def test_ids_are_text(read):
    """REDCapR 467"""
    ids = ["100", "5373-100", "0100", "1E02", "01-01-02"]
    export = read(PLAIN + "".join(f"{one},A,2026-01-05\n" for one in ids))
    assert export.enrollments["subject_id"].tolist() == ids


def test_an_id_that_gains_zeros_is_reported_and_never_counted_twice_in_silence(read):
    """REDCapR 513"""
    before, after = (read(f"{PLAIN}{one},A,2026-01-05\n") for one in ("1", "001"))
    as_of = AsOf(day=dt.date(2026, 1, 5), source="file name")
    findings = validate(Snapshot(after, as_of), previous=Snapshot(before, as_of))
    assert [finding.code for finding in findings] == ["ids_respelled"]
    assert errors(merge_increment(before, after)) == ["subject_near_match"]


def test_an_alias_joins_a_shortened_site_to_its_full_name(read, write):
    """REDCapTidieR 216"""
    sites = read_sites(write("site_id\nBoston Children's Hospital\n", "sites.csv"))
    export = read(PLAIN + "1,boston_childrens_h,2026-01-05\n")
    matched = match_sites(export, sites, {"boston_childrens_h": "Boston Children's Hospital"})
    assert enrolled(matched) == [("1", "Boston Children's Hospital", "2026-01-05")]
    misspelled = match_sites(export, sites, {"boston_childrens_h": "Bostn Children's Hospital"})
    assert "alias_not_listed" in found(misspelled)


@pytest.mark.parametrize("record", ["", "2,SCREEN FAILURE,2026-01-06\n"])
def test_a_screen_failure_is_left_out_with_or_without_a_ds_row(read, record):
    """admiral 885"""
    dm = "USUBJID,SITEID,RFSTDTC,ARMCD\n1,A,2026-01-05,PBO\n2,A,2026-01-06,Scrnfail\n"
    ds = "USUBJID,DSDECOD,DSSTDTC\n1,RANDOMIZED,2026-01-04\n" + record
    assert enrolled(read({"dm.csv": dm, "ds.csv": ds})) == [("1", "A", "2026-01-04")]


@pytest.mark.parametrize("version", [5, 8])
def test_a_numeric_zero_in_a_transport_file_is_zero(read, version):
    """pandas 50670"""
    content = writers.xpt([["SUBJID", "SITEID", "RANDDT"], [0.0, 0.0, 24111.0]], version)
    assert enrolled(read(content)) == [("0", "0", "2026-01-05")]


def test_idle_sites_and_idle_months_count_as_exposure_in_any_order():
    """accrualPlot's changelog"""
    dates = pd.date_range("2025-12-17", periods=30)
    export = pd.DataFrame({"site_id": "A", "enrolled_on": dates})

    def outlook(*sites):
        listed = pd.DataFrame(sites, columns=["site_id", "activated_on"])
        result = trialpace.forecast(export, 500, sites=listed, model="constant")
        assert result.count_quantiles(dt.date(2025, 12, 31), [0.5]) == [15]
        assert result.count_quantiles(dt.date(2026, 1, 1), [0.5]) == [16]
        return result.count_quantiles(dates[-1] + pd.Timedelta(days=180), [0.5])[0], result.to_dict()[
            "sites_open"
        ]

    prompt, idle, empty = ("A", "2025-12-17"), ("A", "2025-07-20"), ("B", "2025-07-20")
    # 30 subjects in 30 days bring about 180 more in 180 days; 30 in 180 days bring about 30.
    assert outlook(prompt) == (pytest.approx(210, rel=0.1), 1)
    assert outlook(idle) == (pytest.approx(60, rel=0.1), 1)
    assert outlook(idle, empty) == outlook(empty, idle) == (pytest.approx(60, rel=0.1), 2)
