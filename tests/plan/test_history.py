"""Feasibility from finished trials."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trialpace
from tests.plan.plans import SITES, keys, write_export, write_site_list
from tests.support.linked_studies import EARLIER_START, simulate
from tests.support.real_trials import split_plan
from tests.support.text import unwrapped
from trialpace.core.planning import history
from trialpace.core.planning.groups import Rates, all_groups, total_moments
from trialpace.core.planning.timing import closed_chances
from trialpace.records.plan import PAST_RATES_CAUTION
from trialpace.tasks.load.past_trials import read_history
from trialpace.tasks.plan.groups import plan_clock, plan_groups
from trialpace.tasks.plan.history import plan_history

COUNTS = dict(zip("abcdefghij", (30, 2, 14, 22, 7, 1, 3, 12, 9, 0), strict=True))
RETURNING = {"country": "DEU", "count": 8, "site_ids": list("ABCDE")}


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    """Ten sites over 100 days, and the same sites twice as fast. The files are dated long after the end."""
    folder = tmp_path_factory.mktemp("history")
    sites = write_site_list(folder / "sites.csv", COUNTS)
    return [
        {"files": write_export(folder / f"{name}_2025-12-01.csv", counts, 100), "sites": sites, "name": name}
        for name, counts in (("slow", COUNTS), ("fast", {site: 2 * count for site, count in COUNTS.items()}))
    ]


@pytest.fixture(scope="module")
def from_history(trials):
    return trialpace.plan(keys(RETURNING, target=180), history=trials[:1])


def test_the_terciles_of_minois():
    assert Rates(0.017, 1.99**-0.5, history.TERCILES["U3(M)"]).limits == pytest.approx(
        [0.0101, 0.0195], abs=5e-5
    )


def test_standard_errors_and_the_ellipse_match_repeated_trials():
    random = np.random.default_rng(0)
    exposure = random.choice([200.0, 500.0, 900.0], 200)
    counts = random.poisson(random.gamma(2, 0.01, (200, 200)) * exposure)
    fits = [history.fit_history(history.SiteRecords(row, exposure)) for row in counts]
    errors = np.array([(fit.spread.shape - 2, fit.spread.mean_per_day - 0.02) for fit in fits])
    stated = np.array([(fit.shape_error, fit.mean_error) for fit in fits])
    assert np.median(stated, axis=0) == pytest.approx(errors.std(axis=0), rel=0.15)
    assert abs(np.corrcoef(errors.T)[0, 1]) < 0.2
    assert np.mean(np.hypot(*(errors / stated).T) < history.ellipse_radius(0.95)) == pytest.approx(
        0.95, abs=0.04
    )
    p_values = np.array([history.wald_p_values(*pair) for pair in zip(fits[::2], fits[1::2], strict=True)])
    assert all(stats.kstest(column, "uniform").pvalue > 0.01 for column in p_values.T)


def test_each_assumption_gives_its_own_mean(from_history):
    found = from_history.history
    assert (found.shared_sites, found.fit.mean_rate_per_day) == (5, pytest.approx(0.1))
    means = {(each.shared, each.unshared): each.at_deadline.mean / 200 for each in found.assumptions}
    spread = stats.gamma(found.fit.shape, scale=0.1 / found.fit.shape)
    edges = spread.ppf([0, 1 / 3, 2 / 3, 1])
    new = {"U1(g)": 0.1, "U1(u)": 0.05, "U2": 0.1}
    new |= {f"U3({name})": 3 * spread.expect(lb=edges[at], ub=edges[at + 1]) for at, name in enumerate("LMH")}
    old = {"S1": 0.75, "S2(g)": 0.5, "S2(s)": 0.75}
    assert means == pytest.approx({(s, u): old[s] + 3 * new[u] for s in old for u in new}, rel=1e-4)
    assert found.assumptions[0].at_deadline.variance == pytest.approx(210)
    assert from_history.at_deadline == next(
        each.at_deadline for each in found.assumptions if (each.shared, each.unshared) == ("S2(s)", "U2")
    )
    for each in found.assumptions:
        assert each.simulated.probability_on_time == pytest.approx(each.probability_on_time, abs=0.045)


def test_two_trials_are_compared_and_another_countrys_site_does_not_match(trials):
    result = trialpace.plan(keys({**RETURNING, "country": "PER"}), history=trials)
    (pair,) = result.history.comparisons
    assert list(dict(pair.regression).values()) == pytest.approx([2, 0, 1], abs=1e-9)
    assert result.history.shared_sites == 0
    assert "slow against fast" in str(result)


def test_an_answer_from_history_comes_with_its_caution(trials, from_history):
    own = trialpace.plan(keys({**SITES, "count": 8}), history=trials[:1])
    text = unwrapped(from_history)
    assert text.index(PAST_RATES_CAUTION) < text.index("It takes") < text.index("If past rates hold")
    assert (from_history.warnings, own.warnings) == ((PAST_RATES_CAUTION,), ())
    assert PAST_RATES_CAUTION in own.notes
    supply = trialpace.supply(keys(RETURNING, history=trials[:1]), arms=2, runs=0)
    assert PAST_RATES_CAUTION in supply.warnings[0]


def test_too_small_a_history_is_refused(tmp_path):
    export = write_export(tmp_path / "old.csv", {"a": 9, "b": 9}, 100)
    with pytest.raises(trialpace.InputError, match="needs 5 sites"):
        trialpace.plan(keys(RETURNING), history=export)


def test_ists_sites_are_matched_and_the_caution_gives_its_true_figures(shared, tmp_path):
    rows = pd.read_csv(shared / "trials" / "ist.csv", dtype=str)
    plan, _ = split_plan(rows, tmp_path)
    before, after = (set(rows["site_id"][(rows["enrolled_on"] >= "1994") == late]) for late in (False, True))
    past, clock = plan_history(plan, read_history(plan.history)), plan_clock(plan)
    tables = plan_groups(plan, past)
    assert sum(group.count for groups in tables for group in groups[:-1]) == len(before & after)
    assert sum(groups[-1].count for groups in tables) == len(after - before)
    assert plan.target == np.sum(rows["enrolled_on"] >= "1994") - len(after - before)

    def days(assumed):
        curve = total_moments(all_groups(plan_groups(assumed, past)), clock)
        return np.searchsorted(closed_chances(assumed.target, curve), [0.05, 0.5, 0.95])

    truth = plan.day(plan.deadline)
    assert f"{1 - days(plan)[1] / truth:.0%} too short" in PAST_RATES_CAUTION


def test_the_cheapest_sites_are_in_the_country_that_was_fast(tmp_path):
    countries, rng = np.repeat(["POL", "ESP"], 15), np.random.default_rng(0)
    past = simulate(rng, EARLIER_START, np.repeat([0.1, 0.02], 15) * rng.gamma(8, 1 / 8, 30), countries)
    tables = [{"country": name, "count": 20, "site_cost": cost} for name, cost in (("POL", 25), ("ESP", 20))]
    result = trialpace.plan(keys(*tables), history=[past.write(tmp_path)])
    rates = {country.country: country.rate_per_month for country in result.countries}
    assert rates["POL"] / rates["ESP"] == pytest.approx(5, rel=0.25)
    poland, spain = result.cheapest.sites
    assert poland > 10 * spain


def test_a_report_puts_the_assumptions_in_words(from_history):
    for text in (str(from_history), from_history.to_html()):
        assert "Like the slowest third" in text
        assert not re.search(r"\b(S2|U1|U3)\(|\b(S1|U2)\b", text)
