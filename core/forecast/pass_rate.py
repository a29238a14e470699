"""Who passes screening, and after how long, when the newest subjects are still undecided.

A screened subject is randomized `d` days later with probability p f(d), and never with probability 1 - p.
Anyone not yet randomized counts as censored at their age, whether or not they are marked as failed. So the
estimates of p and f need neither the dates of failures nor that failures are marked at all. The marks serve
only to say how likely an unmarked subject is to be still in the running.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import betaln, expit, logit, ndtr

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.models.model import resample

DRAWS = 500
LONGEST_LAG_DAYS = 365
"""A longer lag counts as this long."""

_PRIOR_LAG_DAYS, _PRIOR_LAG_LOG_SD = 21.0, 0.9
_SITE_WEIGHTS = np.geomspace(1, 3000, 36)
"""How many subjects the study's pass rate is worth at one site. The grid is the prior."""
_MARKED_SHARES = np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.999])
_MARKING_DAYS = np.append([0.1, 0.5, 1, 2], np.geomspace(3, 150, 40))
_MARKING_LOG_SDS = np.geomspace(0.15, 1.3, 8)
_ENTRY_DAYS = np.array([0.01, 0.01, 0.01, 1, 3, 5, 8, 12, 20, 30])
"""Mean delays in entering a dated failure. None at all is the likeliest."""
_FEWEST_DATED = 30


@dataclass(frozen=True)
class ScreeningLog:
    """One entry for each screened subject."""

    site: IntArray
    age_days: IntArray
    """From the screening day to the as-of date."""
    lag_days: IntArray
    """From screening to randomization; -1 for those not randomized."""
    failed: BoolArray
    failure_days: IntArray
    """From screening to the failure's date; -1 without one."""

    @property
    def randomized(self) -> BoolArray:
        return self.lag_days >= 0

    @property
    def undecided(self) -> BoolArray:
        return ~self.randomized & ~self.failed

    def only(self, kept: BoolArray) -> "ScreeningLog":
        return ScreeningLog(*(getattr(self, column.name)[kept] for column in fields(self)))


@dataclass(frozen=True)
class PassRateDraws:
    """Draws from the posterior. The first axis of each array is the draw."""

    rate: FloatArray
    site_rates: FloatArray
    lag_cdf: FloatArray
    """[draw, day]: of those who pass, the share randomized within so many days. It ends at 1."""
    marked_cdf: FloatArray
    """[draw, day]: of those who fail, the share marked as failed by then."""

    @property
    def longest_lag(self) -> int:
        return int(self.lag_cdf.shape[1] - 1)

    def lag_quantiles(self, levels: list[float]) -> list[int]:
        return [int(day) for day in np.searchsorted(self.lag_cdf.mean(axis=0), levels)]

    def chances(self, site: IntArray, age_days: IntArray) -> FloatArray:
        """Returns the chance that an undecided subject is randomized, by Bayes' rule, [draw, subject]."""
        age, rate = np.minimum(age_days, self.longest_lag), self.site_rates[:, site]
        waiting = rate * (1 - self.lag_cdf[:, age])
        return np.asarray(waiting / (waiting + (1 - rate) * (1 - self.marked_cdf[:, age]) + 1e-300))


def fit_passing(log: ScreeningLog, sites: int, rng: np.random.Generator) -> PassRateDraws:
    longest = int(np.clip(1.5 * log.lag_days.max(initial=0), 120, LONGEST_LAG_DAYS))
    reached = _randomized_by(log, longest, rng)
    rate = reached[:, -1].clip(1e-6, 1 - 1e-6)
    ages, lag_cdf = np.minimum(log.age_days, longest), reached / reached[:, -1:]
    # Of those not randomized at each age, the share who never will be.
    lost = (1 - rate[:, None]) / (1 - rate[:, None] * lag_cdf)
    return PassRateDraws(
        rate,
        _site_rates(log, sites, rate, np.mean(lag_cdf * lost, axis=0)[ages], rng),
        lag_cdf,
        _marking(log, lost, rng),
    )


def _randomized_by(log: ScreeningLog, longest: int, rng: np.random.Generator) -> FloatArray:
    """Draws p F(day) as a Kaplan-Meier curve whose daily hazards have their beta posteriors, [draw, day].

    The prior is a Dirichlet worth two subjects: one who never passes, and one with a log-normal lag.
    """
    last = np.minimum(np.where(log.randomized, log.lag_days, log.age_days), longest)
    events = np.bincount(last[log.randomized], minlength=longest + 1)
    at_risk = np.cumsum(np.bincount(last, minlength=longest + 1)[::-1])[::-1]
    prior = ndtr(np.log((np.arange(longest + 1) + 1) / _PRIOR_LAG_DAYS) / _PRIOR_LAG_LOG_SD)
    prior /= prior[-1]
    hazards = rng.beta(np.diff(prior, prepend=0) + events, 2 - prior + at_risk - events, (DRAWS, longest + 1))
    return np.asarray(1 - np.cumprod(1 - hazards.clip(1e-12, 1 - 1e-9), axis=1))


def _site_rates(
    log: ScreeningLog, sites: int, rate: FloatArray, failure_weights: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Draws beta-binomial pass rates, shrunk as far as the sites resemble each other, [draw, site].

    A subject not yet randomized is worth F (1 - p) / (1 - p F) of a failure, which gives the same score.
    """
    passed = np.bincount(log.site, log.randomized, sites)
    failed = np.bincount(log.site, failure_weights * ~log.randomized, sites)
    a, b = _SITE_WEIGHTS[:, None] * rate.mean(), _SITE_WEIGHTS[:, None] * (1 - rate.mean())
    evidence = np.sum(betaln(a + passed, b + failed) - betaln(a, b), axis=1)
    weight = _SITE_WEIGHTS[rng.permutation(resample(evidence, DRAWS, rng)), None]
    drawn = rng.beta(weight * rate[:, None] + passed, weight * (1 - rate[:, None]) + failed)
    odds, subjects = logit(drawn.clip(1e-6, 1 - 1e-6)), np.bincount(log.site, minlength=sites)
    # The sites together must have the study's rate in each draw, or they would understate its uncertainty.
    for _ in range(4):
        odds += (logit(rate) - logit(expit(odds) @ subjects / subjects.sum()))[:, None]
    return np.asarray(expit(odds))


def _marking(log: ScreeningLog, lost: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Draws the share of failures marked by each day, learned from who is marked when, [draw, day]."""
    days, usual = lost.shape[1], lost.mean(axis=0)
    families = [_usual_times(days), _dated_times(log, days)]
    times = np.concatenate(families)
    log_prior = np.concatenate([np.full(len(one), -np.log(max(len(one), 1))) for one in families])
    # The last day stands for all older subjects, who tell of the share alone.
    times[:, -1] = 1
    curves = (_MARKED_SHARES[:, None, None] * times).reshape(-1, days)
    ages = np.minimum(log.age_days, days - 1)
    yes, no = (np.bincount(ages[chosen], minlength=days) for chosen in (log.failed, log.undecided))
    log_weights = np.tile(log_prior, len(_MARKED_SHARES)) + np.log(curves[:, yes > 0] + 1e-9) @ yes[yes > 0]
    log_weights += np.log1p(-curves[:, no > 0] * usual[no > 0]) @ no[no > 0]
    drawn = curves[rng.permutation(resample(log_weights, DRAWS, rng))]
    # The data fix the product of the two, so a draw with more failures has fewer of them marked.
    return np.asarray(np.minimum(drawn * usual / lost, _MARKED_SHARES[-1]))


def _usual_times(days: int) -> FloatArray:
    """Lists log-normal and Weibull distribution functions, [candidate, day]."""
    log_ratio = np.log(np.arange(days) + 0.5) - np.log(_MARKING_DAYS)[:, None]
    scaled = log_ratio / _MARKING_LOG_SDS[:, None, None]
    return np.concatenate([ndtr(scaled), -np.expm1(-np.exp(scaled))]).reshape(-1, days)


def _dated_times(log: ScreeningLog, days: int) -> FloatArray:
    """Lists the times to the dated failures, each plus an exponential delay, [candidate, day].

    A failure is often entered weeks after its date, and until then the subject looks undecided. The newest
    subjects are left out, since only their quick failures show.
    """
    waits = log.failure_days[log.failure_days >= 0]
    if len(waits):
        waits = waits[log.age_days[log.failure_days >= 0] >= np.quantile(waits, 0.98)]
    if len(waits) < _FEWEST_DATED:
        return np.empty((0, days))
    shares = np.bincount(np.minimum(waits, days - 1), minlength=days) / (len(waits) + 1)
    entered = -np.expm1(-(np.arange(days) + 1) / _ENTRY_DAYS[:, None])
    return np.array([np.convolve(shares, one)[:days] for one in entered])
