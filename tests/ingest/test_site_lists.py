import pytest

from tests.ingest.results import enrolled, errors, found, lines
from trialpace.records.errors import InputError
from trialpace.tasks.ingest import match_sites, read_sites

COLUMNS = ("site_id", "country", "activated_on", "planned_on", "closed_on", "cap")


@pytest.mark.parametrize(
    "header",
    [
        ";".join(COLUMNS),
        "Site Number;Country Name;Actual Activation Date;Planned Activation Date;Site Close Date;Max "
        "Subjects",
        "SITEMNEMONIC;SITECOUNTRY;SITESTUDYINITIATIONDATE;Planned SIV;SITESTUDYTERMINATIONDATE;Cap",
    ],
)
def test_a_ctms_may_use_its_own_column_names(write, header):
    text = f"Site status report\n\n{header}\n007;NA;03/04/2026;;25/12/2026;20\n7;Germany;;01/06/2026;;\n"
    assert lines(read_sites(write(text)).sites, *COLUMNS) == [
        ("007", "NAM", "2026-04-03", None, "2026-12-25", 20),
        ("7", "DEU", None, "2026-06-01", None, None),
    ]


def test_a_cap_may_have_a_thousands_separator(write):
    sites = read_sites(write("site_id;cap\nA;1,200\nB;1.200\nC;1 000\n"))
    assert sites.sites["cap"].tolist() == [1200, 1200, 1000]


@pytest.mark.parametrize(
    "header",
    ["target;target_per_month", "Enrollment Target;Monthly target", "Planned subjects;Target / month"],
)
def test_targets_are_read_under_their_usual_names(write, header):
    sites = read_sites(write(f"site_id;Target date;{header}\nA;2026-01-05;1 200;0,5\nB;;TBC;2\nC;;12.0;\n"))
    assert lines(sites.sites, "target", "target_per_month") == [("1200", "0.5"), (None, "2"), ("12", None)]
    assert {one.severity for one in sites.findings} == {"info"}


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("target\nA;10-15", "site_target_unread"),
        ("target\nA;-3", "site_target_unread"),
        ("target_per_month\nA;1,200", "site_target_unread"),
        ("target\nA;5\nA;6", "site_target_repeated"),
        ("target;cap\nA;9;5", "site_target_above_cap"),
        ("targt\nA;9", "site_list_similar_column"),
        ("Site target;Enrollment goal\nA;9;8", "site_list_similar_column"),
    ],
)
def test_a_doubtful_target_gets_a_warning_and_stops_nothing(write, text, code):
    findings = read_sites(write(f"site_id;{text}\n")).findings
    assert [(one.severity, one.code) for one in findings] == [("warning", code)]


def test_a_slip_in_a_column_name_gets_a_suggestion(write):
    sites = read_sites(write("site_id,activted_on,beds\nA,2026-01-05,300\n"))
    assert 'Did you mean "activated_on"?' in sites.findings[0].message
    assert sites.sites["beds"].tolist() == ["300"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sit_id,country\nA,DE\n", 'Did you mean "sit_id" as site_id?'),
        ("site_id,country\nA,DE\na,FR\n", "rows 2, 3"),
        ("site_id,cap\nA,many\n", 'column "cap", row 2 is not a count'),
        ("site_id,activated_on\nA,03/04/2026\n", "day-first or month-first"),
    ],
)
def test_a_list_that_cannot_be_believed_is_refused(write, text, expected):
    with pytest.raises(InputError) as caught:
        read_sites(write(text))
    assert expected in str(caught.value)


@pytest.mark.parametrize("site", ["007", "7.0", "Site 07"])
def test_a_number_written_another_way_still_matches_and_the_list_gives_countries(read, write, site):
    sites = read_sites(write("site_id,country\n7,DE\n", "sites.csv"))
    export = match_sites(read(f"subject,site,rand_dt\n1,{site},2026-01-05\n"), sites)
    assert enrolled(export) == [("1", "7", "2026-01-05")]
    assert export.enrollments["country"].tolist() == ["DEU"]
    assert "sites_matched" in found(export)


def test_the_last_sites_may_have_only_a_name(write):
    text = "site,activated_on\nA,2026-01-05\nMayo Clinic,\nAddenbrookes,\n\nFor internal use\n"
    assert read_sites(write(text)).sites["site_id"].tolist() == ["A", "Mayo Clinic", "Addenbrookes"]


def test_placeholders_are_no_dates_and_contradictions_are_questions(write):
    sites = read_sites(
        write(
            "site_id,Study Start Date,activated on,closed_on,cap,status\n"
            "A,2025-01-01,1900-01-01,ongoing,unlimited,Active\n"
            "B,2025-01-01,2026-01-05,,,Closed\n"
            "C,2025-01-01,2026-01-05,2025-01-09,,Closed\n"
        )
    )
    assert lines(sites.sites, "activated_on", "closed_on", "cap")[0] == (None, None, None)
    assert found(sites) == {
        "site_date_placeholder": (2,),
        "site_closed_without_date": (3,),
        "site_closed_before_opening": (4,),
    }
    assert errors(sites) == ["site_closed_without_date", "site_closed_before_opening"]


@pytest.mark.parametrize(
    "header",
    [
        "Planned open to recruitment date,Actual open to recruitment date,"
        "Planned closure to recruitment date,Actual closure to recruitment date",
        "Anticipated start,Date opened for enrolment,Target end date,Date recruitment stopped",
        "Go-live (planned),Go-live (actual),Close date (planned),Close date (actual)",
        "Expected date of activation,Actual date of activation,Close-out,Closed to accrual",
    ],
)
def test_planned_and_actual_dates_are_told_apart(write, header):
    rows = "A,2026-01-01,2026-01-05,2027-01-01,2026-06-02\nB,2026-09-01,,2027-01-01,\n"
    sites = read_sites(write(f"Site,{header}\n{rows}"))
    assert lines(sites.sites, "planned_on", "activated_on", "closed_on") == [
        ("2026-01-01", "2026-01-05", "2026-06-02"),
        ("2026-09-01", None, None),
    ]
    assert list(found(sites)) == ["site_list_columns"]


def test_dates_that_neither_open_nor_close_a_site_raise_no_question(write):
    header = "site_id,Contract signed,IRB approval,Planned closure,First patient in,Last updated"
    assert read_sites(write(f"{header}\nA{',2026-01-05' * 5}\n")).findings == ()


def test_a_site_that_was_given_up_before_it_opened_is_left_out(write):
    text = "site_id,activated_on,planned_on,status\nA,2026-01-05,,Open\nB,,2026-09-01,Not selected\n"
    assert read_sites(write(text)).sites["site_id"].tolist() == ["A"]


def test_a_workbooks_header_of_two_rows_is_a_question(shared):
    sites = read_sites(shared / "misreads/two_headers.sites.xlsx")
    assert errors(sites) == ["site_list_unknown_column"]
    assert "two rows" in sites.findings[-1].message
