"""Milestones as a user asks for them, from an export to the report."""

import datetime as dt
import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pptx import Presentation

import trialpace
from tests.support.events import event_trial
from tests.support.pace_studies import date
from trialpace.api.documents import study_documents
from trialpace.records.errors import InputError
from trialpace.records.report import Digest, StudyLine, StudyReport
from trialpace.reports import digest_mail, study_mail, study_page
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.ingest import group_drops

TRIAL = event_trial(np.random.default_rng(0))
EVENTS = {"targets": {"final": 220, "interim": 20}}
LEVELS = (0.1, 0.5, 0.9)


def forecast(rows=None, day=300, target=400, **keys):
    rows = TRIAL.export(day) if rows is None else rows
    return trialpace.forecast(rows, target, date(day), **{"events": EVENTS} | keys)


@pytest.fixture(scope="module")
def result():
    return forecast(follow_up_days=2000)


def test_milestones_come_in_order_and_a_reached_one_has_its_real_date(result):
    milestones = result.to_dict()["milestones"]
    assert list(milestones) == ["interim", "final", "last_visit"]
    assert milestones["interim"]["reached_on"] == str(date(TRIAL.day_of(20)))
    assert milestones["final"]["observed"] == np.sum(TRIAL.event < 301)
    assert result.event_quantiles(date(200), LEVELS) == [np.sum(TRIAL.event < 201)] * 3


def test_a_mistyped_year_adds_no_follow_up(result):
    rows = TRIAL.export(300)
    rows.loc[rows.index[rows["event_on"].isna()][100], "enrolled_on"] -= pd.DateOffset(years=5)
    (right,), (slipped,) = (
        one.milestone_quantiles("final", [0.5]) for one in (result, forecast(rows, follow_up_days=2000))
    )
    assert abs(slipped - right) <= dt.timedelta(2)


def test_dates_counts_and_chances_agree(result):
    (median,) = result.milestone_quantiles("final", [0.5])
    assert result.event_quantiles(median, [0.5]) == [220]
    eve, by_then = (result.milestone_probability("final", median - dt.timedelta(days)) for days in (1, 0))
    assert eve <= 0.5 < by_then


def test_the_last_visit_follows_the_last_subject(result):
    finishes = result.completion_quantiles(LEVELS)
    assert result.milestone_quantiles("last_visit", LEVELS) == [day + dt.timedelta(2000) for day in finishes]
    over = forecast(day=500, events=None, follow_up_days=30)
    assert over.milestone_quantiles("last_visit", [0.5]) == [date(TRIAL.enrolled[-1] + 30)]


def test_a_what_if_moves_the_milestones(result):
    slower, usual, larger = (
        one.milestone_quantiles("final", [0.5])[0]
        for one in (result.what_if(pace=0.3), result, result.what_if(target=600))
    )
    assert slower > usual > larger


def test_later_dates_and_arms_change_nothing(result):
    rows = TRIAL.export(2000).assign(arm=np.resize(["A", "B"], 400))
    assert forecast(rows, follow_up_days=2000).to_dict()["milestones"] == result.to_dict()["milestones"]


def test_adtte_gives_the_same_milestones_alone_and_beside_the_subjects(result, tmp_path):
    rows = TRIAL.export(300)
    end = rows["event_on"].fillna(rows["dropped_out_on"]).fillna(pd.Timestamp(date(300)))
    reason = np.where(rows["dropped_out_on"].notna(), "Lost to follow-up", "")
    subjects = pd.DataFrame(
        {"USUBJID": rows["subject_id"], "SITEID": rows["site_id"], "RANDDT": rows["enrolled_on"]}
    )
    survival = subjects.assign(PARAMCD="OS", ADT=end, CNSR=rows["event_on"].isna() * 1, EVNTDESC=reason)
    pd.concat([survival.assign(PARAMCD="PFS", CNSR=0), survival]).to_csv(tmp_path / "adtte.csv", index=False)
    subjects.to_csv(tmp_path / "adsl.csv", index=False)
    assert len(group_drops(list(tmp_path.iterdir()))) == 1
    for files in (["adtte.csv"], ["adsl.csv", "adtte.csv"]):
        read = forecast([tmp_path / name for name in files], follow_up_days=2000, export={"paramcd": "OS"})
        assert read.to_dict()["milestones"] == result.to_dict()["milestones"]
    with pytest.raises(InputError, match=r'"OS", "PFS".*paramcd'):
        forecast(tmp_path / "adtte.csv")


def test_columns_can_be_mapped(result):
    rows = TRIAL.export(300).rename(columns={"event_on": "PFS date", "dropped_out_on": "Left"})
    mapped = forecast(rows, follow_up_days=2000, export={"event": "PFS date", "dropped_out": "Left"})
    assert mapped.to_dict()["milestones"] == result.to_dict()["milestones"]
    with pytest.raises(InputError, match="no column with the date of the event"):
        forecast(rows)


@pytest.mark.parametrize(
    ("day", "fault"), [(-5, "before the subject's enrollment"), (350, "after the as-of date")]
)
def test_an_impossible_event_is_refused_by_its_row(day, fault, tmp_path):
    rows, file = TRIAL.export(300), tmp_path / f"export_{date(300)}.csv"
    rows.loc[4, "event_on"] = pd.Timestamp(date(day))
    rows.to_csv(file, index=False)
    with pytest.raises(InputError, match=f"row 6: an event {fault}") as caught:
        trialpace.forecast(file, 400, events=EVENTS)
    assert "P-0" not in str(caught.value)


def test_a_young_study_needs_the_protocols_median():
    assert forecast(day=30).milestone_quantiles("final", LEVELS) == [None] * 3
    quick, slow = (
        forecast(day=30, events=EVENTS | {"median_days": days}).milestone_quantiles("final", [0.5])[0]
        for days in (200, 800)
    )
    assert (slow - quick).days > 200


def test_a_target_out_of_reach_is_said_to_be_and_its_fix_works():
    keys = {"follow_up_days": 365, "events": {"targets": {"final": 300}, "deadlines": {"final": date(1800)}}}
    report = StudyReport.from_dict(forecast(**keys).to_dict())
    more = report.milestones["final"].fix.subjects
    text = text_of(report)
    assert "may never be reached" in text or "cannot be reached" in text
    assert f"{more} more subjects would give a chance of 80% by" in text
    chances = [
        forecast(target=400 + n, **keys).milestone_probability("final", date(1800)) for n in (more - 1, more)
    ]
    assert chances[0] < 0.8 <= chances[1]


def test_the_mail_shows_the_next_milestone_and_both_charts(result):
    mail = study_mail(StudyReport.from_dict(result.to_dict()))
    assert "Final (220 events): likely around" in mail.html
    assert len(mail.images) == 3
    assert all(f"cid:{image.content_id}" in mail.html for image in mail.images)


def test_sites_with_overdue_follow_up_are_among_the_actions():
    rows = TRIAL.export(500).assign(last_contact_on=pd.Timestamp(date(480)))
    unseen = (
        rows[["event_on", "dropped_out_on"]].isna().all(axis=1)
        & (rows["site_id"] == "C3")
        & (rows.index < 200)
    )
    rows.loc[unseen, "last_contact_on"] = pd.Timestamp(date(250))
    (action,) = forecast(rows, day=500).to_dict()["actions"]
    assert (action["kind"], action["site_id"]) == ("chase_follow_up", "C3")
    assert action["reason"].startswith(f"{unseen.sum()} subjects not seen for over")


def test_an_unknown_milestone_is_refused(result):
    with pytest.raises(InputError, match='Did you mean "final"'):
        result.milestone_quantiles("finale", LEVELS)


def test_a_plan_dates_its_milestones_from_the_assumed_median():
    """Once all are enrolled, which takes ten days here, half have had an event by the median."""
    plan = {
        "target": 1000,
        "start": date(0),
        "sites": [{"count": 100, "rate_per_day": 1}],
        "follow_up_days": 900,
        "events": {"targets": {"half": 500, "too many": 1001}, "median_days": 300, "dropout_per_year": 0},
    }
    planned = trialpace.plan(plan)
    likely = {name: one["completion"]["0.5"] for name, one in planned.to_dict()["milestones"].items()}
    assert abs((dt.date.fromisoformat(likely["half"]) - date(305)).days) < 30
    assert abs((dt.date.fromisoformat(likely["last_visit"]) - date(910)).days) < 5
    assert "cannot be reached" in " ".join(repr(planned).split())


def text_of(report):
    return " ".join(study_mail(report).text.split())


def closed(closing_day, as_of_day, **settings):
    """Reports on a study that was closed short of its target, and whose events go on."""
    inputs = TRIAL.analysis(as_of_day).inputs
    export = inputs.snapshot.export
    kept = export.enrollments["enrolled_on"] <= pd.Timestamp(date(closing_day))
    export = replace(export, enrollments=export.enrollments[kept], follow_up=export.follow_up[kept])
    snapshot = replace(inputs.snapshot, export=export)
    given = inputs.settings.model_validate({"target": 400, "state": "closed"} | settings)
    return Analysis(replace(inputs, snapshot=snapshot, settings=given)).report


def test_a_last_contact_that_is_entered_only_at_the_end_makes_nobody_overdue():
    rows, keys = TRIAL.export(800), {"day": 800, "events": {"targets": {"final": 300}}}
    at_the_end = rows.assign(last_contact_on=rows["event_on"].fillna(rows["dropped_out_on"]))
    with_it, without = (forecast(one, **keys).to_dict() for one in (at_the_end, rows))
    assert with_it["milestones"] == without["milestones"]
    assert not with_it["actions"]


def test_an_event_dated_by_the_month_of_its_enrollment_counts_from_that_day():
    rows = TRIAL.export(500)
    by_month = rows.assign(event_on=rows["event_on"].dt.strftime("%Y-%m"))
    events = forecast(by_month, day=500).to_dict()["events"]
    firsts = rows["event_on"].dropna().dt.to_period("M").dt.start_time
    expected = {str(max(day, rows["enrolled_on"][row]).date()) for row, day in firsts.items()}
    assert (events["observed"], set(events["history"])) == (len(firsts), expected)
    by_month.loc[399, "event_on"] = "2023-01"
    with pytest.raises(InputError, match="before the subject's enrollment"):
        forecast(by_month, day=500)


def test_a_closed_study_in_follow_up_is_neither_final_nor_at_a_standstill():
    text = text_of(closed(200, 260, events=EVENTS))
    assert "Reports go on for the events. Events: final cannot be reached" in text
    assert "Final (220 events) Out of reach" in text
    assert "Nobody has been enrolled" not in text


def test_a_study_closed_with_nobody_has_no_last_visit():
    assert closed(-1, 100, follow_up_days=100).milestones["last_visit"].probability_by_horizon is None


def test_follow_up_that_ended_short_of_the_target_is_told_so_in_the_mail_and_on_the_slide():
    events = EVENTS | {"deadlines": {"final": date(800)}}
    report = StudyReport.from_dict(forecast(day=900, follow_up_days=200, events=events).to_dict())
    for said in ("Nobody is still being followed", "deadline passed on 11 March 2025", "visit: was due on"):
        assert said in text_of(report)
    (slide,) = Presentation(io.BytesIO(study_documents(report)[".pptx"]())).slides
    assert any("final cannot be reached" in one.text_frame.text for one in slide.shapes if one.has_text_frame)


def test_a_target_out_of_reach_has_no_date_in_the_table_or_the_workbook():
    report = closed(200, 260, events=EVENTS)
    sheet = pd.read_excel(io.BytesIO(study_documents(report)[".xlsx"]()), "Milestones", engine="calamine")
    assert list(sheet.iloc[1, 1:]) == ["Final (220 events)", *["out of reach"] * 3]
    assert study_page(report).count(">out of reach<") == 3


def test_a_finished_study_with_few_events_waits_for_no_forecast():
    report = StudyReport.from_dict(forecast(day=900, follow_up_days=4).to_dict())
    happened = int(np.sum(np.floor(TRIAL.event) - np.floor(TRIAL.enrolled) <= 4))
    assert 0 < happened < 5
    assert f"cannot be reached with {happened} events at most." in text_of(report)
    assert "A forecast needs" not in text_of(report)
    assert report.milestones["final"].fix is None


def test_an_empty_column_of_events_gets_no_forecast():
    empty = forecast(TRIAL.export(300).assign(event_on=pd.NaT), events=EVENTS | {"median_days": 400})
    assert empty.milestone_quantiles("final", [0.5]) == [None]
    assert "No event is recorded" in empty.to_dict()["events"]["problem"]


def test_a_late_milestone_calls_for_a_decision_although_enrollment_is_complete():
    targets = {"interim": 280, "final": 300}
    late = forecast(day=500, events={"targets": targets, "deadlines": {"final": date(520)}})
    line = StudyLine(
        study="a", title="A", trouble=None, message=None, report=StudyReport.from_dict(late.to_dict())
    )
    mail = digest_mail(Digest(title="P", day=date(500), studies=(line,)))
    assert "1 decision due" in mail.subject
    assert "MILESTONE AT RISK, IN FOLLOW-UP" in mail.text
    assert "of 280 events; at risk: final." in " ".join(mail.text.split())
