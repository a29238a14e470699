"""Rescue packages."""

import re
from itertools import product

import numpy as np
import pytest
from scipy.stats import gamma

from tests.support.text import report_text
from tests.support.worlds import date, world
from trialpace.core.advice.rescue import Countries, days_after

NOW, DEADLINE, MONTH = 399, 800, 365.25 / 12
COSTS = {"currency": "EUR", "site_opening": 25_000, "site_month": 1500, "delay_month": 200_000}


def analysis_of(simulated, **settings):
    return simulated.analysis(
        NOW, **{"target": 2300, "deadline": date(DEADLINE), "model": "constant", **settings}
    )


def words(analysis):
    return report_text(analysis.report)


def added(options):
    return [sum(option.add_sites.values()) for option in options if not option.close_sites]


def test_without_costs_the_options_are_a_tenth_a_quarter_and_a_half_more_sites_and_each_is_a_what_if():
    options = analysis_of(world(0, 60)).advice.options
    assert added(options) == [0, 6, 15, 30]
    assert not any(option.recommended or option.cost for option in options)
    groups = [
        {"count": count, "country": name, "opens_from": date(NOW + 91)}
        for name, count in options[-1].add_sites.items()
    ]
    (tried,) = analysis_of(world(0, 60), scenarios={"same": {"add_sites": groups}}).advice.scenarios
    assert (tried.completion, tried.probability_on_time) == (
        options[-1].completion,
        options[-1].probability_on_time,
    )


def test_no_country_gets_more_than_its_room_and_a_dead_one_gets_none():
    pace = np.ones((60, 500))
    pace[0:44:4, 200:] = 0
    countries = {"Spain": {"most_new_sites": 2}, "DEU": {"most_new_sites": 14}}
    options = analysis_of(
        world(0, 60, rate=0.08, shape=20, pace=pace), target=3400, costs={"countries": countries}
    ).advice.options
    assert max(added(options)) == 30
    most = {"ESP": 2, "FRA": 15, "GBR": 15}
    assert all(count <= most[name] for option in options for name, count in option.add_sites.items())


def test_the_recommended_option_costs_least_by_an_independent_simulation():
    simulated, rng = world(0, 60, shape=1e4, countries=1), np.random.default_rng(0)
    analysis = analysis_of(simulated, costs=COSTS | {"site_opening": 42_000}, target=2700)
    enrolled = analysis.forecast.enrolled
    rate = rng.gamma(enrolled, 1 / np.sum(NOW + 1 - simulated.opens), 20_000)
    site_days = rng.gamma(2700 - enrolled, 1 / rate)

    def cost(new):
        days = (site_days + 90 * new) / (60 + new)
        delay = np.maximum(days - (DEADLINE - NOW), 0)
        return 42_000 * new + np.mean(1500 * site_days + 200_000 * delay) / MONTH

    options = analysis.advice.options
    for option in options:
        assert option.cost == pytest.approx(cost(sum(option.add_sites.values())), rel=0.02)
    (best,) = (option for option in options if option.recommended)
    assert 0 < np.argmin([cost(new) for new in range(31)]) < 30
    assert cost(sum(best.add_sites.values())) < 1.01 * min(map(cost, range(31)))
    assert f"least costly option: add {sum(best.add_sites.values())} sites" in words(analysis)
    saving = re.search(r"Expected saving: EUR ([\d,.]+)( million)?\.", words(analysis))
    said = float(saving[1].replace(",", "")) * (1e6 if saving[2] else 1)
    assert said == pytest.approx(cost(0) - min(map(cost, range(31))), rel=0.15)


def test_where_a_delay_costs_little_nothing_is_bought():
    options = analysis_of(world(0, 60, shape=20), costs=COSTS | {"delay_month": 100}).advice.options
    assert [option.add_sites for option in options if option.recommended] == [{}]


def test_a_hopeless_deadline_is_called_so_once():
    assert (
        words(analysis_of(world(0, 60), target=6000)).count("None of these makes today's deadline safe") == 1
    )


def test_sites_that_would_open_after_the_finish_are_not_offered():
    analysis = analysis_of(world(0, 60), start_up_days=1000)
    assert added(analysis.advice.options) == [0]
    assert "too late to help" in words(analysis)


def test_a_study_that_has_stopped_is_told_to_call_and_not_to_speed_up_or_buy():
    simulated = world(0, 20, rate=0.1)
    simulated.daily[:, NOW - 182 :] = 0
    analysis = analysis_of(simulated, target=int(simulated.daily.sum()) + 300)
    assert analysis.advice.fix.needed
    assert (analysis.advice.fix.pace, analysis.advice.fix.sites, analysis.advice.options) == (None, None, ())
    assert "whether it is up to date. - Call site" in words(analysis)


@pytest.mark.parametrize("seed", range(5))
def test_the_cheapest_sites_are_those_of_an_exhaustive_search(seed):
    rng = np.random.default_rng(seed)
    countries = Countries(
        rng.uniform(0.5, 2, 3), np.ones(3, dtype=int), np.array([4, 6, 5]), rng.uniform(1e4, 5e4, 3)
    )
    every = np.array(list(product(range(5), range(7), range(6))))
    least = np.min(every[every @ countries.pace >= 6.3] @ countries.cost)
    assert countries.cheapest(6.3) @ countries.cost == pytest.approx(least)


def test_the_expected_delay_is_that_of_the_closed_form():
    finish_days = gamma.ppf((np.arange(2000) + 0.5) / 2000, 8, scale=50)
    exact = 400 * gamma.sf(450, 9, scale=50) - 450 * gamma.sf(450, 8, scale=50)
    assert days_after(450, finish_days) == pytest.approx(exact, rel=0.002)
