"""Forecasts and prices packages of sites to add and close. Each is a what-if, on the baseline's draws."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from trialpace.core.advice.rescue import (
    LONGEST_WAIT_DAYS,
    economical,
    fewest,
    last_priced_day,
    multiple_needed,
)
from trialpace.core.advice.spend import cost_of_spans, sets_of_futures_needed
from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.forecast.futures import day_quantiles
from trialpace.core.recruitment import NEVER
from trialpace.records.advice import ANY_COUNTRY, Option
from trialpace.records.forecast import StudyForecast
from trialpace.records.levers import Span
from trialpace.records.settings.forecast import DAYS_PER_MONTH, Scenario, SiteGroup
from trialpace.records.settings.study import AdviceSettings
from trialpace.tasks.advise.costs import paid_spans
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction

CLEAR_GAIN = 0.1
"""Without prices, sites are worth buying if they add this much to the chance on time."""
_FIRST_SHARE = 0.04
"""Of the open sites: the smallest package that is priced."""
SHORTEST_WAIT_DAYS = 7
_FEWEST_SUBJECTS = 3
"""A wait in which the median future has fewer says next to nothing, as in a pause."""
Draws = BoolArray | slice
ALL = slice(None)


@dataclass(frozen=True)
class Package:
    """Sites to close, and the first so many possible sites: for each, the days until it is decided on."""

    waits: tuple[int, ...] = ()
    closed: tuple[str, ...] = ()

    @property
    def sites(self) -> int:
        return len(self.waits)

    def plus(self, sites: int, wait_days: int = 0) -> "Package":
        return replace(self, waits=self.waits + (wait_days,) * sites)


NOTHING = Package()


class Outcome(NamedTuple):
    """What is kept of a package's futures, [draw]. All of them would take too much memory."""

    finish_days: FloatArray
    by_tripwire: IntArray
    by_deadline: IntArray


class Packages:
    """Forecasts each package once. A larger one holds the smaller's sites, so it is later in no draw."""

    def __init__(
        self,
        forecaster: Forecaster,
        forecast: StudyForecast,
        settings: AdviceSettings,
        possible: Sequence[str],
    ) -> None:
        """Takes the country of each `possible` new site. Any beyond those are average sites."""
        assert forecast.deadline
        self.forecaster, self.forecast = forecaster, forecast
        self.settings, self.possible = settings, possible
        self.baseline = self.predict(NOTHING)
        self.days_left = (forecast.deadline - forecast.as_of).days
        self._outcomes: dict[Package, Outcome] = {}

    @cached_property
    def tripwire_days(self) -> int:
        """Waits for a third of the time in which a decision on sites can help, or else of all the time."""
        useful, as_of = self.days_left - self.settings.start_up_days, self.forecast.as_of
        if not self.possible or useful < 3 * SHORTEST_WAIT_DAYS:
            useful = self.days_left
        (informative,) = self.baseline.further.completion_days(_FEWEST_SUBJECTS, [0.5])
        wait = max(min(useful // 3, LONGEST_WAIT_DAYS), min(informative or 0, 2 * useful // 3))
        if self.forecaster.study.month_dates:
            month_end = pd.Timestamp(as_of + dt.timedelta(wait)) + pd.offsets.MonthEnd(0)
            return int((month_end.date() - as_of).days)
        return wait

    def predict(self, package: Package, pace: float = 1.0) -> StudyPrediction:
        as_of = self.forecast.as_of
        groups = tuple(
            SiteGroup(
                count=count,
                opens_from=self.settings.new_sites_open_on(as_of + dt.timedelta(wait)),
                country=None if name == ANY_COUNTRY else name,
            )
            for (name, wait), count in self._added(package).items()
        )
        closed = dict.fromkeys(package.closed, as_of)
        prediction = self.forecaster.predict(Scenario(add_sites=groups, close_sites=closed, pace=pace))
        assert prediction is not None
        return prediction

    def outcome(self, package: Package) -> Outcome:
        if package not in self._outcomes:
            prediction = self.predict(package)
            totals = prediction.further.at([self.tripwire_days, self.days_left])
            self._outcomes[package] = Outcome(prediction.finish_days(self.forecast.target), *totals)
        return self._outcomes[package]

    def chance(self, package: Package, draws: Draws = ALL) -> float:
        return round(float(np.mean(self.outcome(package).finish_days[draws] <= self.days_left)), 4)

    def cost(self, package: Package, draws: Draws = ALL) -> float:
        return sum(self._costs(package, draws))

    def room(self, start: Package = NOTHING, wait: int = 0, draws: Draws = ALL) -> int:
        """Counts the sites left to add. None are if they would open after the deadline and the likely end."""
        ends = max(self.days_left, np.median(self.outcome(start).finish_days[draws]))
        return (len(self.possible) - start.sites) * bool(wait + self.settings.start_up_days < ends)

    def shortfall(self, aim: float, from_day: int, start: Package = NOTHING, draws: Draws = ALL) -> float:
        """Returns by what share the study's subjects from a day on must rise, for `aim` to be on time."""
        before, by_deadline = self.baseline.further.at([from_day, self.days_left])
        return multiple_needed(self._lacking(start)[draws], (by_deadline - before)[draws], aim)

    def fewest(
        self, aim: float, most: int, start: Package = NOTHING, wait: int = 0, draws: Draws = ALL
    ) -> int | None:
        """Finds the fewest further sites, up to `most`, with which the share `aim` of the draws is on time.

        Each try is a forecast, so the first guess matters. What one package brings, draw by draw, gives it
        to within a site or two. That is the largest one tried, or else one that goes by the open sites.
        """
        if self.chance(start, draws) >= aim:
            return 0
        if not most or (opens := wait + self.settings.start_up_days) >= self.days_left:
            return None
        tried = max(
            one.sites - start.sites
            for one in self._outcomes
            if one == start.plus(one.sites - start.sites, wait)
        )
        rough = self.shortfall(aim, opens, start, draws) * self.forecast.sites_open
        size = tried or min(max(math.ceil(rough), 1), most)
        lacking = self._lacking(start)
        brought = lacking - self._lacking(start.plus(size, wait))
        guess = size * multiple_needed(lacking[draws], brought[draws], aim)
        return fewest(lambda count: self.chance(start.plus(count, wait), draws), aim, guess, most)

    def worth_buying(self, aim: float, start: Package = NOTHING, wait: int = 0, draws: Draws = ALL) -> int:
        """Sizes a step for these draws: by their cost or, without prices, to put the share `aim` on time."""
        most = self.room(start, wait, draws)
        if self.settings.costs.has_prices:
            first = max(math.ceil(_FIRST_SHARE * self.forecast.sites_open), 1)
            return economical(lambda count: self.cost(start.plus(count, wait), draws), first, most)
        count = self.fewest(aim, most, start, wait, draws)
        count = most if count is None else count
        return count * (self.chance(start.plus(count, wait), draws) >= self.chance(start, draws) + CLEAR_GAIN)

    def option(self, package: Package) -> Option:
        forecast = self.forecast
        levels = [*map(float, forecast.completion), self.settings.confidence]
        *dates, safe_deadline = (
            None if day is None else forecast.as_of + dt.timedelta(day)
            for day in day_quantiles(self.outcome(package).finish_days, levels)
        )
        option = Option(
            add_sites={name: count for (name, _), count in self._added(package).items()},
            close_sites=package.closed,
            completion=dict(zip(forecast.completion, dates, strict=True)),
            probability_on_time=self.chance(package),
            safe_deadline=safe_deadline,
        )
        if not self.settings.costs.has_prices:
            return option
        opening, running, delay = self._costs(package, ALL)
        costs = {"opening_cost": opening, "delay_cost": delay, "cost": opening + running + delay}
        return option.model_copy(update=costs)

    def extension_cost(self, days: int) -> float:
        """Prices these many days past the deadline, were they all used."""
        until, by_deadline = (
            float(np.sum(np.round(self._costs_until(NOTHING, np.array([max(day, 0)])))))
            for day in (self.days_left + days, self.days_left)
        )
        return until - by_deadline

    def _lacking(self, package: Package) -> IntArray:
        return self.forecast.target - self.forecast.enrolled - self.outcome(package).by_deadline

    def _added(self, package: Package) -> Counter[tuple[str, int]]:
        """Counts the new sites by their country and the wait for their decision."""
        return Counter(zip([*self.possible, *[ANY_COUNTRY] * package.sites], package.waits, strict=False))

    def _costs(self, package: Package, draws: Draws) -> list[float]:
        """Gives the mean costs of opening sites, of running them and of the delay."""
        sets = [self, *self._further_sets] if draws is ALL else [self]
        costs = np.hstack([one._costs_by_draw(package, draws) for one in sets])
        return [float(round(cost)) for cost in costs.mean(axis=1)]

    @cached_property
    def _further_sets(self) -> list["Packages"]:
        """Draws more futures where a few late ones would decide the cost, as in a small study."""
        needed = sets_of_futures_needed(self._costs_by_draw(NOTHING, ALL).sum(axis=0))
        numbers = range(1, needed if self.forecaster.study.has_few_cohorts else 1)
        return [
            Packages(self.forecaster.reseeded(n), self.forecast, self.settings, self.possible)
            for n in numbers
        ]

    def _costs_by_draw(self, package: Package, draws: Draws) -> FloatArray:
        usual, own = (self.outcome(one).finish_days[draws] for one in (NOTHING, package))
        last_day = min(last_priced_day(usual, self.days_left), HORIZON_DAYS)
        return self._costs_until(package, np.minimum(own, last_day))

    def _costs_until(self, package: Package, finish_days: FloatArray) -> FloatArray:
        """Prices the opening of sites, their running and the delay, [part, draw]."""
        costs, opening = self.settings.costs, 0.0
        running = [(one.start, one.end, one.per_day) for one in self._spans if one.site not in package.closed]
        for (name, wait), count in self._added(package).items():
            once, monthly = costs.of_site(name)
            opening += count * once
            running.append((wait + self.settings.start_up_days, NEVER, count * monthly / DAYS_PER_MONTH))
        delay = [(max(self.days_left, 0), NEVER, costs.delay_month / DAYS_PER_MONTH)]
        by_time = (cost_of_spans(spans, finish_days) for spans in (running, delay))
        return np.array(np.broadcast_arrays(opening, *by_time))

    @cached_property
    def _spans(self) -> list[Span]:
        return paid_spans(self.forecaster.study, self.settings)
