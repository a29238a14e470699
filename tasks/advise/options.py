"""Rescue packages that someone could buy. Each is a what-if, so a scenario gives the same figures."""

import datetime as dt
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from trialpace.core.advice.rescue import Countries, cheapest_size, days_after, size_for_chance
from trialpace.core.arrays import IntArray
from trialpace.core.recruitment import NEVER
from trialpace.records.advice import ANY_COUNTRY, Action, Option
from trialpace.records.forecast import StudyForecast
from trialpace.records.names import country_code, misspelled
from trialpace.records.settings.advice import Costs
from trialpace.records.settings.forecast import DAYS_PER_MONTH, Scenario, SiteGroup
from trialpace.records.settings.study import AdviceSettings
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import Prediction
from trialpace.tasks.forecast.sites import NO_SITE
from trialpace.tasks.forecast.study import Study

MORE_SITES = (0.1, 0.25, 0.5)
_SAFETY = 0.05
"""The size that is just safe is interpolated, so it aims to cut the risk by this share more."""
_LEAST_SWAP = 0.04
_LEAST_GAIN_DAYS, _LEAST_GAIN_CHANCE = 14, 0.05
_SLOWEST_PACE = 0.7
"""A country whose new sites would be slower than this, against the average, has no room by default."""


@dataclass(frozen=True)
class NewSiteCapacity:
    """The countries that can take new sites."""

    names: tuple[str, ...]
    countries: Countries
    planned: int
    """The sites that the study has or is to have, less those that have closed."""
    stated: int
    """The room that the settings give, in all."""

    def by_name(self, sites: IntArray) -> dict[str, int]:
        return dict((+Counter(dict(zip(self.names, sites.tolist(), strict=True)))).most_common())


def costs_with_known_names(costs: Costs, study: Study) -> Costs:
    """Spells the countries of [costs] as the study does."""
    countries = {
        name if name in study.countries else country_code(name): own for name, own in costs.countries.items()
    }
    return costs.model_copy(update={"countries": countries})


def room_for_sites(
    forecaster: Forecaster, forecast: StudyForecast, failing: Collection[int], settings: AdviceSettings
) -> NewSiteCapacity | None:
    """Finds where new sites can go, and what each would cost. It is None where none can.

    Unless the settings say otherwise, a country can take as many as it has that are not `failing`. One that
    is capped or on hold takes none. Nor does one where most open sites are failing, if any other can.
    """
    study, costs = forecaster.study, settings.costs
    holds = (pause for pause in study.settings.pauses if not (pause.yearly or pause.pace))
    held = {name for pause in holds if pause.end >= forecast.as_of for name in pause.countries}
    stated = {
        name: own.most_new_sites for name, own in costs.countries.items() if own.most_new_sites is not None
    }
    stated = {name: most for name, most in stated.items() if not misspelled(name, study.countries)}
    names = [*dict.fromkeys([*study.countries, *stated])] or [ANY_COUNTRY]
    names = [name for name in names if name not in held and name not in study.settings.country_caps]
    if not (study.has_sites and names):
        return None
    live = study.closes > study.days
    live = (live if live.any() else ~live) & study.named
    fails = np.isin(np.arange(len(live)), list(failing)) & study.open_now
    inside = np.array(
        [[(country or ANY_COUNTRY) == name for _, country in study.places] for name in names], dtype=int
    )
    sites, is_dead = inside @ (live & ~fails), 2 * (inside @ fails) > inside @ study.open_now
    if not sites[~is_dead].any():
        sites, is_dead = inside @ live, np.zeros_like(is_dead)
    pace = np.array([forecaster.fit().country_pace(name) for name in names])
    planned = int(live.sum()) + _unnamed_sites(study)
    # Sites that are planned but not yet named are taken to widen every country alike.
    usual = np.ceil(sites * planned / max(live.sum(), 1))
    usual *= pace >= _SLOWEST_PACE * min(pace[~is_dead].max(), 1)
    room = np.array([stated.get(name, most) for name, most in zip(names, usual, strict=True)], dtype=np.int64)
    if not (kept := (room > 0) & ~is_dead).any():
        return None
    finish, opening = (
        forecast.completion["0.5"] or forecast.horizon,
        settings.new_sites_open_on(forecast.as_of),
    )
    cost = np.array([costs.of_site(name) for name in names]) @ [
        1,
        max((finish - opening).days, 0) / DAYS_PER_MONTH,
    ]
    names = list(compress(names, kept))
    countries = Countries(pace[kept], sites[kept], room[kept], cost[kept])
    return NewSiteCapacity(
        tuple(names), countries, max(planned, 1), sum(stated.get(name, 0) for name in names)
    )


def rescue_options(
    forecaster: Forecaster,
    forecast: StudyForecast,
    actions: Sequence[Action],
    room: NewSiteCapacity | None,
    settings: AdviceSettings,
) -> tuple[Option, ...]:
    """Lists a few packages, the study as it stands first. With prices, the cheapest is recommended."""
    tried = _Packages(forecaster, forecast, settings)
    as_it_stands = tried.option({}, ())
    closing = tuple(action.site_id for action in actions if action.kind == "close")
    if as_it_stands.safe_deadline and as_it_stands.safe_deadline <= tried.opens_on:
        room = None
    if not settings.costs.has_prices:
        packages = list(_by_share(room, closing)) if room else []
        options = [tried.option(*package) for package in packages]
        return (as_it_stands, *(one for one in options if _helps(one, as_it_stands)))
    options = [tried.option({}, closing)]
    if room:
        options += _by_cost(tried, room, options[0], settings.confidence)
    best = min([as_it_stands, *options], key=lambda one: one.cost or 0)
    safe = min(
        (one for one in options if one.probability_on_time >= settings.confidence),
        key=lambda one: one.cost or 0,
        default=None,
    )
    # Beside the best stand the cheapest that makes the deadline safe, or else the largest, and the smallest.
    shown = [as_it_stands, best, safe or options[-1], options[min(1, len(options) - 1)]]
    unique = {(tuple(one.add_sites.items()), one.close_sites): one for one in shown}.values()
    return tuple(
        one.model_copy(update={"recommended": one == best})
        for one in sorted(unique, key=lambda one: (sum(one.add_sites.values()), len(one.close_sites)))
    )


def _by_share(
    room: NewSiteCapacity, closing: tuple[str, ...]
) -> Iterator[tuple[dict[str, int], tuple[str, ...]]]:
    """Yields 10%, 25% and 50% more sites, and a swap of those worth closing for as many new ones."""
    packages = [(count, ()) for count in _counts(room)] + [(len(closing), closing)] * (
        len(closing) >= _LEAST_SWAP * room.planned
    )
    for count, closed in sorted(packages, key=lambda package: (package[0], len(package[1]))):
        yield room.by_name(room.countries.spread(count)), closed


def _counts(room: NewSiteCapacity) -> list[int]:
    return sorted(
        {
            min(math.ceil(round(share * room.planned, 6)), int(room.countries.room.sum()))
            for share in MORE_SITES
        }
    )


def _by_cost(tried: "_Packages", room: NewSiteCapacity, none: Option, confidence: float) -> list[Option]:
    """Forecasts a few sizes, then the cheapest sites of the best size and of the size that is just safe."""
    counts = _counts(room)
    counts += [room.stated] * (room.stated > counts[-1])
    rungs = [room.countries.best_value(count) for count in counts]
    options = [none, *(tried.option(room.by_name(sites), none.close_sites) for sites in rungs)]
    sizes = np.array([0, *(sites @ room.countries.pace for sites in rungs)])
    costs, delays, chances = np.array(
        [(one.cost, one.delay_cost, one.probability_on_time) for one in options]
    ).T
    wanted = [cheapest_size(sizes, costs - delays, delays)]
    if chances[-1] >= confidence:
        wanted.append(size_for_chance(sizes, chances, confidence + _SAFETY * (1 - confidence)))
    # Within the largest package, the mix stays inside the limit on all sites together.
    within = replace(room.countries, room=rungs[-1])
    between = [
        tried.option(room.by_name(within.cheapest(size)), none.close_sites)
        for size in wanted
        if size not in sizes
    ]
    return [options[1], *between, *options[2:]] if len(options) > 2 else [*between, options[1]]


def _helps(option: Option, as_it_stands: Option) -> bool:
    """Tells whether a package gains two weeks, or five points of the chance on time."""
    was, now = (one.completion["0.5"] or dt.date.max for one in (as_it_stands, option))
    gain = option.probability_on_time - as_it_stands.probability_on_time
    return (was - now).days >= _LEAST_GAIN_DAYS or gain >= _LEAST_GAIN_CHANCE


def _unnamed_sites(study: Study) -> int:
    grouped = sum(group.count for group in study.settings.coming_sites)
    return max((study.settings.planned_sites or 0) - len(study.sites), grouped) * study.has_sites


class _Packages:
    """Forecasts and prices packages, each once."""

    def __init__(self, forecaster: Forecaster, forecast: StudyForecast, settings: AdviceSettings) -> None:
        self._forecaster, self._forecast, self._settings = forecaster, forecast, settings
        self._known: dict[object, Option] = {}
        self.opens_on = settings.new_sites_open_on(forecast.as_of)

    def option(self, added: dict[str, int], closed: tuple[str, ...]) -> Option:
        key = tuple(added.items()), closed
        if key not in self._known:
            self._known[key] = self._option(added, closed)
        return self._known[key]

    def _option(self, added: dict[str, int], closed: tuple[str, ...]) -> Option:
        forecast = self._forecast
        groups = tuple(
            SiteGroup(count=count, opens_from=self.opens_on, country=None if name == ANY_COUNTRY else name)
            for name, count in added.items()
        )
        scenario = Scenario(add_sites=groups, close_sites=dict.fromkeys(closed, forecast.as_of))
        prediction = self._forecaster.predict(scenario)
        assert prediction is not None
        levels = [*map(float, forecast.completion), self._settings.confidence]
        *dates, safe_deadline = prediction.completion_dates(forecast.target, levels)
        return Option(
            add_sites=added,
            close_sites=closed,
            completion=dict(zip(forecast.completion, dates, strict=True)),
            probability_on_time=prediction.probability_by(forecast.target, forecast.deadline) or 0,
            safe_deadline=safe_deadline,
            **(self._costs(prediction, added, closed) if self._settings.costs.has_prices else {}),
        )

    def _costs(
        self,
        prediction: Prediction,
        added: dict[str, int],
        closed: tuple[str, ...],
    ) -> dict[str, Any]:
        """Prices a package. A site is paid for while open, and one with no date opens with the new ones."""
        study, costs, as_of = self._forecaster.study, self._settings.costs, self._forecast.as_of
        finish_days = np.minimum(prediction.finish_days(self._forecast.target), HORIZON_DAYS)
        start_up = self._settings.start_up_days
        monthly: defaultdict[tuple[int, int], float] = defaultdict(float)
        unpaid = {NO_SITE, *closed}
        for (site_id, country), opens, closes in zip(study.places, study.opens, study.closes, strict=True):
            if site_id not in unpaid and closes > study.days:
                start = start_up if opens == NEVER else max(opens - study.days, 0)
                monthly[start, max(closes - study.days, start)] += costs.of_site(country)[1]
        monthly[start_up, NEVER] += _unnamed_sites(study) * costs.site_month
        monthly[start_up, NEVER] += sum(count * costs.of_site(name)[1] for name, count in added.items())

        def months_after(day: int) -> float:
            return days_after(day, finish_days) / DAYS_PER_MONTH

        running = sum(
            cost * (months_after(start) - months_after(end)) for (start, end), cost in monthly.items()
        )
        opening = sum(count * costs.of_site(name)[0] for name, count in added.items())
        delay = costs.delay_month * months_after(max(((self._forecast.deadline or as_of) - as_of).days, 0))
        return {"cost": round(opening + running + delay), "opening_cost": opening, "delay_cost": round(delay)}
