import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.life.worlds import (
    AS_OF,
    DAYS,
    LEVELS,
    SITES,
    ahead,
    day,
    days_ahead,
    enrollments,
    projected,
    site_list,
    waits,
)
from trialpace.records.errors import InputError

RUNNING = np.arange(DAYS)[:, None] < 380
HELD = enrollments(1, 0.05 * RUNNING)


def forecast(rows=HELD, **more):
    return trialpace.forecast(
        rows, len(rows) + 200, AS_OF, **{"sites": site_list(), "model": "constant", **more}
    )


@pytest.mark.parametrize(
    ("given", "first", "last"),
    [
        ({"restart_between": [ahead(20), ahead(200)]}, 20, 200),
        ({"restart_between": [day(390), ahead(100)]}, 1, 100),
        ({"restart_between": [day(385), day(390)]}, 30, 150),
        ({}, 30, 150),
    ],
)
def test_the_restart_falls_evenly_in_what_is_left_of_its_range(given, first, last):
    result, rng = forecast(pauses=[{"start": day(380), **given}]), np.random.default_rng(0)
    finish = np.ceil(waits(rng, len(HELD), 380, 200)) + rng.integers(first - 1, last, 40_000)
    assert days_ahead(result.completion_quantiles(LEVELS)) == pytest.approx(
        np.quantile(finish, LEVELS), abs=4
    )
    report = projected(result)
    (hold,) = report["holds"]
    assert (hold["earliest_restart"], hold["latest_restart"]) == (str(ahead(first)), str(ahead(last)))
    assert hold["assumed"] == (first == 30)
    assert hold["days_per_month"] == pytest.approx(30, abs=1)
    overdue = "restart_overdue" in {finding["code"] for finding in report["findings"]}
    assert overdue == bool(given and hold["assumed"])


@pytest.mark.parametrize(
    ("where", "share"), [({"countries": ["Spain"]}, 1 / 2), ({"sites": ["S0", "S1"]}, 1 / 10)]
)
def test_a_month_of_a_partial_hold_costs_its_share_of_a_month(where, share):
    (hold,) = projected(forecast(enrollments(2), pauses=[{"start": ahead(1), **where}]))["holds"]
    assert hold["days_per_month"] == pytest.approx(30 * share, abs=2)


def test_a_scenario_may_have_a_hold_without_an_end():
    pauses, rows = [{"start": ahead(1)}], enrollments(2)
    tried = forecast(rows).what_if(pauses=pauses).completion_quantiles(LEVELS)
    declared = forecast(rows, pauses=pauses).completion_quantiles(LEVELS)
    assert days_ahead(tried) == pytest.approx(days_ahead(declared), abs=1)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"end": ahead(9), "restart_between": [ahead(5), ahead(20)]}, "both end and restart_between"),
        ({"restart_between": [ahead(20), ahead(5)]}, "two dates in order"),
        ({"end": day(3)}, "swap the dates"),
    ],
)
def test_a_hold_that_contradicts_itself_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        forecast(pauses=[{"start": AS_OF, **given}])


@pytest.mark.parametrize(("ratio", "verdict"), [(2.0, "rose"), (0.4, "fell")])
def test_a_jump_at_a_break_is_measured(ratio, verdict):
    rows = enrollments(3, 0.1 * np.where(np.arange(DAYS)[:, None] < 250, 1, ratio))
    (check,) = projected(forecast(rows, breaks=[day(250)]))["breaks"]
    before, after = (rows["enrolled_on"].between(day(start), day(start + 89)).sum() for start in (160, 250))
    assert (check["verdict"], check["before"]["enrolled"], check["after"]["enrolled"]) == (
        verdict,
        before,
        after,
    )
    # With all sites open throughout, the ratio is that of two Poisson counts.
    spread = np.exp(1.645 * np.sqrt(1 / before + 1 / after))
    found = [check["rate_ratio"][key] for key in ("low", "estimate", "high")]
    assert found == pytest.approx(after / before * np.array([1 / spread, 1, spread]), rel=0.04)


def test_sites_that_open_at_a_break_do_not_pass_for_a_jump():
    old = enrollments(4, 0.05 * (np.arange(SITES) < 10))
    old = old[old["enrolled_on"].between(day(160), day(249))]
    again = old.assign(
        subject_id=old["subject_id"] + "b", enrolled_on=old["enrolled_on"] + (day(90) - day(0))
    )
    new = enrollments(5, 0.3 * (np.arange(SITES) >= 10) * (np.arange(DAYS)[:, None] >= 250))
    sites = site_list(activated_on=[day(160)] * 10 + [day(250)] * 10)
    (check,) = projected(forecast(pd.concat([old, again, new]), sites=sites, breaks=[day(250)]))["breaks"]
    assert check["verdict"] == "no_clear_change"
    assert check["rate_ratio"]["estimate"] == pytest.approx(1, abs=0.01)


def test_breaks_without_data_on_both_sides_say_so():
    checks = projected(forecast(enrollments(2), breaks=[ahead(30), day(-10), day(397)]))["breaks"]
    assert [check["verdict"] for check in checks] == ["too_few_data", "too_few_data", "to_come"]
