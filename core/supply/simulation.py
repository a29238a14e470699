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
from trialpace.core.planning.groups import count_sites, draw_sites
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
    ran_out: BoolArray
    """Whether somebody went without, in each run."""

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
    return Outcomes(np.concatenate([runs_out(chain, arms, part) for part in draw_orders(chain, runs, seed)]))


def draw_orders(chain: Chain, runs: int, seed: int) -> Iterator[Orders]:
    random = random_stream(seed, Stream.MODEL)
    at_once = max(ORDERS_AT_ONCE // chain.most_kits, 1)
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
    # Complex numbers sort by run and then by time, and quickly, since most orders are in turn already.
    order = np.argsort(run[subject] + 1j * ordered, kind="stable")
    subject = subject[order]
    return Orders(runs, run[subject], ordered[order], site[subject], arm[subject], day[order] == 0)


def _subjects(chain: Chain, runs: int, random: np.random.Generator) -> tuple[FloatArray, IntArray]:
    """Draws arrivals at the open sites' summed rate. Each goes to a site in proportion to its rate."""
    rates, openings = draw_sites(chain.groups, runs, random)
    order = np.argsort(opened := chain.clock.elapsed(openings), axis=1)
    rates, opened = (np.take_along_axis(each, order, axis=1) for each in (rates, opened))
    totals, head_starts = np.cumsum(rates, axis=1) + 1e-300, np.cumsum(rates * opened, axis=1)
    by_openings, times, sites = (totals * opened - head_starts)[:, 1:], [], []
    for site, total, head_start, by_opening in zip(order, totals, head_starts, by_openings, strict=True):
        expected = random.standard_exponential(chain.target).cumsum()
        last_open = by_opening.searchsorted(expected)
        rate = total[last_open]
        times.append((expected + head_start[last_open]) / np.maximum(rate, 1e-100))
        sites.append(site[total.searchsorted(random.random(chain.target) * rate)])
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
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")
    index = np.arange(len(keys))
    return order, index - np.maximum.accumulate(np.where(np.diff(keys[order], prepend=-1) != 0, index, 0))


def site_depots(chain: Chain) -> IntArray:
    return np.repeat(np.arange(len(chain.depots)), [count_sites(depot.groups) for depot in chain.depots])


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


def runs_out(chain: Chain, arms: Sequence[ArmStock], orders: Orders) -> BoolArray:
    """Follows each kit, and says of each run whether one leaves its depot too late for its subject."""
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
    return np.bincount(orders.run[late], minlength=orders.runs) > 0
