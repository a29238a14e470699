"""The subjects that each draw of the rates expects in each step, from open sites and from those to come."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.models.model import RateDraws
from trialpace.core.recruitment import NEVER, Exposure

_WEEKLY_UNTIL_DAY, _STEP_GROWTH = 84, 1.1
FIRST_DAYS = (1, 2, 3, 4, 5, 9, 11, 17)
"""Further knots for a simulation. Even spacing within a week would make the nearest counts too certain."""


@dataclass(frozen=True)
class Openings:
    """Sites whose opening day is uncertain. Each array is [draw, site], or broadcasts to that."""

    countries: IntArray
    days: FloatArray
    """From now; infinite for a site that never opens. One column stands for sites that open together."""
    rates: FloatArray
    site: int | None = None
    """Its position, where this is one site of the study's list."""
    first_subjects: float = 0.0
    """Where the first enrollment is what marks an opening, each opening brings a subject."""


@dataclass(frozen=True)
class Schedule:
    """When each site can enroll in the days to come, and how many subjects it may take."""

    now: int
    knots: IntArray
    exposure: Exposure
    """Its calendars run from day 0 to the horizon. Before `now` they hold what the export has yet to show."""
    site_ids: Sequence[str]
    site_country: IntArray
    site_room: FloatArray
    """How many more subjects each site's cap allows; infinite without one."""
    countries: Sequence[str | None]
    """None stands for the sites whose country is unknown."""
    country_calendar: IntArray
    """The calendar that each country's new sites follow."""
    running: Mapping[int, FloatArray] = field(default_factory=dict)
    """For each calendar that is on hold, the share of each step that the hold leaves, [step, draw]."""
    closes: int = NEVER
    """The first day on which no site at all takes anyone."""

    @property
    def edges(self) -> IntArray:
        return np.append(0, self.now + self.knots)

    def is_open(self, calendar: int) -> BoolArray:
        """Says whether a calendar is off hold on the last day of each step, [step, draw or 1]."""
        planned = np.append(True, self.exposure.calendars[calendar, self.edges[2:] - 1] > 0)
        return np.asarray(planned[:, None] & (self.running.get(calendar, 1.0) > 0))


def knot_days(horizon_days: int, also: Sequence[int] = ()) -> IntArray:
    """Returns the days ahead on which steps end.

    They are weekly at first, then ever further apart. `also` are days on which something changes.
    """
    days = list(range(0, _WEEKLY_UNTIL_DAY + 1, 7))
    while days[-1] < horizon_days:
        days.append(round(days[-1] * _STEP_GROWTH))
    return np.unique(np.clip([*days, *also], 0, horizon_days))


def off_hold(knots: IntArray, first_day: float, restart_days: FloatArray) -> FloatArray:
    """Returns how much of each step's time from `first_day` on follows each draw's restart, [step, draw]."""
    held = np.diff(np.clip(knots[:, None], first_day, restart_days), axis=0)
    return np.asarray(1 - np.pad(held / np.diff(knots.clip(first_day)).clip(1)[:, None], ((1, 0), (0, 0))))


def expected_subjects(
    rates: RateDraws, schedule: Schedule, sites: IntArray, openings: Sequence[Openings], groups: IntArray
) -> dict[tuple[int, int], FloatArray]:
    """Returns what these sites and openings expect, [step, draw], for each group and calendar.

    `groups` gives each country's group. A site expects its rate, times the curve in its age, times r(t),
    times its days of exposure.
    """
    expected: dict[tuple[int, int], FloatArray] = defaultdict(lambda: np.zeros(rates.pace_by_step.shape))
    group, calendar = groups[schedule.site_country[sites]], schedule.exposure.site_calendar[sites]
    for key in sorted({*zip(group.tolist(), calendar.tolist(), strict=True)}):
        own = sites[(group == key[0]) & (calendar == key[1])]
        site_rates = rates.site_rates if len(own) == len(schedule.site_ids) else rates.site_rates[:, own]
        expected[key] += _of_sites(rates, schedule, site_rates, schedule.exposure.of_sites(own))

    # A listed site has a closing day and a calendar of its own. Any other follows its country's calendar.
    alike = defaultdict(list)
    for one in openings:
        closes = schedule.closes if one.site is None else schedule.exposure.closes[one.site]
        alike[closes, None if one.site is None else schedule.exposure.site_calendar[one.site]].append(one)
    for (closes, own_calendar), members in alike.items():
        calendars = schedule.country_calendar if own_calendar is None else np.full_like(groups, own_calendar)
        keys, country_key = np.unique([groups, calendars], axis=1, return_inverse=True)
        opened, first = _opened(schedule, members, country_key, closes)
        for at, key in enumerate(map(tuple, keys.T.tolist())):
            if len(knots := np.flatnonzero(opened[at].any(axis=1))):
                opens, every = schedule.edges[1:][knots], np.ones_like(knots)
                exposure = Exposure(opens, closes * every, schedule.exposure.calendars, key[1] * every)
                expected[key] += _of_sites(rates, schedule, opened[at, knots].T, exposure)
                expected[key] += first[at] * _open_share(schedule, key[1])
    return {key: subjects * schedule.running.get(key[1], 1.0) for key, subjects in expected.items()}


def expected_at_sites(rates: RateDraws, schedule: Schedule, sites: IntArray) -> FloatArray:
    """Returns what each of these sites expects, [site, step, draw]."""
    exposure = schedule.exposure.of_sites(sites)
    days = exposure.by_age(schedule.edges, rates.age_edges)
    expected = days @ np.broadcast_to(rates.age_curve.T, (days.shape[2], rates.draws)).copy()
    expected *= rates.pace_by_step
    expected *= rates.site_rates[:, sites].T[:, None].copy()
    for calendar, running in schedule.running.items():
        expected[exposure.site_calendar == calendar] *= running
    return expected


def expected_by_site(rates: RateDraws, schedule: Schedule, counted: FloatArray) -> FloatArray:
    """Sums `expected_at_sites` over the steps, of which this share is counted, [site, draw]."""
    exposure = schedule.exposure
    days = exposure.by_age(schedule.edges, rates.age_edges)
    expected = np.zeros(rates.site_rates.shape[::-1])
    for calendar in np.unique(exposure.site_calendar).tolist():
        own = exposure.site_calendar == calendar
        pace = rates.pace_by_step * schedule.running.get(calendar, 1.0) * counted[:, None]
        curves = (pace[:, None] * rates.age_curve.T).reshape(-1, rates.draws)
        expected[own] = days[own].reshape(-1, len(curves)) @ curves
    return expected * rates.site_rates.T


def country_drift(rates: RateDraws, schedule: Schedule, rng: np.random.Generator) -> FloatArray:
    """Draws how each country's pace wanders from the study's, [country, step, draw]. Sites partly cancel.

    The factors average 1 over the sites, whose wandering together is already in r(t).
    """
    countries, site_rate = len(schedule.countries), rates.site_rates.mean(axis=0)
    squares, sums = (np.bincount(schedule.site_country, site_rate**power, countries) for power in (2, 1))
    concentration = np.where(sums > 0, squares / np.maximum(sums**2, 1e-300), 1)
    sd = rates.local_drift * np.sqrt(np.outer(np.diff(schedule.knots, prepend=0), 1 + 3 * concentration))
    shocks = rng.standard_normal((*sd.shape, rates.draws), dtype=np.float32)
    shocks *= sd[..., None] / 2
    drift, weights = np.exp([*accumulate(shocks)]), sums + 1e-100
    return np.asarray(drift.swapaxes(0, 1) / (weights / weights.sum() @ drift))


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


def _of_sites(rates: RateDraws, schedule: Schedule, site_rates: FloatArray, exposure: Exposure) -> FloatArray:
    """Sums what sites with `site_rates[draw, site]` expect, [step, draw]. An age band spans few steps."""
    days, subjects = exposure.by_age(schedule.edges, rates.age_edges), np.zeros(rates.pace_by_step.shape)
    band, step = np.nonzero(days.sum(axis=0).T)
    by_band = days[:, step, band].T @ site_rates.T
    for at in np.unique(band):
        own = slice(*np.searchsorted(band, [at, at + 1]))
        subjects[step[own]] += by_band[own] * rates.age_curve[:, at].copy()
    return subjects * rates.pace_by_step


def _opened(
    schedule: Schedule, openings: Sequence[Openings], country_key: IntArray, closes: int
) -> tuple[FloatArray, FloatArray]:
    """Returns the rate that opens at each knot, and the subjects who mark those openings, [key, knot, draw].

    A site's rate is shared between the knots around its opening, which keeps its exposure right.
    """
    knots, draws = schedule.knots, len(openings[0].days)
    opened, first = np.zeros((2, country_key.max() + 1, len(knots), draws))
    knot_before = np.repeat(np.arange(len(knots) - 1), np.diff(knots))
    for one in _joined(openings):
        chosen = one.days < min(knots[-1], closes - schedule.now)
        rate = (one.rates.sum(axis=1, keepdims=True) if chosen.shape[1] == 1 else one.rates)[chosen]
        key, day = np.broadcast_to(country_key[one.countries], chosen.shape)[chosen], one.days[chosen]
        before = knot_before[day.astype(np.int64)]
        later = rate * (day - knots[before]) / (knots[before + 1] - knots[before])
        cell = (key * len(knots) + before) * draws + np.repeat(np.arange(draws), chosen.sum(axis=1))
        np.add.at(opened.ravel(), cell, (rate - later).clip(0))
        np.add.at(opened.ravel(), cell + draws, later)
        if one.first_subjects:
            np.add.at(first.ravel(), cell + draws, one.first_subjects)
    return opened, first


def _joined(openings: Sequence[Openings]) -> Iterator[Openings]:
    """Joins the listed sites, which come one by one, so that they are worked out at once."""
    yield from (one for one in openings if one.site is None)
    listed = [one for one in openings if one.site is not None]
    for first_subjects in sorted({one.first_subjects for one in listed}):
        alike = [
            (one.countries, one.days, one.rates) for one in listed if one.first_subjects == first_subjects
        ]
        countries, days, rates = map(np.hstack, zip(*alike, strict=True))
        yield Openings(countries, days, rates, first_subjects=first_subjects)


def _open_share(schedule: Schedule, calendar: int) -> FloatArray:
    """Returns the share of each step's days that no pause takes, [step, 1]."""
    edges = schedule.edges
    open_days = np.add.reduceat(schedule.exposure.calendars[calendar, : edges[-1]] > 0, edges[:-1])
    return np.asarray(open_days / np.diff(edges))[:, None]
