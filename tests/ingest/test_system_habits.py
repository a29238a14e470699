"""Systems' ways of writing copies, statuses, missing dates and studies are never miscounted in silence."""

import datetime as dt
import io
import tarfile
from pathlib import Path

import openpyxl
import pytest
import xlwt

from tests.ingest import writers
from tests.ingest.results import days, enrolled, errors, found, lines
from trialpace.records.export import ExportSettings
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.ingest import group_drops, merge_increment, read_export, read_sites

HEADER = "subject_id,site_id,enrolled_on\n"
TWO = HEADER + "P1,A,2026-01-05\nP2,B,2026-01-06\n"
ROWS = [["USUBJID", "SITEID", "RANDDT"], ["P1", "A", "2026-01-05"], ["P2", "B", "2026-01-06"]]
BOTH = [("P1", "A", "2026-01-05"), ("P2", "B", "2026-01-06")]


def message(result, code):
    return next(finding.message for finding in result.findings if finding.code == code)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("double_entry.csv", {}),
        ("unknown_statuses.csv", {}),
        ("flag_coded_1_2.csv", {"where": {"Enrolled": 1}}),
        ("missing_codes.csv", {}),
        ("two_members.xpt", {}),
        ("apostrophes.zip", {}),
    ],
)
def test_a_file_made_after_a_bug_report_gives_its_twelve_subjects(shared, name, settings):
    export = read_export([shared / "faults" / name], ExportSettings(**settings))
    assert export.enrollments["site_id"].value_counts().to_dict() == {"north": 4, "south": 4, "west": 4}
    assert (min(days(export)), max(days(export))) == ("2025-01-14", "2025-04-23")


def test_double_data_entry_counts_each_subject_once(read):
    rows = "1--1,A,2026-01-09\n1,A,2026-01-05\n2--1,A,\n2--2,A,2026-01-06\n"
    rows += "3--2,A,2026-01-02\n3--1,A,2026-01-07\n"
    export = read(HEADER + rows, screened="enrolled_on", date="enrolled_on")
    assert enrolled(export) == [("1", "A", "2026-01-05"), ("2", "A", "2026-01-06"), ("3", "A", "2026-01-07")]
    assert found(export)["conflicting_dates"] == (6, 7)
    assert len(export.screenings) == 3


def test_ids_with_two_hyphens_and_any_number_are_no_copies(read):
    assert len(read(HEADER + "".join(f"A--{n},A,2026-01-05\n" for n in (1, 2, 3))).enrollments) == 3


def test_an_id_that_is_called_a_copy_is_left_out(read):
    assert enrolled(read(TWO + "P1 (copy),A,2026-01-05\n")) == BOTH


def with_statuses(column, *statuses):
    rows = "".join(f"P{n},2026-01-05,{status}\n" for n, status in enumerate(statuses))
    return f"subject_id,enrolled_on,{column}\n{rows}"


@pytest.mark.parametrize("column", ["Participant Status", "enr_stat", "Trial disposition", "Statut"])
def test_common_statuses_are_understood(read, column):
    joined = ("Active", "Withdrew consent", "Lost to follow-up", "Off study", "Deceased", "")
    export = read(with_statuses(column, *joined, "Declined", "Refused/Not Enrolled", "Never randomised"))
    assert len(export.enrollments) == len(joined)
    assert not export.findings


@pytest.mark.parametrize("column", ["Status", "where_now", "ppt_progress_status"])
def test_an_unknown_status_is_a_question_that_where_answers(read, column):
    table = with_statuses(column, "Enrolled", "Parked", "Parked", "On Hold", "7")
    assert (errors(read(table)), found(read(table))) == (["unknown_status"], {"unknown_status": (3, 4, 5, 6)})
    assert "Parked" not in message(read(table), "unknown_status")
    assert not read(table, where={column: ["Enrolled", "Parked"]}).findings


@pytest.mark.parametrize(
    ("column", "cells"),
    [("marital_status", ("Single", "Refused")), ("State", ("TX", "OR")), ("Outcome", ("Relapse", "Cured"))],
)
def test_the_status_of_something_else_is_left_alone(read, column, cells):
    export = read(with_statuses(column, *cells))
    assert (len(export.enrollments), export.findings) == (2, ())


def test_a_flag_in_codes_is_never_counted_in_silence(read, refusal):
    assert errors(read(with_statuses("Enrolled", 1, 1, 2))) == ["unknown_status"]
    table = "site,enrolled,date,{}\nA,1,2026-01-05,50\nA,2,2026-01-06,51\nA,1,2026-01-07,52\n"
    assert "codes for yes and no" in refusal(table.format("age"))
    assert "codes for yes and no" in refusal(table.format("note"))
    assert len(read(table.format("age"), where={"enrolled": 2}).enrollments) == 1
    assert len(read(table.format("age"), count="enrolled").enrollments) == 4


@pytest.mark.parametrize("code", ["-5", "88888", "997", "REFUSED", "no visit made"])
def test_what_cannot_be_a_date_is_left_out_with_a_warning_until_it_is_declared(read, code):
    table = f"{TWO}P3,A,{code}\n"
    assert (enrolled(read(table)), found(read(table))["not_a_date"]) == (BOTH, (4,))
    assert found(read(table, missing=code.lower())) == {"no_date": (4,)}


@pytest.mark.parametrize("slip", ["2026-13-45", "4608", "March", "2O26-01-05"])
def test_what_may_be_a_slip_for_a_date_is_still_refused(refusal, slip):
    assert "row 4" in refusal(f"{TWO}P3,A,{slip}\n")


def test_a_column_of_nothing_but_unknown_codes_is_refused(refusal):
    assert "is not a date" in refusal(HEADER + "P1,A,left\nP2,A,right\n", date="enrolled_on")


@pytest.mark.parametrize(
    ("number", "origin"),
    [
        ("21667", "1960-01-01"),
        ("18014", "1970-01-01"),
        ("1872028800", "1960-01-01"),
        ("1556409600000", "1970-01-01"),
    ],
)
def test_day_numbers_are_read_from_a_given_origin(read, number, origin):
    assert days(read(f"{HEADER}P1,A,{number}\n", date_origin=origin)) == ["2019-04-28"]


def test_the_flag_that_a_refusal_of_day_numbers_offers_reaches_the_studys_settings(cli, write, tmp_path):
    export = write(HEADER + "P1,A,21667\nP2,A,-5\n")
    assert "--date-origin 1960-01-01" in cli("check", export).err
    flags = ("--date-origin", "1960-01-01", "--missing", "-5")
    assert cli("init", tmp_path / "p", "S", "--export", export, "--target", 9, *flags).status == 0
    saved = open_portfolio(tmp_path / "p").study("S").settings().export
    assert (saved.date_origin, saved.missing) == (dt.date(1960, 1, 1), ("-5",))


def test_a_1904_workbook_counts_its_bare_numbers_from_1904(read):
    number = (dt.date(2026, 1, 5) - dt.date(1904, 1, 1)).days
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    new.epoch, old.dates_1904 = dt.datetime(1904, 1, 1), True
    sheet = old.add_sheet("Sheet")
    for row, cell in enumerate(["enrolled_on", number]):
        new.active.append([cell])
        sheet.write(row, 0, cell)
    for book in (new, old):
        book.save(content := io.BytesIO())
        assert days(read(content.getvalue())) == ["2026-01-05"]


@pytest.mark.parametrize("end", ["2026-03-10", "2026-04-02T10:00", "P9D"])
def test_an_interval_counts_on_its_first_day(read, end):
    export = read(f"{HEADER}P1,A,2026-03-01/{end}\n")
    assert (days(export), found(export)) == (["2026-03-01"], {"date_interval": (2,)})


@pytest.mark.parametrize("version", [5, 8])
def test_each_data_set_of_a_transport_file_is_a_table(read, version):
    other = writers.xpt([["USUBJID", "AETERM"], ["P1", "rash"]], version).replace(b"DATASET", b"AE     ")
    assert enrolled(read(other + writers.xpt(ROWS, version)[240:])) == BOTH


def test_a_valid_file_of_another_format_is_not_called_damaged(refusal):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("export.csv"))
    for file in (content.getvalue(), writers.zipped({"content.xml": "<a/>"}), b"\x73\x02\x01\0" * 50):
        assert "damaged" not in refusal(file)


@pytest.mark.parametrize(
    ("declared", "actual"),
    [("Shift_JIS", "cp932"), ("EUC-JP", "euc_jp"), ("GBK", "gbk"), ("UTF-16", "utf-8")],
)
def test_odm_is_read_in_the_encoding_that_it_declares(read, declared, actual):
    text = writers.odm_of(writers.odm_subject("1", {"RANDDAT": "2026-01-05"}, "東京"))
    content = text.replace("?>", f' encoding="{declared}"?>').encode(actual)
    assert enrolled(read(content)) == [("1", "東京", "2026-01-05")]


def test_odm_2_keeps_its_values_in_elements(read):
    item = (
        '<ItemData ItemOID="RANDDAT"><Value>2026-01-05</Value><Query><Value>Sure?</Value></Query></ItemData>'
    )
    assert days(read(writers.odm_of(f'<SubjectData SubjectKey="1">{item}</SubjectData>'))) == ["2026-01-05"]


def test_one_of_several_studies_must_be_chosen(read, refusal):
    first, second = (writers.odm_subject("1", {"RANDDAT": day}) for day in ("2026-01-05", "2026-02-06"))
    both = writers.odm_of(first, '</ClinicalData><ClinicalData StudyOID="T">', second)
    assert "2 studies: S, T in export.csv. Export one alone, or choose it as in --table S" in refusal(both)
    assert days(read(both, table="T")) == ["2026-02-06"]
    apart = {"a.xml": writers.odm_of(first), "b.xml": writers.odm_of(second).replace('"S"', '"T"')}
    assert "2 studies" in refusal(apart)


def test_a_file_that_continues_another_is_only_read_as_an_increment(read, refusal):
    changes = writers.odm_of(
        writers.odm_subject("P1", {"RANDDT": "2026-01-04"}, attributes='TransactionType="Update"'),
        '<SubjectData SubjectKey="P2" TransactionType="Remove"/>',
        writers.odm_subject("P3", {"RANDDT": "2026-01-09"}, "B"),
    ).replace("<ODM>", '<ODM PriorFileOID="1">')
    assert "holds only changes" in refusal(changes)
    assert "continues_earlier_file" in found(read(changes, incremental=True))
    before = read(writers.odm(ROWS))
    whole = merge_increment(before, read(changes, before, incremental=True))
    assert enrolled(whole) == [("P1", "A", "2026-01-04"), ("P3", "B", "2026-01-09")]


def test_apostrophes_may_enclose_the_fields(read):
    table = "'subject';'site';'date';\n'1';'St Mary''s; East';'2026-01-05';\n"
    assert enrolled(read(table)) == [("1", "St Mary's; East", "2026-01-05")]


def test_secutrial_is_read_in_any_case_and_its_other_tables_are_named_briefly(read):
    files = {
        "ctr.csv": "MNPCTRID,MNPCTRNAME\n1,A\n",
        "cn.csv": "MNPPID,MNPCTRID,MNPVISSTARTDATE\n7,1,2026-01-05\n",
    }
    export = read({"long.zip": writers.zipped(files | {f"f{n}.csv": "mnppid,mnpdocid\n" for n in range(9)})})
    assert enrolled(export) == [("7", "A", "2026-01-05")]
    assert (
        message(export, "tables_not_read")
        == "Read cn.csv, ctr.csv in long.zip, and not f0.csv, f1.csv and 7 more."
    )


def test_secutrials_sas_export_is_told_to_be_csv(refusal):
    files = {
        "ExportOptions.html": "<html></html>",
        "cn.txt": "7   1   20260105\n",
        "cn.sas": "data cn;\nrun;\n",
    }
    assert "choose the CSV format" in refusal(writers.zipped(files))


@pytest.mark.parametrize("mark", "-/.:")
def test_columns_are_detected_under_a_groups_prefix(read, mark):
    assert (
        enrolled(read(TWO.replace(HEADER, "ident-pid,ident-site,visit-rand_date\n".replace("-", mark))))
        == BOTH
    )


def test_a_column_that_may_be_the_site_is_never_passed_over_in_silence(read):
    assert "site_not_chosen" in found(read(TWO.replace("site_id", "ident_site")))
    assert not read(TWO.replace("site_id", "injection_site")).findings


def test_spellings_of_a_site_are_joined_or_get_a_warning(read):
    sites = ["Berlin", "Berlin", "Berlin.", "\uff22erlin", "Zürich", "Zurich"]
    export = read(HEADER + "".join(f"P{n},{site},2026-01-05\n" for n, site in enumerate(sites)))
    assert found(export) == {"site_spelling": (4, 5), "near_match": (6, 7)}
    assert (export.enrollments["site_id"] == "Berlin").sum() == 4


def test_a_site_list_without_rows_gets_a_warning(write):
    assert "site_list_empty" in found(read_sites(write("site_id,country,activated_on\n")))


@pytest.mark.parametrize(
    ("last", "settings", "day"),
    [
        ("2024-03-01", {"date_order": "mdy"}, "2024-03-12"),
        ("2024-03-01", {"date_order": "dmy"}, "2024-12-03"),
        ("2024-11-20", {}, "2024-12-03"),
        ("02/20/2024", {}, "2024-03-12"),
    ],
)
def test_a_date_in_a_name_is_settled_by_the_order_or_the_data(read, last, settings, day):
    export = read({"export_03-12-2024.csv": f"{HEADER}P1,A,{last}\n"}, **settings)
    assert str(export.stated_as_of.day) == day
    assert day in message(export, "date_in_name")


@pytest.mark.parametrize("name", ["03-12-2024", "03122024"])
def test_a_date_in_a_name_that_nothing_settles_gets_a_warning(read, name):
    export = read({f"export_{name}.csv": f"{HEADER}P1,A,2024-03-01\n"})
    assert (export.stated_as_of, list(found(export))) == (None, ["unclear_date_in_name"])


@pytest.mark.parametrize("name", ["ABC-2021-03", "NCT04240312", "v1.2.3", "summary24"])
def test_a_number_in_a_name_is_no_date(read, name):
    assert not read({f"{name}.csv": f"{HEADER}P1,A,2024-03-01\n"}).findings


def test_files_are_paired_by_a_date_that_could_be_in_either_order():
    drops = [(Path(f"edc_a_{day}.csv"), Path(f"irt_b_{day}.csv")) for day in ("03-12-2024", "12-03-2024")]
    assert group_drops([path for drop in drops for path in drop]) == drops


def test_events_follow_double_entry_and_the_missing_codes(read):
    rows = "subject_id,enrolled_on,event_on\n1--1,2026-01-05,2026-02-01\n1--2,2026-01-05,\n2,2026-01-06,-5\n"
    follow_up = read(rows, event="event_on", missing="-5").follow_up
    assert lines(follow_up.dropna(subset="event_on"), "subject_id", "event_on") == [("1", "2026-02-01")]


def wide(text):
    return "".join(chr(ord(letter) + 0xFEE0) if letter != " " else letter for letter in text)


def test_typography_changes_no_site_status_or_condition(read):
    rows = [
        ["subject_id", "site_id", "enrolled_on", "status", "part"],
        ["P1", "St Mary's - East", "2026-01-05", "Enrolled", "B"],
        ["P2", "St Mary\u2019s \u2013 East", "2026-01-05", wide("Enrolled"), wide("B")],
        ["P3", "St Mary's - East", "2026-01-05", wide("Screen failure"), "B"],
    ]
    export = read(writers.delimited(rows), where={"part": "B"})
    assert enrolled(export) == [(subject, "St Mary's - East", "2026-01-05") for subject in ("P1", "P2")]
    assert list(found(export)) == ["site_spelling"]


@pytest.mark.parametrize(
    ("row", "code"), [(f"{wide('P1')},A", "subject_twice"), ("P3,<b>A</b>&nbsp;", "near_match")]
)
def test_an_id_or_a_site_in_another_dress_is_noticed(read, row, code):
    assert found(read(f"{TWO}{row},2026-01-07\n")) == {code: (2, 4)}


def test_a_row_of_units_is_no_data(read):
    export = read("site,date,count\n-,,(subjects)\nA,2026-01-05,3\n")
    assert (len(export.enrollments), found(export)) == (3, {"rows_skipped": (2,)})


@pytest.mark.parametrize("form", ["json 1.1", "ndjson", "odm"])
def test_text_before_json_or_xml_is_named_as_the_cause(refusal, form):
    assert "text before its JSON or XML" in refusal(b"// exported today\n" + writers.FORMATS[form](ROWS))


def test_a_column_may_be_filled_down_into_raves_last_line(read, shared):
    whole = (shared / "exports/rave/clinical_view_VITAL.csv").read_text(encoding="utf-8")
    head, *body, _ = whole.splitlines()
    filled = [f"{head},seen", *(f"{line},y" for line in body), "EOF" + "," * (head.count(",") + 1) + "y"]
    assert enrolled(read("\n".join(filled), date="VDAT")) == enrolled(read(whole, date="VDAT")) != []
