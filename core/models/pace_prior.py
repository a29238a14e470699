"""What `auto` expects of log r(t), over the periods of the past and the steps of the future alike.

Days count from now, so the past is negative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.models.priors import PacePriors, Priors
from trialpace.core.recruitment import Recruitment

YEAR_DAYS = 365.25
_SHORTEST_TREND_YEARS = 0.5
"""A younger study could hardly show a trend, a step or a taper, so these grow until about this age."""
_YOUNGEST_DAYS = 30
"""Added to the study's age, so that the surprise of a study that starts today is finite."""
_USUAL_PACE_DAYS = 180
_USUAL_PACE_SHAPE = 3.0
"""A silence is judged against the half year before it, whose pace may have changed by 1 / root 3."""

Form = Literal["wandering", "fading_trend", "step"]


@dataclass(frozen=True)
class Candidate:
    """One Gaussian prior for log r(t), apart from its overall level."""

    form: Form
    weight: float
    """Prior odds against all the wandering candidates together."""
    spell_sd: float
    mean: FloatArray
    covariance: FloatArray


def pace_candidates(
    start_days: FloatArray, end_days: FloatArray, break_days: FloatArray, sites: float, known: Priors
) -> list[Candidate]:
    """Lists the priors for the means of log r(t) over these intervals, in a study of `sites` equal sites.

    All have a wandering level, spells that pass, a jump at each break and, in the future, the surprise and
    the taper. None depends on a test or on a day picked from the data, so the forecast moves smoothly.
    """
    priors = known.pace
    start, end = start_days / YEAR_DAYS, end_days / YEAR_DAYS
    middle, age = (start + end) / 2, -start[0]
    past, future = middle.clip(max=0), middle.clip(0)

    def settling(lag: FloatArray) -> FloatArray:
        return -priors.level_years * np.expm1(-lag / priors.level_years)

    # The surprise is the same however calm the past was. It grows with the horizon over the study's age, and
    # shrinks with the sites more slowly than if they were independent. Those yet to open count for less.
    sharing = np.sqrt(sites * (sites + known.sites_to_come)) ** 0.75
    surprise = (
        priors.surprise_sd**2 * np.sqrt(settling(future) / (age + _YOUNGEST_DAYS / YEAR_DAYS)) / sharing
    )
    shared = priors.level_sd**2 * _from_start(settling, middle) + np.minimum.outer(surprise, surprise)
    for day in break_days:
        shared += priors.break_sd**2 * _jump(((middle * YEAR_DAYS - day) / priors.break_days).clip(0, 1))
    taper = priors.taper * taper_shape(future * YEAR_DAYS, age * YEAR_DAYS, sites)
    spells = _passing_noise(start, end, priors.spell_days / YEAR_DAYS)

    def candidate(
        form: Form, weight: float, spell_sd: float, mean: FloatArray, own: FloatArray | float = 0.0
    ) -> Candidate:
        # Spells average 1, or finding them larger would itself promise more subjects.
        mean = mean - taper - spell_sd**2 * spells.diagonal() / 2
        return Candidate(form, weight, spell_sd, mean, shared + spell_sd**2 * spells + own)

    level, calm = np.zeros_like(middle), priors.spell_sds[0]
    many = min(age / _SHORTEST_TREND_YEARS, 1) ** 2 / (1 + (priors.many_sites / sites) ** 2)
    years = past - priors.trend_years * np.expm1(-future / priors.trend_years)
    trend = priors.trend_size * (years + age) / max(age, _SHORTEST_TREND_YEARS)
    step = priors.jump_sd**2 * _jump(np.exp(past * YEAR_DAYS / priors.step_days))
    return [
        *(candidate("wandering", 1 / len(priors.spell_sds), sd, level) for sd in priors.spell_sds),
        candidate("step", priors.step_odds * many, calm, level, step),
        *(
            candidate("fading_trend", priors.trend_odds * many, calm, way, np.outer(trend, trend) / 9)
            for way in (-trend, trend)
        ),
    ]


def taper_shape(days_ahead: FloatArray, age_days: float, sites: float) -> FloatArray:
    """Returns the share of the taper reached by each day. An older study fades more slowly; one site, not."""
    reached = days_ahead / (age_days + _SHORTEST_TREND_YEARS * YEAR_DAYS)
    return np.asarray((1 - sites**-0.5) * np.sqrt(reached.clip(0, 1)))


def effective_sites(record: Recruitment) -> float:
    """Returns the inverse Simpson index of the open sites' counts, with add-one smoothing."""
    counts, exposure = record.totals()
    shares = counts + (exposure > 0)
    return float(shares.sum() ** 2 / (shares @ shares)) if shares.any() else 1.0


def undeclared_stop(record: Recruitment, dispersion: float, priors: PacePriors) -> tuple[float, int]:
    """Returns the chance that the study has stopped since its last subject, and for how many days.

    The first week of silence (a month, where dates are months) says nothing, and nor does a declared pause.
    """
    if len(record.event_day) == 0:
        return 0.0, 0
    last = 1 + max(record.event_day.max(), record.exposure.opens[record.marked].max(initial=0))
    silent_from = last + max(7, record.resolution_days)
    edges = np.clip([last - _USUAL_PACE_DAYS, last, silent_from, record.days], 0, record.days)
    before, _, silent = record.exposure.by_period(edges).sum(axis=0)
    expected = np.sum(record.event_day >= edges[0]) * silent / max(before, 1e-9) / dispersion
    odds = priors.stop_odds * ((1 + expected / _USUAL_PACE_SHAPE) ** _USUAL_PACE_SHAPE - 1)
    running = record.exposure.calendars[np.unique(record.exposure.site_calendar), silent_from:].any(axis=0)
    return float(odds / (1 + odds)), int(running.sum())


def running_shares(chance: float, stopped_days: int, knots: IntArray, levels: FloatArray) -> FloatArray:
    """Returns `[draw, step]`, the share of each step in which the study runs, given uniform `levels[draw]`.

    The longer a stop has lasted, the longer it will: after s days, t more have the chance root(s / (s + t)).
    """
    restart = stopped_days * ((chance / levels) ** 2 - 1)
    shares = (knots[1:] - restart[:, None]) / np.diff(knots)
    return np.column_stack([restart <= 0, shares]).clip(1e-9, 1)


def _from_start(variogram: Callable[[FloatArray], FloatArray], times: FloatArray) -> FloatArray:
    """Returns the covariance of a process whose change over a lag has this variance.

    It is 0 at the first time, since a planned rate says more of a study's start than of its present.
    """
    alone = variogram(np.abs(times - times[0]))
    return (alone[:, None] + alone - variogram(np.abs(times[:, None] - times))) / 2


def _jump(chance_by: FloatArray) -> FloatArray:
    """Returns the covariance of a unit jump on an unknown day, given its chance to have come by each time.

    Two times differ by the jump as often as it falls between them.
    """
    return np.asarray(np.minimum.outer(chance_by, chance_by) - chance_by[0])


def _twice_integrated(lag: FloatArray, fade: float) -> FloatArray:
    """Integrates the correlation exp(-|lag| / fade) twice, from 0."""
    return fade**2 * (np.abs(lag) / fade + np.expm1(-np.abs(lag) / fade))


def _passing_noise(start: FloatArray, end: FloatArray, fade: float) -> FloatArray:
    """Returns the covariance of a unit Ornstein-Uhlenbeck process's means over these intervals."""
    across = _twice_integrated(end[:, None] - start, fade)
    starts, ends = (_twice_integrated(edge[:, None] - edge, fade) for edge in (start, end))
    return np.asarray((across + across.T - starts - ends) / np.outer(end - start, end - start))
