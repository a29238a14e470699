"""What every model is asked, and what it answers."""

from dataclasses import dataclass, field

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.recruitment import ALL_AGES, Recruitment

PLANNED_RATE_LOG_SD = 0.7
"""A planned rate is taken to be right within a factor of three, nine times in ten."""
UNPLANNED_RATE_LOG_SD = 2.5
SHAPE_PRIOR = (np.log(1.5), 1.5)
"""Mean and sd of log shape. It matters only with few sites, which cannot show their own spread."""


@dataclass(frozen=True)
class Question:
    recruitment: Recruitment
    knots: IntArray
    """Days from now, starting at 0. Step k ends at knot k; step 0 is the part of the past not yet seen."""
    draws: int
    planned_rate_per_day: float | None = None
    breaks: tuple[int, ...] = ()
    """The study's days, past or to come, from which the pace may be different."""

    @property
    def step_middles(self) -> FloatArray:
        return np.append(0.0, (self.knots[1:] + self.knots[:-1]) / 2)

    @property
    def log_rate_prior(self) -> tuple[float, float]:
        """Mean and sd of the log of the mean rate: the plan, else a wide range around the crude rate."""
        if self.planned_rate_per_day is not None:
            return float(np.log(self.planned_rate_per_day)), PLANNED_RATE_LOG_SD
        counts, exposure = self.recruitment.totals()
        return float(np.log(counts.sum() / exposure.sum())), UNPLANNED_RATE_LOG_SD


@dataclass(frozen=True)
class RateDraws:
    """In draw d, site i enrolls `site_rates[d, i] * pace[d, step] * age_curve[d, band]` subjects a day."""

    shape: FloatArray
    new_site_rate: FloatArray
    """[draw]: the mean rate of sites that have yet to open."""
    site_rates: FloatArray
    pace: FloatArray
    site_variances: FloatArray | None = None
    """Where given, `site_rates` are posterior means rather than draws, and there is no age curve."""
    age_edges: IntArray = field(default_factory=ALL_AGES.copy)
    age_curve: FloatArray = field(default_factory=lambda: np.ones((1, 1)))
    dispersion: float = 1.0
    local_drift: float = 0.0
    """The sd, per root day, with which one site's log rate wanders from the study's."""


@dataclass(frozen=True)
class Fit:
    name: str
    parameters: dict[str, float | str | None]
    rates: RateDraws


def resample(log_weights: FloatArray, count: int, rng: np.random.Generator) -> IntArray:
    """Indices in proportion to the weights, spread evenly so that little noise is added."""
    weights = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.asarray(np.searchsorted(weights, (np.arange(count) + rng.random()) / count * weights[-1]))
