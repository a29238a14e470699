"""Simulates the Poisson-gamma model, for corridor probabilities, the demo and tests."""

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.recruitment import Exposure, Recruitment


def draw_rates(spread: GammaRate, sites: int, rng: np.random.Generator) -> FloatArray:
    return rng.gamma(spread.shape, spread.mean_per_day / spread.shape, sites)


def simulate_study(
    rates_per_day: FloatArray, exposure: Exposure, rng: np.random.Generator, mean_batch: float = 1.0
) -> tuple[IntArray, IntArray]:
    """The site and the day of each enrollment, in order of days.

    Subjects come in batches of 1 + Poisson(mean_batch - 1), at the same overall rate.
    """
    daily = exposure.by_period(np.arange(exposure.calendars.shape[1] + 1)) * rates_per_day[:, None]
    batches = rng.poisson(daily.T / mean_batch)
    subjects = batches + rng.poisson(batches * (mean_batch - 1))
    day, site = np.nonzero(subjects)
    return np.repeat(site, subjects[day, site]), np.repeat(day, subjects[day, site])


def observed(site: IntArray, day: IntArray, exposure: Exposure) -> Recruitment:
    """What an analyst who knows `exposure` sees of a simulated study, up to the end of its calendars."""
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
    """[region, run, period]: enrollments up to the end of each period, given `exposure_days[site, period]`.

    A sum of Poisson counts is Poisson, so one draw for a region stands for one at each of its sites.
    """
    scale = rate_variances / rate_means
    rates = rng.gamma(rate_means / scale, scale, (runs, len(scale)))
    paths = np.empty((int(site_region.max()) + 1, runs, exposure_days.shape[1]), dtype=np.int64)
    for region, path in enumerate(paths):
        inside = site_region == region
        np.cumsum(rng.poisson(rates[:, inside] @ exposure_days[inside]), axis=1, out=path)
    return paths


def corridor_probability(paths: IntArray, lowest: FloatArray, highest: FloatArray) -> float:
    """The share of `paths[run, period]` that stay within the bounds in every period."""
    return float(np.mean(np.all((paths >= lowest) & (paths <= highest), axis=1)))
