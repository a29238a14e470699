"""No damaged row or missing header brings a subject's id or an unmapped cell into what is printed."""

import io
from itertools import permutations

import pandas as pd
import pytest

from tests.ingest.results import enrolled
from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings
from trialpace.tasks.ingest import read_frame, read_sites

HEADER = "subject_id,site_id,enrolled_on,name\n"
ID, NAME = "ZQXJ", "Vreni"


def body(subject="ZQXJ-{}", sites=("A", "B")):
    return "".join(f"{subject.format(n)},{sites[n % 2]},2026-01-{n},{NAME}\n" for n in range(10, 22))


TABLE = HEADER + body()


def private(text):
    return ID in text or NAME in text


@pytest.mark.parametrize(
    "bad",
    ["31/02/2026", "2026-13-45", "not a date", "not-a-date", "30FEB2026", "20261345", "2026-02-30 10:15"],
)
@pytest.mark.parametrize("subject", ["ZQXJ-{}", "01-701-10{}", "{}"])
def test_a_bad_date_is_quoted(refusal, bad, subject):
    row = f"{subject.format(77)},A,{bad},x\n"
    assert f'row 14: "{bad}" is not a date' in refusal(HEADER + body(subject) + row)


def test_any_word_is_quoted_where_no_column_is_unmapped(refusal):
    assert '"banana" is not a date' in refusal("subject,date\nP1,2026-01-05\nP2,banana\n")


@pytest.mark.parametrize(
    ("cell", "shown"),
    [
        ("ZQXJ-177", "AAAA-999"),
        ("2026-01-05ZQXJ-80", "9999-99-99AAAA-99"),
        ("Jane Doe", "AAAA AAA"),
        ("April", "AAAAA"),
        ("555-123-4567", "999-999-9999"),
        ("54", "99"),
    ],
)
def test_another_cell_in_the_date_column_shows_only_its_shape(refusal, cell, shown):
    assert f'row 14: text shaped like "{shown}" is not a date' in refusal(f"{TABLE}P,A,{cell},x\n")


@pytest.mark.parametrize("row", list(map(",".join, permutations(["ZQXJ-177", "A", "2026-01-05", NAME]))))
def test_no_order_of_a_rows_cells_lets_its_id_out(read, refusal, row):
    _, site, date, _ = row.split(",")
    if date == "2026-01-05" and ID not in site:
        export = read(f"{TABLE}{row}\n")
        assert not private(f"{export.findings}{export.rule}")
    else:
        message = refusal(f"{TABLE}{row}\n")
        assert "row 14" in message
        assert not private(message)


@pytest.mark.parametrize(
    "rows",
    [
        'ZQXJ-79,"A,2026-01-05,Vreni\nZQXJ-80,A",2026-01-05,x\n',
        'ZQXJ-79,"A,,Vreni\nZQXJ-80,A",2026-01-05,x\n',
        '"ZQXJ-79,A,2026-01-05,Vreni\nZQXJ-80",A,2026-01-05,x\n',
    ],
)
def test_rows_that_two_stray_quotes_fused_are_refused(refusal, rows):
    messages = [
        refusal(TABLE + rows),
        refusal((TABLE + rows).replace(",", "\t")),
        refusal({"a.csv": HEADER + body("P{}"), "b.csv": TABLE + rows}),
    ]
    with pytest.raises(InputError) as caught:
        read_frame(pd.read_csv(io.StringIO(TABLE + rows)), ExportSettings())
    for message in (*messages, str(caught.value)):
        assert "row 14: a cell holds parts of several rows" in message
        assert not private(message)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    ("cell", "suspect"),
    [
        ('"Vreni\nZQXJ-80,A,2026-01-06,5 ft 11"', True),
        ('"Vreni\nZQXJ-80,A,2026-01-06,x\nZQXJ-81,B,2026-01-07,Vreni"', True),
        ('"Vreni, Praed St,\nLondon, W2, UK"', False),
        ('"seen on\n2026-01-06"', False),
    ],
)
def test_rows_that_stray_quotes_hide_in_an_unmapped_column_get_a_warning(read, cell, suspect, delimiter):
    export = read(f"{TABLE}ZQXJ-79,A,2026-01-05,{cell}\nZQXJ-90,B,2026-01-08,x\n".replace(",", delimiter))
    warnings = [one for one in export.findings if one.code == "rows_inside_a_cell"]
    assert [(one.severity, one.rows) for one in warnings] == [("warning", (14,))] * suspect
    assert not private(str(export.findings))


@pytest.mark.parametrize(
    ("subject", "sites"), [("ZQXJ-{}", "AB"), ("10{}", ("01", "02")), ("701-10{}", ("701", "702"))]
)
def test_a_swapped_subject_and_site_are_refused(refusal, subject, sites):
    message = refusal(f"{HEADER}{body(subject, sites)}{sites[0]},{subject.format(77)},2026-01-05,x\n")
    assert 'column "site_id", row 14 seems to hold a subject\'s id' in message
    assert subject.format(77) not in message


@pytest.mark.parametrize("role", ["country", "cohort"])
def test_an_id_is_no_country_or_cohort(refusal, role):
    rows = body(sites=("DE", "FR")) + ",ZQXJ-77,2026-01-05,x\n"
    assert "row 14 seems to hold" in refusal(HEADER.replace("site_id", role) + rows, **{role: role})


def test_swapped_column_names_are_refused(refusal):
    assert "seems to hold the subjects' ids" in refusal("site_id,subject_id,enrolled_on,name\n" + body())


@pytest.mark.parametrize(
    "site",
    [
        "St Mary's\nWard 3",
        "St Mary's, Praed St,\nLondon, UK",
        "Hospital 12 de Octubre",
        "ZQXJ",
        "A|B;C",
        "77",
    ],
)
def test_a_site_with_an_odd_name_passes(read, site):
    export = read(f'{TABLE}ZQXJ-77,"{site}",2026-01-05,"see, below\nP9,A,2026-01-05,x"\n')
    assert enrolled(export)[12:] == [("ZQXJ-77", site.replace("\n", " "), "2026-01-05")]


@pytest.mark.parametrize("form", ["{}", "S{}", "ABC-{:02}"])
def test_sites_may_be_numbered_as_the_subjects_are(read, form):
    sites = [2, 17, 1, 1, 3, 3, 3, 2, 2, 1, 1, 40]
    rows = "".join(f"{form.format(n)},{form.format(site)},2026-01-05,x\n" for n, site in enumerate(sites, 1))
    assert len(read(HEADER + rows).enrollments) == 12


@pytest.mark.parametrize("settings", [{}, {"date": "ZQXJ"}])
@pytest.mark.parametrize(
    "content",
    [
        body(),
        "ZQXJ-1,Hospital,,Vreni\n" + body(),
        "ZQXJ,Hospital,,Vreni\n" + body(sites=("Hospital", "B")),
        "ZQXJ-1,A,unknown,Vreni\n" + body(),
        "ZQXJ-1,Clinic,2026-01-05,1961-02-03\nZQXJ-2,B,2026-01-06,1962-02-03\n",
        'subject_id,"site_id,enrolled_on,name\nZQXJ-1,A",,x\n' + body(),
        "subject,ZQXJ-1,ZQXJ-2\ndate,2026-01-05,2026-01-06\n",
    ],
)
def test_a_row_of_data_is_never_taken_for_the_header(refusal, content, settings):
    message = refusal(content, **settings)
    assert "no header row" in message or "Transpose" in message
    assert not private(message)


def test_a_header_that_ran_into_the_first_row_is_not_listed(refusal):
    message = refusal(HEADER.strip() + "ZQXJ-1,A,,Vreni\n" + body(), date="rand_dt")
    assert '"enrolled_on"' in message
    assert not private(message)


def test_a_frame_that_was_read_without_a_header_is_refused():
    with pytest.raises(InputError, match="a row of data for its column names"):
        read_frame(pd.read_csv(io.StringIO(body())), ExportSettings(subject="ZQXJ"))


def test_a_condition_brings_no_id_into_a_finding_or_the_rule(read):
    rows = "".join(f"ZQXJ-{n},ZQXJ{n},e{event},2026-01-05\n" for n in (1, 2) for event in range(4))
    for column in ("record_id", "subjid"):
        export = read("record_id,subjid,redcap_event_name,rand_date\n" + rows, where={column: "ZQXJ-3"})
        assert "no row meets" in str(export.findings)
        assert not private(f"{export.findings}{export.rule}")


def test_an_outcome_that_one_subject_has_is_not_quoted(read):
    table = "subject,consent,rand_date,status\nP1,2026-01-02,2026-01-05,\nP2,2026-01-02,,Vreni\n"
    findings = str(read(table, screened="consent").findings)
    assert "unknown_screen_outcome" in findings
    assert not private(findings)
    assert "Parked" in str(
        read(table + "P3,2026-01-02,,Parked\nP4,2026-01-02,,Parked\n", screened="consent").findings
    )


def test_an_id_is_not_taken_for_an_item(refusal):
    rows = "".join(f"ZQXJ-{n},visit_date,2026-01-05\n" for n in range(5))
    message = refusal(f"record,field_name,value\n{rows}visit_date,ZQXJ-7,2026-01-05\n")
    assert "row 7 seems to hold" in message
    assert not private(message)


def test_an_export_is_no_site_list(write):
    with pytest.raises(InputError, match="it lists subjects"):
        read_sites(write(TABLE))
