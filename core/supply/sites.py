"""Computes the chance that a site runs out of one arm. Stock is counted in subjects."""

from collections.abc import Callable

import numpy as np
from scipy import special

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.groups import Group
from trialpace.core.supply.chain import Chain, Depot, arm_tails, independent_tails
from trialpace.core.supply.demand import Accrual, site_counts

MOST_CHOICES = 7
PACE_STEPS = 8
BUSY_LIST = 150
LOG_MEANS = np.linspace(np.log(1e-3), np.log(1e4), 61)


def site_choices(accrual: Accrual, arm: int, risk: float) -> list[tuple[IntArray, FloatArray]]:
    """Lists each depot's choices of site stock, [choice, group], from the smallest up, and their risks.

    The risk is that some site runs out although the depot never does.
    """
    kinds = {(group.rates, group.opening): group for group in accrual.chain.groups}
    risks = {kind: _own_risk(accrual, group, arm) for kind, group in kinds.items()}
    return [
        _choices(depot, [risks[group.rates, group.opening] for group in depot.groups], risk)
        for depot in accrual.chain.depots
    ]


def _choices(depot: Depot, risks: list[FloatArray], risk: float) -> tuple[IntArray, FloatArray]:
    """Lists a depot's choices. Each gives every site the least stock that keeps its risk below one bound."""
    bounds = np.geomspace(risk, risk * 1e-9, 60)[:, None]
    stock = np.column_stack([1 + np.argmax(own[1:] <= bounds, axis=1) for own in risks])
    stock = stock[np.diff(stock.sum(axis=1), prepend=0) > 0]
    total = np.sum([g.count * own[s] for g, own, s in zip(depot.groups, risks, stock.T, strict=True)], axis=0)
    useful = np.flatnonzero(total <= max(risk, total[-1]))
    # Small stocks are the likeliest to be chosen, so they lie closer together.
    steps = np.maximum(np.linspace(0, 1, MOST_CHOICES) ** 2 * (len(useful) - 1), np.arange(MOST_CHOICES))
    kept = useful[np.unique(np.minimum(steps.astype(int), len(useful) - 1))]
    return stock[kept], total[kept]


def _own_risk(accrual: Accrual, group: Group, arm: int) -> FloatArray:
    """Returns, for each stock S, the chance that a subject finds S others of the arm in the last lead time.

    Given the site's rate those events are about Poisson, so the chance is 1 - E[exp(-their mean)].
    """
    chain, shape = accrual.chain, group.rates.shape
    low, high = max(special.gammaincinv(shape, 1e-9), 0.01 * shape), special.gammainccinv(shape, 1e-12)
    logs, step = np.linspace(np.log(low), np.log(high), 32, retstep=True)
    weights = step * np.exp(shape * logs - np.exp(logs) - special.gammaln(shape))
    rates = np.exp(logs) * group.rates.mean / shape

    pace = chain.clock.pace
    exposure = pace * accrual.recruiting[:-1] * group.opening.moment(0, chain.clock.days[1:])
    # A fast site brings the study to its end sooner.
    expected = rates * exposure.sum()
    subjects = (
        expected
        * chain.target
        / np.maximum(chain.target + expected - group.rates.mean * exposure.sum(), expected)
    )

    # Unless it is stratified, a site shares its list with the others. On a very busy list the blocks no
    # longer matter, and the arms are as good as independent.
    others = np.zeros(len(pace)) if chain.blocks.stratified else accrual.list_rates
    independent = others.max() * chain.site_lead_days > BUSY_LIST
    others = others * (not independent)
    busiest = (rates[-1] * pace.max() + others.max()) * chain.site_lead_days
    most = int(min(busiest + 8 * np.sqrt(busiest) + 16, chain.target))
    deepest = int(min(most * chain.blocks.share(arm) + 5 * np.sqrt(most) + 8, most))
    tails = independent_tails if independent else arm_tails
    crossing = np.diff(tails(chain.blocks, arm, most + 1, deepest), axis=0)

    # Days are pooled by how busy they are.
    steps = np.ceil(pace / pace.max() * PACE_STEPS) * 10 + np.ceil(others / max(others.max(), 1e-300) * 3)
    pools = [steps == step for step in np.unique(steps[exposure > 0])]
    if not pools:
        return np.zeros(2)
    own = np.concatenate([rates * pace[pool].max() for pool in pools])
    listed = own + np.repeat([np.average(others[pool], weights=exposure[pool]) for pool in pools], len(rates))
    chances = site_counts(1e7, listed * chain.site_lead_days, most) @ crossing
    if others.any():
        chances = _thinned(chances, own / listed)
    shares = np.array([exposure[pool].sum() for pool in pools]) / exposure.sum()
    events = subjects[:, None] * np.tensordot(shares, chances.reshape(len(pools), len(rates), -1), 1)
    events[:, -1] = 0
    # A busy site is seldom at a low count, but passed it on the way up.
    events = np.maximum.accumulate(events[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(weights @ -np.expm1(-events))


def _thinned(chances: FloatArray, kept: FloatArray) -> FloatArray:
    """Thins each row's distribution of a count: each one counted is kept with that row's probability."""
    thinned = np.zeros_like(chances)
    for column in chances.T[chances.max(axis=0).nonzero()[0].max(initial=0) :: -1]:
        moved = thinned * kept[:, None]
        thinned -= moved
        thinned[:, 1:] += moved[:, :-1]
        thinned[:, 0] += column
    return thinned


def shortfall(chain: Chain, depot: Depot, arm: int, stock: IntArray) -> Callable[[FloatArray], FloatArray]:
    """Gives the chance that a site runs out while its depot is empty, by days at the usual rates and stock.

    A site runs out with more than S subjects. The one whose order found the depot empty needs only S, and
    is likely to be a busy one.
    """
    grid = LOG_MEANS - np.log(max(max(group.rates.mean for group in depot.groups), 1e-12))
    deepest = int(stock.max())
    most = int(min((deepest + 6 * np.sqrt(deepest) + 8) / chain.blocks.share(arm), chain.target))
    tails = (arm_tails if chain.blocks.stratified else independent_tails)(chain.blocks, arm, most, deepest)
    hazard, first = np.zeros((2, len(grid), len(stock)))
    weights = np.array([group.count * group.rates.mean for group in depot.groups])
    for group, held, weight in zip(depot.groups, stock.T, weights / max(weights.sum(), 1e-300), strict=True):
        shape, means = group.rates.shape, group.rates.mean * np.exp(grid)
        hazard += group.count * site_counts(shape, means, most) @ tails[:, held]
        first += weight * site_counts(shape + 1, means * (1 + 1 / shape), most) @ tails[:, held - 1]
    table = np.log(np.maximum(first + (1 - first) * -np.expm1(-hazard), 1e-300))

    def after(days: FloatArray) -> FloatArray:
        log_days = np.log(np.maximum(days, 1e-12))
        return np.stack([np.exp(np.interp(log_days, grid, column)) for column in table.T], axis=-1)

    return after
