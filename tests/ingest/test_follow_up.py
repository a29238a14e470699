"""Events, dropouts and last contacts, however an export writes them."""

import pandas as pd
import pytest

import trialpace
from tests.ingest.results import days, errors, found, lines
from trialpace.records.export import ExportSettings
from trialpace.tasks.ingest import read_export

DETECT = {"event": "event_on"}
EVENT, CENSORED = ("1", "2026-02-04", None, "2026-02-04"), ("2", None, None, "2026-03-06")


def follow_up(export):
    assert errors(export) == []
    return lines(export.follow_up, "subject_id", "event_on", "dropped_out_on", "last_contact_on")


def table(header, *rows):
    return f"subject,rand_date,{header}\n" + "".join(
        f"{n},2026-01-05,{row}\n" for n, row in enumerate(rows, 1)
    )


def adtte(more, *rows):
    return f"USUBJID,PARAMCD,STARTDT,ADT,CNSR,{more}\n" + "".join(f"{row}\n" for row in rows)


@pytest.mark.parametrize(
    ("name", "settings", "events", "dropouts"),
    [
        ("flag_and_date", DETECT, 8, 0),
        ("withdrawn_flag", DETECT, 8, 3),
        ("prog_and_death", {"event": ["progression_date", "death_date"]}, 11, 0),
        ("time_and_flag", {"days_on_study": "time", "event_flag": "event"}, 8, 0),
        ("adtte_plain", DETECT, 8, 0),
        ("adtte_adtm", DETECT, 8, 0),
        ("adtte_adtm", {"event": "ADTM"}, 8, 0),
        ("adtte_parqual", DETECT | {"where": "PARQUAL=CENTRAL"}, 6, 0),
        ("adtte_twostarts", {"paramcd": "OS"}, 8, 0),
    ],
)
def test_a_file_made_after_a_public_layout_gives_its_events(shared, name, settings, events, dropouts):
    export = read_export([shared / f"misreads/{name}.csv"], ExportSettings(**settings))
    _, *columns, contacts = zip(*follow_up(export), strict=True)
    assert [sum(map(bool, column)) for column in columns] == [events, dropouts]
    assert (len(days(export)), min(days(export)), max(contacts)) == (24, "2025-01-14", "2025-09-30")


@pytest.mark.parametrize(
    ("header", "yes", "no", "settings"),
    [
        ("Event date,Had event", "Yes", "No", DETECT),
        ("event_dt,censored", "FALSE", "TRUE", DETECT),
        ("event_on,CNSR", "0.0", "2.0", DETECT),
        ("event_date,outcome", "Death", "Censored", DETECT),
        ("last_contact,event", "1", "0", DETECT),
        ("os_date,os_event", "1", "0", {"event": "os_date"}),
        ("pfs_dt,pfs_cnsr", "0", "1", {"event": "pfs_dt"}),
        ("end,vital", "Dead", "Alive", {"event": "end", "event_flag": "vital"}),
        ("end,uncensored", "1", "0", {"event": "end", "event_flag": "uncensored"}),
        ("end,alive", "0", "1", {"event": "end", "event_flag": "alive"}),
        ("end,status", "2", "1", {"event": "end", "event_flag": "status=2"}),
        ("end,relapse", "Y", "", {"event": "end", "event_flag": "relapse=Y"}),
        ("last seen,died", "1", "0", {"event": "died"}),
    ],
)
def test_a_flag_says_which_dates_are_events(read, header, yes, no, settings):
    text = table(header, f"2026-02-04,{yes}", f"2026-03-06,{no}")
    assert follow_up(read(text, **settings)) == [EVENT, CENSORED]


def test_the_day_of_enrollment_is_day_one_on_study(read):
    text = table("futime,status", "31,1", "61.0,0", "0,1")
    assert follow_up(read(text, days_on_study="futime", event_flag="status")) == [
        EVENT,
        CENSORED,
        ("3", "2026-01-05", None, "2026-01-05"),
    ]


def test_each_of_several_dates_has_its_own_flag_and_the_earliest_event_counts(read):
    rows = "2026-02-04,1,2026-03-01,Y", "2026-02-01,0,2026-03-06,Y", "2026-02-01,0,,"
    export = read(table("prog_date,prog_yn,DTHDT,DTHFL", *rows), event=["DTHDT", "prog_date"])
    assert [line[1] for line in follow_up(export)] == ["2026-02-04", "2026-03-06", None]


def test_a_flag_may_be_on_another_row_than_its_date(read):
    items = "1,rand_date,2026-01-05\n1,event_date,2026-02-04\n1,has_event,1\n"
    items += "2,rand_date,2026-01-05\n2,event_date,2026-03-06\n2,has_event,0\n"
    assert follow_up(read("record,field_name,value\n" + items, **DETECT)) == [EVENT, CENSORED]


def test_a_date_for_everybody_beside_an_unknown_flag_is_a_question(read):
    text = table("event_on,hit", *["2026-02-04,1", "2026-03-06,0"] * 5)
    assert errors(read(text, **DETECT)) == ["no_event_flag"]


def test_an_event_without_its_date_counts_on_the_last_contact(read):
    export = read(table("event_date,has_event,last_contact", ",1,2026-02-04", ",0,2026-03-06"), **DETECT)
    assert (follow_up(export), found(export)["event_without_date"]) == ([EVENT, CENSORED], (2,))


@pytest.mark.parametrize(
    ("column", "yes", "no", "settings"),
    [
        ("Lost to follow-up", "Y", "N", {}),
        ("dropout", "TRUE", "", {}),
        ("Status", "Withdrew consent", "Withdrawn from treatment", {}),
        ("gone", "1", "0", {"dropped_out": "gone"}),
        ("state", "3", "1", {"dropped_out": "state=3,4"}),
    ],
)
def test_a_flagged_dropout_left_at_the_last_contact_unless_the_event_came_first(
    read, column, yes, no, settings
):
    rows = f"2026-02-04,2026-02-04,{yes}", f",2026-03-06,{no}", f",2026-02-10,{yes}"
    export = read(table(f"event_on,last_contact,{column}", *rows), **DETECT, **settings)
    assert follow_up(export) == [EVENT, CENSORED, ("3", None, "2026-02-10", "2026-02-10")]


@pytest.mark.parametrize(
    ("column", "yes", "no"),
    [
        ("adjudication", "Confirmed", "Rejected"),
        ("Event status", "Pending", "Refuted"),
        ("event_confirmed", "Y", "N"),
    ],
)
def test_a_committee_rejects_the_event_and_not_its_subject(read, column, yes, no):
    export = read(table(f"event_date,{column}", f"2026-02-04,{yes}", f"2026-02-05,{no}"), **DETECT)
    assert [line[:2] for line in follow_up(export)] == [("1", "2026-02-04"), ("2", None)]
    assert "less 1 rejected event" in export.findings[-1].message


def test_a_table_of_events_has_its_own_marks_and_conditions(read):
    events = (
        "subject,event_date,kind,status\n1,2026-01-20,MI,Deleted\n1,2026-02-04,MI,\n2,2026-02-01,Bleed,\n"
    )
    export = read({"a.csv": table("site", "A", "A"), "b.csv": events}, **DETECT, where="kind=MI")
    assert (len(days(export)), [line[:2] for line in follow_up(export)]) == (2, [("1", "2026-02-04")])


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("SiteSeq,SubjectId,EventDate,RANDDAT\n1,P1,2026-01-05,2026-01-05\n", DETECT),
        ("SiteSeq,SubjectId,EventDate,RANDDAT\n1,P1,2026-01-05,2026-01-05\n", {"event": "EventDate"}),
        ("SITENUM,SUBJID,EVENTDT,FSEQ,RANDDAT\nA,P1,2026-01-09,1,2026-01-05\n", DETECT),
        (table("Event name,Event date", "Week 4,2026-02-02"), DETECT),
    ],
)
def test_a_visit_is_no_endpoint(read, text, settings):
    export = read(text, **settings)
    assert (errors(export), export.follow_up["event_on"].count()) == (["visit_as_event"], 0)


def test_a_subject_without_a_row_of_adtte_is_neither_at_risk_nor_a_dropout(write):
    adsl = "USUBJID,RANDDT\n" + "".join(f"{n},2026-01-{n + 1:02}\n" for n in range(30))
    rows = (f"{n},DOR,2026-02-01,2026-03-{n + 1:02},{int(n > 5)},Y" for n in range(10))
    drop = [write(adsl, "adsl.csv"), write(adtte("ANL01FL", *rows), "adtte.csv")]
    result = trialpace.forecast(drop, 30, model="constant", events={"targets": {"final": 8}})
    events = result.to_dict()["events"]
    assert (events["observed"], events["at_risk"], events["dropped_out"]) == (6, 4, 0)


def test_adtte_is_read_as_such_where_no_event_is_asked_for(read):
    export = read(adtte("AVAL", "1,OS,2026-01-05,2026-02-04,0,31", "1,PFS,2026-01-05,2026-01-20,0,16"))
    assert (export.reading.layout, days(export), export.findings) == ("ADaM ADTTE", ["2026-01-05"], ())


def test_the_chosen_rows_of_adtte_alone_give_the_start_and_who_is_at_risk(read):
    text = adtte(
        "ANL01FL",
        "1,DOR,2026-01-20,2026-02-04,0,Y",
        "1,DOR,2026-01-10,2026-01-30,0,",
        "1,OS,2026-01-05,2026-03-06,1,Y",
        "2,OS,2026-01-05,2026-03-06,1,Y",
    )
    for chosen in (
        {"paramcd": "dor", "where": "ANL01FL=Y"},
        DETECT | {"where": ["PARAMCD=DOR", "ANL01FL=Y"]},
    ):
        alone = read(text, **chosen)
        assert (days(alone), follow_up(alone)) == (["2026-01-20"], [EVENT])
        adsl = "USUBJID,RANDDT\n1,2026-01-05\n2,2026-01-05\n3,2026-04-01\n"
        both = read({"adsl.csv": adsl, "adtte.csv": text}, **chosen)
        assert follow_up(both) == [EVENT, ("3", None, None, None)]
    assert set(errors(read(text, paramcd="DOR"))) == {"rows_disagree"}


@pytest.mark.parametrize(
    ("code", "reason", "status", "has_left"),
    [
        (1, "Death without progression", "", True),
        (1, "Study Completion Date", "", True),
        (1, "Alive, lost to follow-up", "", True),
        (1, "Ongoing, no subsequent therapy", "", False),
        (1, "No new anticancer therapy", "", False),
        (1, "Discontinued treatment", "", False),
        (3, "", "", True),
        (2, "Last tumor assessment", "", False),
        (1, "Last tumor assessment", "DISCONTINUED", True),
        (1, "Alive", "COMPLETED", True),
        (2, "Withdrew from the substudy", "ONGOING", False),
    ],
)
def test_dispositions_and_codes_say_who_has_left_before_words_do(read, code, reason, status, has_left):
    row = f'1,PFS,2026-01-05,2026-03-06,{code},"{reason}"'
    apart = {
        "adsl.csv": f"USUBJID,RANDDT,EOSSTT\n1,2026-01-05,{status}\n",
        "adtte.csv": adtte("EVNTDESC", row),
    }
    for drop in (adtte("EVNTDESC,EOSSTT", f"{row},{status}"), apart):
        assert follow_up(read(drop, **DETECT)) == [
            ("1", None, "2026-03-06" if has_left else None, "2026-03-06")
        ]


@pytest.mark.parametrize("share", [1, 0.5])
def test_events_on_the_day_of_enrollment_are_forecast_with_the_enrollments(share):
    entered = pd.date_range("2026-01-01", periods=40).to_series(index=range(40))
    rows = pd.DataFrame(
        {"subject_id": range(40), "enrolled_on": entered, "event_on": entered[:: int(1 / share)]}
    )
    events = {"targets": {"final": int(100 * share)}, "entry_delay_days": 0}
    result = trialpace.forecast(rows, 400, model="constant", events=events)
    (likely,) = result.milestone_quantiles("final", [0.5])
    # At one subject a day, the hundredth comes 60 days after the last.
    assert 35 < (likely - entered.max().date()).days < 85
