"""Simulates a whole study day by day, for the demo and as a check on the forecast."""

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.recruitment import Exposure, Recruitment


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
