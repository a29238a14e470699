"""A study with milestones, night by night."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from tests.support.events import event_trial
from tests.support.nights import Unmailed
from tests.support.pace_studies import date
from tests.support.portfolios import DAY, Study, configure, night

pytestmark = pytest.mark.usefixtures("few_draws")

TRIAL = event_trial(np.random.default_rng(0), subjects=200, a_day=2, median_days=200, delay_days=40)
LAST_DAY = 700


def put(study, day, change=lambda rows: rows):
    rows, shift = change(TRIAL.export(day)), DAY - date(LAST_DAY)
    for column in rows.filter(like="_on"):
        rows[column] += pd.Timedelta(shift)
    study.drop(LAST_DAY - day, text=rows.to_csv(index=False))


def drop(study, day, change=lambda rows: rows):
    """Drops the export of a day of the trial, runs that night, and gives the subjects of all mail so far."""
    put(study, day, change)
    night(study.root, dt.datetime.now(dt.UTC) - dt.timedelta(LAST_DAY - day))
    lines = (path.read_text().partition("Subject: ")[2] for path in (study.root / "outbox").glob("*.eml"))
    return sorted(line.partition("]")[0] + "]" for line in lines)


def study_in(folder, more="", kind=Study):
    return kind(configure(folder)).configure(f"{more}\n[events]\ntargets = {{ final = 120 }}", target=200)


@pytest.mark.parametrize("state", ["recruiting", "closed"])
def test_reports_go_on_after_enrollment_until_the_last_target(tmp_path, state):
    study = study_in(tmp_path, f'state = "{state}"')
    assert drop(study, 200) == ["[In follow-up]"]
    assert drop(study, 230) == ["[In follow-up]"] * 2
    assert drop(study, 600) == drop(study, 630) == ["[Complete]", *["[In follow-up]"] * 2]
    assert study.report()["milestones"]["final"]["reached_on"]


def test_the_delay_of_events_is_learned_and_vanished_events_are_quarantined(tmp_path):
    study = study_in(tmp_path, kind=Unmailed)
    for day in range(60, 240, 30):
        put(study, day)
    drop(study, 240)
    (sentence,) = (line for line in study.report()["events"]["assumptions"] if "days late" in line)
    assert 20 < int(sentence.split("about ")[1].split()[0]) < 70
    drop(study, 250, lambda rows: rows.assign(event_on=rows["event_on"].where(rows.index > 60)))
    assert study.query("SELECT code FROM findings WHERE severity = 'error'") == [("events_vanished",)]


def test_events_that_are_asked_for_later_are_read_from_the_same_export(tmp_path):
    study = Study(configure(tmp_path)).configure(target=200)
    assert drop(study, 200) == ["[Complete]"]
    assert study.report()["events"] is None
    study_in(tmp_path, kind=Unmailed)
    night(tmp_path, dt.datetime.now(dt.UTC) - dt.timedelta(LAST_DAY - 200))
    assert study.report()["events"]["observed"] == np.sum(TRIAL.entered < 201)


def test_a_failed_export_does_not_make_a_report_in_follow_up_final(tmp_path):
    study = study_in(tmp_path, kind=Unmailed)
    drop(study, 200)
    study.configure('state = "closed"\n[events]\ntargets = { final = 120 }', target=200)
    drop(study, 230, lambda rows: rows.assign(event_on=rows["enrolled_on"] - pd.Timedelta(days=9)))
    assert study.report()["study_state"] == "closed"
    assert "final_export_not_used" not in [one["code"] for one in study.report()["findings"]]


def test_a_closed_study_is_held_when_a_milestone_moves_but_not_for_closing_or_ending(tmp_path, cli):
    def configured(state, events):
        review = f'owner = "owner@example.org"\nreview_days = 30\nstate = "{state}"'
        return study.configure(f"{review}\n[events]\ntargets = {{ final = {events} }}", target=201)

    study = Unmailed(configure(tmp_path))
    drop(configured("recruiting", 120), 200)
    drop(configured("closed", 120), 200)
    assert study.report()["study_state"] == "closed"

    # With a median of 200 days, 180 of 200 subjects take 400 days longer to have an event than 120.
    assert any("review" in subject.lower() for subject in drop(configured("closed", 180), 200))
    assert study.report()["milestones"]["final"]["events"] == 120
    assert cli("release", tmp_path, "alpha").status == 0
    drop(configured("closed", 180), 200)
    assert study.report()["milestones"]["final"]["events"] == 180

    drop(configured("terminated", 120), 200)
    assert study.report()["study_state"] == "terminated"
