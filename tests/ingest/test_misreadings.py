"""Plain files that invite a wrong count, a wrong date or a needless refusal."""

import datetime as dt
import io

import openpyxl
import pytest

from tests.ingest import writers
from tests.ingest.results import days, enrolled, errors, found, lines
from trialpace.tasks.ingest import resolve_as_of

TWO = [("1", "A", "2026-01-05"), ("2", "A", "2026-01-06")]
ROWS = "1,A,2026-01-05\n2,A,2026-01-06\n"


@pytest.mark.parametrize(
    "foot", ["Total,2,2026-01-06", "Report generated,,2026-01-08", "Exported by,,J Smith", "(2 rows)", "N=2"]
)
def test_the_foot_of_a_report_is_no_subject(read, foot):
    export = read(f"subject,site,date\n---,---,---\n{ROWS}{foot}\n")
    assert (enrolled(export), found(export)) == (TWO, {"rows_skipped": (2, 5)})


def test_a_site_whose_initials_are_sum_is_no_total(read):
    assert days(read("site,date\nSUM,2026-01-05\nSUM,1\n")) == ["2026-01-05"]


def test_a_merged_cell_holds_for_each_of_its_rows(read):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in ([], ["site", "subject", "date"], ["A", 1, "2026-01-05"], [None, 2], [None, 3, "2026-01-07"]):
        book.active.append([None, *row])
    book.active.merge_cells("B3:B4")
    book.active.merge_cells("D3:D4")
    book.save(content)
    expected = [("1", "A", "2026-01-05"), ("2", "A", "2026-01-05"), ("3", None, "2026-01-07")]
    assert enrolled(read(content.getvalue())) == expected


@pytest.mark.parametrize(
    "text",
    [
        f"N° patient,Clinical site,date,Study status\n{ROWS}3,A,2026-01-07,Screen failure\n",
        "id,site,Rand date (UTC),Rand date (local)\n1,A,2026-01-06,2026-01-05\n2,A,2026-01-07,2026-01-06\n",
        f"Study ID,Site,Date randomised\n{ROWS}",
        "trial,subject,site,Repeat Instance,rand_dt\nX,1,A,1,2026-01-05\nX,2,A,1,2026-01-06\n",
        "id,site,year,month,day\n1,A,2026,1,5\n2,A,2026,Jan,6\n",
        "id,site,date,year,month\n1,A,2026-01-05,2026,1\n2,A,2026-01-06,2026,1\n",
        "id,site,Rand date (DD/MM/YYYY)\n1,A,05/01/2026\n2,A,06/01/2026\n",
        "id,site,rand_dt,status\n1,A,2026-01-05,Screened\n2,A,2026-01-06,Ineligible\n3,A,2026-01-07,SF\n",
        "id,site,date,screening_status\n1,A,2026-01-05,Screened\n2,A,2026-01-06,\n3,A,2026-01-07,Failed\n",
    ],
)
def test_a_plain_table_gives_its_subjects(read, text):
    assert enrolled(read(text)) == TWO


def test_numbers_that_start_again_at_each_site_are_told_apart(read):
    export = read("Site,No,rand_dt\nA,1,2026-01-05\nB,1,2026-01-06\n", subject="Site + No")
    assert enrolled(export) == [("A-1", "A", "2026-01-05"), ("B-1", "B", "2026-01-06")]


def test_castors_order_is_not_assumed_of_dates_that_a_spreadsheet_rewrote(refusal):
    assert "day-first or month-first" in refusal("Participant Id,Site Abbreviation,rand_dt\n1,A,3/4/2026\n")


def test_a_column_that_a_spreadsheet_half_converted_is_a_warning(read):
    text = "date\n2026-05-01\n2026-09-01\n13/01/2026\n20/01/2026\n2026-03-02\n14/02/2026\n"
    assert list(found(read(text))) == ["day_and_month_swapped"]
    assert found(read(text + "2026-02-15\n")) == {}


@pytest.mark.parametrize(
    "ds",
    [
        "USUBJID,SITEID,DSDECOD,DSSTDTC\n1,A,RANDOMIZED,2026-01-05\n2,A,RANDOMIZED,2026-01-06\n",
        "USUBJID,DSTERM,DSDECOD,DSSTDTC\n1,Randomized,,2026-01-05\n2,Rand.,RANDOMIZED,2026-01-06\n",
    ],
)
def test_ds_may_have_sites_and_terms_that_are_not_coded_yet(read, ds):
    assert enrolled(read({"dm.csv": "USUBJID,SITEID,RFSTDTC\n1,A,2026-01-09\n2,A,\n", "ds.csv": ds})) == TWO


def test_row_numbers_and_counts_are_not_taken_for_each_other(read, refusal):
    assert len(days(read("N,date\n" + "".join(f"{n},2026-01-0{n}\n" for n in range(1, 9))))) == 8
    numbered = "id,date,count\n1,2026-01-05,2\n2,2026-01-06,3\n"
    assert "--count count" in refusal(numbered)
    assert [len(days(read(numbered, **one))) for one in ({"count": "count"}, {"subject": "id"})] == [5, 2]
    assert errors(read("month,actual\n2026-01,4\n2026-02,2\n2026-03,7\n")) == ["may_be_counts"]


def test_counts_may_have_the_year_and_the_month_apart(read):
    export = read("Year,Month,Count\n2025,December,1\n2026,1,1\n")
    assert lines(export.enrollments, "enrolled_on", "month_only") == [
        ("2025-12-01", True),
        ("2026-01-01", True),
    ]


@pytest.mark.parametrize(
    ("last", "expected"), [("2020-03", dt.date(2020, 3, 31)), ("2199-03", dt.date(2020, 1, 31))]
)
def test_months_that_counted_nobody_are_covered_unless_they_are_yet_to_come(read, last, expected):
    assert resolve_as_of(read(f"month,count\n2020-01,3\n2020-02,0\n{last},0\n")).day == expected


@pytest.mark.parametrize("label", ["Total", "All", ""])
def test_a_total_over_the_sites_is_not_counted_again(read, label):
    rows = "".join(f"x,y,z,{site},2026-01-05,{n}\n" for site, n in (("A", 2), ("B", 3), (label, 5)))
    export = read("a,b,c,site,date,count\n" + rows)
    assert (len(days(export)), found(export)) == (5, {"rows_skipped": (4,)})


def test_a_count_without_a_site_that_is_no_total_stays(read):
    assert len(days(read("site,date,n\nA,2026-01-05,2\nB,2026-01-05,3\n,2026-01-05,4\n"))) == 9


def test_counts_that_may_overlap_are_never_added_in_silence(read, refusal):
    assert found(read("date,kind,n\n2026-01-05,planned,5\n2026-01-05,actual,2\n")) == {
        "repeated_counts": (2, 3)
    }
    assert "--cumulative" in refusal("date,total_enrolled\n2026-01-05,2\n2026-01-06,5\n")
    twice = read(writers.zipped(dict.fromkeys(["a.csv", "b.csv"], "date\n2026-01-05\n")))
    assert [finding.severity for finding in twice.findings] == ["warning"]


def test_a_sheet_of_screen_failures_is_not_joined_to_the_enrolled(read):
    header = ["subject", "date"]
    book = writers.xlsx([header, [1, "2026-01-05"]], Screen_failures=[header, [2, "2026-01-06"]])
    assert days(read(book)) == ["2026-01-05"]


def test_a_table_of_screen_failures_under_the_enrolled_is_refused(refusal):
    table = f"subject,site,date\n{ROWS}"
    assert "row 6 starts a second table" in refusal(f"{table}\nScreen failures\n{table}")


def test_a_count_may_be_in_full_width_digits(read):
    assert len(days(read("date,count\n2026-01-05,\uff11\uff12\n"))) == 12


def test_a_file_in_an_archive_dates_it(read):
    export = read(writers.zipped({"export_2026-03-31.csv": "date\n2026-01-05\n"}))
    assert resolve_as_of(export).day == dt.date(2026, 3, 31)


def test_ids_that_nearly_match_are_pointed_out(read):
    assert errors(read("subject,date\nab1,2026-01-05\nAB1,2026-01-05\n")) == ["subject_twice"]
    assert found(read("site,date\n001,2026-01-05\n1,2026-01-05\n")) == {"near_match": (2, 3)}


def test_dates_that_may_start_with_a_short_year_are_refused(refusal):
    assert "two-digit years" in refusal("date\n26-01-13\n26-01-14\n")


def test_a_spreadsheets_error_is_no_site_or_country(read):
    export = read("subject,site,country,date\n1,#REF!,#DIV/0!,2026-01-05\n2,A,ESP,2026-01-06\n")
    assert export.enrollments[["site_id", "country"]].isna().to_numpy().tolist() == [[True] * 2, [False] * 2]


def test_a_redcap_forms_status_is_not_the_record_though_it_comes_first(read):
    export = read(
        "visit_complete,date_enrolled,redcap_event_name,study_id\n"
        "2,2026-01-05,base_arm_1,1\n,,visit_arm_1,1\n2,2026-01-06,base_arm_1,2\n"
    )
    assert list(export.enrollments["subject_id"]) == ["1", "2"]
