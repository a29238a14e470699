"""The distribution of further enrollments over time, from which counts and dates are both read.

Given the parameters, a region's count is taken as the negative binomial with its mean and variance
(Anisimov and Oliver, Lemma 3.1). Uncertain parameters make it a mixture of those, one for each draw.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import betainc, ndtr, ndtri

from trialpace.core.arrays import BoolArray, FloatArray, IntArray

LARGEST_COUNT = 10**9

_GROUP_EDGES = ndtr(np.linspace(-3, 3, 25))
"""Draws are ranked by their mean and pooled into groups, small ones in the tails, to save work."""
_INTERPOLATED_ROUNDS = 4

Cdf = Callable[[FloatArray, FloatArray, FloatArray], FloatArray]
"""Gives P(N <= count) from a count, a mean and a variance."""
_Reaches = Callable[[FloatArray, IntArray, IntArray], BoolArray]
"""Given counts, with the case and the level of each: whether the count's probability reaches the level."""


def count_cdf(count: FloatArray | IntArray, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Returns P(N <= count) for the negative binomial with this mean and variance.

    A cap can push the variance below the mean; the part of the mean above it is then certain.
    """
    certain = np.floor(np.maximum(mean - variance, 0) + 1e-6)
    mean = np.maximum(mean - certain, 1e-12)
    excess = np.maximum(variance - mean, 1e-7 * mean)
    free = count - certain
    return np.where(free < 0, 0.0, betainc(mean**2 / excess, np.maximum(free, 0) + 1, mean / (mean + excess)))


def capped_mean(mean: float, variance: float, cap: float) -> float:
    """Returns the mean of min(N, cap), which is the sum of P(N > k) for k below the cap."""
    if cap > mean + 50 * np.sqrt(variance):
        return float(mean)
    return float(np.sum(1 - count_cdf(np.arange(cap), np.array(mean), np.array(variance))))


def mixture_quantiles(
    levels: FloatArray, weights: FloatArray, mean: FloatArray, variance: FloatArray, exact: Cdf = count_cdf
) -> IntArray:
    """Finds the least count whose probability reaches each level, [case, level].

    `mean` and `variance` are [group, case], and `weights` are the groups' shares of the mixture.
    """
    # By Cantelli's inequality, every group's quantile lies within these bounds.
    spread = np.sqrt(variance + 1)[..., None]
    low = np.floor((mean[..., None] - spread * np.sqrt((1 - levels) / levels)).min(axis=0)).clip(0) - 1
    high = np.ceil((mean[..., None] + spread * np.sqrt(levels / (1 - levels))).max(axis=0))
    low, high = low.clip(max=LARGEST_COUNT - 1), high.clip(max=LARGEST_COUNT)

    def reaches(cdf: Cdf) -> _Reaches:
        return lambda count, case, level: (
            weights @ cdf(count, mean[:, case], variance[:, case]) >= levels[level]
        )

    # The exact probabilities are slow, so their search starts from the answer that the rough ones give.
    guess = _least_count(reaches(_rough_cdf), low, high)
    return _least_count(reaches(exact), low, high, guess).astype(np.int64)


def _rough_cdf(count: FloatArray, mean: FloatArray, variance: FloatArray) -> FloatArray:
    """Approximates `count_cdf` after Wilson and Hilferty, with the negative binomial's skewness."""
    sd = np.sqrt(variance + 1e-6)
    skew = np.minimum(np.maximum(2 * variance / (mean + 1e-12) - 1, 1) / sd, 3)
    return np.asarray(ndtr(6 / skew * (np.cbrt(1 + skew * (count + 0.5 - mean) / (2 * sd)) - 1) + skew / 6))


def _least_count(
    reaches: _Reaches, low: FloatArray, high: FloatArray, guess: FloatArray | None = None
) -> FloatArray:
    """Searches (low, high] by bisection; given a guess, first by ever longer strides away from it."""
    least = high.copy()
    case, level = np.nonzero(high - low > 1)
    low, high = low[case, level], high[case, level]
    probe, stride = (high, np.inf) if guess is None else (np.minimum(guess[case, level], high - 1), 1.0)
    while len(case):
        middle = np.clip(np.round(np.sqrt((low + 2) * (high + 2)) - 2), low + 1, high - 1)
        probe = np.where((low < probe) & (probe < high), probe, middle)
        reached = reaches(probe, case, level)
        low, high = np.where(reached, low, probe), np.where(reached, probe, high)
        probe, stride = np.where(reached, probe - stride, probe + stride), 3 * stride
        least[case, level] = high
        unsettled = high - low > 1
        case, level = case[unsettled], level[unsettled]
        low, high, probe = low[unsettled], high[unsettled], probe[unsettled]
    return least


def first_days(
    probability: Callable[[IntArray], FloatArray], days: IntArray, levels: Sequence[float]
) -> list[int | None]:
    """Finds the first day on which a rising probability reaches each level; None if after all of `days`.

    It starts from `days`, the first of which is 0, and narrows each gap in which a level is crossed. The
    probit is nearly straight in the log of the day, so a few interpolations usually do. Bisection follows.
    """
    level, chances = np.asarray(levels, dtype=float), probability(days)
    for tries in itertools.count():
        highest = np.maximum.accumulate(chances)
        found = np.searchsorted(highest, level)
        unsettled = np.append(np.diff(days, prepend=-1), 0)[found] > 1
        if not unsettled.any():
            break
        low, high = days[found[unsettled] - 1], days[found[unsettled]]
        probes = (low + high) // 2
        if tries < _INTERPOLATED_ROUNDS:
            probits = ndtri(highest.clip(1e-9, 1 - 1e-9)) + 1e-12 * days
            guess = np.expm1(np.interp(ndtri(level[unsettled]), probits, np.log1p(days)))
            probes = np.ceil(guess).astype(np.int64).clip(low + 1, high - 1)
        days = np.append(days, probes := np.unique(probes))
        order = np.argsort(days)
        days, chances = days[order], np.append(chances, probability(probes))[order]
    return [int(days[at]) if at < len(days) else None for at in found]


@dataclass(frozen=True)
class CountDistribution:
    """Further enrollments by `days[k]` days from now, with `mean[draw, k]` and `variance[draw, k]`."""

    days: IntArray
    mean: FloatArray
    variance: FloatArray
    ceiling: float = np.inf
    """What the caps allow."""
    cdf: Cdf = count_cdf

    def __add__(self, other: "CountDistribution") -> "CountDistribution":
        """Adds two regions, which are independent within a draw."""
        return CountDistribution(
            self.days, self.mean + other.mean, self.variance + other.variance, self.ceiling + other.ceiling
        )

    def count_quantiles(self, days: Sequence[int] | IntArray, levels: Sequence[float]) -> IntArray:
        """Returns the quantiles of the count, [day, level]."""
        counts = mixture_quantiles(np.asarray(levels, dtype=float), *self._groups(np.asarray(days)), self.cdf)
        return np.minimum(counts, self.ceiling).astype(np.int64)

    def probability_of(self, count: int, days: Sequence[int] | IntArray) -> FloatArray:
        """Returns the probability of `count` or more by each day."""
        if count > self.ceiling:
            return np.zeros(len(days))
        weights, mean, variance = self._groups(np.asarray(days))
        return np.clip(1 - weights @ self.cdf(np.array(count - 1), mean, variance), 0, 1)

    def completion_days(self, count: int, levels: Sequence[float]) -> list[int | None]:
        """Finds the first day by which `count` is reached with each probability; None if out of sight."""
        # Near a cap the probability can dip a little, so there every knot is tried.
        days = self.few_days if np.isinf(self.ceiling) else self.days
        return first_days(lambda days: self.probability_of(count, days), days, levels)

    @property
    def few_days(self) -> IntArray:
        """Picks a few knots from which to search, the first and the last among them."""
        return np.append(self.days[:-1:10], self.days[-1])

    def moments(self, days: IntArray) -> tuple[FloatArray, FloatArray]:
        """Returns the mean and the variance, [draw, day].

        Between knots the mean grows linearly, and so does the root of the excess variance.
        """
        knot = np.searchsorted(self.days[1:-1], days, side="right")
        part = ((days - self.days[knot]) / (self.days[knot + 1] - self.days[knot])).clip(0, 1)
        means = self.mean[:, knot], self.mean[:, knot + 1]
        variances = self.variance[:, knot], self.variance[:, knot + 1]
        poisson = np.minimum(means[0], variances[0]), np.minimum(means[1], variances[1])
        excess = (1 - part) * np.sqrt(variances[0] - poisson[0]) + part * np.sqrt(variances[1] - poisson[1])
        variance = (1 - part) * poisson[0] + part * poisson[1] + excess**2
        return (1 - part) * means[0] + part * means[1], variance

    def _groups(self, days: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Pools the draws by the rank of their mean. It returns the weights, and moments by [group, day]."""
        mean, variance = (moment.T for moment in self.moments(days))
        draws = len(self.mean)
        order = np.argsort(mean) + draws * np.arange(len(days))[:, None]
        mean = np.minimum(mean.take(order), LARGEST_COUNT)
        variance = np.minimum(variance.take(order), float(LARGEST_COUNT) ** 2)
        starts, sizes = _group_bounds(draws)
        group_mean = np.add.reduceat(mean, starts, axis=1) / sizes
        variance += (mean - np.repeat(group_mean, sizes, axis=1)) ** 2
        return sizes / draws, group_mean.T, (np.add.reduceat(variance, starts, axis=1) / sizes).T


@lru_cache(maxsize=8)
def _group_bounds(draws: int) -> tuple[IntArray, IntArray]:
    starts = np.unique(np.append(0, np.floor(_GROUP_EDGES * draws).astype(np.int64)))
    return starts, np.diff(starts, append=draws)


def known_rates_counts(
    days: IntArray, rate_means: FloatArray, rate_variances: FloatArray, exposure_days: FloatArray
) -> CountDistribution:
    """Applies Lemma 3.1: mean E = sum(m R), variance E + sum(s^2 R^2), with R = `exposure_days[site, k]`."""
    mean = rate_means @ exposure_days
    return CountDistribution(days, mean[None, :], (mean + rate_variances @ exposure_days**2)[None, :])
