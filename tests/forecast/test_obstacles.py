"""Studies that have stopped, never started, or have no room left."""

import numpy as np
import pytest

import trialpace
from tests.support.pace_studies import Simulated, date, draws, evenly, simulate, step
from trialpace.core.forecast.openings import draw_unplanned_openings
from trialpace.tasks.forecast.forecaster import Forecaster

pytestmark = pytest.mark.usefixtures("few_draws")

STEADY = simulate(np.random.default_rng(0), 10, step(365), 0.05, cv=0)
ROWS = STEADY.enrollments(365)


def codes(analysis):
    return [finding.code for finding in analysis.findings]


@pytest.mark.parametrize("silent_days", [60, 175, 365])
def test_a_study_that_has_stopped_is_told_so_and_is_slowing(silent_days):
    days = 365 + silent_days
    assert codes(STEADY.analysis(days)) == ["enrollment_stopped"]
    pace = STEADY.pace(days)
    assert pace.verdict == "slowing"
    assert abs((pace.changed_around - date(365)).days) <= 15
    paused = STEADY.analysis(days, pauses=[{"start": date(365), "end": date(days)}])
    assert codes(paused) == []


def test_a_long_stop_is_not_forecast_to_end_for_certain():
    # At the old pace, half a subject a day, these 20 would take 40 days.
    result = trialpace.forecast(ROWS, len(ROWS) + 20, date(540), deadline=date(540 + 365)).to_dict()
    assert result["probability_on_time"] < 0.7
    assert result["status"] != "on_track"


def test_six_months_of_silence_leave_a_deadline_unlikely():
    # At the old pace these 100 would take 200 days, and the deadline allows 365.
    assert Forecaster(STEADY.study(365 + 182)).predict().probability_by(len(ROWS) + 100, date(912)) < 0.4


@pytest.mark.parametrize(("sites", "rate"), [(20, 0.05), (60, 0.08)])
def test_the_longer_a_study_stands_still_the_less_hopeful_its_forecast(sites, rate):
    study = simulate(np.random.default_rng(1), sites, step(300), rate)
    forecasts = [Forecaster(study.study(300 + days, season="none")).predict() for days in (0, 7, 12, 18, 28)]
    finishes = [one.completion_dates(2 * one.enrolled, [0.1, 0.5]) for one in forecasts]
    assert np.all(np.diff(np.array(finishes, dtype="datetime64[D]"), axis=0).astype(int) > 0)


def test_twenty_days_at_three_of_thirty_sites_promise_nothing():
    days = np.linspace(0, 19, 16).astype(int)
    young = Simulated(np.array([0, 3, 8]), np.arange(16) % np.array([1] * 3 + [2] * 4 + [3] * 9), days, days)
    assert Forecaster(young.study(20, planned_sites=30)).predict().probability_by(300, date(365)) < 0.97


def test_subjects_who_only_mark_openings_are_counted_and_explained():
    three = np.arange(3)
    reason = Forecaster(Simulated(three, three, three, three, site_list=False).study(10)).fit().model.reason
    assert "3 subjects in 10 days" in reason
    assert "3 cannot count" in reason


def test_slow_steady_studies_are_not_said_to_have_stopped():
    studies = draws(60, lambda rng: simulate(rng, 4, step(900), 0.008, batch=2).analysis(900))
    assert [codes(study) for study in studies if "enrollment_stopped" in codes(study)] == []


def test_sites_that_have_long_been_open_without_a_subject_are_named():
    empty = simulate(np.random.default_rng(0), 10, np.zeros(365))
    assert codes(empty.analysis(365)) == ["nobody_enrolling"]
    assert codes(empty.analysis(30)) == []


@pytest.mark.parametrize(
    ("columns", "settings", "expected"),
    [
        ({"closed_on": date(364)}, {}, ["no_open_sites"]),
        ({"cap": 39}, {}, ["caps_below_target"]),
        ({"cap": 40}, {}, []),
        ({"cap": 39}, {"planned_sites": 11}, []),
        ({}, {"country_caps": {"Land 00": 399}}, ["caps_below_target"]),
    ],
)
def test_a_target_that_closings_or_caps_rule_out_is_explained(columns, settings, expected):
    sites = STEADY.sites().assign(**columns)
    result = trialpace.forecast(ROWS, 400, date(364), sites=sites, model="constant", **settings)
    found = [one["code"] for one in result.to_dict()["findings"]]
    assert [code for code in found if code in ("no_open_sites", "caps_below_target")] == expected


def test_no_trend_is_drawn_through_a_handful_of_subjects():
    model = STEADY.forecast(14, model="trend").to_dict()["model"]
    assert (model["requested"], model["name"]) == ("trend", "constant")


@pytest.mark.parametrize(("wait", "least", "most"), [(0, 10, 100), (8, 10, 100), (150, 0, 0)])
def test_an_ordinary_gap_between_openings_does_not_end_them(wait, least, most):
    days = draw_unplanned_openings(wait + evenly(100, 300), 2000, np.random.default_rng(0))
    assert least <= np.median(np.isfinite(days).sum(axis=1)) <= most


@pytest.mark.parametrize(
    "given", [{"deadline": "9999-12-31"}, {"deadline": "0001-01-01"}, {"target": 10**20}]
)
def test_absurd_settings_are_refused_by_name(given):
    with pytest.raises(trialpace.InputError, match=next(iter(given))):
        trialpace.forecast(ROWS, **{"target": 400} | given)
