"""Chooses the fewest kits whose risks, summed over arms and depots, stay within the stated one.

The method is Lagrangian relaxation. Risk is given a price in kits, and each depot takes the choice that is
cheapest at that price. For each central stock, bisection finds the price at which the risk is low enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.groups import site_moments
from trialpace.core.supply.chain import ArmStock, Chain, DepotStock, pack_size
from trialpace.core.supply.demand import Accrual, study_accrual
from trialpace.core.supply.risk import ArmChoices, arm_choices
from trialpace.core.supply.simulation import Outcomes, simulate

CONVEX_RISK = 0.3
HIGHEST_LOG_PRICE = 32.0
STRICTEST = 4096


@dataclass(frozen=True)
class Policy:
    arms: tuple[ArmStock, ...]
    risk: float
    """As the closed form estimates it."""


@dataclass(frozen=True)
class _Table:
    """The choices of the arms with one share. Costs and risks are those of all these arms together."""

    levels: IntArray
    """By depot and level."""
    costs: FloatArray
    risks: FloatArray
    """Both by central stock, depot, level and site stock."""

    def with_stocks(self, stocks: IntArray) -> "_Table":
        costs, risks = (np.take_along_axis(t, stocks[..., None, None], -1) for t in (self.costs, self.risks))
        return _Table(self.levels, costs, risks)


@dataclass(frozen=True)
class _Picks:
    """What is picked from the table, by central stock and depot."""

    levels: FloatArray
    stocks: IntArray
    """Which of its choices of site stock each depot takes."""
    costs: FloatArray
    risks: FloatArray


def choose_policy(accrual: Accrual, risk: float) -> Policy:
    """Chooses the stock of every arm. Arms with equal shares get equal stock.

    A kit more at every site is a large step, which leaves risk unspent. So the site stocks on both sides of
    the price are each fixed in turn, and the search is run again for the levels.
    """
    chain, slots = accrual.chain, accrual.chain.blocks.slots
    pack = pack_size(chain.visits)
    packed = accrual if pack == 1 else study_accrual(_in_packs(chain, pack))
    # Kits in the field are made again whenever a lot expires.
    times_made = 1 + float(accrual.still_recruiting(expiry_days(accrual) - accrual.offsets[-1]).sum())
    choices = {kind: arm_choices(packed, slots.index(kind), risk) for kind in set(slots)}
    tables = [_table(packed.chain, arm, slots.count(kind), times_made) for kind, arm in choices.items()]
    sides = [_with_site_stock(tables, side, risk) for side in _bracket_price(tables, risk)]
    risks = np.array([_risks(side) for side in sides])
    costs = np.array([sum(picks.costs.sum(axis=1) for picks in side) for side in sides])
    side, central = divmod(int(np.lexsort((costs.ravel(), risks.ravel().clip(risk)))[0]), risks.shape[1])
    stocks = {
        kind: _stock(arm, picks, central, chain)
        for (kind, arm), picks in zip(choices.items(), sides[side], strict=True)
    }
    return Policy(tuple(stocks[kind] for kind in slots), float(risks[side, central]))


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


def _in_packs(chain: Chain, pack: int) -> Chain:
    return replace(chain, visits=tuple(replace(visit, kits=visit.kits // pack) for visit in chain.visits))


def _table(chain: Chain, choices: ArmChoices, arms: int, times_made: float) -> _Table:
    """Tabulates the cost and risk of each choice for the arms with one share.

    Shorter lists of levels and site stocks repeat their last. The depots share the central stock's cost.
    """
    most_levels, most_stocks = np.max([depot.risk.shape[1:] for depot in choices.depots], axis=0)
    levels, in_field, risks = [], [], []
    for depot, own in zip(chain.depots, choices.depots, strict=True):
        level = np.minimum(np.arange(most_levels), len(own.levels) - 1)
        stock = np.minimum(np.arange(most_stocks), len(own.site_stock) - 1)
        at_sites = chain.visits[0].kits * own.site_stock[stock] @ [group.count for group in depot.groups]
        levels.append(own.levels[level])
        in_field.append(own.levels[level, None] + at_sites)
        risks.append(own.risk[:, level[:, None], stock])
    costs = np.add.outer(choices.central / len(levels), times_made * np.array(in_field))
    return _Table(np.array(levels), arms * costs, arms * np.stack(risks, axis=1))


def _cheapest(table: _Table, log_prices: FloatArray) -> _Picks:
    priced = table.costs + np.exp(log_prices)[:, None, None, None] * table.risks
    level, stock = np.divmod(priced.reshape(*priced.shape[:2], -1).argmin(axis=2), priced.shape[3])
    central, depot = np.indices(level.shape, sparse=True)
    place = central, depot, level, stock
    return _Picks(table.levels[depot, level].astype(float), stock, table.costs[place], table.risks[place])


def _risks(side: list[_Picks]) -> FloatArray:
    return np.asarray(sum(picks.risks.sum(axis=1) for picks in side))


def _bracket_price(tables: list[_Table], risk: float) -> tuple[list[_Picks], list[_Picks]]:
    """Finds the choices at the lowest safe price, and those just below it."""
    low, step = np.zeros(len(tables[0].costs)), HIGHEST_LOG_PRICE
    while step > 0.05:
        step /= 2
        low += step * (_risks([_cheapest(table, low + step) for table in tables]) > risk)
    return [_cheapest(table, low + step) for table in tables], [_cheapest(table, low) for table in tables]


def _with_site_stock(tables: list[_Table], fixed: list[_Picks], risk: float) -> list[_Picks]:
    """Goes from the safe levels toward the leaner ones, as far as the risk allows.

    A small risk is convex in the level, so between two levels it lies below the line that joins them.
    """
    safe, lean = _bracket_price(
        [t.with_stocks(own.stocks) for t, own in zip(tables, fixed, strict=True)], risk
    )
    spare = (0.999 * risk - _risks(safe)) / np.maximum(_risks(lean) - _risks(safe), 1e-12)
    part = (spare.clip(0, 1) * (_risks(lean) <= CONVEX_RISK))[:, None]
    return [
        _Picks(
            one.levels + part * (other.levels - one.levels),
            own.stocks,
            one.costs + part * (other.costs - one.costs),
            one.risks + part * (other.risks - one.risks),
        )
        for one, other, own in zip(safe, lean, fixed, strict=True)
    ]


def _stock(arm: ArmChoices, picks: _Picks, central: int, chain: Chain) -> ArmStock:
    pack = pack_size(chain.visits)
    depots = tuple(
        DepotStock(pack * math.ceil(level), tuple((chain.visits[0].kits * depot.site_stock[stock]).tolist()))
        for depot, level, stock in zip(arm.depots, picks.levels[central], picks.stocks[central], strict=True)
    )
    return ArmStock(depots, pack * int(arm.central[central]))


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


def expiry_days(accrual: Accrual) -> FloatArray:
    """Lists the days on which one lot gives way to the next, for as long as the study may last."""
    lot_days = accrual.chain.lot_days
    return np.arange(lot_days, accrual.late_end + accrual.offsets[-1], lot_days) if lot_days else np.zeros(0)


def policy_totals(accrual: Accrual, arms: Sequence[ArmStock]) -> Totals:
    """Averages over equally likely ends of recruitment (rows), with the mean curve stretched to fit each."""
    chain = accrual.chain
    ends = np.interp(QUANTILES, 1 - accrual.recruiting, chain.clock.days)[:, None]
    stretch = chain.target / np.maximum(np.interp(ends, chain.clock.days, accrual.enrolled), 1e-12)
    last_orders = ends + accrual.offsets[-1]

    def ordered(curve: FloatArray, times: FloatArray) -> FloatArray:
        randomized = np.minimum(times[:, None] - accrual.offsets, ends[..., None])
        return np.asarray(np.interp(randomized, chain.clock.days, curve) @ accrual.kits * stretch)

    central, expiries = sum(arm.central for arm in arms), expiry_days(accrual)
    curves = iter(site_moments(chain.groups, chain.clock)[0])
    stocked, expired, depot_shipments = central, 0.0, 0.0
    for index, depot in enumerate(chain.depots):
        curve = np.sum([group.count * next(curves) for group in depot.groups], axis=0)
        level = sum(arm.depots[index].level for arm in arms)
        first = sum(arm.depots[index].first_shipment(depot) for arm in arms)
        stocked += first

        reviews = np.arange(0, accrual.late_end + accrual.offsets[-1], depot.resupply_days)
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
    chain, expiries = accrual.chain, expiry_days(accrual)
    shipments = chain.target * sum(visit.staying for visit in chain.visits)
    for group in chain.groups:
        renewals = (group.opening.moment(0, expiries) * (expiries < ends)).sum(axis=1)
        shipments += group.count * (group.opening.moment(0, ends).mean() + renewals.mean())
    return float(shipments)
