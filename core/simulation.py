"""Simulates the Poisson-gamma model, for the demo and as a check on the analytic forecast."""

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.recruitment import Exposure, Recruitment

_CACHED_CELLS = 50_000
"""Runs are simulated in blocks that fit the processor's cache."""


def draw_rates(spread: GammaRate, sites: int, rng: np.random.Generator) -> FloatArray:
    return rng.gamma(spread.shape, spread.mean_per_day / spread.shape, sites)


def simulate_study(
    rates_per_day: FloatArray, exposure: Exposure, rng: np.random.Generator, mean_batch: float = 1.0
) -> tuple[IntArray, IntArray]:
    """Simulates the site and the day of each enrollment, in order of days.

    Subjects come in batches of 1 + Poisson(mean_batch - 1), at the same overall rate.
    """
    daily = exposure.by_period(np.arange(exposure.calendars.shape[1] + 1)) * rates_per_day[:, None]
    batches = rng.poisson(daily.T / mean_batch)
    subjects = batches + rng.poisson(batches * (mean_batch - 1))
    day, site = np.nonzero(subjects)
    return np.repeat(site, subjects[day, site]), np.repeat(day, subjects[day, site])


def observed(site: IntArray, day: IntArray, exposure: Exposure) -> Recruitment:
    """Returns what an analyst who knows `exposure` sees of a simulated study, to the end of its calendars."""
    seen = day < exposure.calendars.shape[1]
    return Recruitment(exposure, site[seen], day[seen], np.zeros(len(exposure.opens), dtype=bool))


def simulate_paths(
    rate_means: FloatArray,
    rate_variances: FloatArray,
    exposure_days: FloatArray,
    site_region: IntArray,
    runs: int,
    rng: np.random.Generator,
) -> IntArray:
    """Simulates running totals, [region, run, period], given `exposure_days[site, period]`.

    A sum of Poisson counts is Poisson, so one draw for a region stands for one at each of its sites.
    """
    scale = rate_variances / rate_means
    rates = rng.gamma(rate_means / scale, scale, (runs, len(scale)))
    paths = np.empty((int(site_region.max()) + 1, runs, exposure_days.shape[1]), dtype=np.int64)
    block = 1 + _CACHED_CELLS // (1 + exposure_days.shape[1])
    for region, path in enumerate(paths):
        inside = site_region == region
        region_rates, exposure = rates[:, inside], exposure_days[inside]
        for start in range(0, runs, block):
            some = slice(start, start + block)
            np.cumsum(_poisson(region_rates[some] @ exposure, rng), axis=1, out=path[some])
    return paths


def _poisson(means: FloatArray, rng: np.random.Generator) -> IntArray:
    """Draws Poisson counts for `means[run, period]`. Where most are 0, it is faster to place the subjects.

    Each run's candidates arrive evenly at its highest mean, and are thinned to each period's own.
    """
    (runs, periods), highest = means.shape, means.max(axis=1, initial=0)
    if highest.mean() > 1:
        return rng.poisson(means)
    candidates = rng.poisson(highest * periods)
    # The whole part of one uniform number picks the period, and the rest of it decides the thinning.
    place = rng.random(candidates.sum()) * periods
    period = place.astype(np.int64)
    cell = period + np.repeat(np.arange(runs) * periods, candidates)
    kept = (place - period) * np.repeat(highest, candidates) < means.take(cell)
    return np.bincount(cell.compress(kept), minlength=means.size).reshape(runs, periods)
