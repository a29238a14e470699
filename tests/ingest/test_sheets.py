"""Workbooks with a sheet for each site. Unless a test says otherwise, three sites have four subjects each."""

import io
import re
import shlex

import openpyxl
import pytest

from tests.ingest import writers

SITES = ("Northfield", "Eastbrook", "Westhaven")
EVEN = dict.fromkeys(SITES, 4)
HEADER = ["Subject ID", "Site", "Date randomised"]


def sheet(at, header=HEADER, subject="10{at}-00{n}"):
    """Columns after the third hold a remark. A column whose name is None is left out."""
    rows = [
        [subject.format(at=at, n=n, running=4 * at + n), SITES[at], f"2026-0{n}-1{at}", *["x"] * len(header)]
        for n in range(1, 5)
    ]
    return [[cell for cell, name in zip(row, header, strict=False) if name] for row in [header, *rows]]


def book(*sheets, titles=SITES, hidden=(), **more):
    workbook, content = openpyxl.Workbook(), io.BytesIO()
    workbook.remove(workbook.active)
    for title, rows in (dict(zip(titles, sheets, strict=False)) | more).items():
        own = workbook.create_sheet(title)
        own.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            own.append(row)
    workbook.save(content)
    return content.getvalue()


def siteless(subject):
    return [sheet(at, ["Subject ID", None, "Date randomised"], subject) for at in range(3)]


@pytest.fixture
def check(cli, write):
    return lambda content, *flags: cli("check", write(content, "tracker.xlsx"), "--json", *flags)


def question(outcome):
    assert outcome.status == 1
    return outcome.json["findings"][0]["message"]


def remedies(outcome):
    return [shlex.split(flag) for flag in re.findall(r"with (--\w+ .*?), or \w+ = ", question(outcome))]


@pytest.mark.parametrize("odd", [0, 2])
@pytest.mark.parametrize(
    "header",
    [
        [*HEADER, "Comments"],
        [*HEADER, "Record ID", "Date of birth"],
        ["Patient no", "Centre", "Rand date"],
        ["Subject ID", None, "Date randomised"],
    ],
)
def test_sheets_are_joined_on_the_columns_that_are_used(check, header, odd):
    content = book(*(sheet(at, header if at == odd else HEADER) for at in range(3)))
    assert check(content).json["by_site"] == EVEN
    assert check(content, "--date", "Date randomised").json["by_site"] == EVEN


def test_a_status_that_one_sheet_has_is_applied(check):
    last = sheet(2, [*HEADER, "Status"])
    for row, status in zip(last[1:], ["Screen failure", *["Enrolled"] * 3], strict=True):
        row[-1] = status
    content = book(sheet(0), sheet(1), last)
    assert check(content).json["by_site"] == EVEN | {"Westhaven": 3}
    assert 'has no column "Status"' in check(content, "--where", "Status=Enrolled").err


@pytest.mark.parametrize("subject", ["{n}", "P{n:02}", "10{at}-00{n}"])
def test_a_sheets_name_is_the_site_where_its_ids_show_it(check, subject):
    outcome = check(book(*siteless(subject)))
    assert (outcome.status, outcome.json["by_site"]) == (0, EVEN)


def test_a_sheets_name_is_the_site_on_request(check):
    content = book(*siteless("{running}"))
    outcome = check(content)
    assert (outcome.json["enrolled"], outcome.json["sites"]) == (12, None)
    assert "--site Sheet" in outcome.out
    assert check(content, "--site", "Sheet").json["by_site"] == EVEN
    assert check(book(siteless("{n}")[0]), "--site", "Sheet").json["by_site"] == {"Northfield": 4}


@pytest.mark.parametrize("titles", [("2024", "2025", "2026"), ("Placebo", "Zorbamab", "Quellotide")])
def test_periods_and_arms_are_no_sites_and_are_not_printed(check, titles):
    outcome = check(book(*siteless("10{at}-00{n}"), titles=titles))
    assert (outcome.json["enrolled"], outcome.json["sites"]) == (12, None)
    assert "Zorbamab" not in outcome.out


@pytest.mark.parametrize("extra", [[], ["Comments"]])
def test_a_copy_of_a_sheet_never_counts_twice(check, extra):
    header = ["Subject ID", None, "Date randomised"]
    content = book(sheet(0, header, "{n}"), sheet(0, header + extra, "{n}"), titles=("Current", "Backup"))
    assert check(content).status != 0
    assert check(content, "--table", "Current").json["enrolled"] == 4


@pytest.mark.parametrize("flags", [[], ["--date", "Date randomised"]])
@pytest.mark.parametrize(
    ("header", "subject"),
    [
        (["Subject ID", "Site", "Entered"], "10{at}-00{n}"),
        (["Subject ID", "Site", "Date"], "10{at}-00{n}"),
        (["Subject ID", "Site", "Enrolment date"], "10{at}-00{n}"),
        (["Ref", "Site", "Date randomised"], "10{at}-00{n}"),
        (["Subject ID", None, "Entered"], "{n}"),
    ],
)
def test_a_sheet_that_is_not_understood_is_asked_about_and_both_answers_work(check, header, subject, flags):
    usual = [name and own for name, own in zip(header, HEADER, strict=True)]
    content = book(sheet(0, usual, subject), sheet(1, usual, subject), sheet(2, header, subject))
    count_them, leave_them = remedies(check(content, *flags))
    assert check(content, *count_them).json["by_site"] == EVEN
    assert check(content, *leave_them).json["by_site"] == dict.fromkeys(SITES[:2], 4)


def test_the_answer_still_works_when_the_odd_sheet_is_gone(check):
    assert check(book(sheet(0)), "--date", "Date randomised or Entered").json["enrolled"] == 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (book(sheet(0), sheet(1), sheet(2), hidden=["Westhaven"]), "it is hidden"),
        (book(sheet(0), sheet(1), sheet(2)[1:]), "it has no header row"),
    ],
    ids=["hidden", "headless"],
)
def test_a_hidden_or_headless_sheet_of_subjects_is_asked_about(check, content, cause):
    assert cause in question(outcome := check(content))
    assert check(content, *remedies(outcome)[0]).json["enrolled"] == 8


def test_a_sheet_of_subjects_without_dates_is_asked_about(check):
    outcome = check(book(sheet(0), sheet(1), sheet(2, [*HEADER[:2], None])))
    assert 'has no column "Date randomised". If they are enrolled, add that column' in question(outcome)
    assert check(book(*map(sheet, range(3)))).json["by_site"] == EVEN


def test_a_copy_whose_dates_are_written_otherwise_is_no_second_site(check):
    current = sheet(0, ["Subject ID", None, "Date randomised"], "{n}")
    copy = [current[0], *([one, "/".join(reversed(day.split("-")))] for one, day in current[1:])]
    outcome = check(book(current, copy, titles=("Current", "Backup")), "--date-order", "dmy")
    assert outcome.json["findings"][0]["code"] == "duplicate_subject"


def test_sheets_that_hold_no_further_subjects_raise_no_question(check):
    others = {
        "Deaths": sheet(0, ["Subject ID", "Site", "Date of death"])[:2],
        "Screening log": sheet(0, ["Subject ID", "Site", "Seen on"], "S{n}"),
        "Summary": [["Month", "Subjects so far"], ["2026-01-01", 3], ["2026-02-01", 6]],
        "Sites": [["Site", "Opened"], *([site, "2025-12-01"] for site in SITES)],
        "Notes": [["Last changed", "2026-05-01"]],
        "Old": sheet(0),
        "Declined": sheet(0, [*HEADER, "Reason"], "D{n}"),
    }
    outcome = check(book(*map(sheet, range(3)), hidden=["Old"], **others))
    assert (outcome.status, outcome.json["by_site"]) == (0, EVEN)


def test_files_are_joined_as_sheets_are(check):
    files = {f"{at}.csv": writers.delimited(sheet(at, HEADER + ["Note"] * at)) for at in range(3)}
    assert check(writers.zipped(files)).json["by_site"] == EVEN


@pytest.mark.parametrize("name", ["sheet_extra_col.xlsx", "sheet_per_site_restart.xlsx"])
def test_the_sample_trackers_have_24_subjects_at_3_sites(cli, shared, name):
    outcome = cli("check", shared / "misreads" / name, "--json")
    assert (outcome.status, outcome.json["by_site"]) == (0, dict.fromkeys(SITES, 8))
