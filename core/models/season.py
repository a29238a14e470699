"""Learns how a study's pace follows the time of year.

The enrollments of each fortnight are Poisson. Their log rate is the sum of a level that wanders, spells
that pass, a dip at the turn of the year and, perhaps, a season: two harmonics, or a factor for each month.
All are Gaussian. Each combination of their sizes is weighted by its evidence (a Laplace approximation), and
the season is the weighted mean of what they find. So it shrinks to nothing where a record can be explained
without one, and it moves smoothly with the data. Its posterior covariance goes into the forecast.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import softmax

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.laplace import poisson_laplace
from trialpace.core.models.pace_prior import YEAR_DAYS
from trialpace.core.recruitment import Recruitment

TURN_OF_YEAR = (np.log(0.58), 0.6)
"""The mean and sd of the log pace in the two weeks from 21 December, as seen in 18 trials."""
LEARNED_AFTER_DAYS = (540, 730)
"""A season's prior odds grow from nothing to their full size as the record grows between these lengths."""
_SEASONS = ((0.0, 0.0, 1.0), (0.3, 0.0, 0.03), (1.0, 0.0, 0.1), (0.0, 0.3, 0.03), (1.0, 0.3, 0.03))
"""The sd of the first harmonic (the second has half), the sd of a month's own factor, and the prior odds."""
_LEVEL_SDS = (0.25, 1.0)
"""Per root year."""
_SPELLS = ((0.05, 30.0), (0.25, 30.0), (0.7, 30.0), (0.7, 120.0))
"""The sd of passing spells, and the days that they last."""
_CLEAR_CHANCE = 0.95
_RECENT_DAYS = 90
_MOST_YEARS = 5
_FORTNIGHTS = 26


@dataclass(frozen=True)
class Season:
    """The pace on each day of the year, relative to the year's mean."""

    harmonics: tuple[float, ...] = (0.0,) * 4
    """Of the log pace: the cosine and sine of one cycle a year, and of two."""
    months: tuple[float, ...] = (1.0,) * 12
    turn_of_year: float = 1.0
    is_clear: bool = True
    """Whether it was declared, or is nearly certain from a record that has every month twice."""
    covariance: FloatArray = field(default_factory=lambda: np.zeros((12, 12)), compare=False)
    """Of the errors in the months' log paces, about their mean."""

    def on(self, days: IntArray) -> FloatArray:
        """Returns the pace on these days, which count from 1970-01-01."""
        turn = np.where(_at_the_turn(days), self.turn_of_year, 1.0)
        if not any(self.harmonics) and set(self.months) == {1}:
            return turn
        return np.asarray(self._unscaled(days) / self._unscaled(np.arange(365)).mean() * turn)

    @cached_property
    def by_month(self) -> FloatArray:
        """Averages the pace over each month, apart from the turn of the year."""
        year = np.arange(365)
        pace = self._unscaled(year)
        return np.asarray(np.bincount(_month(year), pace / pace.mean()) / np.bincount(_month(year)))

    def _unscaled(self, days: IntArray) -> FloatArray:
        return np.asarray(np.exp(_harmonics(days) @ self.harmonics) * np.take(self.months, _month(days)))


def learn_season(record: Recruitment, first_day: int, *, turn_of_year: bool = True) -> Season:
    """Estimates the season of these sites. `first_day` is the calendar day of the record's day 0.

    Without `turn_of_year` the dip is left out, for a study that declares it as a pause.
    """
    record, turn = record.without_marking_days(), np.multiply(TURN_OF_YEAR, turn_of_year)
    start = max(
        int(record.exposure.opens.min(initial=record.days)), record.days - round(_MOST_YEARS * YEAR_DAYS), 0
    )
    days = first_day + np.arange(start, record.days)
    maturity = np.interp(len(days), LEARNED_AFTER_DAYS, (0, 1))
    if not (len(record.event_day) and (maturity or _at_the_turn(days).any())):
        return Season(turn_of_year=float(np.exp(turn[0])))

    firsts = np.flatnonzero(np.diff(_fortnight(days), prepend=-1))
    edges = np.append(start + firsts, record.days)
    counts, exposure = record.counts(edges), record.exposure.by_period(edges)
    shapes = np.column_stack([_harmonics(days), np.eye(12)[_month(days)], _at_the_turn(days)])
    shapes = np.add.reduceat(shapes, firsts) / np.diff(edges)[:, None]
    middles = (edges[1:] + edges[:-1]) / 2 - start

    seasons = [
        (harmonic, monthly, odds * (maturity if harmonic or monthly else 1))
        for harmonic, monthly, odds in _SEASONS
    ]
    apart, earlier = np.abs(middles[:, None] - middles), np.minimum(middles[:, None], middles)
    others = [
        9 + level**2 * earlier / YEAR_DAYS + spell**2 * np.exp(-apart / lasts)
        for level, (spell, lasts) in product(_LEVEL_SDS, _SPELLS)
    ]
    sds = np.array(
        [
            [*harmonic * np.array([1, 1, 0.5, 0.5]), *[monthly] * 12, turn[1]]
            for harmonic, monthly, odds in seasons
            if odds
        ]
    )
    variances = np.repeat(sds**2, len(others), axis=0)
    covariances = np.tile(others, (len(sds), 1, 1)) + (shapes * variances[:, None, :]) @ shapes.T
    log_odds = np.repeat(np.log([odds for _, _, odds in seasons if odds]), len(others))

    prior_mean = np.append(np.zeros(16), turn[0])
    coefficients = prior_mean
    # A site that was open for one winter alone looks fast, until the season is allowed for.
    for _ in range(1 + bool(maturity)):
        pace = np.exp(shapes @ coefficients)
        expected = _site_rates(counts.sum(axis=1), exposure @ pace) @ exposure * np.exp(shapes @ prior_mean)
        pulls, log_evidence = poisson_laplace(counts.sum(axis=0), expected, covariances)
        weights, found = softmax(log_odds + log_evidence), variances * (pulls @ shapes)
        coefficients = prior_mean + weights @ found

    # The coefficients' covariance: within each combination, V - V S' (K + 1/mean)^-1 S V, and between them.
    likely = weights > 1e-4
    covariances, spread = covariances[likely], found - weights @ found
    means = (expected * np.exp(np.matvec(covariances, pulls[likely])))[..., None]
    loadings = shapes * variances[likely, None]
    explained = loadings.mT @ np.linalg.solve(np.eye(len(shapes)) + means * covariances, means * loadings)
    within = np.diag(weights[likely] @ variances[likely]) - np.tensordot(weights[likely], explained, 1)
    errors = within + weights * spread.T @ spread
    by_month = np.column_stack([_harmonics(np.arange(15, 365, 30.4)), np.eye(12) - 1 / 12, np.zeros(12)])
    return Season(
        tuple(coefficients[:4]),
        tuple(np.exp(coefficients[4:16])),
        float(np.exp(coefficients[16])),
        bool(maturity == 1 and weights[len(others) :].sum() >= _CLEAR_CHANCE),
        by_month @ errors @ by_month.T,
    )


def season_errors(covariance: FloatArray, tomorrow: int, knots: IntArray) -> FloatArray:
    """Turns a season's covariance into that of the log pace in the steps ahead, [step, step].

    Today's level was fitted to the last months, so only an error relative to those matters.
    """
    edges = np.append(0, _RECENT_DAYS + knots)
    months = np.eye(12)[_month(tomorrow + np.arange(-_RECENT_DAYS, knots[-1]))]
    shares = np.add.reduceat(months, edges[:-1]) / np.diff(edges)[:, None]
    return np.asarray((shares - shares[0]) @ covariance @ (shares - shares[0]).T)


def _site_rates(counts: IntArray, exposure_days: FloatArray) -> FloatArray:
    """Shrinks each site's rate toward the study's, as a gamma prior of shape 1.5 does."""
    mean = (counts.sum() + 0.5) / exposure_days.sum()
    return np.asarray((1.5 + counts) / (1.5 / mean + exposure_days))


def _harmonics(days: IntArray | FloatArray) -> FloatArray:
    angle = 2 * np.pi * days / YEAR_DAYS
    return np.column_stack([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)])


def _month(days: IntArray) -> IntArray:
    return np.asarray(days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12)


def _fortnight(days: IntArray) -> IntArray:
    """Numbers the fortnights of each year from 21 December. The last takes the days that are left over."""
    shifted = (days + 11).astype("datetime64[D]")
    day_of_year = (shifted - shifted.astype("datetime64[Y]")).astype(np.int64)
    return np.asarray(np.minimum(day_of_year // 14, _FORTNIGHTS - 1))


def _at_the_turn(days: IntArray) -> BoolArray:
    return np.asarray(_fortnight(days) == 0)
