"""From draws of the sites' rates to the enrollments to come in each region and at each site.

Within this module the draws lie along the last axis of most arrays, which makes the work on a step quick.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.counts import CountDistribution
from trialpace.core.models.model import RateDraws
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import NEVER, Exposure

_WEEKLY_UNTIL_DAY, _STEP_GROWTH = 84, 1.1


@dataclass(frozen=True)
class Openings:
    """Sites whose opening day is uncertain. Each array is [draw, site], or broadcasts to that."""

    regions: IntArray
    days: FloatArray
    """From now; infinite for a site that never opens. One column stands for sites that open together."""
    rates: FloatArray
    room: float = np.inf
    """The cap, where this is a single site."""
    closes: int = NEVER
    first_subjects: float = 0.0
    """Where the first enrollment is what marks an opening, each opening brings a subject."""


@dataclass(frozen=True)
class Future:
    """What is known or assumed about the days to come."""

    now: int
    knots: IntArray
    exposure: Exposure
    """Its calendars run from day 0 to the horizon. Before `now` they hold what the export has yet to show."""
    site_region: IntArray
    region_calendar: IntArray
    site_room: FloatArray
    region_room: FloatArray
    """How many more subjects the caps allow; infinite without one."""

    @property
    def step_edges(self) -> IntArray:
        return np.append(0, self.now + self.knots)


def knot_days(horizon_days: int, also: Sequence[int] = ()) -> IntArray:
    """Returns the days ahead at which counts are worked out.

    They are weekly at first, then ever further apart. `also` are days on which something changes.
    """
    days = list(range(0, _WEEKLY_UNTIL_DAY + 1, 7))
    while days[-1] < horizon_days:
        days.append(round(days[-1] * _STEP_GROWTH))
    return np.unique(np.clip([*days, *also], 0, horizon_days))


def predict_regions(
    rates: RateDraws, future: Future, openings: Sequence[Openings], seed: int, drift: FloatArray | None = None
) -> list[CountDistribution]:
    """Predicts the enrollments of each region. Their sum is the study's, whatever the `share_drift`."""
    _, cap_rng = random_stream(seed, Stream.REGIONS).spawn(2)
    free_steps, spread = _uncapped_steps(rates, future, [one for one in openings if np.isinf(one.room)])
    if drift is not None:
        together = free_steps.sum(axis=0)
        free_steps *= drift
        back = together / np.maximum(free_steps.sum(axis=0), 1e-300)
        free_steps *= back

    distributions = []
    for region in range(len(free_steps)):
        mean = _accumulate(free_steps[region])
        distribution = CountDistribution(future.knots, mean.T, mean.T, 0)
        if mean[-1].any():
            variance = rates.dispersion * mean
            variance += spread[region]
            distribution = CountDistribution(future.knots, mean.T, variance.T)
        for steps, room in _capped_sites(rates, future, openings, region, cap_rng):
            if drift is not None:
                steps *= np.where(together == 0, 1, drift[region] * back)
            distribution += _simulated(future.knots, steps.T, room, rates, cap_rng)
        if np.isfinite(room := future.region_room[region]):
            distribution = _capped_region(distribution, room, rates, cap_rng)
        distributions.append(distribution)
    return distributions


def total(distributions: Sequence[CountDistribution]) -> CountDistribution:
    """Adds up regions. One that can enroll nobody is skipped."""
    enrolling = [one for one in distributions if one.ceiling]
    return reduce(CountDistribution.__add__, enrolling) if enrolling else distributions[0]


def predict_sites(rates: RateDraws, future: Future, days: int) -> tuple[FloatArray, FloatArray]:
    """Returns the mean and variance of each site's count in the next `days` days, before caps.

    `days` must be a knot.
    """
    steps = int(np.searchsorted(future.knots, days)) + 1
    exposure = future.exposure.by_age(future.step_edges[: steps + 1], rates.age_edges)
    curve = rates.pace[:, :steps, None] * rates.age_curve[:, None, :]
    paced = curve.reshape(len(curve), -1) @ exposure.reshape(len(exposure), curve[0].size).T
    expected = rates.site_rates * paced
    mean = expected.mean(axis=0)
    # The mean of a random walk over a period has a third of the variance of its end.
    own_drift = np.expm1(rates.local_drift**2 * days / 3) * np.mean(expected**2, axis=0)
    variance = rates.dispersion * mean + expected.var(axis=0) + own_drift
    if rates.site_variances is not None:
        variance += np.mean(rates.site_variances * paced**2, axis=0)
    return mean, variance


def new_site_rates(
    rates: RateDraws, sites: int, rng: np.random.Generator, paces: FloatArray | None = None
) -> FloatArray:
    """Draws new sites' rates, [draw, site]. Asking for one more site leaves the earlier ones as they were.

    `paces[draw, site]` are those of their countries, where the countries are known and pooled.
    """
    shape = rates.shape if paces is None or rates.countries is None else rates.countries().shape
    effects = rng.standard_gamma(np.broadcast_to(shape, (sites, len(shape))))
    effects *= rates.new_site_rate / shape
    return effects.T if paces is None else effects.T * paces


def drawn_rates(rates: RateDraws, sites: IntArray, rng: np.random.Generator) -> FloatArray:
    """Returns draws of these sites' rates, [draw, site], also where the model gave posterior moments."""
    if rates.site_variances is None:
        return rates.site_rates[:, sites]
    scale = rates.site_variances[:, sites] / rates.site_rates[:, sites]
    return rng.gamma(rates.site_rates[:, sites] / scale, scale)


def _uncapped_steps(
    rates: RateDraws, future: Future, openings: Sequence[Openings]
) -> tuple[FloatArray, list[FloatArray | float]]:
    """Returns what the uncapped sites bring, [region, step, draw], and each region's `_rate_variance`."""
    opened = _opened_rates(future, openings)
    steps, spread = _first_subjects(future, openings, len(rates.shape)), []
    for region in range(len(steps)):
        sites = np.flatnonzero((future.site_region == region) & np.isinf(future.site_room))
        exposure = future.exposure.of_sites(sites).by_age(future.step_edges, rates.age_edges)
        site_rates = rates.site_rates if len(sites) == len(future.site_room) else rates.site_rates[:, sites]
        steps[region] += _expected_steps(rates, site_rates, exposure)
        for closes, at_knots in opened.items():
            if at_knots[region].any():
                steps[region] += _opening_steps(rates, future, at_knots[region], region, closes)
        spread.append(_rate_variance(rates, sites, exposure))
    return steps, spread


def _accumulate(steps: FloatArray) -> FloatArray:
    """Turns the rows into their running sums, in place. That is several times quicker than `np.cumsum`."""
    for before, step in pairwise(steps):
        step += before
    return steps


def _expected_steps(rates: RateDraws, site_rates: FloatArray, exposure: FloatArray) -> FloatArray:
    """Returns the enrollments expected of some sites together, [step, draw].

    It takes `site_rates[draw, site]` and `exposure[site, step, age band]`. A band is occupied in few steps.
    """
    steps = np.zeros(rates.pace.shape[::-1])
    occupied = exposure.sum(axis=0)
    for band in range(exposure.shape[2]):
        if len(during := np.flatnonzero(occupied[:, band])):
            span = slice(during[0], during[-1] + 1)
            steps[span] += exposure[:, span, band].T.copy() @ site_rates.T * rates.age_curve[:, band].copy()
    steps *= rates.pace_by_step
    return steps


def _rate_variance(rates: RateDraws, sites: IntArray, exposure: FloatArray) -> FloatArray | float:
    """Returns the sum of s^2 R^2 in Lemma 3.1, [knot, draw]. Sites that share a future are taken together."""
    if rates.site_variances is None:
        return 0.0
    if (rates.pace == 1).all():
        return np.asarray(np.cumsum(exposure[..., 0], axis=1).T ** 2 @ rates.site_variances[:, sites].T)
    alike = defaultdict(list)
    for at, days in enumerate(exposure):
        alike[days.tobytes()].append(at)
    variance = np.zeros_like(rates.pace_by_step)
    for members in alike.values():
        together = rates.site_variances[:, sites[members]].sum(axis=1)
        variance += together * _accumulate(rates.pace_by_step * exposure[members[0]]) ** 2
    return variance


def _opened_rates(future: Future, openings: Sequence[Openings]) -> dict[int, FloatArray]:
    """Returns the rate that opens at each knot, [region, knot, draw], for each closing day.

    A site's rate is shared between the knots around its opening, which keeps its exposure right.
    """
    opened: dict[int, FloatArray] = {}
    knots, lengths = future.knots, np.diff(future.knots)
    knot_before = np.repeat(np.arange(len(lengths)), lengths)
    for group in openings:
        draws = len(group.days)
        region, draw, day, rate = _opening_before(knots[-1], group)
        before = knot_before[day.astype(np.int64)]
        later = rate * (day - knots[before]) / lengths[before]
        if group.closes not in opened:
            opened[group.closes] = np.zeros((len(future.region_room), len(knots), draws))
        cells, cell = opened[group.closes].ravel(), (region * len(knots) + before) * draws + draw
        np.add.at(cells, cell, (rate - later).clip(0))
        np.add.at(cells, cell + draws, later)
    return opened


def _opening_before(end: int, group: Openings) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """Lists the region, draw, day and rate of each opening before day `end`."""
    chosen = group.days < end
    rates = group.rates.sum(axis=1, keepdims=True) if chosen.shape[1] == 1 else group.rates
    draw = np.repeat(np.arange(len(chosen)), chosen.sum(axis=1))
    return np.broadcast_to(group.regions, chosen.shape)[chosen], draw, group.days[chosen], rates[chosen]


def _first_subjects(future: Future, openings: Sequence[Openings], draws: int) -> FloatArray:
    """Counts the subjects who mark these openings, [region, step, draw]. A pause keeps them out too."""
    steps = len(future.knots)
    subjects = np.zeros((len(future.region_room), steps, draws))
    if marking := [group for group in openings if group.first_subjects]:
        edges = future.step_edges
        open_share = np.add.reduceat(future.exposure.calendars > 0, edges[:-1], axis=1) / np.diff(edges)
        step_of_day = np.searchsorted(future.knots, np.arange(future.knots[-1] + 1)).clip(1)
        for group in marking:
            region, draw, day, _ = _opening_before(min(future.knots[-1], group.closes - future.now), group)
            step = step_of_day[np.ceil(day).astype(np.int64)]
            each = group.first_subjects * open_share[future.region_calendar[region], step]
            np.add.at(subjects.ravel(), (region * steps + step) * draws + draw, each)
    return subjects


def _opening_steps(
    rates: RateDraws, future: Future, opened: FloatArray, region: int, closes: int
) -> FloatArray:
    """Returns the enrollments expected of the rates `opened[knot, draw]`, [step, draw]."""
    knots = np.flatnonzero(opened.any(axis=1))
    at_knots = Exposure(
        future.now + future.knots[knots],
        np.full(len(knots), closes),
        future.exposure.calendars[future.region_calendar[[region]]],
        np.zeros_like(knots),
    )
    return _expected_steps(rates, opened[knots].T, at_knots.by_age(future.step_edges, rates.age_edges))


def share_drift(rates: RateDraws, future: Future, seed: int) -> FloatArray | None:
    """Draws how each region wanders from the study, [region, step, draw]. Its sites partly cancel."""
    regions = len(future.region_room)
    if rates.local_drift == 0 or regions == 1:
        return None
    site_rate = rates.site_rates.mean(axis=0)
    squares, sums = (np.bincount(future.site_region, site_rate**power, regions) for power in (2, 1))
    concentration = np.where(sums > 0, squares / np.maximum(sums**2, 1e-300), 1)
    sd = rates.local_drift * np.sqrt((1 + 3 * concentration) / 4)
    elapsed = np.diff(future.knots, prepend=0)
    rng, _ = random_stream(seed, Stream.REGIONS).spawn(2)
    shocks = rng.standard_normal((regions, *rates.pace.shape), dtype=np.float32)
    walk: FloatArray = np.multiply(shocks.mT, (sd[:, None] * np.sqrt(elapsed))[..., None], order="C")
    _accumulate(walk.swapaxes(0, 1))
    return np.exp(walk, out=walk)


def _capped_sites(
    rates: RateDraws, future: Future, openings: Sequence[Openings], region: int, rng: np.random.Generator
) -> Iterator[tuple[FloatArray, float]]:
    for site in np.flatnonzero((future.site_region == region) & np.isfinite(future.site_room)):
        one = np.array([site])
        exposure = future.exposure.of_sites(one).by_age(future.step_edges, rates.age_edges)
        if exposure.any():
            yield _expected_steps(rates, drawn_rates(rates, one, rng), exposure), future.site_room[site]
    for group in openings:
        if np.isfinite(group.room) and group.regions.item() == region:
            opened = _opened_rates(future, [group])[group.closes][region]
            first = _first_subjects(future, [group], len(rates.shape))[region]
            yield first + _opening_steps(rates, future, opened, region, group.closes), group.room


def _simulated(
    knots: IntArray, steps: FloatArray, room: float, rates: RateDraws, rng: np.random.Generator
) -> CountDistribution:
    """Simulates a capped count, since a cap is not linear in the rate."""
    if rates.dispersion > 1:
        steps = rng.gamma(steps / (rates.dispersion - 1), rates.dispersion - 1)
    counts = np.minimum(_accumulate(rng.poisson(np.minimum(steps, 1e9)).T.astype(float, order="C")), room).T
    return CountDistribution(knots, counts, np.zeros_like(counts), room)


def _capped_region(
    distribution: CountDistribution, room: float, rates: RateDraws, rng: np.random.Generator
) -> CountDistribution:
    """Simulates the region's uncapped count from its moments, and stops it at the cap."""
    free = np.minimum(distribution.mean, distribution.variance / rates.dispersion)
    certain = np.round(distribution.mean - free)
    relative = np.maximum(distribution.variance - rates.dispersion * free, 0) / np.maximum(free**2, 1e-12)
    shape = 1 / np.maximum(relative[:, len(distribution.days) // 2, None], 1e-9)
    steps = np.diff(free, prepend=0).clip(0) * rng.gamma(shape, 1 / shape)
    counts = np.minimum(_simulated(distribution.days, steps, room, rates, rng).mean + certain, room)
    return CountDistribution(
        distribution.days, counts, np.zeros_like(counts), min(room, distribution.ceiling)
    )
