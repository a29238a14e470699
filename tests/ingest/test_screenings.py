from pathlib import Path

import pytest

from tests.ingest.results import enrolled, errors, found, lines
from trialpace.records.export import ExportSettings
from trialpace.tasks.ingest import (
    IncompleteDrop,
    group_drops,
    match_sites,
    merge_increment,
    read_export,
    read_sites,
)

LOG = """subject,site,part,screen_date,rand_date,status,fail_date
1,A,Adults,2026-01-02,2026-02-01,Withdrawn,
2,A,adults,2026-01-03,,Screen Failure,2026-01-20
3,B,Teens,2026-01-04,,In screening,
4,B,Teens,2026-01-05,,Withdrew consent,
"""
EDC = """subjid,siteid,enroll_dt,status
1,10,2026-01-02,Screening
,10,2026-01-03,Screen failure
3,20,2026-01-04,
"""
IRT = "Patient No,invid,rand_dt\n1,X7,2026-02-01\n"


def screened(export):
    return lines(export.screenings, "subject_id", "site_id", "screened_on", "outcome", "decided_on")


def test_a_study_that_names_no_screening_or_cohort_has_none(read):
    export = read(LOG)
    assert export.screenings is None
    assert lines(export.enrollments, "cohort") == [(None,)]
    assert list(export.reading.columns) == ["subject", "site", "country", "date"]


@pytest.mark.parametrize("outcome", [None, "status"])
def test_one_table_gives_each_subject_its_outcome(read, outcome):
    export = read(
        LOG, screened="screen_date", screen_outcome=outcome, screen_failed="fail_date", cohort="part"
    )
    assert screened(export) == [
        ("1", "A", "2026-01-02", "randomized", "2026-02-01"),
        ("2", "A", "2026-01-03", "failed", "2026-01-20"),
        ("3", "B", "2026-01-04", "screening", None),
        ("4", "B", "2026-01-05", "failed", None),
    ]
    assert export.screenings["cohort"].tolist() == ["Adults", "Adults", "Teens", "Teens"]
    assert export.screenings.dtypes.astype(str).to_dict() == {
        "row": "int64",
        **dict.fromkeys(["subject_id", "site_id", "country", "cohort", "outcome"], "str"),
        **dict.fromkeys(["screened_on", "decided_on"], "datetime64[s]"),
    }
    assert lines(export.enrollments, "subject_id", "cohort") == [("1", "Adults")]


def test_codes_of_a_studys_own_must_be_explained(read):
    text = (
        "subject,seen,rand_date,code\n1,2026-01-02,2026-02-01,5\n2,2026-01-03,2026-02-01,3\n3,2026-01-04,,2\n"
    )
    settings = {"screened": "seen", "screen_outcome": "code"}
    assert errors(read(text, **settings)) == ["unknown_screen_outcome"]
    export = read(text, **settings, screen_outcome_codes={"3": "failed", "2": "screening"})
    assert export.screenings["outcome"].tolist() == ["randomized", "failed", "screening"]
    assert export.rule == "1 enrolled: rows with rand_date, less 1 screen failure and 1 without a date"


@pytest.mark.parametrize(
    ("column", "outcomes"), [("eligible", "screening failed"), ("scrfail", "failed screening")]
)
def test_yes_and_no_mean_what_the_columns_name_says(read, column, outcomes):
    text = f"subject,seen,rand_date,{column}\n1,2026-01-02,,Yes\n2,2026-01-03,,No\n"
    assert (
        read(text, screened="seen", screen_outcome=column).screenings["outcome"].tolist() == outcomes.split()
    )


@pytest.mark.parametrize(("where", "subjects"), [({"status": "Withdrawn"}, "1234"), ({"site": "A"}, "12")])
def test_a_condition_on_the_status_leaves_the_screened_alone(read, where, subjects):
    assert read(LOG, screened="screen_date", where=where).screenings["subject_id"].tolist() == list(subjects)


def test_a_record_that_spans_events_is_screened_once(read):
    text = """record_id,redcap_event_name,redcap_data_access_group,consent_date,eligible,rand_date
1,screening,a,2026-01-02,1,
1,baseline,a,,,2026-01-30
2,screening,a,2026-01-05,,
2,labs,a,,0,
3,screening,b,2026-01-06,,
"""
    export = read(
        text, screened="consent_date", screen_outcome="eligible", where={"redcap_event_name": "baseline"}
    )
    assert screened(export) == [
        ("1", "a", "2026-01-02", "randomized", "2026-01-30"),
        ("2", "a", "2026-01-05", "failed", None),
        ("3", "b", "2026-01-06", "screening", None),
    ]


def test_doubtful_screenings_are_pointed_at(read):
    text = """subject,seen,rand_date,status
1,,2026-02-01,
2,2026-03-01,2026-02-01,
3,2026-01-01,,Randomized
4,2026-01-01,,Screen failure
4,2026-02-01,,
5,2026-01-01,,Parked
"""
    export = read(text, screened="seen")
    expected = {
        "no_screening_date": (2,),
        "screened_after_enrollment": (3,),
        "incomplete_enrollment": (4,),
        "screened_again": (5,),
        "unknown_screen_outcome": (7,),
    }
    assert expected.items() <= found(export).items()
    assert screened(export)[0] == ("2", None, "2026-02-01", "randomized", "2026-02-01")


def test_edc_and_irt_are_joined_on_the_subject_under_the_edcs_sites(read):
    export = read({"edc.csv": EDC, "irt.csv": IRT + "9,X7,2026-02-02\n"}, screened="enroll_dt")
    assert enrolled(export) == [("1", "10", "2026-02-01"), ("9", "10", "2026-02-02")]
    assert screened(export) == [
        ("1", "10", "2026-01-02", "randomized", "2026-02-01"),
        (None, "10", "2026-01-03", "failed", None),
        ("3", "20", "2026-01-04", "screening", None),
    ]
    assert "not_among_screened" in found(export)


def test_a_condition_in_the_screening_file_also_selects_the_randomized(read):
    drop = {"edc.csv": EDC, "irt.csv": IRT + "3,X8,2026-02-02\n"}
    export = read(drop, screened="enroll_dt", where={"siteid": "20"})
    assert enrolled(export) == [("3", "20", "2026-02-02")]
    assert export.rule.startswith("1 enrolled")


def test_files_with_no_subject_in_common_are_an_error(read):
    irt = "subjid,rand_dt\n01,2026-02-01\n02,2026-02-01\n03,2026-02-01\n"
    assert errors(read({"edc.csv": EDC, "irt.csv": irt}, screened="enroll_dt")) == ["not_among_screened"]


def test_one_of_the_two_files_waits_for_the_other(read):
    drop = {"edc.csv": EDC, "irt.csv": IRT}
    before = read(drop, screened="enroll_dt")
    assert read(drop, before, screened="enroll_dt").findings == before.findings
    for name, content in drop.items():
        with pytest.raises(IncompleteDrop):
            read({name: content}, before, screened="enroll_dt")


def test_edc_and_irt_files_of_one_date_are_one_drop():
    names = [
        "edc_2026-03-30.csv",
        "irt_2026-03-30.xlsx",
        "Screening log 20260331.csv",
        "rtsm-report-2026-03-31.csv",
    ]
    drops = {frozenset(path.name for path in drop) for drop in group_drops([Path(name) for name in names])}
    assert drops == {frozenset(names[:2]), frozenset(names[2:])}


def test_sdtm_dates_a_failure_from_ds(read):
    dm = """USUBJID,SITEID,RFICDTC,RFSTDTC,ARMCD
1,A,2026-01-02,2026-02-03,PBO
2,A,2026-01-03,,SCRNFAIL
3,A,2026-01-04,,
4,A,2026-01-05,,SCR
"""
    ds = "USUBJID,DSDECOD,DSSTDTC\n1,RANDOMIZED,2026-02-01\n2,SCREEN FAILURE,2026-01-09\n"
    assert [line[3:] for line in screened(read({"dm.csv": dm, "ds.csv": ds}, screened="RFICDTC"))] == [
        ("randomized", "2026-02-01"),
        ("failed", "2026-01-09"),
        ("screening", None),
        ("failed", None),
    ]


def test_an_increment_settles_earlier_screenings(read):
    header = LOG.partition("\n")[0]
    increment = read(f"{header}\n3,B,Teens,2026-01-04,2026-02-09,,\n", screened="screen_date")
    merged = merge_increment(read(LOG, screened="screen_date"), increment)
    assert sorted(lines(merged.screenings, "subject_id", "outcome")) == [
        ("1", "randomized"),
        ("2", "failed"),
        ("3", "randomized"),
        ("4", "failed"),
    ]


def test_screenings_take_the_site_lists_names_and_countries(read, write):
    sites = read_sites(write("site_id,country\nAlpha,DE\nb,FR\n", "sites.csv"))
    export = match_sites(read(LOG, screened="screen_date"), sites, {"A": "Alpha"})
    assert lines(export.screenings, "site_id", "country") == [("Alpha", "DEU")] * 2 + [("b", "FRA")] * 2


def test_the_simulated_edc_and_irt_samples_give_their_published_funnel(shared):
    folder = shared / "exports/ctms_irt"
    drop = [folder / "DERIVED_edc_enroll.csv", folder / "irt_ixrsrand.parquet"]
    export = read_export(drop, ExportSettings(screened="enroll_dt"))
    assert export.screenings["outcome"].value_counts().to_dict() == {"randomized": 1301, "failed": 1086}
    assert (export.screenings["decided_on"] - export.screenings["screened_on"]).dt.days.median() == 35
    assert set(export.enrollments["site_id"]) == set(read_sites(folder / "ctms_site.csv").sites["site_id"])
