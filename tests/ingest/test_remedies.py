"""Each remedy that a message offers is followed, and ends in the right count."""

import re
import shlex
import tomllib

import pytest

from tests.ingest import writers
from tests.ingest.results import days, errors, lines
from trialpace.records.errors import InputError
from trialpace.tasks.ingest import match_sites, merge_increment, read_sites

HEADER = "subject,site,enrolled_on"
TWO = f"{HEADER}\n1,A,2026-01-05\n2,A,2026-01-06\n"
DM, DS = "USUBJID,SITEID,RFSTDTC\n1,A,2026-01-09\n2,A,\n", "USUBJID,DSDECOD,DSSTDTC\n"
DS += "1,RANDOMIZED,2026-01-05\n2,RANDOMIZED,2026-01-06\n"
ADTTE = (
    "USUBJID,PARAMCD,STARTDT,ADT,CNSR,EVAL\n1,OS,2026-01-05,2026-02-01,0,A\n2,OS,2026-01-05,2026-02-01,1,A\n"
)
SWAPPED = "date\n2026-01-05\n2026-01-09\n13/01/2026\n20/01/2026\n2026-02-03\n14/02/2026\n"
DETECT = {"event": "event_on"}


def table(header, *rows):
    return f"{HEADER},{header}\n" + "".join(f"{n},A,2026-01-05,{row}\n" for n, row in enumerate(rows, 1))


def said(read, *arguments, **settings):
    try:
        return " ".join(finding.message for finding in read(*arguments, **settings).findings)
    except InputError as error:
        return str(error)


def counts(export):
    """The subjects and, where they are read, the events."""
    assert [finding.message for finding in export.findings if finding.severity != "info"] == []
    subjects = len(export.enrollments)
    return subjects if export.follow_up is None else (subjects, export.follow_up["event_on"].count())


# The export and its settings, the line of study.toml that the message offers, its blank, and the count.
SETTINGS = [
    (table("Status", "Active", "Parked"), {}, 'where = { "Status" = ["VALUE"] }', "Active", 1),
    (table("Enrolled", 1, 2), {}, 'where = { "Enrolled" = ["VALUE"] }', "1", 1),
    (table("protocol", *"XXYX"), {}, 'where = { "protocol" = ["VALUE"] }', "X", 3),
    (table("test", *"Y" * 11, "N"), {}, 'where = { "test" = ["VALUE"] }', "Y", 11),
    ("id,a,b\n1,2026-01-05,2026-01-06\n2,,2026-01-07\n", {}, 'date = "COLUMN"', "b", 2),
    ("id,id,date\n1,7,2026-01-05\n1,8,2026-01-05\n", {}, 'subject = "COLUMN"', "id (2)", 2),
    ("id,Hosp,date\n1,A,2026-01-05\n", {}, 'site = "COLUMN"', "Hosp", 1),
    ("id,site,at,date\n1,,A,2026-01-05\n", {}, 'site = "COLUMN"', "at", 1),
    ("id,date\n" + "".join(f"{n % 2}-{n},2026-01-05\n" for n in range(4)), {}, 'site = "id"', "", 4),
    ("date\n03/04/2026\n", {}, 'date_order = "dmy"', "", 1),
    ("date\n25/04/2026\n", {"date_order": "mdy"}, 'date_order = "dmy"', "", 1),
    ("id,date,n\n1,2026-01-05,2\n2,2026-01-06,3\n", {}, 'count = "n"', "", 5),
    ("id,date,n\n1,2026-01-05,2\n2,2026-01-06,3\n", {}, 'count = "1"', "", 2),
    ("date,n,count\n2026-01-05,2,3\n", {}, 'count = "COLUMN"', "n", 2),
    ("date,enrolled\n2026-01-05,1\n2026-01-06,2\n", {}, 'count = "enrolled"', "", 3),
    ("date,k\n2026-01-05,2\n2026-01-06,3\n2026-01-07,2\n", {}, 'count = "k"', "", 7),
    ("date,k\n2026-01-05,2\n2026-01-06,3\n2026-01-07,2\n", {}, 'count = "1"', "", 3),
    ("date,kind,n\n2026-01-05,new,5\n2026-01-05,back,2\n", {}, 'count = "n"', "", 7),
    ("date,total_enrolled\n2026-01-05,2\n2026-01-06,5\n", {}, "cumulative = true", "", 5),
    ("date,cumulative\n2026-01-05,5\n2026-01-06,2\n", {}, "cumulative = false", "", 7),
    (table("died", "2026-02-01", ""), DETECT, 'event = "COLUMN"', "died", (2, 1)),
    (table("time,event", "30,1", "40,0"), DETECT, 'days_on_study = "time"', "", (2, 1)),
    (table("time,s", "30,1", "40,0"), {"days_on_study": "time"}, 'event_flag = "COLUMN=1"', "s", (2, 1)),
    (
        table("event_on,has_event", "2026-02-01,1", "2026-02-01,2"),
        DETECT,
        'event_flag = "has_event=1"',
        "",
        (2, 1),
    ),
    (
        table("event_on,has_event", "2026-02-01,1", "2026-02-01,"),
        DETECT,
        'event_flag = "has_event=1"',
        "",
        (2, 1),
    ),
    (table("event_on,event,censor", "2026-02-01,1,1"), DETECT, 'event_flag = "COLUMN=1"', "event", (1, 1)),
    (table("died,event", "2026-02-01,1", ",1"), {"event": "died"}, 'event_flag = "died"', "", (2, 1)),
    (
        table("end,s", *["2026-02-01,1", "2026-02-01,0"] * 5),
        {"event": "end"},
        'event_flag = "COLUMN=1"',
        "s",
        (10, 5),
    ),
    (table("end", *["2026-02-01"] * 10), {"event": "end"}, 'event_flag = "end"', "", (10, 10)),
    (table("event_on,withdrawn", ",1", ",2"), DETECT, 'dropped_out = "withdrawn=1"', "", (2, 0)),
    (table("event,event date,died", "Baseline,2026-01-05,"), DETECT, 'event = "COLUMN"', "died", (1, 0)),
    ("no,enrolled_on,event_on\n1,2026-01-05,2026-02-01\n", DETECT, 'subject = "COLUMN"', "no", (1, 1)),
    (ADTTE + "1,PFS,2026-01-05,2026-01-09,1,A\n", DETECT, 'paramcd = "OS"', "", (2, 1)),
    (ADTTE, {"paramcd": "DFS"}, 'paramcd = "OS"', "", (2, 1)),
    (ADTTE + "2,OS,2026-01-05,2026-01-09,0,B\n", DETECT, 'where = { "EVAL" = ["VALUE"] }', "A", (2, 1)),
    (ADTTE + "2,OS,2026-01-06,2026-02-01,1,B\n", DETECT, 'where = { "EVAL" = ["VALUE"] }', "A", (2, 1)),
]


@pytest.mark.parametrize(("content", "settings", "line", "blank", "expected"), SETTINGS)
def test_the_setting_that_a_message_offers_gives_the_count(read, content, settings, line, blank, expected):
    assert line in said(read, content, **settings)
    answer = tomllib.loads(re.sub("COLUMN|VALUE", blank, line))
    assert counts(read(content, **settings | answer)) == expected


@pytest.mark.parametrize(
    ("content", "blank", "expected"),
    [
        (table("Subject status", "Active", "Parked"), "Active", {"enrolled": 1}),
        ("Site,Enrolled,date\nA,1,2026-01-05\nA,2,2026-01-06\n", "", {"enrolled": 1}),
        ("id,date,No. enrolled\n1,2026-01-05,2\n2,2026-01-06,3\n", "", {"enrolled": 5}),
        (TWO + "3,A,-5\n", "-5", {"enrolled": 2}),
        (TWO + "3,A,2026\n", "", {"enrolled": 2}),
        (SWAPPED, "", {"enrolled": 6}),
        (f"{HEADER}\n1,A,13956192000\n", "", {"first": "2025-01-14"}),
        (f"{HEADER}\n1,A,1736812800\n", "", {"first": "2025-01-14"}),
        (f"{HEADER}\n1,A,23755\n", "", {"first": "2025-01-14"}),
    ],
)
def test_the_flag_that_a_message_offers_works_as_it_is_typed(cli, write, content, blank, expected):
    outcome = cli("check", path := write(content))
    offered = re.search(r'--[a-z-]+ (?:"[^"]*"|[^\s,]+)', " ".join((outcome.out + outcome.err).split()))[0]
    outcome = cli("check", path, *shlex.split(re.sub("VALUE|CODE", blank, offered)), "--json")
    assert outcome.status == 0, outcome.err
    assert {key: outcome.json[key] for key in expected} == expected


def test_several_events_and_their_flags_can_be_given_as_flags(cli, write):
    path = write(table("a,b,time,s", "2026-02-01,,9,1", ",2026-02-02,9,0", ",,9,0"))
    assert "2 events" in cli("check", path, "--event", "a", "--event", "b").out
    assert "1 event " in cli("check", path, "--days-on-study", "time", "--event-flag", "s=1").out


# The export and its settings, the remedy's words, and the export with its two subjects once that is done.
EDITS = [
    ("subject,site\n1,A\n", {}, "Export it again with the date", TWO),
    ("subject,day\n1,2026-01-05\n", {"date": "enrolled_on"}, "export the file with that column", TWO),
    (TWO.replace("01-06", "13-45"), {}, "write it as YYYY-MM-DD", TWO),
    ("date\n13/01/2026\n01/14/2026\n", {}, "Write them all one way", TWO),
    ("date\n26-01-13\n26-01-14\n", {}, "four-digit years", "date\n2026-01-13\n2026-01-14\n"),
    (TWO.replace("2026-01-06", ""), {}, "enter their dates", TWO),
    (TWO.replace("2026-01-06", "2026"), {}, "Complete it", TWO),
    (TWO.replace("01-06", "01-06/2026-01-09"), {}, "Enter the day", TWO),
    (TWO.replace("1,A", "a,A").replace("2,A", "A,A"), {}, "an id of its own", TWO),
    (TWO.replace("1,A", "1,07").replace("2,A", "2,7"), {}, "write them alike", TWO),
    (
        "id,date\nA-1,2026-01-05\n2,2026-01-06\n",
        {"site": "id"},
        "Correct it",
        "id,date\nA-1,2026-01-05\nA-2,2026-01-06\n",
    ),
    (TWO.replace("2,A", "2--1,A") + "2--2,A,2026-01-07\n", {}, "Merge the entries", TWO),
    ("date,n\n2026-01-05,two\n2026-01-06,0\n", {}, "Write a whole number", "date,n\n2026-01-05,2\n"),
    ("date,n\n2026-01-05,n/a\n2026-01-06,0\n", {}, "Complete it", "date,n\n2026-01-05,2\n"),
    (
        "week,year,enrolled\n10,2025,0\n11,2025,2\n",
        {},
        "last day of each week",
        "date,enrolled\n2025-03-09,0\n2025-03-16,2\n",
    ),
    ("Year,EpiWeek,n\n2025,11,2\n", {}, "last day of each week", "date,n\n2025-03-16,2\n"),
    ("period,n\n2025-W11,2\n", {}, "last day of each week", "date,n\n2025-03-16,2\n"),
    (DS, {}, "Add the DM file", {"dm.csv": DM, "ds.csv": DS}),
    ({"a.csv": DM, "b.csv": DM, "ds.csv": DS}, {}, "Give one DM", {"dm.csv": DM, "ds.csv": DS}),
    (
        {"dm.csv": DM.removesuffix("2,A,\n"), "ds.csv": DS},
        {},
        "at the same time",
        {"dm.csv": DM, "ds.csv": DS},
    ),
    (TWO, {"paramcd": "OS"}, "Export that too", {"a.csv": TWO, "adtte.csv": ADTTE}),
    (
        table("t,event", "soon,1", "9,0"),
        {"days_on_study": "t"},
        "Correct or clear",
        table("t,event", "5,1", "9,0"),
    ),
    (
        "subject,date,t,event\n1,2025-01-05,1.5,1\n2,2026-01-05,2.5,0\n",
        {"days_on_study": "t"},
        "Export it in days",
        "subject,date,t,event\n1,2025-01-05,46,1\n2,2026-01-05,76,0\n",
    ),
    (table("event_on", "2026-02", ""), DETECT, "Complete the dates", table("event_on", "2026-02-03", "")),
    (
        {"a.csv": TWO, "b.csv": "subject,event_on\n01,2026-02-01\n"},
        DETECT,
        "written alike",
        {"a.csv": TWO, "b.csv": "subject,event_on\n1,2026-02-01\n"},
    ),
]


@pytest.mark.parametrize(("content", "settings", "remedy", "mended"), EDITS)
def test_the_change_to_an_export_that_a_message_asks_for_gives_the_count(
    read, content, settings, remedy, mended
):
    assert remedy in said(read, content, **settings)
    assert counts(read(mended, **settings)) in (2, (2, 1))


def test_one_of_several_tables_dates_or_kinds_of_count_can_be_chosen(read):
    both = writers.zipped(
        {"a.csv": TWO, "b.csv": "pid,rand_date,x\n1,2026-01-05,\n", "c.csv": "id,rand_dt\n"}
    )
    assert 'It has "a.csv"' in said(read, both, table="z")
    assert counts(read(both, table="a")) == 2
    twice = "record_id,redcap_event_name,rand_date\n1,a,2026-01-05\n1,b,2026-01-09\n"
    assert "add a where condition" in said(read, twice)
    assert days(read(twice, where="redcap_event_name=b")) == ["2026-01-09"]
    kinds = "date,kind,n\n2026-01-05,planned,5\n2026-01-05,actual,2\n"
    assert "--where" in said(read, kinds)
    assert counts(read(kinds, where="kind=actual")) == 2
    assert 'Did you mean "Blue"? Check its value' in said(
        read, table("part", *["Blue"] * 2), where="part=Blu"
    )
    assert counts(read(table("part", *["Blue"] * 2), where="part=Blue")) == 2


@pytest.mark.parametrize(
    ("before", "after", "line"),
    [
        (table("deleted", 0, 0, 1), TWO, "accept = .*?(?= under)"),
        (TWO, "subject,enrolled_on\n1,2026-01-05\n2,2026-01-06\n", "accept = .*?(?= under)"),
        (
            TWO,
            "record_id,site,enrolled_on,form_complete\n1,A,2026-01-05,2\n2,A,2026-01-06,2\n",
            "accept = .*?(?= under)",
        ),
        ("date\n13/01/2026\n", "date\n01/13/2026\n01/14/2026\n", 'date_order = "mdy"'),
    ],
)
def test_a_change_of_layout_is_accepted_as_its_finding_says(read, before, after, line):
    remembered = read(before)
    answer = tomllib.loads(re.search(line, said(read, after, remembered))[0])
    export = read(after, remembered, **answer)
    assert (errors(export), len(days(export))) == ([], 2)


def test_the_remedies_for_screenings_give_their_outcomes(read):
    def outcomes(content, **settings):
        export = read(content, screened="seen", **settings)
        assert counts(export) == 1
        return export.screenings["outcome"].tolist()

    text = "subject,seen,rand_date,how\n1,2026-01-02,2026-01-05,\n2,2026-01-03,,Q\n"
    assert 'screen_outcome = "COLUMN"' in said(read, text, screened="seen")
    offered = re.search(
        "screen_outcome_codes = .*?}", said(read, text, screened="seen", screen_outcome="how")
    )
    answer = tomllib.loads(offered[0].replace("VALUE", "Q"))
    assert outcomes(text, screen_outcome="how", **answer) == ["randomized", "failed"]

    good = text.replace("how", "status").replace("Q", "Screen failure")
    for old, new, remedy in [
        ("2026-01-03", "", "Enter the dates"),
        ("2026-01-02", "2026-01-09", "Correct one of the two"),
        ("Screen failure", "Randomized", "Complete it"),
    ]:
        assert remedy in said(read, good.replace(old, new), screened="seen")
    assert outcomes(good) == ["randomized", "failed"]

    drop = {"edc.csv": "no,seen,status\n1,2026-01-02,\n", "irt.csv": "no,rand_date\n1,2026-01-05\n"}
    assert 'subject = "COLUMN"' in said(read, drop, screened="seen")
    assert outcomes(drop, subject="no") == ["randomized"]


def test_the_remedies_for_increments_and_aliases_give_the_count(read, write):
    before, padded = read(TWO), f"{HEADER}\n02,A,2026-01-06\n"
    assert "Export the ids as before" in merge_increment(before, read(padded)).findings[-1].message
    assert counts(merge_increment(before, read(padded.replace("02,", "2,")))) == 2
    sites = read_sites(write("site_id\nAthens\n", "sites.csv"))
    assert 'Did you mean "Athens"?' in match_sites(before, sites, {"A": "Athen"}).findings[-1].message
    assert counts(match_sites(before, sites, {"A": "Athens"})) == 2


OPEN = "site,activated_on,closed_on\nA,2026-01-05,2026-03-01\n"


@pytest.mark.parametrize(
    ("content", "remedy", "mended"),
    [
        ("place,activated_on\nA,2026-01-05\n", "Call that column site_id", OPEN),
        ("subject_id,site\n1,A\n", "one row for each site", OPEN),
        (OPEN + "A,2026-01-06,\n", "Keep one row for each site", OPEN),
        (OPEN + ",2026-01-06,\n", "Fill in the site", OPEN),
        (OPEN.replace("2026-01-05", "1900-01-01"), "Correct or clear it", OPEN),
        (OPEN.replace("2026-03", "2025-03"), "Correct one of the two", OPEN),
        ("site,activated_on\n", "Export the list again", OPEN),
        (OPEN.replace("activated_on", "RFE"), 'Did you mean "activated_on"? If so, rename it', OPEN),
        (OPEN.replace("closed_on", "Halted"), 'Did you mean "closed_on"? If so, rename it', OPEN),
        (OPEN.replace("activated_on,closed_on", "Opened,Start date"), "Rename the right one", OPEN),
        ("site,activated_on,status\nA,2026-01-05,Closed\n", 'in the column "closed_on"', OPEN),
        (
            "site,activated_on,Closure date,status\nA,2026-01-05,,Closed\n",
            'in the column "Closure date"',
            "site,activated_on,Closure date,status\nA,2026-01-05,2026-03-01,Closed\n",
        ),
        (OPEN.replace("2026-03-01", "2026"), "Complete or clear it", OPEN),
        (
            "site,activated_on,Clinic closure\nA,2026-01-05,2026-09-01\n",
            "add an empty column closed_on",
            "site,activated_on,Clinic closure,closed_on\nA,2026-01-05,2026-09-01,2026-03-01\n",
        ),
        ("site,country,Activation,\n,,Planned,Actual\nA,DE,2026-01-01,2026-01-05\n", "two rows", OPEN),
        (",Activation,\nsite,Planned,Actual\nA,2026-01-01,2026-01-05\n", "two rows", OPEN),
    ],
)
def test_the_change_to_a_site_list_that_a_message_asks_for_gives_its_dates(write, content, remedy, mended):
    assert remedy in said(lambda: read_sites(write(content)))
    sites = read_sites(write(mended))
    assert lines(sites.sites, "site_id", "activated_on", "closed_on") == [("A", "2026-01-05", "2026-03-01")]
    assert all(finding.severity == "info" for finding in sites.findings)


@pytest.mark.parametrize("column", ["RFE", "Halted", "activted_on"])
def test_an_empty_column_answers_the_question_about_an_unknown_one(write, column):
    text = f"site,{column}\nA,2026-01-05\n"
    empty = re.search(r"add an empty column (\w+)", said(lambda: read_sites(write(text))))[1]
    sites = read_sites(write(text.replace("\n", f",{empty}\n", 1)))
    assert (errors(sites), lines(sites.sites, "activated_on", "closed_on")) == ([], [(None, None)])
