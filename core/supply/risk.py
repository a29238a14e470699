"""Computes one arm's risk at each depot, under every choice of site stock, level and central stock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.supply.chain import Depot
from trialpace.core.supply.demand import Accrual, Demand, arm_total, depot_demand, exceeds, given_total
from trialpace.core.supply.sites import shortfall, site_choices

MOST_CYCLES = 12
FEWEST_LEVELS = 18
LEVELS_IN_ALL = 90
"""With few depots each one's demand is less uncertain, and needs finer steps."""
MARGIN = 1.25
"""A depot's risk is counted this much higher, since its demand is known by two moments only."""
FEW_SITES = 6
LAST_WINDOWS = 11
WIDEST_CV = 0.25
WINDOW_SHARES = np.linspace(0, 1, 8)
"""When in a window the depot may run empty."""
_AfterDays = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class DepotChoices:
    """One arm's choices at one depot."""

    central: IntArray
    """The central stocks. Every arm has equally many, in step with each other's."""
    levels: IntArray
    site_stock: IntArray
    """In subjects, [choice, group]."""
    held: IntArray
    """The kits of the depot and its sites together, [level, site stock]."""
    risk: FloatArray
    """[central stock, level, site stock]."""


@dataclass(frozen=True)
class _Windows:
    """Periods (rows) in which no delivery comes, so that a depot's level must meet its demand."""

    times: FloatArray
    weights: FloatArray
    """How much each step between two times counts."""
    demand: Demand


def arm_choices(accrual: Accrual, arm: int, risk: float) -> list[DepotChoices]:
    """Adds up a depot's risks in each resupply cycle, and in the last window, once central stock is gone."""
    depots = accrual.chain.depots
    total, total_variance = arm_total(accrual, arm)
    spread = np.sqrt(total_variance)
    cycles = [_cycles(accrual, depot, arm) for depot in depots]
    end = np.array([accrual.usual_end + accrual.offsets[-1]])
    whole = given_total(
        [depot_demand(accrual, depot, arm, 0 * end, end, accrual.usual_end) for depot in depots]
    )
    z_max = 3 - special.ndtri(min(risk, 0.01) / len(depots) / len(accrual.chain.blocks.slots))
    whole = [Demand(w.mean, w.variance + (w.mean / total * spread) ** 2, w.rate_variance) for w in whole]
    steps = max(LEVELS_IN_ALL // len(depots), FEWEST_LEVELS)
    levels = [_levels(cycle.demand, study, z_max, steps) for cycle, study in zip(cycles, whole, strict=True)]

    usual = sum(float(cycle.demand.mean.max()) for cycle in cycles)
    reach = min(total + z_max * spread, 0.5 * usual + 0.5 * sum(level[-1] for level in levels) + 2 * spread)
    uncovered = np.linspace(0, reach, LAST_WINDOWS)
    central = np.maximum(np.ceil(total - np.append(uncovered, -np.arange(1, z_max, 2) * spread)), 0)
    # The total's spread widens the last window's demand, as far as a count of that size can bear it.
    # The rest of it is blended in from longer and shorter windows.
    left_over = np.sqrt(np.maximum(spread**2 - (WIDEST_CV * np.maximum(total - central, 0)) ** 2, 0))
    blend = _blend(total - central, left_over, uncovered)

    choices = []
    last_windows = _last_windows(
        accrual, arm, uncovered, total, np.minimum(spread / uncovered.clip(1e-9), WIDEST_CV)
    )
    each_depot = zip(
        depots, site_choices(accrual, arm, risk), cycles, last_windows, whole, levels, strict=True
    )
    for depot, (stock, site_risk), cycle, last, study, level in each_depot:
        at_sites, counts = shortfall(accrual.chain, depot, arm, stock), [one.count for one in depot.groups]
        held = level[:, None] + accrual.chain.visits[0].kits * stock @ counts
        in_whole_study = exceeds(level, study.mean, study.variance)
        in_cycles = _window_risks(accrual, at_sites, level, cycle, in_whole_study).sum(axis=0)
        at_end = _window_risks(accrual, at_sites, level, last, np.ones(len(level)))
        if sum(counts) <= FEW_SITES:
            in_cycles = np.maximum(in_cycles, _exhaustion_risk(cycle, held).max(axis=0))
            at_end = np.maximum(at_end, _exhaustion_risk(last, held))
        at_end = np.tensordot(blend, np.concatenate([at_end, np.ones_like(at_end[:1])]), 1)
        depot_risk = np.minimum(in_cycles + at_end, in_whole_study[:, None])
        choices.append(
            DepotChoices(central.astype(np.int64), level, stock, held, site_risk + MARGIN * depot_risk)
        )
    return choices


def _cycles(accrual: Accrual, depot: Depot, arm: int) -> _Windows:
    """Makes the windows from each review until the next review's order arrives. Many cycles are sampled."""
    count = max(int(np.ceil((accrual.last_order - depot.lead_days) / depot.resupply_days)), 1)
    # Late cycles are seldom reached, so the sample follows the chance of reaching them.
    reviews = np.arange(count) * depot.resupply_days
    reached = accrual.still_recruiting(reviews - accrual.offsets[-1]) + 1e-12
    repeats = np.ones(count)
    if count > MOST_CYCLES:
        picks = np.searchsorted(
            np.cumsum(reached), (np.arange(MOST_CYCLES) + 0.5) / MOST_CYCLES * reached.sum()
        )
        reviews, repeats = reviews[picks], reached.sum() / MOST_CYCLES / reached[picks]
    lengths = np.minimum(depot.lead_days + depot.resupply_days, accrual.last_order - reviews)
    times = reviews[:, None] + lengths[:, None] * WINDOW_SHARES
    weights = repeats[:, None] * accrual.still_recruiting(times[:, :-1] - accrual.offsets[-1])
    starts = np.broadcast_to(reviews[:, None], times[:, 1:].shape)
    return _Windows(times, weights, depot_demand(accrual, depot, arm, starts, times[:, 1:], accrual.late_end))


def _last_windows(
    accrual: Accrual, arm: int, uncovered: FloatArray, total: float, cv: FloatArray
) -> list[_Windows]:
    """Makes each depot's last window, whose `uncovered` kits the central store cannot replace."""
    grid = np.linspace(0, accrual.usual_end + accrual.offsets[-1], 400)
    ordered = accrual.chain.blocks.share(arm) * accrual.ordered(grid)
    within = np.minimum(uncovered, total)
    times = np.interp(total - within[:, None] * (1 - WINDOW_SHARES), ordered, grid)
    starts = np.broadcast_to(times[:, :1], times[:, 1:].shape)
    demands = [
        depot_demand(accrual, d, arm, starts, times[:, 1:], accrual.usual_end) for d in accrual.chain.depots
    ]
    beyond = np.maximum(uncovered / total, 1)[:, None]
    widened = [
        Demand(d.mean * beyond, (d.variance + (d.mean * cv[:, None]) ** 2) * beyond**2, d.rate_variance)
        for d in given_total(demands)
    ]
    return [_Windows(times, np.ones(starts.shape), demand) for demand in widened]


def _blend(expected: FloatArray, spread: FloatArray, uncovered: FloatArray) -> FloatArray:
    """Weights each of `uncovered`, and more than those, for an arm's total that is normal about its mean."""
    scores = np.linspace(-6, 6, 49)
    weights = np.exp(-(scores**2) / 2)
    place = np.clip((expected[:, None] + spread[:, None] * scores) / uncovered[1], 0, LAST_WINDOWS)
    hats = np.maximum(1 - np.abs(place[..., None] - np.arange(LAST_WINDOWS + 1)), 0)
    return np.asarray(weights @ hats / weights.sum())


def _levels(cycles: Demand, study: Demand, z_max: float, steps: int) -> IntArray:
    """Lists the resupply levels to try, up to `z_max` standard deviations above the mean demand."""

    def top(demand: Demand) -> float:
        spread = np.sqrt(demand.variance)
        skew = np.maximum(2 * demand.variance / np.maximum(demand.mean, 1e-9) - 1, 0)
        return float(np.max(demand.mean + z_max * spread + z_max**2 / 6 * np.minimum(skew, 2 * spread))) + 2

    high, low = min(top(cycles), top(study)), 0.4 * min(cycles.mean.max(), study.mean.max())
    # The highest is far out, so that some choice is always safe.
    levels = np.append(low + (high - low) * np.linspace(0, 1, steps - 1) ** 1.25, 2 * high)
    return np.unique(np.maximum(np.round(levels), 1).astype(np.int64))


def _exhaustion_risk(windows: _Windows, held: IntArray) -> FloatArray:
    """Returns the chance that demand exceeds the depot's and its sites' kits together: a sure failure.

    With a few sites the target all but fixes their demand, and their rates understate it.
    """
    mean, variance = windows.demand.mean[:, -1, None, None], windows.demand.variance[:, -1, None, None]
    return exceeds(held, mean, variance) * np.minimum(windows.weights[:, -1, None, None], 1)


def _window_risks(
    accrual: Accrual, at_sites: _AfterDays, levels: IntArray, windows: _Windows, in_whole_study: FloatArray
) -> FloatArray:
    """Gives the chance that the depot runs empty and a subject goes without: [window, level, site stock]."""
    demand = windows.demand
    mean, variance = demand.mean[..., None], demand.variance[..., None]
    empty = np.maximum.accumulate(np.minimum(exceeds(levels, mean, variance), in_whole_study), axis=1)
    emptying = np.diff(empty, axis=1, prepend=0) * windows.weights[..., None]
    if len(accrual.chain.visits) > 1:
        # Kits for later visits come straight from the depot, so no site's stock can stand in for it.
        return np.asarray(emptying.sum(axis=1)[..., None])
    # A depot that has run empty is likely to have fast sites: this is the regression of rate on demand.
    rate_part = demand.rate_variance[..., None] / np.maximum(variance, 1e-12)
    surge = np.maximum(1 + np.minimum(rate_part, 1) * ((levels + 1) / np.maximum(mean, 1e-9) - 1), 1)
    since = (windows.times[:, :-1, None] + windows.times[:, 1:, None]) / 2
    until = windows.times[:, -1:, None] + accrual.chain.site_lead_days
    missed = at_sites(surge * (accrual.chain.clock.elapsed(until) - accrual.chain.clock.elapsed(since)))
    return np.asarray(np.einsum("wtl,wtlr->wlr", emptying, missed))
