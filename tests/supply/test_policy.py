"""The closed form against the simulation, on the two cases of Anisimov (2009), section 4.4, and beyond."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from tests.support.supply import CASES, RISK, least_kits, paper_case, solve
from trialpace.core.planning.groups import Clock, Group, Opening, Rates
from trialpace.core.supply.chain import Blocks, Depot, Visit
from trialpace.core.supply.demand import study_accrual
from trialpace.core.supply.policy import policy_totals
from trialpace.core.supply.simulation import simulate

RUNS = 1000
SCHEMES = pytest.mark.parametrize("stratified", [True, False], ids=["stratified", "unstratified"])
VISITS = (Visit(0, 2), Visit(60, 1, 0.9), Visit(120, 1, 0.7))


def assert_safe(outcomes, risk=RISK):
    assert outcomes.ran_out.mean() <= risk + 2 * np.sqrt(risk * (1 - risk) / RUNS)


def rises(chains_and_risks):
    return all(less < more for less, more in pairwise(solve(*case)[1] for case in chains_and_risks))


@SCHEMES
@pytest.mark.parametrize("arms", [2, 4, 8])
@pytest.mark.parametrize("target", CASES)
def test_the_papers_cases_meet_the_stated_risk(target, arms, stratified):
    chain = paper_case(target, arms, stratified)
    assert_safe(simulate(chain, solve(chain)[0].arms, RUNS, seed=0))


@pytest.mark.parametrize(("arms", "stratified"), [(2, False), (4, True)])
def test_the_total_is_near_the_least_that_is_safe_in_simulation(arms, stratified):
    chain = paper_case(500, arms, stratified)
    policy, kits = solve(chain)
    assert kits <= 1.15 * least_kits(chain, policy, RUNS // 2, seed=1)


@SCHEMES
def test_overage_rises_with_arms(stratified):
    assert rises((paper_case(500, arms, stratified),) for arms in (2, 4, 8))


@SCHEMES
def test_overage_rises_with_depots(stratified):
    assert rises((paper_case(1000, 2, stratified, (120 // count,) * count),) for count in (1, 2, 5, 10))


@SCHEMES
def test_overage_rises_with_lower_risk(stratified):
    assert rises((paper_case(500, 4, stratified), risk) for risk in (0.2, 0.05, 0.01, 0.001))


@pytest.mark.parametrize("arms", [2, 4, 8])
@pytest.mark.parametrize("target", CASES)
def test_overage_is_higher_without_stratification(target, arms):
    assert rises((paper_case(target, arms, stratified),) for stratified in (True, False))


@pytest.mark.parametrize(
    "changes",
    [
        {"blocks": Blocks((4, 2, 2), False)},
        {"visits": (Visit(0, 3),), "site_lead_days": 7},
        {"visits": VISITS},
        {"clock": Clock(np.interp(np.arange(3653), [0, 200], [2, 0.3]))},
    ],
    ids=["unequal ratio", "packs", "visits and dropout", "falling pace"],
)
def test_other_designs_meet_the_stated_risk(changes):
    chain = replace(paper_case(500, 2, True), **changes)
    assert_safe(simulate(chain, solve(chain)[0].arms, RUNS, seed=0))


@pytest.mark.parametrize(("sites", "rate_cv"), [(1, 1.0), (4, 0.0)])
def test_a_few_very_busy_sites_meet_the_stated_risk(sites, rate_cv):
    depot = Depot((Group(sites, Rates(10, rate_cv), Opening(0, 9)),), 60, 30)
    chain = replace(paper_case(500, 2, True), depots=(depot,), site_lead_days=7)
    assert_safe(simulate(chain, solve(chain)[0].arms, RUNS, seed=0))


def test_kits_used_and_expired_are_those_of_the_simulation():
    chain = replace(paper_case(500, 2, True), visits=VISITS, lot_days=110)
    policy = solve(chain)[0]
    totals, outcomes = policy_totals(study_accrual(chain), policy.arms), simulate(chain, policy.arms, 300, 0)
    assert totals.used == pytest.approx(500 * 3.6)
    assert outcomes.used.mean() == pytest.approx(500 * 3.6, rel=0.005)
    assert outcomes.expired.mean() > 1000
    assert totals.expired == pytest.approx(outcomes.expired.mean(), rel=0.05)
