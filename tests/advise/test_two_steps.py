"""The tripwire, and advice that holds still from report to report."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.support.text import report_text
from tests.support.worlds import World, date, world
from trialpace.core.advice.rescue import threshold
from trialpace.records.report import StudyReport

NOW, DEADLINE = 299, 660
COSTS = {"currency": "EUR", "site_opening": 25_000, "site_month": 1500, "delay_month": 400_000}


def clockwork(slower_from=700):
    """Twenty sites, each with a subject every ten days: 600 by NOW, and 1,322 by the deadline."""
    daily = (np.arange(700) % 10 == np.arange(20)[:, None] % 10).astype(int)
    daily[:, slower_from:] *= np.arange(slower_from, 700) // 10 % 3 > 0
    return World(np.full(20, 0.1), np.zeros(20, dtype=int), daily, countries=2)


def analysis_of(simulated, day=NOW, earlier=(), **settings):
    settings = {"target": 1320, "deadline": date(DEADLINE), "model": "constant", **settings}
    return simulated.analysis(day, earlier, **settings)


def report_of(*arguments, **settings):
    return analysis_of(*arguments, **settings).report


def steps_of(*arguments, **settings):
    return analysis_of(*arguments, **settings).steps


@cache
def first_report(target=1320, *, priced=False):
    """Of the clockwork, which all its variants share until NOW."""
    return report_of(clockwork(), target=target, costs=COSTS if priced else {})


def bought(report):
    return sum(sum(one.add_sites.values()) for one in report.advice.options if one.recommended)


def test_the_chances_of_a_tripwire_are_those_of_an_independent_simulation():
    report, rng = first_report(), np.random.default_rng(0)
    wire = report.to_dict()["tripwire"]
    assert wire["by"] == str(date(NOW + 90))
    rate = rng.gamma(600, 1 / 300, 100_000)
    early = 600 + rng.poisson(90 * rate)
    on_time, below = early + rng.poisson((DEADLINE - NOW - 90) * rate) >= 1320, early < wire["enrolled"]
    assert below.mean() == pytest.approx(1 - on_time.mean(), abs=0.05)
    assert wire["on_time_if_below"] == pytest.approx(on_time[below].mean(), abs=0.04)
    assert wire["on_time_if_above"] == pytest.approx(on_time[~below].mean(), abs=0.04)
    assert bought(report) == 0 < wire["add_sites"]
    assert f"if fewer than {wire['enrolled']} have enrolled by 25 January 2026" in report_text(report)
    assert StudyReport.from_dict(report.to_dict()) == report


@pytest.mark.parametrize("settings", [{"target": 900}, {"target": 9000}, {"deadline": None}])
def test_a_study_whose_outcome_is_not_in_doubt_has_no_tripwire(settings):
    assert steps_of(clockwork(), **settings).tripwire is None


def test_a_tripwire_leaves_time_for_new_sites_and_there_is_one_where_none_could_help():
    assert steps_of(clockwork(), start_up_days=271).tripwire.by == date(NOW + 30)
    too_late = steps_of(clockwork(), start_up_days=400).tripwire
    assert (too_late.by, too_late.add_sites) == (date(NOW + 90), 0)


@pytest.mark.parametrize(("slower_from", "tripped"), [(700, False), (NOW + 1, True)])
def test_a_tripwire_stays_until_its_day_and_is_judged_by_that_day(slower_from, tripped):
    simulated = clockwork(slower_from)
    first = first_report(1305)
    second = report_of(simulated, NOW + 89, [first], target=1305)
    assert second.advice.tripwire == first.advice.tripwire
    third = report_of(simulated, NOW + 96, [first, second], target=1305)
    result = third.advice.last_tripwire
    assert (result.tripped, result.counted) == (tripped, simulated.daily[:, : NOW + 91].sum())
    assert ("The tripwire has tripped" if tripped else "The tripwire did not trip") in report_text(third)
    assert bool(bought(third)) == tripped
    assert third.advice.tripwire != first.advice.tripwire


def test_a_new_deadline_gets_a_new_tripwire():
    assert steps_of(clockwork(), NOW + 7, [first_report()], deadline=date(665)).tripwire.set_on == date(
        NOW + 7
    )


def test_subjects_who_are_not_yet_entered_do_not_trip_it():
    simulated = clockwork()
    first = first_report(1305)
    simulated.daily[:, NOW + 81 :] = 0
    result = steps_of(simulated, NOW + 90, [first], target=1305, entry_delay_days=10).last_tripwire
    assert result.counted < result.enrolled
    assert (result.unentered, result.tripped) == (pytest.approx(20, abs=3), False)


@pytest.mark.parametrize("costs", [{}, COSTS])
def test_the_advice_holds_still_in_a_steady_study(costs):
    simulated, reports = world(1, shape=20), []
    for week in range(4):
        reports.append(report_of(simulated, NOW + 7 * week, reports, target=1250, costs=costs, model="auto"))
    assert bought(reports[0]) > 0
    assert all(
        one.advice.decision.option.add_sites == reports[0].advice.decision.option.add_sites for one in reports
    )
    assert "the advice was" not in report_text(reports[-1])


@pytest.mark.parametrize("costs", [{}, COSTS])
def test_advice_that_changes_says_why(costs):
    simulated = clockwork(NOW + 1)
    first = first_report(priced=True) if costs else first_report()
    second = report_of(simulated, NOW + 80, [first], costs=costs)
    assert bought(second) > bought(first)
    assert second.advice.decision.reason == "better"
    assert "Until 15 January 2026 the advice was to " in report_text(second)


@pytest.mark.parametrize("costs", [{}, COSTS])
def test_sites_that_were_funded_are_not_asked_for_again(costs):
    reports = [report_of(clockwork(), target=1450, costs=costs)]
    funded = [{"count": bought(reports[0]), "opens_from": date(NOW + 120), "pace": 0.5}]
    for day in (NOW + 7, NOW + 14):
        reports.append(report_of(clockwork(), day, reports, target=1450, costs=costs, coming_sites=funded))
        assert bought(reports[-1]) == 0
    assert "more sites have been planned since" in report_text(reports[-1])


def test_on_track_says_when_it_rests_on_sites_that_are_not_yet_open():
    simulated = clockwork()
    waiting = pd.DataFrame({"site_id": [f"N{at}" for at in range(8)], "planned_on": str(date(NOW + 20))})
    report = report_of(
        simulated, NOW, [first_report()], target=1340, sites=pd.concat([simulated.sites, waiting])
    )
    without = first_report(1340).forecast.probability_on_time
    assert report.advice.on_time_with_open_sites == pytest.approx(without, abs=0.04)
    assert "on track only with those still to open" in report_text(report)
    assert "on track only" not in report_text(
        report_of(simulated, NOW, [first_report()], target=1200, planned_sites=28)
    )


def test_a_report_from_before_the_tripwire_keeps_its_decision_and_serves_as_an_earlier_one():
    stored = first_report(1340).to_dict()
    del stored["tripwire"], stored["advice"]["decision"]
    stored["options"] = [
        one | {"recommended": False} for one in stored["options"] if not one["extend_months"]
    ]
    old = StudyReport.from_dict(stored)
    assert "sites, which would make the deadline safe." in report_text(old)
    assert "On time Safe deadline" in report_text(old)
    assert steps_of(clockwork(), NOW + 7, [old], target=1340).tripwire.set_on == date(NOW + 7)


def test_a_threshold_parts_the_draws_as_nearly_as_whole_counts_allow():
    counts = np.repeat([0, 1, 2, 5], [40, 30, 20, 10])
    assert [threshold(counts, risk) for risk in (0, 0.6, 1)] == [1, 2, 3]
    assert threshold(np.zeros(100, dtype=int), 0.5) is None
