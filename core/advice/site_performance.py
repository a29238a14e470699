"""Which sites and countries stand out by more than chance and the usual spread between sites explain.

Each is compared with the average site of a Poisson-gamma model in which all follow the study's own pace
over time. Batches are allowed for by dividing counts by their dispersion.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import betainc, btdtrib

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.pace.dispersion import within_site_dispersion
from trialpace.core.poisson_gamma import fit_rates
from trialpace.core.recruitment import Recruitment

PaceFlag = Literal["quiet", "slow", "fast"]

SHORTEST_SILENCE_DAYS = 21
FEWEST_TO_COMPARE = 5
"""Fewer sites than this do not show what spread is usual."""


@dataclass(frozen=True)
class Levels:
    """False discovery rates of the test for silence, and of the test for a slow or fast pace."""

    quiet: float
    pace: float


# Their sum, 0.08, bounds the chance of any flag in a study where nothing is unusual.
SITE_LEVELS = Levels(quiet=0.04, pace=0.02)
COUNTRY_LEVELS = Levels(quiet=0.01, pace=0.01)

_PERIODS, _DISPERSION_WINDOW_DAYS = 24, 90
_MOST_WEIGHT = 50
"""With this many subjects, a silence of a fifth of a site's time has p = 0.00001, and needs no help."""


@dataclass(frozen=True)
class AverageSite:
    recruitment: Recruitment
    """Without the days that only mark a site's opening."""
    counts: IntArray
    expected: FloatArray
    """What an average site would have enrolled on each site's days."""
    shape: float
    dispersion: float
    edges: IntArray
    others_pace: FloatArray
    """[site, period]: the pace of all the other sites."""


def fit_average_site(recruitment: Recruitment) -> AverageSite | None:
    """Fits what an average site would have enrolled. It is None where nobody has enrolled."""
    recruitment = recruitment.without_marking_days()
    days = recruitment.days
    periods = int(np.clip(min(days // 28, len(recruitment.event_day) // 20), 1, _PERIODS))
    edges = np.linspace(0, days, periods + 1).round().astype(np.int64)
    cells, exposure = recruitment.counts(edges), recruitment.exposure.by_period(edges)
    cells = np.where(exposure > 0, cells, 0)
    counts, totals = cells.sum(axis=1), cells.sum(axis=0)
    if not counts.any():
        return None
    windows = np.linspace(0, days, max(1, days // _DISPERSION_WINDOW_DAYS) + 1).round().astype(np.int64)
    dispersion = within_site_dispersion(recruitment, windows).factor

    # The pace is the plain rate of each period. Fitting it jointly with the sites' rates goes astray where
    # sites start fast and fade, and then expects far more of the early sites than the whole study enrolled.
    pace = totals / np.maximum(exposure.sum(axis=0), 1e-12)
    paced = exposure @ pace
    spread = fit_rates(counts / dispersion, paced / dispersion)
    if spread is None:
        return None
    effects = (spread.shape + counts) / (spread.shape + paced)
    weighted = effects[:, None] * exposure
    others = weighted.sum(axis=0) - weighted
    others_pace = np.where(others > 1e-9, (totals - cells) / np.maximum(others, 1e-9), pace)
    expected = spread.mean_per_day * paced
    return AverageSite(recruitment, counts, expected, spread.shape, dispersion, edges, others_pace)


def flag_groups(
    average: AverageSite, site_group: IntArray, recruiting: BoolArray, levels: Levels
) -> dict[int, PaceFlag]:
    """Finds the groups of sites that stand out; a group may be one site.

    Only groups with a `recruiting` site are tested: one that has closed, or is full, calls for no action.
    """
    groups = int(site_group.max()) + 1
    counts = np.bincount(site_group, average.counts, groups)
    tested = np.bincount(site_group, recruiting & (average.expected > 0), groups) > 0
    flags: dict[int, PaceFlag] = {}
    if np.count_nonzero(average.expected) >= FEWEST_TO_COMPARE and groups > 1:
        slow, fast = pace_p_values(average, site_group)
        for group in discoveries(2 * np.minimum(slow, fast), tested.astype(float), levels.pace):
            flags[int(group)] = "slow" if slow[group] < fast[group] else "fast"
    # The silence test is conditional on the counts, so they may weight it: silence shows best, and matters
    # most, where many have enrolled. The cap keeps one giant from taking all the weight.
    weights = tested * np.minimum(counts, _MOST_WEIGHT).astype(float)
    for group in discoveries(silence_p_values(average, site_group), weights, levels.quiet):
        flags[int(group)] = "quiet"
    return flags


def pace_p_values(average: AverageSite, site_group: IntArray) -> tuple[FloatArray, FloatArray]:
    """Returns P(this few or fewer) and P(this many or more), each group's total being negative binomial."""
    counts = np.bincount(site_group, average.counts) / average.dispersion
    expected = np.maximum(average.expected / average.dispersion, 1e-12)
    mean, excess = np.bincount(site_group, expected), np.bincount(site_group, expected**2 / average.shape)
    mean, excess = np.maximum(mean, 1e-12), np.maximum(excess, 1e-30)
    size, odds = mean**2 / excess, excess / (mean + excess)
    more = np.where(counts > 0, betainc(np.maximum(counts, 1e-12), size, odds), 1.0)
    return betainc(size, counts + 1, 1 - odds), more


def silence_p_values(average: AverageSite, site_group: IntArray) -> FloatArray:
    """Returns the chance that a group's subjects would all have come before its silence began.

    Given its n subjects, a site with the share s of its exposure in the silence has (1 - s)^n, whatever its
    rate. The share is taken in days and at the other sites' pace, and the smaller counts: a site is not quiet
    because the whole study is, nor because the others have sped up.
    """
    recruitment, exposure = average.recruitment, average.recruitment.exposure
    began = np.zeros(int(site_group.max()) + 1, dtype=np.int64)
    np.maximum.at(
        began, site_group[recruitment.event_site], recruitment.event_day + recruitment.resolution_days
    )
    whole = exposure.by_period(average.edges)
    silent = replace(exposure, opens=np.maximum(exposure.opens, began[site_group])).by_period(average.edges)
    in_days, paced = (
        np.sum(silent * weight, axis=1) / np.maximum(np.sum(whole * weight, axis=1), 1e-12)
        for weight in (1.0, average.others_pace)
    )
    log_p = average.counts / average.dispersion * np.log1p(-np.minimum(in_days, paced).clip(max=1 - 1e-12))
    long_enough = recruitment.days - began >= SHORTEST_SILENCE_DAYS
    return np.where(long_enough, np.exp(np.bincount(site_group, log_p)), 1.0)


def discoveries(p_values: FloatArray, weights: FloatArray, level: float) -> IntArray:
    """Runs Benjamini and Hochberg's procedure, on p-values divided by their share of the weights."""
    tested = np.flatnonzero(weights > 0)
    scaled = p_values[tested] * weights.sum() / weights[tested]
    order = np.argsort(scaled)
    passing = np.flatnonzero(scaled[order] <= level * np.arange(1, len(tested) + 1))
    found = tested[order[: passing.max(initial=-1) + 1]]
    return found[p_values[found] <= level]


def funnel_limit(shape: float, dispersion: float, expected: FloatArray, level: float) -> FloatArray:
    """Returns the `level` quantile of a site's negative binomial count, smoothed between whole numbers.

    The mean is what the site would enroll at the average rate (Anisimov 2009, section 3.2).
    """
    smooth = btdtrib(shape, level, shape / (shape + expected / dispersion)) - 0.5
    return np.asarray(dispersion * np.maximum(smooth, 0))


def empty_by_chance(shape: float, dispersion: float, expected: FloatArray) -> tuple[float, int]:
    """Returns the mean and the 95% quantile of the empty sites, each empty with chance (1 + e / a)^-a."""
    chances = np.exp(-shape * np.log1p(expected / dispersion / shape))
    distribution = np.ones(1)
    for chance in chances:
        distribution = np.convolve(distribution, [1 - chance, chance])
    return float(chances.sum()), int(np.searchsorted(np.cumsum(distribution), 0.95))


def share_from_best(counts: IntArray | FloatArray, site_shares: FloatArray) -> FloatArray:
    """Returns the share of subjects from the best `site_shares` of sites, over all `counts[draw, site]`."""
    best_first = -np.sort(-np.atleast_2d(counts), axis=1).sum(axis=0)
    reached = np.append(0, np.cumsum(best_first)) / best_first.sum()
    return np.asarray(np.interp(site_shares, np.linspace(0, 1, len(reached)), reached))


def model_counts(
    shape: float, dispersion: float, expected: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Simulates enough studies like this one to give `share_from_best` the model's curve, [draw, site]."""
    effects = rng.gamma(shape, 1 / shape, (max(10, 40_000 // len(expected)), len(expected)))
    return np.asarray(dispersion * rng.poisson(effects * expected / dispersion))
