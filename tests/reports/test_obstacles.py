"""What a report says of a study that has stopped, has no room, or whose pace is in doubt."""

import re

import pandas as pd
import pytest

import trialpace
from tests.reports import samples
from tests.reports.samples import SLOWING, day
from tests.reports.test_words import PLAN, advised, digest_of
from tests.support.text import unwrapped
from trialpace.records.finding import Finding
from trialpace.records.report import StudyReport
from trialpace.reports import digest_mail, study_mail, study_text


def report_of(days, target, **settings):
    """Subjects on these days, at ten sites in turn."""
    rows = pd.DataFrame(
        {"site_id": [f"S{at % 10}" for at in range(len(days))], "enrolled_on": map(day, days)}
    )
    result = trialpace.forecast(rows, target, day(0), day(365), model="constant", **settings)
    return StudyReport.from_dict(result.to_dict())


def sites(**columns):
    return pd.DataFrame({"site_id": [f"S{at}" for at in range(10)], "activated_on": day(-600), **columns})


def test_a_study_that_has_stopped_dead_says_so_first_and_is_not_on_track():
    report = report_of(range(-550, -170, 2), 200)
    assert report.forecast.probability_on_time > 0.9
    assert "AT RISK. No new subject since" in unwrapped(study_mail(report).text)
    assert "assume that the export is up to date" in unwrapped(study_text(report))
    assert "(If enrollment resumes." in unwrapped(study_text(report))
    assert not re.search(r"(?i)\bcall\b|\bS\d\b", study_text(report))
    assert "No new subject since" in digest_mail(digest_of(report)).text


def test_sites_that_enroll_nobody_for_long_are_at_risk_and_not_too_early():
    assert report_of([-500], 100, sites=sites()).status == "at_risk"


def test_where_the_caps_are_too_low_nothing_is_said_of_the_pace():
    text = unwrapped(study_text(report_of(range(-590, 0, 3), 400, sites=sites(cap=30))))
    assert "OFF TRACK. The caps allow 300 subjects in all, but the target is 400." in text
    assert "pace" not in text.partition("Model:")[0].lower()


def test_a_hold_is_named_as_the_reason_why_the_pace_cannot_be_tested():
    report = report_of(range(-400, -100, 2), 400, pauses=[{"start": day(-100)}])
    assert "Because of the hold, there is too little data" in unwrapped(study_text(report))


@pytest.mark.parametrize(("p_value", "said"), [(0.019, "has slowed"), (0.021, "may have slowed")])
def test_a_verdict_near_the_level_is_put_as_a_doubt(p_value, said):
    projection = samples.forecast(homogeneity=SLOWING.model_copy(update={"p_value": p_value}))
    assert f"Recruitment {said}" in unwrapped(
        study_text(samples.report().model_copy(update={"forecast": projection}))
    )


def test_a_standing_note_is_mailed_once_and_no_plan_is_invented():
    note = Finding(severity="warning", code="month_only_dates", message="Only months.")
    later = advised().model_copy(update={"findings": (note,)})
    even = {"since_last": None, "plan": PLAN.model_copy(update={"source": "straight line"})}
    first = study_mail(later.model_copy(update={"advice": later.advice.model_copy(update=even)}))
    assert ["Only months" in text for text in (first.text, study_mail(later).text)] == [True, False]
    assert "behind" not in first.subject
    assert "even pace" not in first.text.lower()
