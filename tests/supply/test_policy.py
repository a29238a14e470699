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
from trialpace.core.supply.simulation import draw_orders, replacements_sent, simulate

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


def kits_expired(chain, arms, orders):
    """Sums over the runs what depots and sites hold on each day of expiry, if they still need kits."""
    sent = replacements_sent(chain, [arm.central for arm in arms], orders)
    stocks = [pair for arm in arms for pair in zip(arm.depots, chain.depots, strict=True)]
    levels = sum(stock.level for stock, _ in stocks)
    at_sites = sum(stock.first_shipment(depot) for stock, depot in stocks) - levels

    def by_run(which):
        return np.bincount(orders.run[which], minlength=orders.runs)

    expired = 0
    for day in np.arange(chain.lot_days, orders.time.max(), chain.lot_days):
        to_come = orders.time > day
        in_depots = np.maximum(levels + by_run(sent <= day) - by_run(~to_come), 0)
        expired += np.sum(
            in_depots * (by_run(to_come) > 0) + at_sites * (by_run(to_come & orders.restock) > 0)
        )
    return expired


def test_kits_used_and_expired_are_those_of_the_simulation():
    chain = replace(paper_case(500, 2, True), visits=VISITS, lot_days=110)
    arms, parts = solve(chain)[0].arms, list(draw_orders(chain, 300, 0))
    totals = policy_totals(study_accrual(chain), arms)
    expired = sum(kits_expired(chain, arms, orders) for orders in parts) / 300
    assert totals.used == pytest.approx(500 * 3.6)
    assert sum(len(orders.run) for orders in parts) / 300 == pytest.approx(500 * 3.6, rel=0.005)
    assert expired > 1000
    assert totals.expired == pytest.approx(expired, rel=0.05)
