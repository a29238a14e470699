"""Simulates subjects, blocks, shipments and stock. It uses none of the closed forms, and so can check them.

Kits leave every store first in, first out. So the j-th order that a depot gets is met by its j-th kit, and
each kit can be traced from the central store to the subject.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.planning.groups import draw_sites
from trialpace.core.random import Stream, random_stream
from trialpace.core.supply.chain import ArmStock, Chain

ORDERS_AT_ONCE = 100_000
ENOUGH_FAILURES = 100


@dataclass(frozen=True)
class Orders:
    """The kits that sites ask of their depots, with one entry for each, in order of run and time."""

    runs: int
    run: IntArray
    time: FloatArray
    site: IntArray
    arm: IntArray
    restock: BoolArray
    """It replaces a kit just taken from the site's shelf. The others are for a subject's later visit."""


@dataclass(frozen=True)
class Outcomes:
    """The results of a simulation, with one entry for each run."""

    ran_out: BoolArray
    used: IntArray
    expired: IntArray

    @property
    def risk_range(self) -> tuple[float, float]:
        """Returns Clopper and Pearson's 95% interval for the chance of running out, rounded outward."""
        failed, runs = int(self.ran_out.sum()), len(self.ran_out)
        low = betaincinv(failed, runs - failed + 1, 0.025) if failed else 0.0
        high = betaincinv(failed + 1, runs - failed, 0.975) if failed < runs else 1.0
        return math.floor(low * 1e5) / 1e5, math.ceil(high * 1e5) / 1e5

    def misses(self, risk: float) -> bool:
        """Tells whether the risk is exceeded. A few failures count only by the low end of their interval."""
        is_precise = self.ran_out.sum() >= ENOUGH_FAILURES
        return bool((self.ran_out.mean() if is_precise else self.risk_range[0]) > risk)


def simulate(chain: Chain, arms: Sequence[ArmStock], runs: int, seed: int) -> Outcomes:
    parts = [follow_kits(chain, arms, orders) for orders in draw_orders(chain, runs, seed)]
    return Outcomes(
        np.concatenate([part.ran_out for part in parts]),
        np.concatenate([part.used for part in parts]),
        np.concatenate([part.expired for part in parts]),
    )


def draw_orders(chain: Chain, runs: int, seed: int) -> Iterator[Orders]:
    random = random_stream(seed, Stream.MODEL)
    at_once = max(ORDERS_AT_ONCE // (chain.target * sum(visit.kits for visit in chain.visits)), 1)
    for done in range(0, runs, at_once):
        yield _orders(chain, min(at_once, runs - done), random)


def _orders(chain: Chain, runs: int, random: np.random.Generator) -> Orders:
    time, site = _subjects(chain, runs, random)
    run = np.repeat(np.arange(runs), chain.target)
    arm = _randomize(chain, run * (site.max() + 1) + site if chain.blocks.stratified else run, random)
    kits = [visit for visit in chain.visits for _ in range(visit.kits)]
    stays = random.random(len(time))[:, None] < [visit.staying for visit in kits]
    subject, kit = np.nonzero(stays & np.isfinite(time)[:, None])
    day = np.array([visit.day for visit in kits])[kit]
    ordered = time[subject] + np.maximum(day - chain.site_lead_days, 0)
    order = np.lexsort((ordered, run[subject]))
    subject = subject[order]
    return Orders(runs, run[subject], ordered[order], site[subject], arm[subject], day[order] == 0)


def _subjects(chain: Chain, runs: int, random: np.random.Generator) -> tuple[FloatArray, IntArray]:
    """Draws arrivals at the open sites' summed rate. Each goes to a site in proportion to its rate."""
    rates, openings = draw_sites(chain.groups, runs, random)
    times, sites = [], []
    for rate, opening in zip(rates, chain.clock.elapsed(openings), strict=True):
        order = np.argsort(opening)
        total, head_start = np.cumsum(rate[order]) + 1e-300, np.cumsum((rate * opening)[order])
        expected = np.cumsum(random.exponential(size=chain.target))
        last_open = np.searchsorted((total * opening[order] - head_start)[1:], expected)
        times.append((expected + head_start[last_open]) / np.maximum(total[last_open], 1e-100))
        sites.append(order[np.searchsorted(total, random.random(chain.target) * total[last_open])])
    return chain.clock.time(np.concatenate(times)), np.concatenate(sites)


def _randomize(chain: Chain, lists: IntArray, random: np.random.Generator) -> IntArray:
    order, place = queue(lists)
    place %= chain.blocks.size
    block = np.cumsum(place == 0) - 1
    slots = np.repeat(np.arange(len(chain.blocks.slots)), chain.blocks.slots)
    arm = np.empty_like(lists)
    arm[order] = random.permuted(np.tile(slots, (block[-1] + 1, 1)), axis=1)[block, place]
    return arm


def queue(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Gives the order that lines up equal keys without reordering them, and each one's place in its line."""
    order = np.argsort(keys, kind="stable")
    index = np.arange(len(keys))
    return order, index - np.maximum.accumulate(np.where(np.diff(keys[order], prepend=-1) != 0, index, 0))


def site_depots(chain: Chain) -> IntArray:
    sizes = [sum(group.count for group in depot.groups) for depot in chain.depots]
    return np.repeat(np.arange(len(sizes)), sizes)


def replacements_sent(chain: Chain, central: Sequence[int], orders: Orders) -> FloatArray:
    """Finds when the central store sends the kit that replaces each order: at the next review, or never."""
    period = np.array([depot.resupply_days for depot in chain.depots])[site_depots(chain)[orders.site]]
    sent = np.ceil(orders.time / period) * period
    order, place = queue(orders.run * len(central) + orders.arm)
    sent[order[place >= np.array(central)[orders.arm[order]]]] = np.inf
    return np.asarray(sent)


def needed_at_depot(chain: Chain, site_stock: IntArray, orders: Orders) -> FloatArray:
    """Finds the last moment at which each order's kit can leave the depot and still reach its subject.

    `site_stock` is by arm and site. A kit that joins a shelf of S is taken by the S-th dispensing after it.
    """
    needed = np.where(orders.restock, np.inf, orders.time)
    shelved = np.flatnonzero(orders.restock)
    shelves = ((orders.run * site_stock.shape[0] + orders.arm) * site_stock.shape[1] + orders.site)[shelved]
    order, place = queue(shelves)
    order = shelved[order]
    stock = site_stock[orders.arm[order], orders.site[order]]
    taker = np.flatnonzero(place >= stock)
    needed[order[taker - stock[taker]]] = orders.time[order[taker]] - chain.site_lead_days
    return needed


def follow_kits(chain: Chain, arms: Sequence[ArmStock], orders: Orders) -> Outcomes:
    depot = site_depots(chain)[orders.site]
    counts = [group.count for group in chain.groups]
    site_stock = np.array([np.repeat([s for d in arm.depots for s in d.site_stock], counts) for arm in arms])
    levels = np.array([[stock.level for stock in arm.depots] for arm in arms])
    sent = replacements_sent(chain, [arm.central for arm in arms], orders)
    arrives = sent + np.array([each.lead_days for each in chain.depots])[depot]

    order, place = queue((orders.run * len(arms) + orders.arm) * len(chain.depots) + depot)
    level = levels[orders.arm[order], depot[order]]
    resupplied = np.flatnonzero(place >= level)
    leaves = orders.time.copy()
    leaves[order[resupplied]] = np.maximum(
        leaves[order[resupplied]], arrives[order[resupplied - level[resupplied]]]
    )
    late = leaves > needed_at_depot(chain, site_stock, orders)

    def by_run(which: BoolArray) -> IntArray:
        return np.bincount(orders.run[which], minlength=orders.runs)

    expired = np.zeros(orders.runs, dtype=np.int64)
    if chain.lot_days:
        for day in np.arange(chain.lot_days, orders.time.max(initial=0), chain.lot_days):
            to_come = orders.time > day
            in_depots = np.maximum(levels.sum() + by_run(sent <= day) - by_run(~to_come), 0)
            expired += in_depots * (by_run(to_come) > 0) + site_stock.sum() * (
                by_run(to_come & orders.restock) > 0
            )
    return Outcomes(by_run(late) > 0, np.bincount(orders.run, minlength=orders.runs), expired)
