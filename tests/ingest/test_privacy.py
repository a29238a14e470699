"""Only what is known to be safe is printed, whatever the damage to a row, a header or the mapping."""

import io
import re
from dataclasses import replace
from itertools import permutations

import pandas as pd
import pytest

from tests.ingest import writers
from tests.ingest.results import enrolled, found
from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings
from trialpace.records.settings.history import PastTrial
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.ingest import read_frame, read_sites, with_listed_sites
from trialpace.tasks.load.exports import load_inputs, read_snapshot
from trialpace.tasks.load.past_trials import read_history

HEADER = "subject_id,site_id,enrolled_on,name\n"
ID, NAME = "ZQXJ", "Vreni"


def body(subject="ZQXJ-{}", sites=("A", "B")):
    return "".join(f"{subject.format(n)},{sites[n % 2]},2026-01-{n},{NAME}\n" for n in range(10, 22))


TABLE = HEADER + body()


@pytest.fixture
def shown(write):
    """Gives an export as every output sees it: with its safe names, and the findings about them."""

    def shown(content, sites=None, **settings):
        settings = ExportSettings(**settings)
        listed = sites and read_sites(write(sites, "sites.csv"))
        return with_listed_sites(read_snapshot(write(content), settings), listed, settings).export

    return shown


def printed(export):
    return f"{export.findings}{export.rule}{export.enrollments[['site_id', 'country']].to_csv()}"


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


def test_a_word_in_the_date_column_is_quoted_only_if_it_is_ours(read, refusal):
    assert "banana" not in read("subject,date\nP1,2026-01-05\nP2,banana\n").findings[0].message
    assert '"next week"' in refusal("subject,date\nP1,2026-01-05\nP2,next week\n")


@pytest.mark.parametrize(
    ("cell", "shown"),
    [
        ("ZQXJ-177", "AAAA-999"),
        ("2026-01-05ZQXJ-80", "9999-99-99AAAA-99"),
        ("Jane Doe", "AAAA AAA"),
        ("April", "AAAAA"),
        ("555-123-4567", "999-999-9999"),
        ("54", "99"),
        ("2026-001", "9999-999"),
        ("01-45-003", "99-99-999"),
    ],
)
def test_another_cell_in_the_date_column_shows_only_its_shape(refusal, cell, shown):
    assert f'row 14: text shaped like "{shown}" is not a date' in refusal(f"{TABLE}P,A,{cell},x\n")


@pytest.mark.parametrize("row", list(map(",".join, permutations(["ZQXJ-177", "A", "2026-01-05", NAME]))))
def test_no_order_of_a_rows_cells_lets_its_id_out(shown, row):
    try:
        text = printed(shown(f"{TABLE}{row}\n"))
    except InputError as error:
        text = str(error)
    assert not private(text)
    assert "row 14" in text or row.split(",")[1] == "A"


@pytest.mark.parametrize(
    "rows",
    [
        'ZQXJ-79,"A,2026-01-05,Vreni\nZQXJ-80,A",2026-01-05,x\n',
        '"ZQXJ-79,A,2026-01-05,Vreni\nZQXJ-80",A,2026-01-05,x\n',
    ],
)
def test_rows_that_two_stray_quotes_fused_hold_the_export_and_are_not_printed(shown, rows):
    for export in (shown(TABLE + rows), shown((TABLE + rows).replace(",", "\t"))):
        assert found(export)["rows_inside_a_cell"] == (14,)
        assert not private(printed(export))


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
def test_rows_that_stray_quotes_hide_in_an_unmapped_column_hold_the_export(read, cell, suspect, delimiter):
    export = read(f"{TABLE}ZQXJ-79,A,2026-01-05,{cell}\nZQXJ-90,B,2026-01-08,x\n".replace(",", delimiter))
    warnings = [one for one in export.findings if one.code == "rows_inside_a_cell"]
    assert [(one.severity, one.rows) for one in warnings] == [("error", (14,))] * suspect
    assert not private(str(export.findings))


@pytest.mark.parametrize(
    ("subject", "sites"), [("ZQXJ-{}", "AB"), ("10{}", ("01", "02")), ("701-10{}", ("701", "702"))]
)
def test_a_swapped_subject_and_site_count_under_a_number(shown, subject, sites):
    export = shown(f"{HEADER}{body(subject, sites)}{sites[0]},{subject.format(77)},2026-01-25,x\n")
    assert export.enrollments["site_id"].tolist()[12:] == ["Unnamed site 3"]
    assert found(export) == {"unnamed_site": (14,)}


def test_swapped_column_names_print_no_id(cli, write):
    outcome = cli("check", write("site_id,subject_id,enrolled_on,name\n" + body()), "--json")
    assert outcome.status == 1
    assert not private(outcome.out + outcome.err)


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


def test_an_outcome_is_quoted_only_if_its_column_is_named_and_two_subjects_have_it(read):
    table = "subject,consent,rand_date,status\nP1,2026-01-02,2026-01-05,\nP2,2026-01-02,,Vreni\n"
    table += "P3,2026-01-02,,Zoned\nP4,2026-01-02,,Zoned\n"
    for named in ({}, {"screen_outcome": "status"}):
        findings = str(read(table, screened="consent", **named).findings)
        assert "unknown_screen_outcome" in findings
        assert (private(findings), "Zoned" in findings) == (False, bool(named))


def test_an_id_is_not_taken_for_an_item(refusal):
    rows = "".join(f"ZQXJ-{n},visit_date,2026-01-05\n" for n in range(5))
    message = refusal(f"record,field_name,value\n{rows}visit_date,ZQXJ-7,2026-01-05\n")
    assert "row 7 is no item" in message
    assert not private(message)


def test_an_export_is_no_site_list(write):
    with pytest.raises(InputError, match="it lists subjects"):
        read_sites(write(TABLE))


FIRST = ["Ada", "Bodo", "Cleo", "Dirk", "Enid", "Finn", "Gita", "Hugo"]
NAMES = [f"{first} {last}" for last in ("Quill", "Rusk", "Stoat", "Tusk", "Umber") for first in FIRST]


def table_of(size=40, **columns):
    """Four sites and ids with no separator. A column is given as a function of the row's number."""
    columns = {
        "subject_id": lambda n: f"ZQXJ{n:03}",
        "site_id": lambda n: f"S{n % 4}",
        "enrolled_on": lambda n: f"2026-01-{n % 28 + 1:02}",
    } | columns
    rows = ([cell(n) for cell in columns.values()] for n in range(size))
    return writers.delimited([list(columns), *rows])


@pytest.mark.parametrize("role", ["site", "country", "cohort"])
@pytest.mark.parametrize("column", ["subject_id", "Last name", "dob", "patient_ref"])
def test_a_column_that_is_named_as_personal_is_no_label(read, refusal, column, role):
    table = table_of(**{column: lambda n: f"ZQXJ{n:03}"}, other=lambda n: "DE")
    message = refusal(table, **{role: column})
    assert f'column "{column}"' in message
    assert not private(message)
    assert len(read(table, **{role: "other"}).enrollments) == 40


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("role", ["site", "country", "cohort"])
@pytest.mark.parametrize("cell", ["ZQXJ Doe{}", "ZQXJ{}@example.org", "x/ZQXJ{:03}"])
def test_a_wholly_wrong_mapping_prints_nothing_even_where_two_subjects_are_alike(
    cli, write, cell, role, size
):
    table = table_of(size, other=lambda n: cell.format(n if size == 3 else max(n, 1)))
    outcome = cli("check", write(table), f"--{role}", "other", "--json")
    assert not private(outcome.out + outcome.err)
    assert (outcome.json["enrolled"], outcome.status) == (size, (role, size) == ("site", 40))


def test_both_answers_to_the_question_about_the_site_column_work(cli, write):
    export = write(table_of(other=NAMES.__getitem__))
    assert "seems not to be the site" in cli("check", export, "--site", "other").out
    assert cli("check", export, "--site", "site_id", "--json").json["sites"] == 4
    sites = write("\n".join(["site_id", *NAMES]), "sites.csv")
    outcome = cli("check", export, "--site", "other", "--sites", sites, "--json")
    assert (outcome.status, set(outcome.json["by_site"])) == (0, set(NAMES))


@pytest.mark.parametrize("form", ["{}-AB", "{}-2026"])
def test_the_start_of_an_id_is_no_site_if_it_tells_the_subjects_apart(shown, form):
    export = shown(table_of(subject_id=form.format), subject="subject_id", site="subject_id")
    assert export.enrollments["site_id"].str.startswith("Unnamed").all()


def test_the_start_of_an_id_is_its_site(read):
    export = read(table_of(subject_id=lambda n: f"{'AB'[n % 2]}ER-{n}"), site="subject_id")
    assert set(export.enrollments["site_id"]) == {"AER", "BER"}


@pytest.mark.parametrize("size", [1, 9, 300])
def test_a_young_study_may_have_one_subject_at_each_site(cli, write, size):
    outcome = cli("check", write(table_of(size, site_id="Clinic {}".format)), "--json")
    assert (outcome.status, outcome.json["sites"]) == (0, size)


@pytest.mark.parametrize(
    ("subject", "site", "typed", "is_printed"),
    [
        ("1{:03}", "10{}", "109", True),
        ("1{:03}", "Site {}", "Site 12", True),
        ("1{:03}", "DE-10{}", "US-205", True),
        ("1{:03}", "{}", "1007", False),
        ("1{:03}", "{}", "4471902", False),
        ("1{:02}", "20{}", "130", False),
        ("S{:03}", "S90{}", "s030", False),
        ("1{:03}", "10{}", "MRN 4471902", False),
        ("1{:03}", "Site {}", "Jane 12", False),
        ("1{:03}", "Clinic {}", "Bern (1007)", False),
        ("1{:03}", "Bern", "Jane", False),
        ("1{:03}", "PARIS", "SMITH", False),
        ("1{:03}", "St Mary", "Jane Doe", False),
        ("{}", "{}", "1961-02-03", False),
        ("{}", "{}", "ada@example.org", False),
    ],
)
def test_one_subjects_site_is_printed_only_if_it_is_a_code_and_no_id(shown, subject, site, typed, is_printed):
    table = table_of(subject_id=subject.format, site_id=lambda n: typed if n == 7 else site.format(n % 4))
    export = shown(table)
    assert (len(export.enrollments), typed in printed(export)) == (40, is_printed)
    assert found(export).get("unnamed_site") == (None if is_printed else (9,))


@pytest.mark.parametrize(("typed", "site"), [("31", "31"), ("7", "Unnamed site 5")])
def test_where_subjects_are_numbered_like_sites_only_ones_own_id_is_no_site(shown, typed, site):
    export = shown(table_of(subject_id=str, site_id=lambda n: typed if n == 7 else n % 4))
    assert export.enrollments["site_id"][7] == site


def test_a_site_is_named_once_it_is_listed_or_has_two_subjects(shown):
    def table(*rows):
        return table_of(site_id=lambda n: "Westhaven" if n in rows else "Bern")

    assert "Westhaven" not in printed(shown(table(7)))
    assert printed(shown(table(7))).count("a site list would name it") == 1
    assert "Westhaven" in printed(shown(table(7, 8)))
    assert "Westhaven" in printed(shown(table(7), "site_id\nBern\nWesthaven\n"))
    assert "Westhaven" in printed(shown(table(7), site_aliases={"Westhaven": "Westhaven"}))


def test_a_site_with_one_subject_can_be_named_in_the_settings_and_matched_in_a_history(write):
    path = write(table_of(site_id=lambda n: "Basel" if n == 7 else "Bern"))
    settings = StudySettings(target=90, scenarios={"less": {"close_sites": {"basel": "2026-03-01"}}})
    assert set(load_inputs(path, None, settings).snapshot.export.enrollments["site_id"]) == {"Basel", "Bern"}
    (past,) = read_history([PastTrial(files=[path])])
    assert past.site("basel", None).site_id == "Basel"


def test_several_rows_of_one_subject_share_nothing(shown):
    rows = [f"{n},e{event},{NAME if n == 0 else 'A'},2026-01-05\n" for n in range(4) for event in range(2)]
    assert not private(printed(shown("record_id,redcap_event_name,site,rand_date\n" + "".join(rows))))


def test_a_screened_subjects_site_is_withheld_too(shown):
    rows = f"P1,A,2026-01-02,2026-01-05\nP2,A,2026-01-02,\nP3,{NAME},2026-01-03,\n"
    export = shown("subject,site,consent,rand_date\n" + rows, screened="consent")
    assert export.screenings["site_id"].tolist() == ["A", "A", "Unnamed site 2"]


def test_an_export_without_dates_lists_only_known_sites(cli, write):
    outcome = cli("check", write(f"subject,site\nP1,A\nP2,A\nP3,{NAME}\n"), "--json")
    assert outcome.json["by_site"] == {"A": 2, "Unnamed site 2": 1}


@pytest.mark.parametrize(
    ("born", "status"), [("1961-02-03", 0), ("1941-02-03", 1), ("31/02/1961", 2), ("03/02/1961", 2)]
)
def test_a_birth_date_in_the_date_column_is_never_printed(cli, write, born, status):
    outcome = cli("check", write(table_of(enrolled_on=lambda n: born if n == 7 else "2026-01-05")), "--json")
    assert outcome.status == status
    assert "row 9" in outcome.out + outcome.err
    assert not re.search(r"19[46]1[-\"]", outcome.out + outcome.err)
    assert status == 2 or outcome.json["enrolled"] == 40


@pytest.mark.parametrize("role", ["date", "screened"])
def test_a_column_of_birth_dates_is_no_date(refusal, role):
    table = table_of(**{"Date of birth": "19{0:02}-02-03".format})
    assert "personal details" in refusal(table, **{role: "Date of birth"})


@pytest.mark.parametrize("typed", ["ZQXJ007", "Jane Doe", "Quill", "1961-02-03"])
def test_a_status_that_is_not_ours_is_not_quoted(read, typed):
    table = table_of(name=NAMES.__getitem__, status=lambda n: typed if n == 7 else "Active")
    (finding,) = read(table).findings
    assert typed not in finding.message


def test_a_condition_on_a_name_is_not_quoted(read):
    assert "Quill" not in read(table_of(surname=NAMES.__getitem__), where={"surname": NAMES[0]}).rule


@pytest.mark.parametrize("typed", ["Jane Doe", "DOE", "03/02/61", "ZQXJ007"])
def test_a_country_is_printed_only_if_it_is_one_or_two_subjects_share_it(shown, typed):
    cells = {7: typed, 8: "South Africa", 9: "APAC", 10: "APAC"}
    export = shown(table_of(country=lambda n: cells.get(n, "DE")))
    assert export.enrollments["country"].fillna("").tolist()[6:11] == ["DEU", "", "ZAF", "APAC", "APAC"]
    assert found(export) == {"unknown_country": (9,)}


def test_no_arm_is_printed(cli, shared):
    outcome = cli("check", shared / "misreads/adsl_arms.csv", "--json")
    assert outcome.json["enrolled"] == 24
    assert not re.search("Zorbamab|Dummy", outcome.out + outcome.err)


def test_birth_dates_are_no_enrollments_whatever_their_column_is_called(refusal):
    assert "personal details" in refusal(table_of(enrolled_on=lambda n: f"{1951 + n}-02-03"))


def test_hiding_a_conditions_values_is_no_change_of_rule(read):
    table, where = table_of(surname=NAMES.__getitem__), {"surname": NAMES[0]}
    before = read(table, where=where)
    stored = before.reading.model_copy(update={"counting": f"rows with enrolled_on and surname = {NAMES[0]}"})
    assert not read(table, replace(before, reading=stored), where=where).findings


@pytest.mark.parametrize("born", ["1961-07-23", "2021-07-23"])
def test_no_report_has_the_birth_date_of_an_adult_or_a_child(cli, write, tmp_path, born):
    export = write(table_of(enrolled_on=lambda n: born if n == 7 else f"2026-01-{n % 28 + 1:02}"))
    report = tmp_path / "report.html"
    outcome = cli("forecast", export, "--target", 90, "--model", "constant", "--json", "--report", report)
    printed = outcome.out + outcome.err + report.read_text(encoding="utf-8")
    assert (outcome.json["enrolled"], "row 9" in printed) == (40, True)
    assert not re.search(rf"{born}|Jul\w* {born[:4]}", printed)


@pytest.mark.parametrize(("born", "status"), [("2023-07-23", 0), ("31/02/2023", 2), ("03/02/2023", 2)])
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_check_prints_no_childs_birth_date(cli, write, born, status, flags):
    export = write(table_of(enrolled_on=lambda n: born if n == 7 else f"2026-01-{n % 28 + 1:02}"))
    outcome = cli("check", export, *flags)
    assert (outcome.status, "row 9" in outcome.out + outcome.err) == (status, True)
    assert born not in outcome.out + outcome.err
    assert status or "2026-01-01" in outcome.out


def test_the_site_list_gives_the_country_in_place_of_an_unknown_one(shown):
    table = table_of(country=lambda n: "Atlantis" if n == 7 else "DE", site_id=lambda n: "Bern")
    export = shown(table, "site_id,country\nBern,DE\n")
    assert set(export.enrollments["country"]) == {"DEU"}
    assert "unknown_country" not in found(export)
    assert "Atlantis" not in printed(export)
