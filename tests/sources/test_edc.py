"""Pulling from REDCap and Rave, which are played by stand-ins and by answers that were recorded."""

import base64
import datetime as dt
import hashlib
import re
from types import SimpleNamespace

import pytest

from tests.sources.servers import SECRET, Redcap, numbered, web_server
from tests.support.portfolios import MARKER, UNMAPPED_MARKER, export_text
from trialpace.tasks import retries
from trialpace.tasks.ingest import as_of_in_name, read_export
from trialpace.tasks.sources import edc
from trialpace.tasks.sources.kinds import redcap

pytestmark = pytest.mark.usefixtures("few_draws")

RAVE_PATH = "/RaveWebServices/studies/SIMPLESTUDY(TEST)/datasets/regular/VITAL.csv"


@pytest.fixture
def recorded(shared):
    return lambda name: (shared / "responses" / name).read_text(encoding="utf-8")


@pytest.fixture
def web(study):
    with web_server(Redcap(export_text())) as started:
        study.source(f"{started.url}/api/", kind="redcap")
        yield started


def mapped(study, web, export):
    return study.source(f"{web.url}/api/", before=f"[export]\n{export}", kind="redcap")


def rave(study, web, export='date = "VDAT"'):
    return study.source(
        web.url.replace("//", "//reader@") + RAVE_PATH, before=f"[export]\n{export}", kind="rave"
    )


def asked(web):
    return [numbered(one.form, "fields") for one in web.seen if "fields[0]" in one.form][-1]


def read(study, fetched):
    assert fetched.problem is None
    return read_export(fetched.files, study.folder.settings().export)


def test_only_mapped_fields_are_asked_for_in_batches(study, web, monkeypatch):
    monkeypatch.setattr(redcap, "BATCH_RECORDS", 12)
    before = dt.datetime.now(dt.UTC).date()
    fetched = study.fetch()
    export = read(study, fetched)
    assert (len(export.enrollments), export.reading.layout) == (30, "REDCap")
    assert before <= as_of_in_name(fetched.files[0].name).day <= dt.datetime.now(dt.UTC).date()
    assert UNMAPPED_MARKER not in fetched.files[0].read_text()
    sent = [(numbered(one.form, "fields"), len(numbered(one.form, "records"))) for one in web.seen[1:-1]]
    fields = ["subject_id", "site_id", "enrolled_on"]
    assert sent == [(["subject_id"], 0), (fields, 12), (fields, 12), (fields, 6)]
    assert study.fetch().files == ()


def test_requests_to_one_host_keep_their_distance(study, web, monkeypatch):
    waits = []
    monkeypatch.setattr(edc, "PAUSE_SECONDS", 0.25)
    monkeypatch.setattr(edc, "_next_turn", {})
    monkeypatch.setattr(edc, "time", SimpleNamespace(monotonic=lambda: 100, sleep=waits.append))
    study.fetch()
    study.fetch()
    assert waits == [0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75]


@pytest.mark.parametrize("file", ["redcap_classic_dags.csv", "redcap_longitudinal_dags.csv"])
def test_recorded_projects_count_each_record_once_at_its_group(study, web, recorded, file):
    # The recordings have no date, so every row gets one.
    header, *rows = recorded(file).splitlines()
    web.answer = Redcap("\n".join([f"{header},rand_dt", *(f"{row},2026-03-02" for row in rows)]))
    fetched = study.fetch()
    enrollments = read(study, fetched).enrollments.fillna("")
    assert list(enrollments["site_id"]) == ["dag1", "dag2", "dag3", ""]
    assert "_txt" not in fetched.files[0].read_text()


def test_a_field_that_the_rights_drop_is_an_error(study, web, recorded):
    answers = {"metadata": "redcap_restricted_rights_metadata.json", "record": "redcap_restricted_rights.csv"}
    web.answer = lambda seen: (200, recorded(answers.get(seen.form["content"], answers["record"])))
    problem = mapped(study, web, 'date = "text_deidentify_phi"').fetch().problem
    assert 'left out "text_deidentify_phi"' in problem
    assert "Full Data Set" in problem
    assert study.inbox() == []
    fetched = mapped(study, web, 'date = "text"\nwhere = { checkbox_multiple____99 = 0 }').fetch()
    assert asked(web) == ["record_id", "text", "checkbox_multiple"]
    assert (
        fetched.files[0]
        .read_text()
        .startswith("record_id,text,checkbox_multiple____99,full_access_complete\n")
    )


def test_a_token_that_sees_one_group_is_a_question_that_one_setting_answers(study, web):
    web.answer = Redcap("record_id,rand_dt\n1,2026-03-02\n2,2026-03-03\n", next_name="223-3")
    assert ("sees_all_sites = true" in study.fetch().problem, study.inbox()) == (True, [])
    fetched = study.source(f"{web.url}/api/", kind="redcap", sees_all_sites=True).fetch()
    assert (len(read(study, fetched).enrollments), fetched.findings) == (2, ())


def test_a_server_that_does_not_say_what_the_token_sees(study, web):
    web.answer = Redcap("record_id,site,rand_dt\n1,A,2026-03-02\n2,A,2026-03-03\n", next_name=None)
    study.run()
    assert "only one data access group" in (study.reports / "latest.html").read_text()
    (study.path / "sites.csv").write_text("site_id\nA\nB\n")
    assert "only the records of one site" in study.fetch().problem
    web.answer.next_name = "3"
    assert (study.fetch().problem, study.fetch().findings) == (None, ())


@pytest.mark.parametrize(
    ("ids", "sites", "next_name", "is_whole"),
    [
        (("1", "2"), "AB", None, True),
        (("1", "2"), "AB", "<html>Not found</html>", True),
        (("301-1", "301-2"), "AB", None, True),
        (("223-1", "223-2"), "AA", "1", True),
        (("223-1", "223-2"), "AA", None, False),
        (("1", "2"), "AB", "223-1", False),
    ],
)
def test_a_token_is_judged_by_its_next_records_name_and_else_by_its_records(
    study, web, ids, sites, next_name, is_whole
):
    rows = "".join(f"{one},{site},2026-03-02\n" for one, site in zip(ids, sites, strict=True))
    web.answer = Redcap(f"record_id,site,rand_dt\n{rows}", next_name=next_name)
    fetched = study.fetch()
    assert (fetched.problem is None, len(study.inbox()), fetched.findings) == (is_whole, is_whole, ())
    assert not any({"data", "action"} & set(one.form) for one in web.seen)


CHOICES = {
    "intro": "descriptive",
    "site": "1, Boston | 2, Lyon",
    "country": "4, United States | 8, <b>France</b>",
    "screen_fail": "1, No | 2, Yes",
    "status": "1, Randomized | 2, Screen failure | 3, Withdrawn, after dosing",
    "arm": "1, Drug | 2, Placebo",
    "hiv_status": "1, Positive | 2, Negative",
}
CODED = """record_id,intro,last_name,dob_dt,site,country,rand_dt,screen_fail,status,arm,hiv_status
1,,Ames,1950-01-01,1,4,2026-03-02,1,1,1,1
2,,Bell,1950-01-02,1,4,2026-03-03,1,3,2,2
3,,Cole,1950-01-03,2,8,2026-03-04,1,1,1,1
4,,Dunn,1950-01-04,2,8,2026-03-05,1,1,2,2
5,,Eady,1950-01-05,2,8,2026-03-06,2,1,,1
6,,Ford,1950-01-06,2,8,2026-03-07,1,2,,2
"""


@pytest.fixture
def coded(web):
    web.answer = Redcap(CODED, ("intro",), CHOICES)
    return web


def test_codes_mean_what_the_dictionary_says_and_no_other_personal_data_are_asked_for(study, coded):
    rows = read(study, study.fetch()).enrollments[["subject_id", "site_id", "country"]].to_numpy().tolist()
    assert rows == [
        ["1", "Boston", "USA"],
        ["2", "Boston", "USA"],
        ["3", "Lyon", "FRA"],
        ["4", "Lyon", "FRA"],
    ]
    assert asked(coded) == ["record_id", "site", "country", "rand_dt", "screen_fail", "status"]


@pytest.mark.parametrize(
    "values", ['["1", "3"]', '["Randomized", 3]', '["Randomized", "Withdrawn, after dosing"]']
)
def test_a_condition_may_name_codes_or_labels(study, coded, values):
    export = read(study, mapped(study, coded, f"where = {{ status = {values} }}").fetch())
    assert export.enrollments["subject_id"].tolist() == ["1", "2", "3", "4"]


@pytest.mark.parametrize(
    ("file", "text"),
    [("sites.csv", "site_id\n1\n"), ("inbox/redcap_2026-03-09T020000.csv", "record_id,site\n1,1\n")],
)
def test_sites_that_the_study_knows_by_their_codes_keep_them(study, coded, file, text):
    (study.path / file).write_text(text)
    assert read(study, study.fetch()).enrollments["site_id"].tolist() == ["1", "1", "2", "2"]


@pytest.mark.parametrize(
    ("column", "choices", "marked", "other"),
    [
        ("deleted", "yesno", "1", "0"),
        ("test_record", "1, No | 2, Yes", "2", "1"),
        ("is_duplicate", "", "Y", ""),
        ("review_status", "1, Approved | 2, Rejected", "2", "1"),
        ("randomized", "calc", "0", "1"),
        ("where_now", "1, Enrolled | 2, Screen failure", "2", "1"),
        ("arm", "1, Placebo | 9, Screen failure", "9", "1"),
    ],
)
def test_a_marked_record_is_left_out(study, web, column, choices, marked, other):
    rows = "".join(f"{n},2026-03-0{n},{marked if n == 2 else other}\n" for n in range(1, 5))
    web.answer = Redcap(f"record_id,rand_dt,{column}\n{rows}", choices={column: choices})
    fetched = study.fetch()
    assert read(study, fetched).enrollments["subject_id"].tolist() == ["1", "3", "4"]
    assert "Placebo" not in fetched.files[0].read_text()


@pytest.mark.parametrize("column", ["q17", "rec_kind", "flag", "disp"])
@pytest.mark.parametrize(
    "labels",
    [("Real", "Test record"), ("Enrolled", "Deleted"), ("Valid", "Duplicate"), ("Passed", "Screen failure")],
)
def test_a_choice_under_any_name_counts_as_it_does_in_a_file(study, web, tmp_path, column, labels):
    def table(other, marked):
        rows = "".join(f"{n},2026-03-0{n},{marked if n == 2 else other}\n" for n in range(1, 5))
        return f"record_id,rand_dt,{column}\n{rows}"

    (tmp_path / "export.csv").write_text(table(*labels))
    in_a_file = read_export([tmp_path / "export.csv"], study.folder.settings().export)
    web.answer = Redcap(table(1, 2), choices={column: "1, {} | 2, {}".format(*labels)})
    assert read(study, study.fetch()).enrollments["subject_id"].equals(in_a_file.enrollments["subject_id"])


def test_a_views_remarks_are_kept_only_where_they_mark_a_row(study, web):
    rows = f"Prod,1,A,2026-03-02,Duplicate\nProd,2,B,2026-03-03,Call {MARKER}\n"
    web.answer = lambda _: (200, f"environmentName,subjectId,Subject,RANDDT,COMMENT\n{rows}EOF")
    fetched = rave(study, web, "").fetch()
    assert read(study, fetched).enrollments["subject_id"].tolist() == ["B"]
    assert MARKER not in fetched.files[0].read_text()


@pytest.mark.parametrize(
    ("settings", "events"),
    [
        ('event = "os_dt"', ["2026-04-01"]),
        ('event = "os_dt"\nevent_flag = "os_event=2"', ["2026-04-01"]),
        ('event = "os_dt"\nevent_flag = "os_event=Yes"', ["2026-04-01"]),
        ('days_on_study = "days"\nevent_flag = "os_event"', ["2026-03-11"]),
        ('event = ["relapse_dt", "death_dt"]', ["2026-03-20", "2026-03-25"]),
    ],
)
def test_events_are_read_by_the_dictionarys_codes(study, web, settings, events):
    table = (
        "record_id,rand_dt,os_dt,os_event,days,relapse_dt,death_dt\n"
        "1,2026-03-02,2026-04-01,2,10,2026-03-20,2026-04-01\n2,2026-03-03,2026-04-02,1,20,,2026-03-25\n"
    )
    web.answer = Redcap(table, choices={"os_event": "1, No | 2, Yes"})
    export = read(study, mapped(study, web, settings).fetch())
    assert export.follow_up["event_on"].dropna().astype(str).tolist() == events


def test_descriptive_text_is_not_asked_for(study, web):
    text = ("site", "screen_fail", "randomization_date")
    table = f"record_id,rand_dt,{','.join(text)}\n1,2026-03-02,,,\n"
    web.answer = Redcap(table, text, dict.fromkeys(text, "descriptive"))
    assert len(read(study, study.fetch()).enrollments) == 1


def test_a_column_that_is_unclear_or_unknown_is_asked_about(study, web):
    assert 'Did you mean "enrolled_on"?' in mapped(study, web, 'date = "enroled_on"').fetch().problem
    web.answer = Redcap("record_id,visit_dt,consent_dt,status\n1,2026-03-02,2026-03-01,2\n")
    assert "These hold dates: visit_dt, consent_dt." in mapped(study, web, "").fetch().problem


def test_hashed_ids_are_not_asked_for(study, web):
    ids = [hashlib.sha256(bytes(n)).hexdigest()[:32] for n in range(3)]
    web.answer = Redcap("record_id,rand_dt\n" + "".join(f"{one},2026-03-02\n" for one in ids))
    assert len(read(study, study.fetch()).enrollments) == 3
    assert numbered(web.seen[2].form, "records") == []


@pytest.mark.parametrize(
    ("status", "file", "words"),
    [
        (403, "redcap_403_bad_token.json", "refused the token"),
        (400, "redcap_400_deleted_project.json", "deleted"),
    ],
)
def test_recorded_refusals_are_told_and_not_retried(study, web, recorded, status, file, words):
    web.answer = lambda _: (status, recorded(file))
    assert words in study.fetch().problem
    assert len(web.seen) == 1


@pytest.mark.parametrize("at", ["metadata", "ids", "batch"])
@pytest.mark.parametrize(
    ("body", "words"),
    [
        (
            "The hostname (db) / username (u) / password (XXXXXX) combination could not connect",
            "its own database",
        ),
        (f'{{"error":"The token {SECRET} has expired"}}', "has expired"),
        (f"ERROR: The record {MARKER} is not valid", "wrong or unknown"),
        ('<?xml version="1.0"?><hash><error><![CDATA[Offline]]></error></hash>', "is offline"),
        ("<!DOCTYPE html><title>Log in</title>", "web page"),
        ("", "could not be fetched"),
        ("subject_id,site_id,enrolled_on\n", "could not be fetched"),
        (f"subject_id,site_id,enrolled_on\n{MARKER}-0,A", "could not be fetched"),
    ],
    ids=["database", "json", "text", "xml", "page", "empty", "no rows", "cut"],
)
def test_a_bad_answer_with_status_200_is_never_an_export(study, web, at, body, words):
    def answer(seen, project=web.answer):
        step = "batch" if "records[0]" in seen.form else "ids" if "fields[0]" in seen.form else "metadata"
        return (200, body) if step == at else project(seen)

    web.answer = answer
    problem = study.fetch().problem
    assert words in problem
    assert (SECRET in problem, MARKER in problem, "Unexpected" in problem) == (False,) * 3
    assert study.inbox() == []


def test_a_busy_server_is_tried_again_after_the_wait_that_it_asks(study, web, monkeypatch):
    waits, project, busy = [], web.answer, [(503, ""), (429, "", {"Retry-After": 30})]
    monkeypatch.setattr(retries, "PAUSE_SECONDS", [2, 8])
    monkeypatch.setattr(retries, "time", SimpleNamespace(sleep=waits.append))
    web.answer = lambda seen: busy.pop(0) if busy else project(seen)
    assert len(read(study, study.fetch()).enrollments) == 30
    assert waits == [2, 30]


def test_a_clinical_view_arrives_without_its_unmapped_columns(study, web, recorded):
    web.answer = lambda _: (200, recorded("rave_vital_regular.csv"))
    fetched = rave(study, web).fetch()
    export = read(study, fetched)
    assert (len(export.enrollments), export.reading.layout) == (10, "Rave")
    assert fetched.files[0].read_text().splitlines()[:2] == [
        "environmentName,subjectId,StudySiteId,Subject,Site,SiteNumber,RecordActive,VDAT,VDAT_RAW",
        "TEST,32112,143,1,TESTSITE,TESTSITE,1,2013-02-01T00:00:00,2013 Feb 01",
    ]
    login = base64.b64encode(f"reader:{SECRET}".encode()).decode()
    assert (web.seen[0].path, web.seen[0].headers["Authorization"]) == (RAVE_PATH, f"Basic {login}")
    assert "These hold dates: VDAT." in rave(study, web, "").fetch().problem


def test_a_view_is_dated_by_its_last_update(study, web, recorded):
    def updated(moment):
        web.answer = lambda _: (200, recorded("rave_vital_regular.csv"), {"X-MWS-CV-Last-Updated": moment})
        return rave(study, web).fetch()

    assert read(study, updated("2013-07-02T19:11:46")).stated_as_of.day == dt.date(2013, 7, 2)
    assert updated("2013-07-02T19:11:46").files == ()
    assert read(study, updated("2013-07-09T08:00:00")).stated_as_of.day == dt.date(2013, 7, 9)


def test_a_subject_that_is_joined_from_two_fields_has_both_fetched(study, web):
    web.answer = Redcap("record_id,site,number,rand_dt\n1,A,1,2026-03-02\n2,B,1,2026-03-03\n")
    fetched = study.source(
        f"{web.url}/api/", before='[export]\nsubject = "site + number"', kind="redcap"
    ).fetch()
    assert fetched.problem is None
    assert read(study, fetched).enrollments["subject_id"].tolist() == ["A-1", "B-1"]


@pytest.mark.parametrize("lines", [0, 1, 6, 11])
def test_a_view_without_its_last_line_is_cut_off(study, web, recorded, lines):
    web.answer = lambda _: (200, "".join(recorded("rave_vital_regular.csv").splitlines(True)[:lines]))
    assert "cut off" in rave(study, web).fetch().problem
    assert (len(web.seen), study.inbox()) == (3, [])


@pytest.mark.parametrize("status", [200, 401])
def test_raves_refusal_of_a_login_is_not_retried(study, web, recorded, status):
    web.answer = lambda _: (status, recorded("rave_error_bad_login.xml"))
    assert re.search("refused the login.*RWS00008", rave(study, web).fetch().problem)
    assert len(web.seen) == 1


def test_an_empty_view_is_no_export(study, web):
    web.answer = lambda _: (200, "subjectId,Subject,VDAT\r\nEOF")
    assert "no rows" in rave(study, web).fetch().problem


def test_raves_user_may_be_in_the_secret(study, web, monkeypatch):
    monkeypatch.setenv("ALPHA_SECRET", "reader:pass:word")
    web.answer = lambda _: (401, '<Response ErrorClientResponseMessage="pass:word has expired"/>')
    assert "(the login has expired)" in study.source(web.url + RAVE_PATH, kind="rave").fetch().problem
    assert web.seen[0].headers["Authorization"] == f"Basic {base64.b64encode(b'reader:pass:word').decode()}"


@pytest.mark.parametrize(
    "settings",
    [
        'subject = "a"\nsite = "b"\ncountry = "c"\ncohort = "d"',
        'screened = "a"\nscreen_outcome = "b"\nscreen_failed = "c"\nwhere = { d = 1 }',
        'event = "a"\ndropped_out = "b"\nlast_contact = "c"\ncohort = "d"',
    ],
)
def test_every_column_that_a_setting_names_is_fetched(study, web, settings):
    web.answer = Redcap("record_id,rand_dt,a,b,c,d,e\n1,2026-03-02,,,,,\n")
    assert mapped(study, web, settings).fetch().problem is None
    assert asked(web) == ["record_id", "rand_dt", "a", "b", "c", "d"]


@pytest.mark.parametrize(("events", "more"), [("", []), ("[events]\ntargets = { final = 9 }", [3, 4, 5])])
def test_follow_up_is_fetched_under_its_usual_names_only_where_events_are_read(study, web, events, more):
    names = ["record_id", "site", "rand_dt", "event_dt", "withdrawal_date", "last_contact"]
    web.answer = Redcap(",".join(names) + "\n1,A,2026-03-02,2026-04-01,,2026-04-01\n")
    assert study.source(f"{web.url}/api/", before=events, kind="redcap").fetch().problem is None
    assert set(asked(web)) == {names[at] for at in (0, 1, 2, *more)}
