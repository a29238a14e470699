"""When the sites that are not yet open will open. Every answer is `days[draw, site]` from now."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv, log_ndtr, ndtri, ndtri_exp

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.models.model import even_levels, resample

FIRST_OPENINGS_DAYS = 180
"""With no opening to learn from, sites are taken to open evenly over half a year."""

EARLY_DAYS = 14
"""Slippage is log-normal after this shift, which leaves room for a site that opens a little early."""
TYPICAL_SLIP_DAYS = 30
_EARLIER_SITES = 3
"""Studies differ in how late they run, so all earlier ones together say as much as this many own sites."""

_MEMORY_SHARE = 0.5
"""Of the time since the first opening: the pace of openings is that of about the later half."""
_PACE_LOG_SD = 0.5
_LAUNCH_DAYS = 30
"""The first sites were readied together, so a pace of openings is measured over no less than about this."""
_LEAST_WAVE_DAYS = 365


def at_recent_pace(
    days_since_opening: IntArray, sites: int, draws: int, rng: np.random.Generator, *, planned: bool = True
) -> FloatArray:
    """Draws openings as a Poisson process at their recent pace, which is uncertain and may change.

    Past openings are weighted by exp(-age / memory). The first only starts the clock. A plan for far
    more sites than that pace would deliver foretells a new wave. The pace then lies anywhere, in logarithms,
    between the recent one and the one that would open the rest in as long again, or a year if that is longer.
    """
    if len(days_since_opening) == 0:
        return np.sort(rng.uniform(0, FIRST_OPENINGS_DAYS, (draws, sites)), axis=1)
    ages = np.sort(days_since_opening)
    span = max(1, ages[-1])
    memory = _MEMORY_SHARE * span
    recent = np.exp(-ages[:-1] / memory).sum()
    count, launch, change, wave = (even_levels(draws, rng) for _ in range(4))
    days = np.maximum(-memory * np.expm1(-span / memory), -_LAUNCH_DAYS * np.log(launch))
    pace = gammaincinv(recent + 1, count) / days * np.exp(_PACE_LOG_SD * ndtri(change))
    needed = sites / max(span, _LEAST_WAVE_DAYS) * planned
    pace *= np.maximum(needed / pace, 1) ** wave
    return np.asarray(np.cumsum(rng.standard_exponential((sites, draws)), axis=0).T / pace[:, None])


def draw_unplanned_openings(days_since_opening: IntArray, draws: int, rng: np.random.Generator) -> FloatArray:
    """Draws openings that go on for an unknown time and at most double the sites, for want of a plan.

    The time is exponential, and its mean half the time for which sites have been opening. It is shorter
    by the odds that openings have already ended, which grow with the wait since the last one.
    """
    sites, span, wait = len(days_since_opening), days_since_opening.max(), days_since_opening.min()
    days = at_recent_pace(days_since_opening, sites, draws, rng, planned=False)
    usual_gap = max(1, span - wait) / sites
    # A wait is explained by openings that go on but leave a gap, or by openings that ended during it.
    gap = (1 + wait / (sites * usual_gap)) ** -float(sites) * np.exp(-2 * wait / max(1, span))
    ended = (1 - gap) * usual_gap / (usual_gap + span / 2)
    going_on = rng.random(draws) < gap / (gap + ended)
    return np.where(days < (going_on * rng.exponential(span / 2, draws))[:, None], days, np.inf)


def with_slippage(
    slips_days: IntArray,
    overdue_days: IntArray,
    draws: int,
    rng: np.random.Generator,
    earlier_slips_days: Sequence[int] = (),
) -> FloatArray:
    """Draws the planned dates plus the slippage that this study's own openings show.

    `slips_days` are actual less planned dates of the open sites. `overdue_days` is today less the planned
    date of each site to come, negative while it is not due: those sites have slipped at least that much.
    The slips of earlier studies count as those of a few of this study's sites.
    """
    centers, spreads = (
        grid.ravel() for grid in np.meshgrid(np.linspace(0, 7, 141), np.geomspace(0.05, 2.5, 25))
    )
    log_weights = (
        -((centers - np.log(TYPICAL_SLIP_DAYS + EARLY_DAYS)) ** 2) / 2 - np.log(spreads / 0.7) ** 2 / 0.5
    )
    earlier = np.array(earlier_slips_days)
    for slips, weight in ((slips_days, 1), (earlier, _EARLIER_SITES / max(len(earlier), _EARLIER_SITES))):
        seen = np.log(np.maximum(slips + EARLY_DAYS, 1))
        squares = np.sum(seen**2) - 2 * centers * seen.sum() + len(seen) * centers**2
        log_weights -= weight * (squares / (2 * spreads**2) + len(seen) * np.log(spreads))
    least = np.log(np.maximum(overdue_days + EARLY_DAYS, 1e-9))
    for bound, sites in zip(*np.unique(least, return_counts=True), strict=True):
        log_weights += sites * log_ndtr((centers - bound) / spreads)
    chosen = rng.permutation(resample(log_weights, draws, rng))
    center, spread = centers[chosen, None], spreads[chosen, None]
    log_tail = log_ndtr((center - least) / spread) - rng.standard_exponential((draws, len(least)))
    return np.asarray(
        np.maximum(np.exp(center - spread * ndtri_exp(log_tail)) - EARLY_DAYS - overdue_days, 0)
    )


def countries_of_new_sites(
    site_country: IntArray,
    days_since_opening: IntArray,
    countries: int,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> IntArray:
    """Draws where unnamed sites open, [draw, site]. The last country stands for countries new to the study.

    The shares are Dirichlet. Each country weighs as much as its recent openings, and the last as much as
    the recent first openings of countries.
    """
    if len(site_country) == 0 or countries == 1:
        return np.full(shape, countries - 1)
    recency = np.exp(-days_since_opening / (_MEMORY_SHARE * max(1, days_since_opening.max())))
    weights = np.bincount(site_country, recency, countries)
    firsts = [recency[site_country == country].min() for country in np.unique(site_country)]
    weights[-1] += sum(firsts) - min(firsts)
    bounds = np.cumsum(rng.standard_gamma(weights, (shape[0], countries)) + 1e-300, axis=1)
    draw = np.arange(shape[0])[:, None]
    picks = (
        np.searchsorted((bounds / bounds[:, -1:] + draw).ravel(), rng.random(shape) + draw) - countries * draw
    )
    return np.asarray(np.clip(picks, 0, countries - 1))
