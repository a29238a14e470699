"""From screenings to randomizations, by a thinning and a lag, and when screening can stop."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.arrivals import Arrivals, InScreening
from trialpace.core.forecast.counts import mirrored_levels
from trialpace.core.forecast.futures import Futures
from trialpace.core.forecast.pass_rate import PassRateDraws, ScreeningLog
from trialpace.core.models.model import RateDraws
from trialpace.core.whole_numbers import smallest_sufficient

_MOST_SCREENINGS = 10**7


@dataclass(frozen=True)
class StopRule:
    """A point at which to stop, with the chance of reaching the target and the mean number above it."""

    at: int
    """Further screenings, or days from now."""
    probability: float
    overshoot: float


def repeat_draws(drawn: FloatArray, draws: int) -> FloatArray:
    """Repeats the draws along the first axis until there are this many."""
    return drawn[np.arange(draws) % len(drawn)]


def passing_rates(rates: RateDraws, passing: PassRateDraws, scale: float) -> RateDraws:
    """Returns the rates at which sites screen subjects who will pass. Thinning also breaks up batches."""
    return replace(
        rates,
        new_site_rate=rates.new_site_rate * scale * repeat_draws(passing.rate, rates.draws),
        site_rates=rates.site_rates * scale * repeat_draws(passing.site_rates, rates.draws),
        dispersion=1 + float(passing.rate.mean()) * (rates.dispersion - 1),
    )


def lag_shares(passing: PassRateDraws, knots: IntArray) -> FloatArray:
    """Returns the share of each step's passes who are randomized by each knot, [knot, step].

    That is the mean of F(t - s) over the step's days s, where F is the distribution function of the lag.
    """
    within = np.pad(passing.lag_cdf.mean(axis=0), (0, knots[-1]), constant_values=1)
    edges = np.append(-1, knots)
    summed = np.append(0, np.cumsum(within))[(knots[:, None] - edges).clip(0)]
    return np.asarray(-np.diff(summed) / np.diff(edges))


def in_screening(
    log: ScreeningLog, passing: PassRateDraws, knots: IntArray, draws: int, rng: np.random.Generator
) -> InScreening:
    """Draws whether and when each undecided subject is randomized, given the wait so far."""
    log = log.only(log.undecided & (log.age_days < passing.longest_lag))
    chances = repeat_draws(passing.chances(log.site, log.age_days), draws).T
    lag_cdf, levels = passing.lag_cdf.mean(axis=0), mirrored_levels(len(chances), draws, rng)
    level, passed = levels / np.maximum(chances, 1e-100), lag_cdf[log.age_days, None]
    lag = np.searchsorted(lag_cdf, passed + level * (1 - passed), side="right").clip(max=passing.longest_lag)
    step = np.searchsorted(knots, np.maximum(lag - log.age_days[:, None], 1))
    return InScreening(log.site, np.where(level < 1, step, len(knots)))


def open_sites_pass_rate(screened: Arrivals, passing: PassRateDraws) -> FloatArray:
    """Averages the pass rates of the sites that are open now, by how many each screens, [draw]."""
    exposure, now = screened.schedule.exposure, screened.schedule.now
    weights = screened.rates.site_rates * ((exposure.opens <= now) & (exposure.closes > now)) + 1e-300
    return np.asarray(np.average(repeat_draws(passing.site_rates, len(weights)), axis=1, weights=weights))


def stop_at_count(needed: IntArray, pass_rate: FloatArray, confidence: float) -> StopRule | None:
    """Finds the fewest further screenings n with P(Binomial(n, pass rate) >= needed) >= confidence.

    Both are by draw, and `needed` allows for those now in screening who pass.
    """

    def at_least(passes: IntArray, count: int) -> FloatArray:
        return np.asarray(bdtrc(np.clip(passes - 1, -1, count), count, pass_rate))

    count = smallest_sufficient(
        lambda count: at_least(needed, count).mean() >= confidence, 0, _MOST_SCREENINGS
    )
    if count is None:
        return None
    # E[(X - k)+] = n p P(Binomial(n - 1, p) >= k - 1) - k P(X >= k).
    chance = at_least(needed, count)
    surplus = count * pass_rate * at_least(needed - 1, max(count - 1, 0)) - needed * chance
    return StopRule(count, float(chance.mean()), float(surplus.mean()))


def stop_on_day(passes: Futures, needed: int, day: int) -> StopRule:
    """Judges a last day of screening. `passes` counts subjects by the day of their screening."""
    surplus = passes.at([day])[0] - needed
    return StopRule(day, float(np.mean(surplus >= 0)), float(surplus.clip(0).mean()))
