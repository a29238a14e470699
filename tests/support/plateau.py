"""Simulates the scenarios of Turchetta's thesis, and computes the thesis's own interval."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.arrivals import Arrivals
from trialpace.core.forecast.enrollment import Enrollment
from trialpace.core.forecast.expected import Schedule
from trialpace.core.forecast.futures import Futures
from trialpace.core.models.model import RateDraws, StudyData
from trialpace.core.models.plateau import Estimates, fit_plateau
from trialpace.core.models.plateau_likelihood import ByAge
from trialpace.core.models.priors import Priors
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import Recruitment, plain_exposure
from trialpace.core.simulation import observed

DRAWS = 2000
LEVELS = (0.025, 0.5, 0.975)


@dataclass(frozen=True)
class Scenario:
    """Table 4.1, with its q column swapped back; the days are those of tables 4.2 and 4.3."""

    scale: float
    curve_shape: float
    curve_rate: float
    plateau_day: int
    slow_start: bool
    last_day: int
    staggered_looks: tuple[int, ...]

    def mean_rate(self, age: IntArray) -> FloatArray:
        gamma = stats.gamma.cdf if self.slow_start else stats.gamma.pdf
        curve = gamma(np.minimum(age, self.plateau_day), self.curve_shape, scale=1 / self.curve_rate)
        return 0.2 + self.scale * curve


SCENARIOS = {
    1: Scenario(0.5, 0.55, 0.09, 60, True, 300, (80, 110)),
    2: Scenario(0.5, 10, 0.15, 150, True, 500, (200, 260)),
    3: Scenario(8, 1, 0.05, 130, False, 500, (160, 220)),
    4: Scenario(13, 2.4, 0.11, 100, False, 400, (120, 170)),
    5: Scenario(0, 1, 1, 1, True, 300, ()),
}


def staggered_openings(scenario: Scenario, sites: int, share: float, rng: np.random.Generator) -> IntArray:
    """That share of the sites is on the plateau at the first look."""
    look, early = scenario.staggered_looks[0], round(share * sites)
    split = look - scenario.plateau_day
    return np.append(rng.integers(0, split, early), rng.integers(split, look - 1, sites - early))


def simulate(
    scenario: Scenario, opens: IntArray, rng: np.random.Generator, multiples: FloatArray | float = 1.0
) -> IntArray:
    """[site, day]: a fresh rate each day until the plateau, and then one for good. The shape is 1."""
    age = np.arange(scenario.last_day) - opens[:, None] + 1
    effects = rng.exponential(size=age.shape)
    effects = np.where(age >= scenario.plateau_day, effects[:, -1:], effects)
    means = scenario.mean_rate(np.arange(scenario.last_day + 1))[age.clip(1)] * (age >= 1)
    return rng.poisson(effects * means * np.reshape(multiples, (-1, 1)))


def seen_by(look: int, counts: IntArray, opens: IntArray) -> Recruitment:
    site, day = np.nonzero(counts)
    times = counts[site, day]
    return observed(np.repeat(site, times), np.repeat(day, times), plain_exposure(opens, look))


def study_outlook(rates: RateDraws, recruitment: Recruitment, ahead: int) -> Futures:
    """As the product projects it, for `rates` with the knots 0 and `ahead`."""
    now, sites = recruitment.days, recruitment.sites
    exposure = plain_exposure(recruitment.exposure.opens, now + ahead, np.repeat([0.0, 1.0], [now, ahead]))
    country, stream = np.zeros(sites, dtype=np.int64), partial(random_stream, 0, Stream.ARRIVALS)
    schedule = Schedule(
        now, np.array([0, ahead]), exposure, [], country, np.full(sites, np.inf), [None], country[:1]
    )
    return Enrollment.of(Arrivals(rates, schedule, np.arange(sites), [], (), stream)).total


def thesis_interval(best: Estimates, recruitment: Recruitment, ahead: int) -> FloatArray:
    """The normal 95% interval around the mean, with the moments of the appendix to chapter 4."""
    day, shape = best.curve.plateau_day, best.shape
    record = ByAge(recruitment, np.empty((recruitment.sites, 0)))
    counts, exposure = (totals[0] for totals in record.on_plateau(np.array([day])))
    ages = recruitment.days - recruitment.exposure.opens[:, None] + np.arange(1, ahead + 1)
    means = np.exp(best.curve.basis(np.arange(1, day + 1)) @ best.coefficients)
    climb = np.where((ages >= 1) & (ages < day), means[ages.clip(1, day) - 1], 0)
    scale = np.sum(ages >= day, axis=1) / (shape / means[-1] + exposure)
    mean = climb.sum() + (shape + counts) @ scale
    variance = mean + np.sum(climb**2) / shape + (shape + counts) @ scale**2
    return mean + np.sqrt(variance) * stats.norm.ppf(LEVELS)


def replicate(scenario: Scenario, look: int, opens: IntArray, rng: np.random.Generator) -> FloatArray:
    """For our interval, then the thesis's: whether it holds, and its relative error and width."""
    counts, ahead = simulate(scenario, opens, rng), scenario.last_day - look
    recruitment, truth = seen_by(look, counts, opens), counts[:, look:].sum()
    fit = fit_plateau(
        StudyData(recruitment, np.full(len(opens), -1), 0, np.array([0, ahead]), DRAWS), Priors(), rng
    )
    ours = study_outlook(fit.rates, recruitment, ahead).count_quantiles([ahead], LEVELS)[0]
    return np.array(
        [
            (low <= truth <= high, abs(middle / truth - 1), (high - low) / truth)
            for low, middle, high in (ours, thesis_interval(fit.best, recruitment, ahead))
        ]
    )
