"""The simulation is what checks the closed form, so it is checked in turn by moving kits one at a time."""

import heapq
import math
from collections import Counter, defaultdict, deque

import numpy as np
import pytest
from scipy import stats

from trialpace.core.planning.groups import Clock, Group, Opening, Rates
from trialpace.core.supply.chain import ArmStock, Blocks, Chain, Depot, DepotStock, Visit
from trialpace.core.supply.simulation import draw_orders, runs_out, simulate

SITES = 3
DEPOT = Depot((Group(SITES, Rates(0.1, 1.0), Opening(0, 20)),), lead_days=10, resupply_days=14)


def small_chain(stratified=True, visits=Chain.visits):
    return Chain(40, Clock(np.ones(3653)), (DEPOT, DEPOT), Blocks((2, 2), stratified), 2, visits)


def somebody_goes_without(orders, level, site_stock, central):
    """Plays one arm of one run as a queue of events."""
    shelves, stores, waiting = defaultdict(lambda: site_stock), [level, level], [deque(), deque()]
    events = [(time, "order", site, restock) for time, site, restock in orders]
    heapq.heapify(events)
    while events:
        time, kind, site, restock = heapq.heappop(events)
        depot = site // SITES
        if kind == "at site":
            shelves[site] += 1
        elif kind == "at depot":
            stores[depot] += 1
        else:
            shelves[site] -= restock
            if (shelves[site] if restock else stores[depot] - 1) < 0:
                return True
            waiting[depot].append((site, restock))
            if central > 0:
                central -= 1
                heapq.heappush(events, (math.ceil(time / 14) * 14 + 10, "at depot", site, False))
        while stores[depot] and waiting[depot]:
            stores[depot] -= 1
            to, shelved = waiting[depot].popleft()
            if shelved:
                heapq.heappush(events, (time + 2, "at site", to, True))
    return False


@pytest.mark.parametrize(
    ("stratified", "visits", "level", "site_stock", "central"),
    [
        (True, (Visit(0, 1),), 4, 3, 12),
        (False, (Visit(0, 1),), 7, 2, 30),
        (True, (Visit(0, 1), Visit(20, 2, 0.7)), 22, 3, 25),
    ],
)
def test_each_run_ends_as_it_does_when_kits_are_moved_one_by_one(
    stratified, visits, level, site_stock, central
):
    chain = small_chain(stratified, visits)
    (orders,) = draw_orders(chain, 200, seed=0)
    stock = ArmStock((DepotStock(level, (site_stock,)),) * 2, central)
    lines = defaultdict(list)
    for run, arm, *order in zip(
        orders.run, orders.arm, orders.time, orders.site, orders.restock, strict=True
    ):
        lines[run, arm].append(order)
    expected = [
        any(somebody_goes_without(lines[run, arm], level, site_stock, central) for arm in (0, 1))
        for run in range(200)
    ]
    assert 20 < sum(expected) < 180
    assert runs_out(chain, [stock, stock], orders).tolist() == expected


@pytest.mark.parametrize("stratified", [True, False])
def test_every_whole_block_of_a_list_is_balanced(stratified):
    (orders,) = draw_orders(small_chain(stratified), 20, seed=0)
    lists = defaultdict(list)
    for run, site, arm in zip(orders.run, orders.site, orders.arm, strict=True):
        lists[run, site if stratified else None].append(int(arm))
    blocks = Counter(tuple(arms[at : at + 4]) for arms in lists.values() for at in range(0, len(arms) - 3, 4))
    assert {sum(block) for block in blocks} == {2}
    assert len(blocks) == 6


def test_the_last_subject_comes_at_the_time_of_pearsons_type_vi():
    depot = Depot((Group(6, Rates(0.1, 0.5), Opening(0, 0)),), 10, 14)
    chain = Chain(40, Clock(np.ones(3653)), (depot,), Blocks((1, 1), True), 2)
    (orders,) = draw_orders(chain, 2000, seed=0)
    assert stats.kstest(orders.time[39::40], stats.betaprime(40, 6 * 4, scale=4 / 0.1).cdf).pvalue > 0.01


def test_a_seed_fixes_the_runs():
    stock = [ArmStock((DepotStock(4, (3,)),) * 2, 12)] * 2
    first, again, other = (simulate(small_chain(), stock, 100, seed).ran_out.tolist() for seed in (1, 1, 2))
    assert first == again != other
