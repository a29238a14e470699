"""Rescue packages."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

from tests.support.text import report_text
from tests.support.worlds import date, world
from trialpace.core.advice.rescue import economical, site_order
from trialpace.core.advice.spend import cost_of_spans
from trialpace.core.recruitment import NEVER
from trialpace.records.settings.forecast import Scenario
from trialpace.reports.sections.options import option_table

NOW, DEADLINE, MONTH = 399, 800, 365.25 / 12
COSTS = {"currency": "EUR", "site_opening": 25_000, "site_month": 1500, "delay_month": 200_000}


def analysis_of(simulated, **settings):
    return simulated.analysis(
        NOW, **{"target": 2300, "deadline": date(DEADLINE), "model": "constant", **settings}
    )


@pytest.fixture(scope="module")
def plain():
    return analysis_of(world(0, 60))


def words(analysis):
    return report_text(analysis.report)


def added(options):
    return [sum(option.add_sites.values()) for option in options if not option.close_sites]


def test_without_costs_the_likely_course_gets_its_sites_and_each_option_is_a_what_if(plain):
    options = plain.steps.options
    none, likely, safe, _ = options
    assert [option.recommended for option in options] == [False, True, False, False]
    assert none.probability_on_time < 0.5 <= likely.probability_on_time < 0.8 <= safe.probability_on_time
    assert not any(option.cost for option in options)
    groups = [
        {"count": count, "country": name, "opens_from": date(NOW + 91)}
        for name, count in safe.add_sites.items()
    ]
    tried = plain.predict(Scenario(add_sites=groups))
    assert tried.completion(2300) == safe.completion
    assert tried.probability_by(2300, date(DEADLINE)) == safe.probability_on_time


def test_no_country_gets_more_than_its_room_and_a_dead_one_gets_none():
    pace = np.ones((60, 500))
    pace[0:44:4, 200:] = 0
    countries = {"Spain": {"most_new_sites": 2}, "DEU": {"most_new_sites": 14}}
    options = analysis_of(
        world(0, 60, rate=0.08, shape=20, pace=pace), target=4200, costs={"countries": countries}
    ).steps.options
    assert max(added(options)) == 30
    most = {"ESP": 2, "FRA": 15, "GBR": 15}
    assert all(count <= most[name] for option in options for name, count in option.add_sites.items())


def test_the_recommended_option_costs_nearly_least_by_an_independent_simulation():
    simulated, rng = world(0, 60, shape=1e4, countries=1), np.random.default_rng(0)
    analysis = analysis_of(simulated, costs=COSTS | {"site_opening": 40_000, "site_month": 100}, target=2700)
    enrolled = analysis.forecast.enrolled
    rate = rng.gamma(enrolled, 1 / np.sum(NOW + 1 - simulated.opens), 20_000)
    site_days = rng.gamma(2700 - enrolled, 1 / rate)

    def cost(new):
        days = (site_days + 90 * new) / (60 + new)
        delay = np.maximum(days - (DEADLINE - NOW), 0)
        return 40_000 * new + np.mean(100 * site_days + 200_000 * delay) / MONTH

    options = analysis.advice.options
    for option in options:
        assert option.cost == pytest.approx(cost(sum(option.add_sites.values())), rel=0.02)
    (best,) = (option for option in options if option.recommended)
    assert 0 < np.argmin([cost(new) for new in range(31)]) < 30
    bought = sum(best.add_sites.values())
    assert cost(bought) < min(0.95 * cost(0), min(map(cost, range(31))) / 0.95)
    assert f"Add {bought} sites now" in words(analysis)
    saving = re.search(r"Expected saving: EUR ([\d,.]+)( million)?\.", words(analysis))
    said = float(saving[1].replace(",", "")) * (1e6 if saving[2] else 1)
    assert said == pytest.approx(cost(0) - cost(bought), rel=0.15)


def test_where_a_delay_costs_little_nothing_is_bought():
    options = analysis_of(world(0, 60, shape=20), costs=COSTS | {"delay_month": 100}).steps.options
    assert [option.add_sites for option in options if option.recommended] == [{}]


@pytest.mark.parametrize(("delay_month", "is_rescued"), [(100, False), (2_000_000, True)])
def test_idle_sites_are_closed_in_a_rescue_only_where_new_ones_replace_them(delay_month, is_rescued):
    simulated = world(0, 60, shape=20)
    simulated.daily[np.arange(60) % 5 == 0] = 0
    costs = COSTS | {"site_month": 50_000, "delay_month": delay_month}
    analysis = analysis_of(simulated, costs=costs)
    advice = analysis.steps
    idle = {action.site_id for action in analysis.calls.actions if action.kind == "close"}
    assert idle >= {f"S{at:03}" for at in range(0, 60, 5)}
    (chosen,) = (option for option in advice.options if option.recommended)
    assert (bool(chosen.add_sites), set(chosen.close_sites)) == (is_rescued, idle if is_rescued else set())
    assert all(option.add_sites for option in advice.options if option.close_sites)


def test_an_extension_has_its_months_and_its_price_and_the_costs_of_each_option_add_up(plain):
    report = analysis_of(world(0, 60), costs=COSTS).report
    none, *_, extension = options = report.advice.options
    assert 0 <= (extension.deadline - none.safe_deadline).days < 31
    days = (extension.deadline - date(DEADLINE)).days
    assert extension.extend_months == round(days / MONTH)
    assert extension.extension_cost == pytest.approx((60 * 1500 + 200_000) * days / MONTH, abs=2)
    assert extension.probability_on_time == plain.predict().probability_by(2300, extension.deadline) >= 0.8
    for option, row in zip(options, option_table(report, report.advice).rows, strict=True):
        assert sum(row[-4:-1]) == row[-1] == option.cost


def test_a_country_that_has_never_opened_a_site_gets_none():
    simulated = world(0, 60)
    waiting = {"site_id": ["P1", "P2"], "country": "PAK", "planned_on": str(date(NOW + 200))}
    sites = pd.concat([simulated.sites, pd.DataFrame(waiting)])
    costs = COSTS | {"countries": {"PAK": {"site_opening": 1, "site_month": 1}}}
    options = analysis_of(simulated, sites=sites, costs=costs, target=2700).steps.options
    assert {name for option in options for name in option.add_sites} == {"DEU", "ESP", "FRA", "GBR"}


def test_sites_that_would_open_after_the_finish_are_not_offered():
    analysis = analysis_of(world(0, 60), start_up_days=1000, costs=COSTS)
    assert not any(added(analysis.advice.options))
    assert "too late to help" in words(analysis)


def test_a_study_that_has_stopped_is_told_to_check_its_export_and_not_to_speed_up_or_buy():
    simulated = world(0, 20, rate=0.1)
    simulated.daily[:, NOW - 182 :] = 0
    analysis = analysis_of(simulated, target=int(simulated.daily.sum()) + 300)
    assert analysis.advice.fix.needed
    assert (analysis.advice.fix.pace, analysis.advice.fix.sites, analysis.advice.options) == (None, None, ())
    assert "whether it is up to date" in words(analysis)


def test_sites_are_spread_in_proportion_to_the_room_unless_a_country_is_much_cheaper():
    room = np.array([10, 5, 5])
    assert np.bincount(site_order(np.ones(3), room)[:8]).tolist() == [4, 2, 2]
    assert site_order(np.array([2, 1, 2]), room)[:5].tolist() == [1] * 5


@pytest.mark.parametrize(("least", "expected"), [(96, 0), (94, 8), (50, 12), (90, 5)])
def test_no_step_is_taken_that_saves_under_a_twentieth(least, expected):
    """The sizes tried are 1, 2, 3, 5, 8, 12, 18 and so on."""
    found = economical(lambda sites: least + (100 - least) * (sites / 12 - 1) ** 2, 1, 100)
    assert found == expected


def test_the_expected_delay_is_that_of_the_closed_form():
    finish_days = gamma.ppf((np.arange(2000) + 0.5) / 2000, 8, scale=50)
    exact = 400 * gamma.sf(450, 9, scale=50) - 450 * gamma.sf(450, 8, scale=50)
    assert cost_of_spans([(450, NEVER, 1000)], finish_days).mean() == pytest.approx(1000 * exact, rel=0.002)


def test_a_cost_that_rests_on_a_few_late_futures_holds_still_between_seeds():
    """Four subjects a month at one site, and only the delay has a price."""
    small = world(0, 1, rate=0.13, shape=100, opening_days=0)
    terms = {"target": round(1.9 * small.daily[:, : NOW + 1].sum()), "costs": {"delay_month": 5000}}
    costs = [analysis_of(small, model="auto", seed=seed, **terms).advice.options[0].cost for seed in range(5)]
    assert 0 < max(costs) <= 1.03 * min(costs)
