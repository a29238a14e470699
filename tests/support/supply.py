"""Builds the two supply cases of Anisimov (2009), and searches for the fewest kits that they need."""

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.groups import Clock, Group, Opening, Rates
from trialpace.core.supply import simulation
from trialpace.core.supply.chain import Blocks, Chain, Depot
from trialpace.core.supply.demand import study_accrual
from trialpace.core.supply.policy import Policy, choose_policy, policy_totals

RISK = 0.05
CASES = {500: (28, 20, 16, 8, 8), 1000: (42, 30, 24, 12, 12)}
NEVER = 10**6


def paper_case(target: int, arms: int, stratified: bool, depots: tuple[int, ...] = ()) -> Chain:
    """Six months of recruitment. The paper gives no rates, openings, blocks or lead times: these are ours."""
    depots = depots or CASES[target]
    rates = Rates(target / sum(depots) / 150, 1.0)
    return Chain(
        target,
        Clock(np.ones(3653)),
        tuple(Depot((Group(count, rates, Opening(0, 60)),), 30, 30) for count in depots),
        Blocks((2 if arms == 2 else 1,) * arms, stratified),
        site_lead_days=3,
    )


def solve(chain: Chain, risk: float = RISK) -> tuple[Policy, int]:
    accrual = study_accrual(chain)
    policy = choose_policy(accrual, risk)
    return policy, policy_totals(accrual, policy.arms).stocked


def levels_needed(chain: Chain, orders: simulation.Orders, stocks: range, centrals: list[int]) -> IntArray:
    """The least level with which nobody goes without, by central stock, depot, site stock and run."""
    arms, site_depot = len(chain.blocks.slots), simulation.site_depots(chain)
    depot = site_depot[orders.site]
    line = (orders.run * arms + orders.arm) * len(chain.depots) + depot
    order, _ = simulation.queue(line)
    span, lead = 1e4, np.array([each.lead_days for each in chain.depots])[depot]

    def in_line(times: FloatArray) -> FloatArray:
        return (line * span + np.clip(times, 0, span - 1))[order]

    sent = [simulation.replacements_sent(chain, [central] * arms, orders) for central in centrals]
    arrivals = [in_line(times + lead) for times in sent]
    least = np.zeros((len(centrals), len(stocks), len(chain.depots) * orders.runs), dtype=np.int64)
    for s, stock in enumerate(stocks):
        due = simulation.needed_at_depot(chain, np.full((arms, len(site_depot)), stock), orders)
        taken = np.flatnonzero(np.isfinite(due[order]))
        kits, dues = order[taken], in_line(due)[taken]
        cell, too_soon = depot[kits] * orders.runs + orders.run[kits], due[kits] < orders.time[kits]
        for c, times in enumerate(arrivals):
            # Both count from the first of all lines, so the difference is that within the kit's own line.
            level = taken + 1 - np.searchsorted(times, dues, "right")
            np.maximum.at(least[c, s], cell, np.where(too_soon, NEVER, level))
    return least.reshape(*least.shape[:2], -1, orders.runs).swapaxes(1, 2)


def least_kits(chain: Chain, policy: Policy, runs: int, seed: int) -> int:
    """Searches site stock, levels and central stock for the fewest kits that fail in 5% of these very runs.

    Fitting the runs that judge it favors the search, so this tends to understate what is really needed.
    """
    arms, own = len(chain.blocks.slots), policy.arms[0]
    held = [stock.site_stock[0] for stock in own.depots]
    stocks = range(max(min(held) - 2, 1), max(held) + 2)
    centrals = sorted({round(c) for c in np.linspace(0, chain.target / arms, 21)} | {own.central})
    parts = [
        levels_needed(chain, part, stocks, centrals) for part in simulation.draw_orders(chain, runs, seed)
    ]
    sites = [depot.groups[0].count for depot in chain.depots]
    return arms * min(
        central + kits
        for central, least in zip(centrals, np.concatenate(parts, axis=-1), strict=True)
        for kits in _safe_kits(least, np.outer(sites, stocks))
    )


def _safe_kits(least: IntArray, at_sites: IntArray) -> list[int]:
    """At each price on a failed run, improves one depot at a time, and lists the totals that are safe."""
    depots, _, runs = least.shape
    top = least[least < NEVER].max() + 2
    prices = np.geomspace(30, 30_000, 40)[:, None, None] / runs
    failed, kits = (
        np.zeros((depots, len(prices), runs), dtype=bool),
        np.zeros((depots, len(prices)), dtype=int),
    )
    for depot in list(range(depots)) * 2:
        failed[depot] = False
        fails = least[depot, :, None] > np.arange(top)[:, None]
        failures = np.tensordot(1.0 * ~failed.any(axis=0), 1.0 * fails, (1, 2))
        cost = at_sites[depot][:, None] + np.arange(top)
        best = np.argmin((cost + prices * failures).reshape(len(prices), -1), axis=1)
        failed[depot], kits[depot] = fails.reshape(-1, runs)[best], cost.ravel()[best]
    return kits.sum(axis=0)[failed.any(axis=0).mean(axis=1) <= RISK].tolist()
