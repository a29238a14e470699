"""What would meet the deadline: more sites (Anisimov 2009, section 3.3), a faster pace, or a later date."""

from functools import cache

import numpy as np

from trialpace.core.advice.rescue import fewest
from trialpace.records.advice import ExtraSites, Fix
from trialpace.records.forecast import StudyForecast
from trialpace.records.settings.forecast import Scenario, SiteGroup
from trialpace.records.settings.study import AdviceSettings
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import Prediction

_PACE_STEP, _MOST_PACE_STEPS = 0.05, 80
_FEWEST_SITES_TRIED, _MOST_SITES_TRIED = 100, 2000


def find_fix(
    forecaster: Forecaster,
    baseline: Prediction,
    forecast: StudyForecast,
    settings: AdviceSettings,
    *,
    stopped: bool,
) -> Fix:
    """Finds what would meet the deadline. Each answer is a what-if, so a scenario gives the same chance.

    A study that has `stopped` has no pace to raise, and no reason to expect more of new sites.
    """
    study, confidence, deadline = forecaster.study, settings.confidence, forecast.deadline
    (safe_deadline,) = baseline.completion_dates(forecast.target, [confidence])
    chance_now = forecast.probability_on_time
    if deadline is None or chance_now is None or chance_now >= confidence:
        return Fix(confidence=confidence, safe_deadline=safe_deadline)
    opens_on = settings.new_sites_open_on(forecast.as_of)
    unsolved = Fix(
        confidence=confidence,
        safe_deadline=safe_deadline,
        needed=True,
        sites_open_on=opens_on if study.has_sites else None,
    )
    if stopped or deadline <= forecast.as_of:
        return unsolved

    @cache
    def chance(sites: int = 0, pace_steps: int = 0) -> float:
        if not (sites or pace_steps):
            return chance_now
        added = (SiteGroup(count=sites, opens_from=opens_on),) if sites else ()
        tried = forecaster.predict(Scenario(add_sites=added, pace=1 + pace_steps * _PACE_STEP))
        return (tried and tried.probability_by(forecast.target, deadline)) or 0.0

    # Both searches start from the factor by which the slow end of the forecast falls short.
    ((slow_total,),) = baseline.totals([deadline], [1 - confidence])
    short = (forecast.target - slow_total) / max(slow_total - forecast.enrolled, 0.5)
    steps = fewest(lambda n: chance(pace_steps=n), confidence, short / _PACE_STEP, _MOST_PACE_STEPS)
    extra = None
    if study.has_sites and opens_on <= deadline:
        most_sites = int(np.clip(3 * len(study.sites), _FEWEST_SITES_TRIED, _MOST_SITES_TRIED))
        time_lost = (deadline - forecast.as_of).days / ((deadline - opens_on).days + 1)
        guess = short * max(forecast.sites_open, 1) * time_lost
        if count := fewest(lambda n: chance(sites=n), confidence, guess, most_sites):
            extra = ExtraSites(
                count=count,
                probability_on_time=chance(sites=count),
            )
    return Fix(
        confidence=confidence,
        safe_deadline=safe_deadline,
        needed=True,
        sites_open_on=opens_on if study.has_sites else None,
        sites=extra,
        pace=None if steps is None else round(1 + steps * _PACE_STEP, 2),
    )
