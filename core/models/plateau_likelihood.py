"""Computes the plateau model's curves, and their likelihood, many at once (Turchetta, chapter 4).

The mean rate is a spline in log age, and then a plateau. A site's age is 1 on the day it opens.

With K(n, e, m) = lgamma(a + n) - lgamma(a) + a log a + n log m - (a + n) log(a + e m), a site adds
K(count, 1, m) for each day before the plateau, and one K(total, days, M) for all its days on it. A day that
counts as the fraction w of a day takes the shape a w, so that days can be pooled by age.

The parameters are one vector: the spline's coefficients, the covariates' slopes, and log a.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import gammaln

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.recruitment import Recruitment

MOST_COEFFICIENTS = 5
EARLIEST_PLATEAU_DAY = 7
"""A spline needs more days than it has coefficients."""


@dataclass(frozen=True)
class Curve:
    plateau_day: int
    degree: int
    knot_divisor: int | None = None
    """The inner knot lies at `plateau_day / knot_divisor`."""

    @property
    def coefficients(self) -> int:
        return self.degree + 1 + (self.knot_divisor is not None)

    def basis(self, ages: FloatArray | IntArray) -> FloatArray:
        """Evaluates the basis, [age, column]. The last column is the plateau's, and unused ones are 0."""
        columns = np.eye(MOST_COEFFICIENTS)[-self.coefficients :]
        if self.degree == 0:
            return np.repeat(columns, len(ages), axis=0)
        end = np.log(self.plateau_day - 1)
        inner = [] if self.knot_divisor is None else [np.log(self.plateau_day / self.knot_divisor)]
        knots = np.array([0.0] * (self.degree + 1) + inner + [end] * (self.degree + 1))
        return np.asarray(BSpline.construct_fast(knots, columns, self.degree)(np.minimum(np.log(ages), end)))


FLAT = Curve(plateau_day=1, degree=0)
"""The plain Poisson-gamma model."""


def splines(plateau_day: int) -> list[Curve]:
    """Lists the eight candidates of section 5.2."""
    return [Curve(plateau_day, degree, divisor) for degree in (2, 3) for divisor in (None, 2, 3, 4)]


_SPLINE, _SLOPES = slice(MOST_COEFFICIENTS), slice(MOST_COEFFICIENTS, -1)
_SHAPE_STEP = 0.01


class ByAge:
    """A study's record by site age. The cumulative arrays have a column for 0, 1, 2... days of age."""

    def __init__(self, recruitment: Recruitment, covariates: FloatArray) -> None:
        opens, evidence = recruitment.exposure.opens, recruitment.without_marking_days()
        oldest = int(np.max(np.minimum(recruitment.exposure.closes, recruitment.days) - opens, initial=0))
        exposure = recruitment.exposure.by_age(np.array([0, recruitment.days]), np.arange(oldest + 1))[:, 0]
        exposure[recruitment.marked, :1] = 0
        counts = np.zeros_like(exposure)
        np.add.at(counts, (evidence.event_site, evidence.event_day - opens[evidence.event_site]), 1)

        self.covariates = covariates
        self.age_counts: FloatArray = counts.sum(axis=0)
        self.site_counts, self.site_exposure = _cumulative(counts), _cumulative(exposure)
        self.exposed = np.flatnonzero(self.site_exposure[:, -1] > 0)

        # Before the plateau, sites with the same covariates are interchangeable.
        self.groups, group = np.unique(covariates[self.exposed], axis=0, return_inverse=True)
        members = (group.ravel() == np.arange(len(self.groups))[:, None]).astype(float)
        self.group_counts = members @ self.site_counts[self.exposed]
        self.group_exposure = members @ self.site_exposure[self.exposed]

        # One subject on a day adds nothing to the lgamma terms; larger batches are tallied by kind.
        site, age = np.nonzero(counts > 1)
        batches = np.column_stack([counts[site, age], exposure[site, age].round(2).clip(0.01)])
        self.batch_kinds, kind = np.unique(batches, axis=0, return_inverse=True)
        tally = np.zeros((len(self.batch_kinds), oldest))
        np.add.at(tally, (kind.ravel(), age), 1)
        self.batch_tally = _cumulative(tally)

    def on_plateau(self, plateau_days: IntArray) -> tuple[FloatArray, FloatArray]:
        """Returns the enrollments and the exposure from each plateau day on, [plateau day, site]."""
        counts, exposure = (
            totals[:, -1] - totals[:, plateau_days - 1].T for totals in (self.site_counts, self.site_exposure)
        )
        return counts, exposure


@dataclass(frozen=True)
class _Cells:
    """Each cell is `units` gamma rates, watched for `days` each. Arrays are [curve, row, age bin]."""

    basis: FloatArray
    """[curve, age bin, coefficient]."""
    covariates: FloatArray
    """[row, covariate]."""
    counts: FloatArray
    units: FloatArray | float
    days: FloatArray | float

    def terms(self, theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Sums -(a units + counts) log(1 + days m / a), with its gradient and its curvature."""
        basis, x, shape = self.basis, self.covariates, np.exp(theta[:, -1, None, None])
        by_age = np.exp(basis @ theta[:, _SPLINE, None]).swapaxes(1, 2)
        odds = np.exp(theta[:, _SLOPES] @ x.T)[..., None] * (by_age / shape) * self.days
        logs, share, prior = np.log1p(odds), odds / (1 + odds), shape * self.units
        weight = prior + self.counts
        fitted = weight * share
        bend = fitted * (1 - share)

        gradient, information = np.empty_like(theta), np.zeros((*theta.shape, theta.shape[1]))
        gradient[:, _SPLINE] = -(fitted.sum(axis=1)[:, None] @ basis)[:, 0]
        gradient[:, _SLOPES] = -fitted.sum(axis=2) @ x
        gradient[:, -1] = np.sum(fitted - prior * logs, axis=(1, 2))
        # In expectation, the shape is orthogonal to the other parameters.
        information[:, _SPLINE, _SPLINE] = (basis.swapaxes(1, 2) * bend.sum(axis=1)[:, None]) @ basis
        information[:, _SLOPES, _SLOPES] = (x.T * bend.sum(axis=2)[:, None]) @ x
        information[:, _SLOPES, _SPLINE] = x.T @ bend @ basis
        information[:, _SPLINE, _SLOPES] = information[:, _SLOPES, _SPLINE].swapaxes(1, 2)
        information[:, -1, -1] = np.sum(prior * (logs - 2 * share) + bend, axis=(1, 2))
        return -np.sum(weight * logs, axis=(1, 2)), gradient, information


class Likelihood:
    """Exact for plateaus within about a year. Longer climbs, and many kinds of site, pool nearby ages."""

    def __init__(self, record: ByAge, curves: Sequence[Curve]) -> None:
        plateau_days = np.array([curve.plateau_day for curve in curves])
        before = plateau_days[:, None] - 1
        bins = max(1, min(before.max(), np.clip(16_384 // max(len(record.groups), 1), 32, 366)))
        edges = age_bins(before, bins)
        daily = np.array([curve.basis(np.arange(1, before.max() + 2)) for curve in curves])
        sums = np.take_along_axis(np.cumsum(daily, axis=1) - daily, edges[..., None], axis=1)
        basis = np.diff(sums, axis=1) / np.maximum(np.diff(edges), 1)[..., None]
        group_counts, group_exposure = (
            np.diff(totals[:, edges].swapaxes(0, 1))
            for totals in (record.group_counts, record.group_exposure)
        )
        counts, exposure = (totals[:, record.exposed] for totals in record.on_plateau(plateau_days))
        covariates = record.covariates[record.exposed]
        self._cells = (
            _Cells(basis, record.groups, group_counts, group_exposure, 1.0),
            _Cells(daily[:, -1:], covariates, counts[..., None], 1.0, exposure[..., None]),
        )

        self._statistics = np.zeros((len(curves), MOST_COEFFICIENTS + covariates.shape[1] + 1))
        early = record.age_counts[: before.max()]
        self._statistics[:, _SPLINE] = (
            early @ daily[:, :-1] + record.age_counts[len(early) :].sum() * daily[:, -1]
        )
        self._statistics[:, _SLOPES] = record.site_counts[:, -1] @ record.covariates
        self._plateau_counts = counts
        self._batch_kinds, self._batch_tally = record.batch_kinds, record.batch_tally[:, plateau_days - 1].T

    def __call__(self, theta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Returns the log-likelihood of `theta[curve, parameter]`, its gradient, and the information."""
        value, gradient, information = (
            before + on for before, on in zip(*(cells.terms(theta) for cells in self._cells), strict=True)
        )
        below, at, above = (
            self._gamma_terms(theta[:, -1:] + step) for step in (-_SHAPE_STEP, 0, _SHAPE_STEP)
        )
        gradient[:, -1] += (above - below) / (2 * _SHAPE_STEP)
        information[:, -1, -1] = np.abs(information[:, -1, -1] - (above - 2 * at + below) / _SHAPE_STEP**2)
        return value + at + np.sum(self._statistics * theta, axis=1), gradient + self._statistics, information

    def _gamma_terms(self, log_shape: FloatArray) -> FloatArray:
        shape, (sizes, fractions) = np.exp(log_shape), self._batch_kinds.T
        batches = self._batch_tally * _log_rising(shape * fractions, sizes)
        return np.asarray(batches.sum(axis=1) + _log_rising(shape, self._plateau_counts).sum(axis=1))


def age_bins(days: IntArray | int, bins: int) -> IntArray:
    """Picks edges from 0 to `days`: single days if there are bins enough, else ever wider ones."""
    index = np.arange(bins + 1)
    return np.minimum(np.maximum(index, np.round(days * (index / bins) ** 2)), days).astype(np.int64)


def _log_rising(shape: FloatArray, counts: FloatArray) -> FloatArray:
    return np.asarray(gammaln(shape + counts) - gammaln(shape) - counts * np.log(shape))


def _cumulative(daily: FloatArray) -> FloatArray:
    return np.pad(np.cumsum(daily, axis=1), ((0, 0), (1, 0)))
