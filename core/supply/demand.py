"""Computes the kits of one arm that a depot is asked for in a window of time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.counts import count_cdf
from trialpace.core.planning.groups import Clock, Group, count_sites, total_moments
from trialpace.core.supply.chain import Chain, Depot, Visit, arm_tails


def exceeds(level: FloatArray | IntArray | float, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Returns P(count > level): negative binomial, or binomial where the variance is below the mean."""
    mean = np.maximum(mean, 1e-12)
    ratio = np.maximum(variance / mean, 0.01)
    ratio = np.where(np.abs(ratio - 1) < 1e-6, 1 + 1e-6, ratio)
    wide = ratio > 1
    size = mean / np.abs(ratio - 1)
    rest = np.where(wide, size, size - level)
    chance = special.betainc(level + 1, np.maximum(rest, 1e-300), np.where(wide, 1 - 1 / ratio, 1 - ratio))
    return np.where(rest > 0, chance, 0.0)


def site_counts(shape: float, means: FloatArray, most: int) -> FloatArray:
    """Returns negative binomial P(n) by mean (rows) and n (columns). The last, `most`, takes the tail."""
    n, means = np.arange(most + 1), np.maximum(means, 1e-300)[:, None]
    ways = np.append(0.0, np.cumsum(np.log((shape + n[:-1]) / n[1:])))
    odds = means / (shape + means)
    chances = np.exp(ways + n * np.log(odds) - shape * np.log1p(means / shape))
    chances[:, -1] = special.betainc(most, shape, odds[:, 0])
    return np.asarray(chances)


OPENING_NODES = 12


@dataclass(frozen=True)
class Accrual:
    """A study's expected enrollment and its chance of still recruiting, at each whole time."""

    chain: Chain
    enrolled: FloatArray
    """The mean, if it never stopped."""
    recruiting: FloatArray
    """The chance that the target is not yet reached."""

    @cached_property
    def usual_end(self) -> float:
        return float(np.interp(self.chain.target, self.enrolled, self.chain.clock.days))

    @cached_property
    def late_end(self) -> float:
        return max(float(np.count_nonzero(self.recruiting > 0.005)), self.usual_end)

    @cached_property
    def list_rates(self) -> FloatArray:
        """Gives the study's daily subjects, scaled up because a fast study is the likelier to run out."""
        groups = self.chain.groups
        mean = sum(group.count * group.rates.mean for group in groups)
        variance = sum(group.count * group.rates.mean**2 / group.rates.shape for group in groups)
        return np.diff(self.enrolled) * (1 + 2 * variance / mean**2)

    @cached_property
    def offsets(self) -> FloatArray:
        """Counts the days from a randomization to the order for each of its visits."""
        return np.array([visit.ordered_on(self.chain.site_lead_days) for visit in self.chain.visits], float)

    @cached_property
    def kits(self) -> FloatArray:
        """Gives the kits that one subject is expected to use at each visit."""
        return np.array([visit.kits * visit.staying for visit in self.chain.visits])

    @cached_property
    def last_order(self) -> float:
        """The day of the last order, in a study that ends late."""
        return float(self.late_end + self.offsets[-1])

    @cached_property
    def expiry_days(self) -> FloatArray:
        """Lists the days on which one lot gives way to the next, for as long as the study may last."""
        lot_days = self.chain.lot_days
        return np.arange(lot_days, self.last_order, lot_days) if lot_days else np.zeros(0)

    def still_recruiting(self, times: FloatArray) -> FloatArray:
        return np.interp(times, self.chain.clock.days, self.recruiting, right=0.0)

    def ordered(self, times: FloatArray) -> FloatArray:
        """Gives the mean of all arms' kits ordered by each time, in a study that ends at its usual end."""
        enrolled = np.interp(times[..., None] - self.offsets, self.chain.clock.days, self.enrolled)
        return np.asarray(np.minimum(enrolled, self.chain.target) @ self.kits)


def study_accrual(chain: Chain) -> Accrual:
    """Computes a study's mean enrollment, up to the day when recruitment is all but certain to be over."""
    mean, variance = total_moments(chain.groups, chain.clock)
    going_on = count_cdf(np.array(chain.target - 1), mean[::10], (mean + variance)[::10])
    days = 10 * np.count_nonzero(going_on > 1e-4)
    mean, variance = mean[: days + 1], variance[: days + 1]
    chain = replace(chain, clock=Clock(chain.clock.pace[:days]))
    return Accrual(chain, mean, count_cdf(np.array(chain.target - 1), mean, mean + variance))


@dataclass(frozen=True)
class Demand:
    mean: FloatArray
    variance: FloatArray
    rate_variance: FloatArray
    """The part that comes from the sites' rates and openings."""


def depot_demand(
    accrual: Accrual, depot: Depot, arm: int, start: FloatArray, end: FloatArray, stop: float
) -> Demand:
    """Computes the orders from `start` to `end`, in a study that reaches its target at `stop`."""
    # A study that is still going after its usual end is a slow one.
    enrolled = np.interp(np.clip(end, accrual.usual_end, stop), accrual.chain.clock.days, accrual.enrolled)
    return _demand(accrual, depot, arm, start, end, stop, accrual.chain.target / enrolled)


def arm_subjects(chain: Chain, groups: tuple[Group, ...], arm: int, start: float, end: float) -> Demand:
    """Counts the subjects whom these sites randomize to one arm in an interval, were there no target."""
    chain = replace(chain, visits=(Visit(0, 1),))
    enrolled = total_moments(chain.groups, chain.clock)[0]
    accrual, one = Accrual(chain, enrolled, np.ones(len(enrolled))), np.ones(1)
    return _demand(accrual, Depot(groups, 0, 1), arm, start * one, end * one, end, one)


def _demand(
    accrual: Accrual,
    depot: Depot,
    arm: int,
    start: FloatArray,
    end: FloatArray,
    stop: float,
    scale: FloatArray,
) -> Demand:
    """Computes the moments of the orders in a window, at `scale` times the planned rates.

    A subject adds X kits to the window. With p the arm's share, the variance is p sum(X^2) for Poisson
    arrivals, plus p^2 times that of the sites' cumulative rates, less what the blocks take out.
    """
    chain, share = accrual.chain, accrual.chain.blocks.share(arm)
    early, late = (
        chain.clock.elapsed(np.minimum(t[..., None] - accrual.offsets, stop)) for t in (start, end)
    )
    mean, square, blocked, rate_variance = np.zeros((4, *end.shape))
    for group in depot.groups:
        opened = chain.clock.elapsed(group.opening.nodes(OPENING_NODES))
        before, after = (np.maximum(t[..., None] - opened, 0) * scale[..., None, None] for t in (early, late))
        weighted = accrual.kits @ (after - before)
        site_mean = group.rates.mean * weighted.mean(axis=-1)
        mean += group.count * site_mean
        rate_variance += group.count * (group.rates.moment(2) * (weighted**2).mean(axis=-1) - site_mean**2)
        before, after = (group.rates.mean * t.mean(axis=-1) for t in (before, after))
        site_square, site_blocked = _squares(accrual, before, after)
        square += group.count * site_square
        if chain.blocks.stratified:
            site_blocked *= _blocked_share(chain, group, arm, (after - before).max(axis=-1))
        blocked += group.count * site_blocked
    if not chain.blocks.stratified:
        # A subject's block-mates are at this depot as often as its share of all subjects.
        everyone = np.interp(end[..., None] - accrual.offsets, chain.clock.days, accrual.enrolled)
        everyone -= np.interp(start[..., None] - accrual.offsets, chain.clock.days, accrual.enrolled)
        part = np.minimum(mean / np.maximum(scale * (everyone @ accrual.kits), 1e-12), 1)
        edges = 2 * chain.blocks.imbalance(arm) / (share * (1 - share)) * np.sum(accrual.kits**2)
        blocked = np.maximum(blocked * part - edges * part**2, 0)
    rate_variance = share**2 * np.maximum(rate_variance, 0)
    return Demand(share * mean, share * square - share * (1 - share) * blocked + rate_variance, rate_variance)


def _squares(accrual: Accrual, before: FloatArray, after: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sums E[X^2] and E[X]^2 over the subjects whose j-th visit falls between `before` and `after`."""
    needed = np.array([visit.kits for visit in accrual.chain.visits])
    square, mean_square = np.zeros((2, *after.shape[:-1]))
    for lag in range(len(needed)):
        firsts = slice(len(needed) - lag)
        both = np.maximum(after[..., lag:] - before[..., firsts], 0) * (2 if lag else 1)
        if not both.any():
            break
        square += both @ (needed[firsts] * accrual.kits[lag:])
        mean_square += both @ (accrual.kits[firsts] * accrual.kits[lag:])
    return square, mean_square


def _blocked_share(chain: Chain, group: Group, arm: int, subjects: FloatArray) -> FloatArray:
    """Finds the part of the binomial variance that a site's own blocks remove, by its mean of subjects."""
    size, share = chain.blocks.size, chain.blocks.share(arm)
    means = np.geomspace(0.01, max(subjects.max(), 1), 40)
    counts = np.arange(size + 1)
    # Given n subjects, the arm's count has the mean n p, and the mean square sum((2 k + 1) P(more than k)).
    variances = arm_tails(chain.blocks, arm, size, size) @ (2 * counts + 1) - (share * counts) ** 2
    left = site_counts(group.rates.shape, means, size) @ variances
    return np.asarray(np.interp(subjects, means, 1 - left / (share * (1 - share) * means)))


def arm_total(accrual: Accrual, arm: int) -> tuple[float, float]:
    """Returns the mean and variance of all the kits of one arm that the study uses."""
    chain, share = accrual.chain, accrual.chain.blocks.share(arm)
    each = float(accrual.kits.sum())
    needed = np.array([visit.kits for visit in chain.visits])
    each_variance = max(float(accrual.kits @ (2 * np.cumsum(needed) - needed)) - each**2, 0)
    lists = count_sites(chain.groups) if chain.blocks.stratified else 1
    imbalance = min(lists * chain.blocks.imbalance(arm), chain.target * share * (1 - share))
    return chain.target * share * each, chain.target * share * each_variance + imbalance * each**2


def given_total(demands: list[Demand]) -> list[Demand]:
    """Conditions the depots' demands on their sum: each is left with D - f (sum), where f is its share."""
    total, spread = sum(demand.mean for demand in demands), sum(demand.variance for demand in demands)
    conditioned = []
    for demand in demands:
        part = demand.mean / np.maximum(total, 1e-12)
        variance = (1 - part) ** 2 * demand.variance + part**2 * (spread - demand.variance)
        rate_part = demand.rate_variance / np.maximum(demand.variance, 1e-12)
        conditioned.append(Demand(demand.mean, variance, rate_part * variance))
    return conditioned
