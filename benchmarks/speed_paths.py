"""Gives three routes to the daily forecast of a study and its countries, for `benchmarks.speed`.

Each answers for the countries and then, last, the study.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.counts import count_quantiles
from trialpace.core.planning.futures import PlanFutures
from trialpace.core.planning.groups import Clock, Group, Opening, Rates
from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.recruitment import plain_exposure

SITES, COUNTRIES, DAYS, RUNS = 200, 20, 400, 10_000
LEVELS = (0.05, 0.5, 0.95)


@dataclass(frozen=True)
class Trial:
    rates: GammaRate
    opens: IntArray
    country: IntArray
    pace: FloatArray

    def site_arrays(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Gives each site's mean rate, its variance, and its exposure on each day."""
        daily = plain_exposure(self.opens, DAYS, self.pace).by_period(np.arange(DAYS + 1))
        return np.full(SITES, self.rates.mean_per_day), np.full(SITES, self.rates.variance), daily


def section_5_trial() -> Trial:
    """Makes the rates, openings and r(t) of Anisimov and Oliver's section 5."""
    opens = np.linspace(0, 120, SITES).astype(np.int64)
    return Trial(
        GammaRate(1 / 1.2**2, 0.02), opens, np.arange(SITES) % COUNTRIES, np.geomspace(2.5, 0.2, DAYS)
    )


def day_by_day(trial: Trial, rng: np.random.Generator) -> list[IntArray]:
    """Draws a Poisson count for every run, site and day: the baseline, from their section 3.2.1.

    It draws runs in blocks, skips the days before a site opens, and sums over days once for each country.
    """
    paths = np.zeros((COUNTRIES, RUNS, DAYS), dtype=np.int32)
    rates = rng.gamma(trial.rates.shape, trial.rates.mean_per_day / trial.rates.shape, (SITES, RUNS, 1))
    for start in range(0, RUNS, 200):
        block = paths[:, start : start + 200]
        for rate, opens, country in zip(
            rates[:, start : start + 200], trial.opens, trial.country, strict=True
        ):
            block[country, :, opens:] += rng.poisson(rate * trial.pace[opens:])
        np.cumsum(block, axis=2, out=block)
    return [*paths, paths.sum(axis=0, dtype=np.int32)]


def our_paths(trial: Trial) -> list[IntArray]:
    rates, countries = Rates(trial.rates.mean_per_day, trial.rates.shape**-0.5), defaultdict(list)
    for opens, country in zip(trial.opens, trial.country, strict=True):
        countries[str(country)].append(Group(1, rates, Opening(opens, opens)))
    futures, days = (
        PlanFutures([*countries.values()], [*countries], Clock(trial.pace), 0, RUNS, 0).known_rates(),
        np.arange(1, DAYS + 1),
    )
    by_country = futures.by_country(days)
    return [*(by_country[name].T for name in countries), futures.total.at(days).T]


def path_quantiles(paths: list[IntArray]) -> IntArray:
    """Returns [region, day, level]. NumPy sorts small integers faster than it selects among them."""
    ranks = np.ceil(np.multiply(LEVELS, RUNS)).astype(int) - 1
    return np.array([np.sort(np.ascontiguousarray(path.T, dtype=np.int32))[:, ranks] for path in paths])


def analytic_quantiles(trial: Trial) -> IntArray:
    """[region, day, level]."""
    means, variances, daily = trial.site_arrays()
    exposure, regions = (
        np.cumsum(daily, axis=1),
        np.vstack([trial.country == np.arange(COUNTRIES)[:, None], [True] * SITES]),
    )
    mean, excess = regions * means @ exposure, regions * variances @ exposure**2
    return count_quantiles(LEVELS, mean.ravel(), (mean + excess).ravel()).reshape(*mean.shape, -1)
