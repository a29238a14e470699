"""A plan's figures, against the papers and against simulations that share no code with them."""

import numpy as np
import pytest
from scipy import stats

import trialpace
from tests.plan.plans import SITES, day, keys, parsed
from tests.support.text import unwrapped
from trialpace.core.planning.groups import (
    Clock,
    Group,
    Opening,
    Rates,
    concentration,
    site_shares,
    total_moments,
)
from trialpace.tasks.plan.forecast import at_deadline
from trialpace.tasks.plan.groups import plan_clock, plan_groups


@pytest.fixture(scope="module")
def example():
    return trialpace.plan(keys())


@pytest.mark.parametrize(
    ("shape", "number", "mean", "variance"),
    [
        ((1, 1), 60, 48, 172.8),
        ((1, 1), 200, 448, 3264),
        ((2, 5), 60, 86.143, 251.04),
        ((2, 5), 200, 530.286, 4139.36),
    ],
)
def test_powers_moments_before_and_after_the_last_opening(shape, number, mean, variance):
    plan = parsed({**SITES, "opening_shape": shape}, deadline=day(number))
    found = at_deadline(plan, total_moments(*plan_groups(plan), plan_clock(plan)))
    assert (found.mean, found.variance) == (pytest.approx(mean, abs=5e-4), pytest.approx(variance, abs=5e-3))


def test_the_chance_on_time_and_the_fewest_sites(example):
    assert example.probability_on_time == pytest.approx(0.800, abs=0.001)
    assert example.sites_needed == 85


def test_sites_that_open_together_finish_at_a_pearson_vi_time():
    result = trialpace.plan(keys({**SITES, "opening_days": 10}))
    time = stats.betaprime(400, 80, loc=10, scale=25)
    for level, date in result.completion.items():
        assert date == day(int(np.ceil(time.ppf(float(level)))))
        assert abs((result.simulated.completion[level] - date).days) <= 1


def test_two_countries_under_a_falling_pace_match_a_daily_simulation():
    spain = {"country": "ES", "count": 30, "rate_per_day": 0.1, "rate_cv": 0.5, "opening_days": [50, 250]}
    curve = {"points": {day(1): 1.0, day(201): 0.5}}
    result = trialpace.plan(keys(SITES, {**spain, "opening_shape": [2, 3]}, rate_curve=curve))
    random, runs = np.random.default_rng(0), 20_000
    done = np.append(0, np.cumsum(1 - np.arange(200) / 400))

    def enrolled(rates, opens):
        return random.poisson(rates * (done[-1] - np.interp(opens, np.arange(201), done))).sum(axis=1)

    german = enrolled(random.exponential(0.04, (runs, 80)), random.uniform(0, 120, (runs, 80)))
    spanish = enrolled(random.gamma(4, 0.025, (runs, 30)), 50 + 200 * random.beta(2, 3, (runs, 30)))
    total = german + spanish
    assert result.at_deadline.mean == pytest.approx(total.mean(), rel=0.003)
    assert result.at_deadline.variance == pytest.approx(total.var(), rel=0.04)
    for chance in (result.probability_on_time, result.simulated.probability_on_time):
        assert chance == pytest.approx(np.mean(total >= 400), abs=0.015)
    country = result.countries[1]
    assert country.country == "ESP"
    assert list(dict(country.at_deadline).values()) == pytest.approx(
        np.quantile(spanish, [0.05, 0.5, 0.95]), abs=2
    )


def test_each_sites_own_rate_gives_the_groups_mean_and_spread():
    (table,) = parsed({"rates_per_month": [1, 2, 3]}).sites
    assert (table.sites, table.mean_rate_per_day * 365.25 / 12, table.cv) == pytest.approx((3, 2, 0.5))


def test_wrong_rates_give_the_answer_of_a_plan_with_those_rates(example):
    (slower,) = [each for each in example.other_rates if each.factor == 0.8]
    direct = trialpace.plan(keys({**SITES, "rate_per_day": 0.032}))
    assert (slower.completion, slower.sites_needed) == (direct.completion, direct.sites_needed)


def test_empty_and_slow_sites_follow_the_negative_binomial():
    sites = trialpace.plan(keys({**SITES, "opening_days": 0})).performance
    assert sites.empty_sites == pytest.approx(1 / 6, abs=0.002)
    assert sites.slow_sites == pytest.approx(1 - (5 / 6) ** 3, abs=0.004)


def test_the_best_sites_of_anisimovs_study_a():
    """The sites that bring half and four fifths of the subjects. The paper's "about 22% and 52%" are 24% and
    54% in its own data, so the expected values are simulated from its model."""
    counts = -np.sort(-np.random.default_rng(0).negative_binomial(2.84, 2.84 / (2.84 + 629 / 91), 200_000))
    expected = np.searchsorted(np.cumsum(counts) / counts.sum(), [0.5, 0.8]) / len(counts)
    group = Group(91, Rates(629 / 91, 2.84**-0.5), Opening(0, 0))
    sites, subjects = concentration(*site_shares([group], Clock(np.ones(1)), 1, 200))
    assert np.interp([0.5, 0.8], subjects, sites) == pytest.approx(expected, abs=0.002)


def test_a_tercile_of_rates_has_the_moments_of_its_draws():
    draws = np.random.default_rng(0).gamma(2, 0.5, 300_000)
    high = np.sort(draws)[200_000:]
    mean, variance = total_moments(
        [Group(1, Rates(1, 2**-0.5, (2 / 3, 1)), Opening(0, 0))], Clock(np.ones(1))
    )
    assert (mean[1], variance[1]) == pytest.approx((high.mean(), high.var()), rel=0.02)


def test_limits_push_the_needed_sites_into_other_countries():
    capped, free = {**SITES, "count": 40, "max_sites": 40}, {**SITES, "count": 40, "country": "FRA"}
    assert [each.sites_needed for each in trialpace.plan(keys(capped, free)).countries] == [40, 45]
    assert trialpace.plan(keys({**SITES, "max_sites": 84})).sites_needed is None


def test_a_hopeless_plan_has_no_date_and_says_so():
    result = trialpace.plan(keys({"count": 1, "rate_per_day": 0.001, "opening_days": 300}))
    assert set(result.completion.values()) == {None}
    assert (result.probability_on_time, result.sites_needed) == (pytest.approx(0, abs=1e-9), None)
    assert "unlikely to be reached" in unwrapped(result)
    assert "Later" in result.to_html()


def test_where_a_few_sites_decide_the_answer_is_simulated():
    """The site needs about 100 days, and opens on any of 400."""
    result = trialpace.plan(keys({"count": 1, "rate_per_day": 4, "rate_cv": 0, "opening_days": [0, 400]}))
    chances = {each.factor: each.probability_on_time for each in result.other_rates}
    assert (result.probability_on_time, chances[0.8]) == pytest.approx((100 / 400, 75 / 400), abs=0.015)
    assert result.closed_form.probability_on_time < 0.21
    assert any("are simulated" in note for note in result.notes)


def test_the_sites_needed_and_the_cheapest_allocation_are_simulated_too():
    """Any site that opens in time is enough, and each does so with a chance of 0.2. 1 - 0.8^11 is 0.914.

    Such a site is enough at any likely pace, so under an uncertain one it still takes 11.
    """
    sites = {"count": 2, "rate_per_day": 1e4, "rate_cv": 0, "opening_days": [0, 1000], "site_cost": 5}
    result = trialpace.plan(keys(sites))
    assert (result.probability_on_time, result.sites_needed) == (pytest.approx(0.36, abs=0.015), 11)
    assert result.uncertain_pace.sites_needed == 11
    assert (result.cheapest.sites, result.cheapest.cost, result.cheapest.proven) == ((11,), 55, False)
    assert result.cheapest.probability_on_time == pytest.approx(1 - 0.8**11, abs=0.01)


def test_one_uncertain_large_site_does_not_put_the_finish_out_of_sight():
    """The small sites alone need 250 days, give or take 15."""
    large, small = (
        {"count": 1, "rate_per_day": 2, "rate_cv": 2},
        {"count": 40, "rate_per_day": 0.04, "rate_cv": 0.2},
    )
    assert day(250) < trialpace.plan(keys(large, small)).completion["0.95"] < day(275)


def test_the_search_for_sites_keeps_to_the_simulation_while_that_has_enough():
    """The small sites alone bring 8 each, so 290 are sure to reach the target."""
    large, small = (
        {"count": 1, "rate_per_day": 40, "rate_cv": 2},
        {"count": 199, "rate_per_day": 0.04, "rate_cv": 0},
    )
    assert 250 < trialpace.plan(keys(large, small, target=2200)).sites_needed < 290


def test_sites_that_open_early_count_although_most_are_still_closed():
    sites = trialpace.plan(keys({**SITES, "rate_per_day": 1e4, "rate_cv": 0})).performance
    assert (sites.empty_sites, sites.subjects_by_best_sites["0.05"]) == pytest.approx((119 / 120, 1))
