"""Where a study has room for new sites, and in which order to open them."""

import math
from collections.abc import Collection

import numpy as np

from trialpace.core.advice.rescue import site_order
from trialpace.records.advice import ANY_COUNTRY
from trialpace.records.forecast import StudyForecast
from trialpace.records.names import misspelled
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.settings.study import AdviceSettings
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.study import Study

_SLOWEST_PACE = 0.7
"""A country whose new sites would be slower than this, against the average, has no room by default."""


def unnamed_sites(study: Study) -> int:
    """Counts the sites that are planned but in no list."""
    grouped = sum(group.count for group in study.settings.coming_sites)
    return max((study.settings.planned_sites or 0) - len(study.sites), grouped) * study.has_sites


def possible_sites(
    forecaster: Forecaster, forecast: StudyForecast, failing: Collection[int], settings: AdviceSettings
) -> list[str]:
    """Lists the country of each site that could be added, the best value first.

    Unless the settings say otherwise, a country can take as many as it has open that are not `failing`. One
    that is capped or on hold takes none. Nor does one where most open sites are failing, if any other can.
    """
    study, costs = forecaster.study, settings.costs
    holds = (pause for pause in study.settings.pauses if not (pause.yearly or pause.pace))
    held = {name for pause in holds if pause.end >= forecast.as_of for name in pause.countries}
    stated = {
        name: own.most_new_sites
        for name, own in costs.countries.items()
        if own.most_new_sites is not None and not misspelled(name, study.countries)
    }
    names = [*dict.fromkeys([*study.countries, *stated])] or [ANY_COUNTRY]
    names = [name for name in names if name not in held and name not in study.settings.country_caps]
    if not (study.has_sites and names):
        return []
    inside = np.array(
        [[(country or ANY_COUNTRY) == name for _, country in study.places] for name in names], dtype=int
    )
    is_open = study.open_now if study.open_now.any() else study.named
    sites, failed = inside @ is_open, inside @ (is_open & np.isin(np.arange(len(is_open)), list(failing)))
    is_dead = 2 * failed > sites
    if sites[~is_dead].any():
        sites -= failed
    else:
        is_dead[:] = False
    pace = np.array([forecaster.fit().country_pace(name) for name in names])
    planned = int(np.sum(study.named & (study.closes > study.days))) + unnamed_sites(study)
    # The sites still to open are taken to widen every working country alike.
    usual = np.ceil(sites * max(planned / max(is_open.sum(), 1), 1))
    usual *= pace >= _SLOWEST_PACE * min(pace[~is_dead].max(), 1)
    room = np.array([stated.get(name, most) for name, most in zip(names, usual, strict=True)]) * ~is_dead

    finish = forecast.completion["0.5"] or forecast.horizon
    months = max((finish - settings.new_sites_open_on(forecast.as_of)).days, 0) / DAYS_PER_MONTH
    cost = np.maximum(np.array([costs.of_site(name) for name in names]) @ [1, months], 1)
    most = max(math.ceil(max(planned, is_open.sum()) / 2), sum(stated.get(name, 0) for name in names))
    return [names[at] for at in site_order(cost / pace, room.astype(np.int64))[:most]]
