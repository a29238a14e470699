import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.life.worlds import (
    AS_OF,
    DAYS,
    LEVELS,
    ahead,
    day,
    days_ahead,
    enrollments,
    projected,
    projection_of,
    site_list,
    waits,
)
from tests.support.screening import export_on, simulate
from trialpace.records.errors import InputError

LATE = np.arange(DAYS)[:, None] >= 200
A, B, C = (
    enrollments(1, 0.05, cohort="A"),
    enrollments(2, 0.02, cohort="B"),
    enrollments(3, 0.04 * LATE, cohort="C"),
)
ALL = pd.concat([A, B, C])
COHORTS = {
    "A": {"target": len(A) + 200},
    "B": {"target": len(B) + 85},
    "C": {"target": len(C) + 150, "opens_on": day(200)},
}


def forecast(rows=ALL, cohorts=COHORTS, **more):
    more = {"model": "constant", "as_of": AS_OF, "export": {"cohort": "cohort"}, "sites": site_list(), **more}
    target = more.pop("target", sum(one["target"] for one in cohorts.values()))
    return trialpace.forecast(rows, target, cohorts=cohorts, **more)


def codes(result):
    return {finding["code"] for finding in projected(result)["findings"]}


@pytest.fixture(scope="module")
def simulated():
    rng = np.random.default_rng(0)
    return np.ceil([waits(rng, len(A), 400, 200), waits(rng, len(B), 400, 85), waits(rng, len(C), 200, 150)])


def test_the_last_cohorts_date_agrees_with_an_independent_simulation(simulated):
    result = forecast(deadline=ahead(230))
    last, report = simulated.max(axis=0), projected(result)
    assert days_ahead(result.completion_quantiles(LEVELS)) == pytest.approx(np.quantile(last, LEVELS), abs=3)
    assert report["probability_on_time"] == pytest.approx(np.mean(last <= 230), abs=0.03)
    shares = np.bincount(simulated.argmax(axis=0)) / len(last)
    assert [one["probability_last"] for one in report["cohorts"]] == pytest.approx(shares, abs=0.03)
    assert report["last_cohort"] == "ABC"[shares.argmax()]
    for cohort, own in zip(report["cohorts"], simulated, strict=True):
        assert (pd.Timestamp(cohort["completion"]["0.5"]).date() - AS_OF).days == pytest.approx(
            np.median(own), abs=3
        )


def test_a_hold_delays_all_cohorts_together(simulated):
    result = forecast(
        pauses=[{"start": ahead(1), "restart_between": [ahead(1) + (ahead(10) - AS_OF), ahead(301)]}]
    )
    last = simulated.max(axis=0) + np.random.default_rng(1).uniform(10, 300, simulated.shape[1])
    assert days_ahead(result.completion_quantiles(LEVELS)) == pytest.approx(np.quantile(last, LEVELS), abs=6)


def test_a_cohort_stops_at_its_cap_and_the_others_go_on():
    cohorts = {"A": {"target": len(A) + 20, "cap": len(A) + 30}, "B": COHORTS["B"]}
    result = forecast(pd.concat([A, B]), cohorts)
    (total,) = result.count_quantiles(ahead(400), [0.5])
    assert total == pytest.approx(len(A) + 30 + 2 * len(B), abs=4)
    cohorts["B"] = {"target": len(B) + 5, "cap": len(B) + 5}
    assert (
        forecast(pd.concat([A, B]), cohorts).count_quantiles(ahead(400), [0.01, 0.99])
        == [len(A) + len(B) + 35] * 2
    )


def test_a_target_above_what_the_full_cohorts_hold_is_never_reached():
    report = projected(forecast(A, {"A": {"target": len(A), "cap": len(A)}}, target=len(A) + 1))
    assert (report["state"], report["probability_by_horizon"]) == ("forecast", 0)


def test_a_total_above_the_target_does_not_finish_a_study_whose_cohort_is_short():
    result = forecast(pd.concat([A, B]), {"A": {"target": 100}, "B": COHORTS["B"]})
    report = projected(result)
    assert report["enrolled"] > report["target"]
    assert (report["state"], report["last_cohort"]) == ("forecast", "B")
    assert report["completion"] == report["cohorts"][1]["completion"]
    assert report["cohorts"][0]["completion"]["0.5"] == str(A["enrolled_on"].iloc[99])
    assert str(result.completion_quantiles([0.5])[0]) == report["completion"]["0.5"]


def test_a_study_is_complete_on_the_day_of_its_last_cohort():
    result = forecast(pd.concat([A, B]), {"A": {"target": 100}, "b ": {"target": 120}})
    report = projected(result)
    assert (report["state"], report["last_cohort"]) == ("complete", "b ")
    assert set(report["completion"].values()) == {str(B["enrolled_on"].iloc[119])}
    assert result.completion_quantiles([0.5]) == [B["enrolled_on"].iloc[119]]


@pytest.mark.parametrize("model", ["constant", "auto"])
@pytest.mark.parametrize("planned", [None, 0.5])
def test_a_cohort_yet_to_open_goes_by_its_plan_or_else_by_the_others(planned, model):
    new = {"target": 100, "opens_on": ahead(101), "planned_rate_per_month": planned}
    cohort = projected(forecast(A, {"A": {"target": 100}, "new": new}, model=model))["cohorts"][1]
    per_day = 20 * planned / 30.44 if planned else len(A) / DAYS
    assert (cohort["state"], cohort["rate_assumed"]) == ("planned", planned is None)
    days = (pd.Timestamp(cohort["completion"]["0.5"]).date() - ahead(100)).days
    assert days == pytest.approx(100 / per_day, rel=0.1 if model == "constant" else 0.5)


def test_cohorts_share_a_countrys_cap():
    cap = int(np.sum(ALL["country"] == "ESP")) + 30
    spain = projected(forecast(country_caps={"ESP": cap}))["countries"][1]
    assert spain["further"]["median"] == spain["further"]["high"] == 30


def test_each_cohort_gets_its_own_advice_to_stop_screening():
    people = simulate(np.random.default_rng(2))
    people["cohort"] = np.where(people.index % 3, "A", "B")
    cohorts = {"A": {"target": 250}, "B": {"target": 150}}
    projection = projection_of(export_on(people, 300), target=400, cohorts=cohorts)
    assert (projection.screening.stop, projection.screening.unused_because) == (None, None)
    for cohort in projection.cohorts:
        passed = people["passes"][people["cohort"] == cohort.name].head(cohort.stop.at_screened).sum()
        # An overshoot that leaves a 10% risk is about 1.3 standard deviations.
        assert passed - cohort.target == pytest.approx(cohort.stop.overshoot, abs=2.5 * cohort.stop.overshoot)
    people["cohort"] = people["cohort"].where(people["passes"] & (people["decided"] <= 300))
    assert (
        "no cohort"
        in projection_of(export_on(people, 300), target=400, cohorts=cohorts).screening.unused_because
    )


def test_settings_that_do_not_fit_the_export_are_pointed_out():
    late = {"A": {"target": 500, "opens_on": day(50)}, "B": COHORTS["B"]}
    expected = {"unknown_cohort", "cohort_targets_differ", "enrolled_before_cohort_opened"}
    assert expected <= codes(forecast(cohorts=late, target=2000))
    assert "cohort_opened_late" in codes(forecast(cohorts={**COHORTS, "C": {"target": 400}}))
    assert not codes(forecast())
    assert "cohorts_unused" in codes(forecast(A.drop(columns="cohort"), export={}))


@pytest.mark.parametrize(
    ("cohorts", "words"),
    [
        ({"A": {"target": 9, "cap": 8}}, "raise the cap"),
        ({"A": {"target": 9}, "a": {"target": 9}}, "only in case"),
    ],
)
def test_impossible_cohorts_are_refused(cohorts, words):
    with pytest.raises(InputError, match=words):
        forecast(cohorts=cohorts)


@pytest.mark.parametrize(
    ("early", "settings", "verdict"),
    [
        (True, {}, "slowing"),
        (True, {"cap": 1}, "steady"),
        (False, {}, "rising"),
        (False, {"opens_on": 1}, "steady"),
    ],
)
def test_a_cohort_that_fills_or_opens_is_no_change_of_pace(early, settings, verdict):
    turn = DAYS - 80
    other = enrollments(4, 0.1 * ((np.arange(DAYS)[:, None] < turn) == early), cohort="D")
    stated = {key: {"cap": len(other), "opens_on": day(turn)}[key] for key in settings}
    result = forecast(pd.concat([A, other]), {"A": COHORTS["A"], "D": {"target": len(other), **stated}})
    assert projected(result)["homogeneity"]["verdict"] == verdict


def test_calling_a_studys_subjects_four_cohorts_makes_its_total_no_surer():
    rows = enrollments(1, 0.12)
    rows["cohort"] = np.resize(list("ABCD"), len(rows))
    cohorts = {name: {"target": len(rows)} for name in "ABCD"}
    whole, split = (
        forecast(rows, own, target=4 * len(rows), model="auto", planned_sites=20).count_quantiles(
            ahead(250), [0.1, 0.9]
        )
        for own in ({}, cohorts)
    )
    # Were their paces to wander apart, the range would narrow by nearly half.
    assert np.ptp(split) == pytest.approx(np.ptp(whole), rel=0.15)
