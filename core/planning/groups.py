"""Computes what groups of like sites enroll: the moments of the total, and how unevenly it is shared.

Time is in days from the start of day 1, so day d ends at time d. `pace` holds r(t) for each day up to the
horizon. A site with rate L that opens at time u enrolls a Poisson number with mean L R by time t, where R is
the integral of r from u to t (Anisimov 2009, section 3.1; Powers 2012; Anisimov and Oliver, section 3).
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy import special

from trialpace.core.arrays import FloatArray
from trialpace.core.poisson_gamma import expected_sites

WHOLE = (0.0, 1.0)


@dataclass(frozen=True)
class Rates:
    """Gamma-distributed rates a day, kept between the two quantiles in `band`. A `cv` of 0 is one rate."""

    center: float
    cv: float
    band: tuple[float, float] = WHOLE

    @cached_property
    def limits(self) -> FloatArray:
        shape = self.cv**-2
        return np.asarray(special.gammaincinv(shape, self.band) * self.center / shape)

    def moment(self, order: int) -> float:
        """Returns E[L^k] = scale^k (shape)_k P(band | shape + k) / P(band)."""
        if self.cv == 0 or self.center == 0:
            return self.center**order
        shape = self.cv**-2
        whole = (self.center / shape) ** order * float(special.poch(shape, order))
        if self.band == WHOLE:
            return whole
        low, high = special.gammainc(shape + order, self.limits * shape / self.center)
        return whole * float(high - low) / (self.band[1] - self.band[0])

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    @cached_property
    def shape(self) -> float:
        """Returns the shape of the gamma with these two moments. Equal rates get one too large to matter."""
        return 1 / max(self.moment(2) / self.mean**2 - 1, 1e-7) if self.mean else 1.0

    def draw(self, random: np.random.Generator, size: tuple[int, int]) -> FloatArray:
        if self.cv == 0:
            return np.full(size, self.center)
        shape = self.cv**-2
        rates = random.gamma(shape, self.center / shape, size).ravel()
        redo = np.arange(rates.size if self.band != WHOLE else 0)
        while redo.size:
            redo = redo[(rates[redo] < self.limits[0]) | (rates[redo] > self.limits[1])]
            rates[redo] = random.gamma(shape, self.center / shape, redo.size)
        return rates.reshape(size)


@dataclass(frozen=True)
class Opening:
    """Opening times that follow Beta(p, q) from `first` to `last`."""

    first: float
    last: float
    p: float = 1.0
    q: float = 1.0

    def moment(self, order: int, times: FloatArray) -> FloatArray:
        """Returns E[(t - u)^k; u <= t], by incomplete beta functions. It covers both of Powers's cases."""
        since, width = times - self.first, self.last - self.first
        if width == 0:
            return np.where(since >= 0, since**order, 0.0)
        during = (since > 0) & (since < width)
        total, whole = np.zeros(times.shape), 1.0
        for k in range(order + 1):
            opened = (since >= width).astype(float)
            opened[during] = special.betainc(self.p + k, self.q, since[during] / width)
            total += comb(order, k) * since ** (order - k) * (-width) ** k * whole * opened
            whole *= (self.p + k) / (self.p + self.q + k)
        return np.maximum(total, 0.0)

    def quantiles(self, shares: FloatArray) -> FloatArray:
        return np.asarray(self.first + (self.last - self.first) * special.betaincinv(self.p, self.q, shares))

    def nodes(self, count: int, share: float = 1.0) -> FloatArray:
        """Returns equally likely opening times of the first `share` of sites, to average over."""
        if self.first == self.last:
            return np.array([self.first], dtype=float)
        return self.quantiles(share * (np.arange(count) + 0.5) / count)

    def draw(self, random: np.random.Generator, size: tuple[int, int]) -> FloatArray:
        shares = random.random(size) if self.p == self.q == 1 else random.beta(self.p, self.q, size)
        return self.first + (self.last - self.first) * shares


@dataclass(frozen=True)
class Group:
    count: int
    rates: Rates
    opening: Opening


@dataclass(frozen=True)
class Clock:
    """Converts between days and the integral of r(t), which stops at both ends of `pace`."""

    pace: FloatArray

    @cached_property
    def days(self) -> FloatArray:
        return np.arange(len(self.pace) + 1.0)

    @cached_property
    def _elapsed(self) -> FloatArray:
        return np.append(0.0, np.cumsum(self.pace))

    def elapsed(self, times: FloatArray | float) -> FloatArray:
        return np.asarray(np.interp(times, self.days, self._elapsed))

    def time(self, elapsed: FloatArray) -> FloatArray:
        """Inverts `elapsed`. The time is infinite beyond the horizon."""
        return np.interp(elapsed, self._elapsed, self.days, right=np.inf)


def all_groups(tables: Iterable[list[Group]]) -> list[Group]:
    return [group for groups in tables for group in groups]


def count_sites(groups: Iterable[Group]) -> int:
    return sum(group.count for group in groups)


def mean_rate(groups: Sequence[Group]) -> float:
    """Returns the daily rate of the groups' average site, or of the last group where they have no sites."""
    sites = count_sites(groups)
    return sum(group.count * group.rates.mean for group in groups) / sites if sites else groups[-1].rates.mean


def rate_variance(groups: Sequence[Group]) -> float:
    """Returns the variance of rates within the groups, averaged over their sites as in `mean_rate`."""
    variances = [max(group.rates.moment(2) - group.rates.mean**2, 0) for group in groups]
    counts = [group.count for group in groups]
    return float(np.average(variances, weights=counts)) if any(counts) else variances[-1]


def exposure_moments(opening: Opening, clock: Clock) -> tuple[FloatArray, FloatArray]:
    """Returns E[R] and E[R^2] at each whole time, from dE[R] = r P(u <= t) dt and dE[R^2] = 2 r E[R] dt."""
    first, second, pace = opening.moment(1, clock.days), opening.moment(2, clock.days), clock.pace
    mean = np.append(0.0, np.cumsum(pace * np.diff(first)))
    daily = 2 * pace * (mean[:-1] + pace * (np.diff(second) / 2 - first[:-1]))
    return mean, np.append(0.0, np.cumsum(daily))


def total_moments(groups: Sequence[Group], clock: Clock) -> tuple[FloatArray, FloatArray]:
    """Returns the mean and variance of the sites' summed L R at each whole time.

    The count itself has that mean, and the sum of the two as its variance. Sites that open alike share work.
    """
    sums: dict[Opening, FloatArray] = defaultdict(lambda: np.zeros(3))
    for group in groups:
        rates = group.rates
        sums[group.opening] += group.count * np.array([rates.mean, rates.moment(2), rates.mean**2])
    mean, variance = np.zeros((2, len(clock.days)))
    for opening, (rate, rate_square, squared_rate) in sums.items():
        exposure, exposure_square = exposure_moments(opening, clock)
        mean += rate * exposure
        variance += rate_square * exposure_square - squared_rate * exposure**2
    return mean, np.maximum(variance, 0.0)


def draw_sites(
    groups: Sequence[Group], runs: int, random: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Draws each site's rate and opening time (columns) in each run (rows)."""
    return (
        np.hstack([group.rates.draw(random, (runs, group.count)) for group in groups]),
        np.hstack([group.opening.draw(random, (runs, group.count)) for group in groups]),
    )


OPENING_NODES = 16


def site_shares(
    groups: Sequence[Group], clock: Clock, time: float, most: int
) -> tuple[FloatArray, FloatArray]:
    """Sorts sites into classes by their count at `time` (Anisimov 2009, section 3.2).

    Returns each class's usual count and its expected share of sites. Counts up to 60 have a class each, and
    the last class takes all from `most` on.
    """
    starts = np.unique(
        np.append(np.arange(61), np.geomspace(60, max(most, 60), 120)).round().astype(np.int64)
    )
    sites = np.zeros(len(starts))
    for group in groups:
        opened = min(group.opening.moment(0, np.array([time], dtype=float)).item(), 1)
        openings = group.opening.nodes(OPENING_NODES, opened)
        means = group.rates.mean * np.maximum(clock.elapsed(time) - clock.elapsed(openings), 0)
        sites += group.count * opened / len(means) * expected_sites(group.rates.shape, means, starts)
        sites[0] += group.count * (1 - opened)
    return np.append((starts[:-1] + starts[1:] - 1) / 2, starts[-1]), sites / sites.sum()


def concentration(counts: FloatArray, shares: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Accumulates the share of sites, best first, and the share of subjects that they enroll."""
    subjects = np.append(0, np.cumsum((counts * shares)[::-1]))
    return np.append(0, np.cumsum(shares[::-1])), subjects / max(subjects[-1], 1e-300)
