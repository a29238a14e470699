"""Chooses the fewest kits whose risks, summed over arms and depots, stay within the stated one.

The method is Lagrangian relaxation. Risk is given a price in kits, and each depot takes the choice that is
cheapest at that price. For each central stock, bisection finds the price at which the risk is low enough.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.planning.groups import total_moments
from trialpace.core.supply.chain import ArmStock, Chain, DepotStock, pack_size
from trialpace.core.supply.demand import Accrual
from trialpace.core.supply.risk import DepotChoices, arm_choices
from trialpace.core.supply.simulation import Outcomes, simulate

CONVEX_RISK = 0.3
HIGHEST_LOG_PRICE = 32.0
STRICTEST = 4096
_LEVEL, _SITE_STOCK, _COST, _RISK = range(4)
"""What a table says of each choice. Its site stock is a row of `DepotChoices.site_stock`."""


@dataclass(frozen=True)
class Policy:
    arms: tuple[ArmStock, ...]
    risk: float
    """As the closed form estimates it."""


def choose_policy(accrual: Accrual, risk: float) -> Policy:
    """Chooses the stock of every arm. Arms with equal shares get equal stock.

    A kit more at every site is a large step, which leaves risk unspent. So the site stocks on both sides of
    the price are each fixed in turn, and the search is run again for the levels.
    """
    chain, slots, pack = accrual.chain, accrual.chain.blocks.slots, pack_size(accrual.chain.visits)
    visits = tuple(replace(visit, kits=visit.kits // pack) for visit in chain.visits)
    in_packs = replace(accrual, chain=replace(chain, visits=visits))
    # A store is what one depot holds for the arms with one share, which have this many places in a block.
    stores = [
        (places, one) for places in set(slots) for one in arm_choices(in_packs, slots.index(places), risk)
    ]
    table = _table(accrual, stores)
    sides = np.concatenate(
        [_with_site_stock(table, side, risk) for side in _bracket_price(table, risk)], axis=1
    )
    costs, risks = sides[[_COST, _RISK]].sum(axis=2)
    best = np.lexsort((costs, risks.clip(risk)))[0]
    depots, central = defaultdict(list), {}
    for (places, one), (level, stock, _, _) in zip(stores, sides[:, best].T, strict=True):
        at_sites = chain.visits[0].kits * one.site_stock[int(stock)]
        depots[places].append(DepotStock(pack * math.ceil(level), tuple(at_sites.tolist())))
        central[places] = pack * int(one.central[best % len(one.central)])
    return Policy(
        tuple(ArmStock(tuple(depots[places]), central[places]) for places in slots), float(risks[best])
    )


def checked_policy(
    chain: Chain, accrual: Accrual, risk: float, runs: int, seed: int
) -> tuple[Policy, Outcomes | None, int]:
    """Chooses a policy and simulates it. While it misses the risk, the choice aims at risk / strictness.

    Returns the policy, its simulation and the strictness.
    """
    policy, strictness = choose_policy(accrual, risk), 1
    outcomes = simulate(chain, policy.arms, runs, seed) if runs else None
    while outcomes and outcomes.misses(risk) and strictness < STRICTEST:
        strictness *= 2
        if (stricter := choose_policy(accrual, risk / strictness)).arms != policy.arms:
            policy, outcomes = stricter, simulate(chain, stricter.arms, runs, seed)
    return policy, outcomes, strictness


def _table(accrual: Accrual, stores: list[tuple[int, DepotChoices]]) -> FloatArray:
    """Tabulates the choices, [measure, central stock, store, level, site stock].

    Costs and risks are those of all a store's arms together, and the depots share the central stock's cost.
    Shorter lists of levels and site stocks repeat their last.
    """
    # Kits in the field are made again whenever a lot expires.
    times_made = 1 + accrual.still_recruiting(accrual.expiry_days - accrual.offsets[-1]).sum()
    chain, largest, tables = accrual.chain, np.max([one.risk.shape for _, one in stores], axis=0), []
    for places, one in stores:
        arms, stocks = chain.blocks.slots.count(places), np.arange(len(one.site_stock))
        cost = np.add.outer(one.central / len(chain.depots), times_made * one.held)
        measures = np.broadcast_arrays(one.levels[:, None], stocks, arms * cost, arms * one.risk)
        tables.append(np.pad(measures, [(0, more) for more in (0, *largest - cost.shape)], mode="edge"))
    return np.stack(tables, axis=2)


def _bracket_price(table: FloatArray, risk: float) -> tuple[FloatArray, FloatArray]:
    """Finds the choices at the lowest safe price and just below it, each [measure, central stock, store]."""
    choices = table.reshape(*table.shape[:3], -1)

    def cheapest(log_prices: FloatArray) -> FloatArray:
        best = np.argmin(choices[_COST] + np.exp(log_prices)[:, None, None] * choices[_RISK], axis=2)
        return np.take_along_axis(choices, best[None, ..., None], axis=3)[..., 0]

    low, step = np.zeros(table.shape[1]), HIGHEST_LOG_PRICE
    while step > 0.05:
        step /= 2
        low += step * (cheapest(low + step)[_RISK].sum(axis=1) > risk)
    return cheapest(low + step), cheapest(low)


def _with_site_stock(table: FloatArray, chosen: FloatArray, risk: float) -> FloatArray:
    """Keeps the chosen site stocks, and goes from the safe levels toward leaner ones as the risk allows.

    A small risk is convex in the level, so between two levels it lies below the line that joins them.
    """
    stocks = chosen[_SITE_STOCK].astype(np.int64)[None, ..., None, None]
    safe, lean = _bracket_price(np.take_along_axis(table, stocks, axis=4), risk)
    safe_risk, lean_risk = safe[_RISK].sum(axis=1), lean[_RISK].sum(axis=1)
    spare = (0.999 * risk - safe_risk) / np.maximum(lean_risk - safe_risk, 1e-12)
    return np.asarray(safe + (spare.clip(0, 1) * (lean_risk <= CONVEX_RISK))[:, None] * (lean - safe))


QUANTILES = (np.arange(24) + 0.5) / 24


@dataclass(frozen=True)
class Totals:
    """The kits and shipments of a policy. All but `stocked` are means."""

    stocked: int
    """First shipments and central stock."""
    used: float
    expired: float
    depot_shipments: float
    site_shipments: float


def policy_totals(accrual: Accrual, arms: Sequence[ArmStock]) -> Totals:
    """Averages over equally likely ends of recruitment (rows), with the mean curve stretched to fit each."""
    chain = accrual.chain
    ends = np.interp(QUANTILES, 1 - accrual.recruiting, chain.clock.days)[:, None]
    stretch = chain.target / np.maximum(np.interp(ends, chain.clock.days, accrual.enrolled), 1e-12)
    last_orders = ends + accrual.offsets[-1]

    def ordered(curve: FloatArray, times: FloatArray) -> FloatArray:
        randomized = np.minimum(times[:, None] - accrual.offsets, ends[..., None])
        return np.asarray(np.interp(randomized, chain.clock.days, curve) @ accrual.kits * stretch)

    central, expiries = sum(arm.central for arm in arms), accrual.expiry_days
    stocked, expired, depot_shipments = central, 0.0, 0.0
    for index, depot in enumerate(chain.depots):
        curve = total_moments(depot.groups, chain.clock)[0]
        level = sum(arm.depots[index].level for arm in arms)
        first = sum(arm.depots[index].first_shipment(depot) for arm in arms)
        stocked += first

        reviews = np.arange(0, accrual.last_order, depot.resupply_days)
        own, everyone = ordered(curve, reviews), ordered(accrual.enrolled, reviews)
        filled = np.clip((central - everyone[:, :-1]) / np.maximum(np.diff(everyone), 1e-12), 0, 1)
        sent = np.diff(own) * filled * (reviews[1:] < last_orders)
        depot_shipments += 1 - np.expm1(-sent).sum(axis=1).mean()

        sent_so_far = np.cumsum(np.pad(sent, ((0, 0), (1, 0))), axis=1)
        replaced = sent_so_far[:, (expiries // depot.resupply_days).astype(int)]
        at_depot = np.maximum(level + replaced - ordered(curve, expiries), 0) * (expiries < last_orders)
        expired += (at_depot + (first - level) * (expiries < ends)).sum(axis=1).mean()
        depot_shipments += (expiries < last_orders).sum(axis=1).mean()

    used = chain.target * float(accrual.kits.sum())
    return Totals(stocked, used, float(expired), float(depot_shipments), _site_shipments(accrual, ends))


def _site_shipments(accrual: Accrual, ends: FloatArray) -> float:
    """Counts the shipments to sites: one as each opens, one at each expiry, and one for each visit."""
    chain, expiries = accrual.chain, accrual.expiry_days
    shipments = chain.target * sum(visit.staying for visit in chain.visits)
    for group in chain.groups:
        renewals = (group.opening.moment(0, expiries) * (expiries < ends)).sum(axis=1)
        shipments += group.count * (group.opening.moment(0, ends).mean() + renewals.mean())
    return float(shipments)
