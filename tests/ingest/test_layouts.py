"""Each system's layout, on small tables made after its documentation."""

from pathlib import Path

import pytest

from tests.ingest import writers
from tests.ingest.results import days, enrolled, errors, found, lines
from trialpace.tasks.ingest import IncompleteDrop, group_drops, merge_increment

RAVE = """subjectId,StudySiteId,Subject,siteid,SiteNumber,environmentName,RecordActive,RANDDT,RANDDT_RAW
91,81,P1,71,A,PROD,1,2026-01-05T00:00:00,05 JAN 2026
92,81,P2,71,A,PROD,0,2026-01-06T00:00:00,06 JAN 2026
EOF"""
LAYOUTS = {
    "REDCap": """my_key,redcap_event_name,redcap_repeat_instance,redcap_data_access_group,rand_date
P1,screening,,A,
P1,baseline,,A,2026-01-05
P1,visit,1,A,
P2,screening,,A,
""",
    "REDCap labels": """Record ID,Event Name,Data Access Group,Complete?,Date of randomization,Complete?
P1,Screening,A,Complete,,
P1,Baseline,A,,2026-01-05 10:30,Complete
""",
    "REDCap items": "record,field_name,value\nP1,site,A\nP1,rand_date,2026-01-05\nP2,site,A\n",
    "Rave": RAVE,
    "Rave, rearranged": """siteid,subjectId,StudySiteId,Site,Subject,RANDDT
71,91,81,A,P1,2026-01-05
,EOF,,,,
""",
    "OpenClinica": """Dataset Name:\tAll
Subjects:\t2

Study Subject ID\tProtocol ID\tSubject Status\t RAND_DATE_E1_C2 
P1\tA\tavailable\t2026-01-05
P2\tA\tremoved\t2026-01-06
""",  # noqa: W291
    "Castor": """Participant Id;Site Abbreviation;Randomized On;Participant Creation Date
P1;A;05-01-2026 10:30:00;02-01-2026 09:00:00
ARCHIVED-P2;A;06-01-2026 10:30:00;02-01-2026 09:00:00
P3;TES;06-01-2026 10:30:00;02-01-2026 09:00:00
""",
    "Viedoc": writers.xlsx(
        [["This export was made for the study ABC"]],
        Data=[
            ["Site sequence number", "Site code", "Subject Id", "Event date", "Randomization date"],
            ["SiteSeq", "SiteCode", "SubjectId", "EventDate", "RDAT"],
            [1, "A", "P1", "2026-01-02", "2026-01-05"],
        ],
    ),
    "Veeva": "SITENUM,SUBJID,EVENTDT,FSEQ,RANDDAT\nA,P1,2026-01-02,1,2026-01-05\nA,P1,2026-01-09,2,\n",
    "InForm": """SUBJECTID,SITEID,SUBJECTNUMBERSTR,SITEMNEMONIC,SUBJECTSTATE,RANDDATE
91,71,P1,A,7,2026-01-05
92,71,P2,A,3,2026-01-06
""",
    "IRT": "subjid,invid,status,rand_dt\nP1,A,Early Terminated,2026-01-05T04:32\n",
    "ODM transactions": writers.odm_of(
        writers.odm_subject("P1", {"RANDDT": "2026-01-04"}, "A"),
        writers.odm_subject("P2", {"RANDDT": "2026-01-06"}, "A"),
        writers.odm_subject("P1", {"RANDDT": "2026-01-05"}, attributes='TransactionType="Update"'),
        writers.odm_subject("P2", {}, attributes='TransactionType="Remove"'),
    ),
}
DM = "USUBJID,SITEID,RFSTDTC,ARMCD,ARMNRS\nP1,A,2026-01-07,,\n"
DS = "USUBJID,DSDECOD,DSSTDTC\nP1,RANDOMIZED,2026-01-05\n"


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_needs_no_settings(read, name):
    assert enrolled(read(LAYOUTS[name])) == [("P1", "A", "2026-01-05")]


def test_a_rave_download_without_its_last_line_is_cut_off(refusal):
    assert "EOF" in refusal(RAVE.removesuffix("EOF"))


def test_a_day_that_rave_filled_in_is_not_believed(read):
    assert read(RAVE.replace("05 JAN", "UN JAN")).enrollments["month_only"].all()


def test_a_record_with_two_dates_counts_once_at_the_earlier(read):
    export = read(LAYOUTS["REDCap"] + "P1,again,,A,2026-01-03\n")
    assert days(export) == ["2026-01-03"]
    assert found(export)["conflicting_dates"] == (3, 6)


def test_one_id_at_two_sites_on_two_days_may_be_two_subjects(read):
    text = "record_id,redcap_event_name,site,rand_date\n1,a,A,2026-01-05\n1,a,B,2026-01-09\n"
    assert errors(read(text)) == ["rows_disagree"]
    assert (len(days(both := read(text, subject="site + record_id"))), both.findings) == (2, ())
    assert errors(read(text.replace("01-09", "01-05"))) == []


@pytest.mark.parametrize(
    ("header", "cell", "is_asked"),
    [
        ("rand_date,status", "Randomized", True),
        ("rand_date,randomized", "Y", True),
        ("enrolled_on,status", "Enrolled", True),
        ("rand_date,status", "Enrolled", False),
        ("rand_date,enrolled", "Y", False),
        ("rand_date,allocation", "Pending", False),
        ("rand_date,allocation", "Not randomized", False),
    ],
)
def test_a_row_without_a_date_is_a_question_only_if_it_should_have_one(read, header, cell, is_asked):
    assert (
        errors(read(f"subject,{header}\n1,2026-01-05,\n2,,{cell}\n")) == ["incomplete_enrollment"] * is_asked
    )


def test_an_allocation_without_a_date_is_a_question(read):
    export = read("record_id,rand_arm,rand_date,form_complete\n1,2,2026-01-05,2\n2,1,,2\n3,,,0\n")
    assert found(export)["incomplete_enrollment"] == (3,)


@pytest.mark.parametrize("coding", ["Scrnfail,", "SCRNFAIL,", "SCR,", ",SCREEN FAILURE", "NOTASSGN,"])
def test_every_coding_of_a_screen_failure_is_left_out(read, coding):
    assert enrolled(read(f"{DM}P2,A,2026-01-08,{coding}\n")) == [("P1", "A", "2026-01-07")]


def test_ds_dates_a_subject_before_dm_does_and_adds_nobody(read):
    export = read({"dm.csv": DM + "P2,A,2026-01-08,,\n", "ds.csv": DS + "P9,RANDOMIZED,2026-01-06\n"})
    assert days(export) == ["2026-01-05", "2026-01-08"]
    assert found(export) == {"subject_not_in_dm": (3,), "no_randomization_record": (3,)}


@pytest.mark.parametrize("date", [None, "DSSTDTC"])
def test_half_of_an_sdtm_drop_waits_until_the_study_accepts_it(read, date):
    before = read({"dm.csv": DM, "ds.csv": DS}, date=date)
    with pytest.raises(IncompleteDrop):
        read(DS)
    with pytest.raises(IncompleteDrop) as waiting:
        read(DM, before, date=date)
    accept = str(waiting.value).split('accept = "')[1].partition('"')[0]
    assert errors(read(DM, before, accept=accept)) == []


def test_the_files_of_a_drop_are_grouped_by_name():
    drops = [
        {"abc_dm_2026-03-30.xpt", "abc_ds_2026-03-30.xpt"},
        {"abc_dm_2026-03-31.xpt"},
        {"export_2026-03-31.csv"},
        {"edc_subjects.csv", "irt_report.parquet"},
        {"export_2026-03-31 (1).csv"},
    ]
    grouped = group_drops([Path(name) for drop in drops for name in drop])
    assert sorted(sorted(path.name for path in drop) for drop in grouped) == sorted(map(sorted, drops))


def test_a_study_does_not_change_its_rule_in_silence(read):
    before = read("subject,site,enroll_dt,enrollyn\n1,A,2026-01-05,Y\n2,A,2026-01-05,N\n")
    assert errors(read("subject,site,enroll_dt\n1,A,2026-01-05\n", before)) == ["rule_changed"]
    assert errors(read("subject,enroll_dt,enrollyn\n1,2026-01-05,Y\n", before)) == ["column_changed"]
    wider = "subject,site,enroll_dt,enrollyn,rand_dt\n1,A,2026-01-05,Y,2026-02-01\n"
    assert days(read(wider, before)) == ["2026-01-05"]
    assert errors(read(wider, before, date="rand_dt")) == []


def test_an_unclear_date_lists_the_candidates_with_their_counts(refusal):
    message = refusal(
        "subject,dob,consent,first_dose\n1,1970-01-05,2026-01-05,2026-01-09\n2,1971-01-05,2026-01-06,\n"
    )
    assert '"consent" (2), "first_dose" (1). Choose one with --date' in message


def test_a_misspelled_column_gets_a_suggestion(refusal):
    assert 'Did you mean "rand_dt"?' in refusal("subject,rand_dt\n1,2026-01-05\n", date="rnd_dt")


@pytest.mark.parametrize("where", [{"part": "b"}, {"PART": ["B", 7]}, "part=B", ["part=B", "part=7"]])
def test_a_condition_may_be_written_in_several_ways(read, where):
    assert days(read("subject,part,rand_dt\n1,A,2026-01-05\n2,B,2026-01-06\n", where=where)) == ["2026-01-06"]


def test_sites_that_differ_in_case_and_spacing_are_one(read):
    export = read("site,date\nSite 1,2026-01-05\nSITE  1,2026-01-05\nSite 1 ,2026-01-05\n")
    assert export.enrollments["site_id"].tolist() == ["Site 1"] * 3


@pytest.mark.parametrize(
    "text",
    [
        "site,month,enrolled\nA,2026-01,2\nA,2026-02,0\nA,2026-03,1\nTotal,,3\n",
        "site,month,cumulative\nA,2026-01,2\nA,2026-02,2\nA,2026-03,3\n",
        "Site,Jan 2026,Feb 2026,Mar 2026,Total\nA,2,,1,3\nTotal,2,0,1,3\n",
        "site,date,n\nA,2026-01-01,2\nA,2026-02-01,0\nA,2026-03-01,1\n",
        "site,date,n\nA,2026-01-31,2\nA,2026-02-28,0\nA,2026-03-31,1\n",
    ],
)
def test_monthly_counts_become_enrollments(read, text):
    expected = [("A", month, True) for month in ("2026-01-01", "2026-01-01", "2026-03-01")]
    assert lines(read(text).enrollments, "site_id", "enrolled_on", "month_only") == expected


def test_a_column_of_counts_is_never_passed_over(read, refusal):
    export = read("date,count\n2026-01-05,1.2E+01\n2026-01-06,n/a\n")
    assert (len(days(export)), found(export)) == (12, {"incomplete_enrollment": (3,)})
    for count in ("3 pts", "1.000", "1.5", "-1"):
        assert "row 2 is not a count" in refusal(f"date,count\n2026-01-05,{count}\n")


def test_an_empty_site_column_is_a_warning(read):
    assert list(found(read("subject,site,rand_dt\n1,,2026-01-05\n"))) == ["site_not_chosen"]


def test_a_column_that_may_be_the_site_is_suggested(read):
    assert 'If it is "Hosp"' in read("subject,Hosp,rand_dt\n1,A,2026-01-05\n").findings[0].message


def test_subtotals_are_skipped_and_a_subject_never_is(read):
    export = read("subject,site,rand_dt\n1,Overall,2026-01-05\n,Overall Total,1\n,Grand Total,1\n")
    assert (enrolled(export), found(export)) == ([("1", "Overall", "2026-01-05")], {"rows_skipped": (3, 4)})


def test_counts_that_may_be_running_totals_must_be_declared(read, refusal):
    text = "date,enrolled\n" + "".join(f"2026-01-1{n},{n}\n" for n in range(1, 8))
    assert "--cumulative" in refusal(text)
    assert [len(days(read(text, cumulative=flag))) for flag in (True, False)] == [7, 28]


def test_an_increment_adds_corrects_and_takes_back(read):
    header = "subject,site,rand_dt,status\n"
    before = read(header + "1,A,2026-01-05,\n2,A,2026-01-06,\n3,A,2026-01-07,\n")
    increment = read(header + "2,a,2026-01-08,\n3,A,2026-01-07,Screen failure\n4,A,2026-01-09,\n")
    once = merge_increment(before, increment)
    expected = [("1", "A", "2026-01-05"), ("2", "A", "2026-01-08"), ("4", "A", "2026-01-09")]
    assert enrolled(once) == enrolled(merge_increment(once, increment)) == expected


def test_findings_number_rows_as_the_spreadsheet_does(read):
    rows = [[], [], [None, "subject", "rand_dt"], [None, "P1", "2026-01-05"], [], [None, "P2", None]]
    assert found(read(writers.xlsx(rows))) == found(read(writers.delimited(rows))) == {"no_date": (6,)}
