"""What every model is given, and what it answers: a model is `(StudyData, Priors, rng) -> Fit`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.recruitment import ALL_AGES, Recruitment


@dataclass(frozen=True)
class StudyData:
    """A study on its as-of date, as arrays, with the days and the number of draws that are asked for."""

    recruitment: Recruitment
    site_country: IntArray
    """[site]: an index into the study's countries, or -1 where the country is unknown."""
    first_day: int
    """The calendar day of day 0, in days since 1970-01-01."""
    knots: IntArray
    """Days from now, starting at 0. Step k ends at knot k; step 0 is the part of the past not yet seen."""
    draws: int
    covariates: FloatArray | None = None
    """[site, covariate]."""
    study_rng: np.random.Generator | None = None
    """In a cohort: the random numbers of the study's future, which are the same for all its cohorts."""

    @property
    def step_middles(self) -> FloatArray:
        return np.append(0.0, (self.knots[1:] + self.knots[:-1]) / 2)


@dataclass(frozen=True)
class CountryPaces:
    """The mean rate of a new site in each country, over that of a new site anywhere."""

    names: tuple[str, ...]
    paces: FloatArray
    """[draw, country]. After those named come one of which nothing is known, and the sites that name none."""
    shape: FloatArray
    """[draw]: that of the sites within a country."""
    site_country: IntArray

    def of(self, name: str) -> FloatArray:
        return self.paces[:, self.names.index(name) if name in self.names else len(self.names)]


@dataclass(frozen=True)
class RateDraws:
    """In draw d, site i enrolls `site_rates[d, i] * pace[d, step] * age_curve[d, band]` subjects a day."""

    shape: FloatArray
    new_site_rate: FloatArray
    """[draw]: the mean rate of sites that have yet to open."""
    site_rates: FloatArray
    pace: FloatArray
    age_edges: IntArray = field(default_factory=ALL_AGES.copy)
    age_curve: FloatArray = field(default_factory=lambda: np.ones((1, 1)))
    dispersion: float = 1.0
    local_drift: float = 0.0
    """The sd, per root day, with which one site's log rate wanders from the study's."""
    countries: Callable[[], CountryPaces] | None = None
    """Gives the countries' paces, where they are pooled. Most forecasts by a published model never ask."""

    @property
    def draws(self) -> int:
        return len(self.shape)

    @cached_property
    def pace_by_step(self) -> FloatArray:
        """Lays `pace` out as [step, draw]."""
        return np.ascontiguousarray(self.pace.T)


@dataclass(frozen=True)
class Fit:
    name: str
    parameters: dict[str, float | str | None]
    rates: RateDraws
    site_evidence: tuple[FloatArray, FloatArray] | None = None
    """Each site's count and an average site's, as the model weighed them. With it, sites are pooled too."""


def pick(log_weights: FloatArray, levels: FloatArray) -> IntArray:
    """Turns uniform `levels` into indices, in proportion to the weights."""
    weights = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.asarray(np.searchsorted(weights, levels * weights[-1]))


def resample(log_weights: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """Draws indices in proportion to the weights, spread evenly so that little noise is added."""
    return pick(log_weights, (np.arange(count) + rng.random()) / count)


def quasi_random(dimensions: int, count: int, rng: np.random.Generator) -> FloatArray:
    """Draws uniform levels that fill the cube evenly, [dimension, draw]: a shifted and folded lattice.

    It is shuffled, or the fits of two cohorts would have their slow draws in the same places.
    """
    points = np.outer(_lattice(dimensions, count), rng.permutation(count)) / count
    return np.abs(2 * ((points + rng.random((dimensions, 1))) % 1) - 1).clip(1e-9, 1 - 1e-9)


@cache
def _lattice(dimensions: int, count: int) -> IntArray:
    """Builds a rank-1 lattice's generator, each component in turn for the least worst-case error."""
    tried = np.flatnonzero(np.gcd(np.arange(count // 2 + 1), count) == 1)
    points = np.outer(tried, np.arange(count)) % count / count
    errors, so_far, generator = 2 * np.pi**2 * (points**2 - points + 1 / 6), np.ones(count), []
    for dimension in range(dimensions):
        best = np.argmin((errors @ so_far).round(6))
        generator.append(tried[best])
        so_far *= 1 + errors[best] / (dimension + 1) ** 2
    return np.array(generator)


def even_levels(count: int, rng: np.random.Generator) -> FloatArray:
    """Shuffles evenly spaced probabilities. Draws made from them move smoothly with their distribution."""
    return (rng.permutation(count) + 0.5) / count
