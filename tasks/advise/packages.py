"""Forecasts and prices packages of sites to add and close. Each is a what-if, on the baseline's draws."""

import datetime as dt
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trialpace.core.advice.rescue import days_after, economical, fewest, last_priced_day
from trialpace.core.arrays import BoolArray, FloatArray
from trialpace.core.forecast.futures import Futures, day_quantiles
from trialpace.core.recruitment import NEVER
from trialpace.records.advice import ANY_COUNTRY, Option
from trialpace.records.forecast import StudyForecast
from trialpace.records.settings.forecast import DAYS_PER_MONTH, Scenario, SiteGroup
from trialpace.records.settings.study import AdviceSettings
from trialpace.tasks.advise.new_sites import unnamed_sites
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.study import Study

LIKELY = 0.5
CLEAR_GAIN = 0.1
"""Without prices, sites are worth buying if they add this much to the chance on time."""
_FIRST_SHARE = 0.04
"""Of the open sites: the smallest package that is priced."""
Draws = BoolArray | slice
ALL = slice(None)


@dataclass(frozen=True)
class Package:
    """The first `sites` possible sites, decided on now, and the next `later`, decided on after a wait."""

    sites: int = 0
    closed: tuple[str, ...] = ()
    later: int = 0
    wait_days: int = 0

    @property
    def bought(self) -> "Package":
        """Leaves out a wait for nothing, so that equal packages are forecast once."""
        return self if self.later else Package(self.sites, self.closed)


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
        self.forecaster, self.forecast, self.settings, self.possible = (
            forecaster,
            forecast,
            settings,
            possible,
        )
        self.days_left = (forecast.deadline - forecast.as_of).days
        self.aim_after_trip = (LIKELY + settings.confidence) / 2
        """The forecast is still wide then, so aiming for `confidence` would again buy far too many sites."""
        self._finish_days: dict[Package, FloatArray] = {}
        self._futures: dict[Package, Futures] = {}
        self._sites_per_shortfall = float(max(forecast.sites_open, 1))
        """The new sites that would double the subjects. Each search corrects it for the next."""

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

    def finish_days(self, package: Package) -> FloatArray:
        if (package := package.bought) not in self._finish_days:
            self._finish_days[package] = self.predict(package).finish_days(self.forecast.target)
        return self._finish_days[package]

    def further(self, package: Package) -> Futures:
        if (package := package.bought) not in self._futures:
            self._futures[package] = self.predict(package).further
        return self._futures[package]

    def shortfall(self, package: Package, aim: float, from_day: int, draws: Draws = ALL) -> float:
        """Returns by what share the subjects from a day on must rise, for the share `aim` to be on time."""
        before, by_deadline = self.further(package).at([from_day, self.days_left])[:, draws]
        lacking = self.forecast.target - self.forecast.enrolled - by_deadline
        return float(np.quantile(lacking / np.maximum(by_deadline - before, 1), aim))

    def chance(self, package: Package, draws: Draws = ALL) -> float:
        return round(float(np.mean(self.finish_days(package)[draws] <= self.days_left)), 4)

    def cost(self, package: Package, draws: Draws = ALL) -> float:
        return sum(self._costs(package, draws))

    def room(self, start: Package, draws: Draws = ALL) -> int:
        """Counts the sites left to add. None are if they would open after the deadline and the likely end."""
        ends = max(self.days_left, np.median(self.finish_days(start)[draws]))
        is_in_time = start.wait_days + self.settings.start_up_days < ends
        return (len(self.possible) - start.sites) * bool(is_in_time)

    def fewest(
        self, adding: Callable[[int], Package], aim: float, most: int, draws: Draws = ALL
    ) -> int | None:
        """Finds the fewest sites, up to `most`, with which the share `aim` of these draws is on time."""
        start = adding(0)
        if self.chance(start, draws) >= aim:
            return 0
        opens = start.wait_days + self.settings.start_up_days
        if not most or opens >= self.days_left:
            return None
        short = self.shortfall(start, aim, opens, draws)
        guess = short * self._sites_per_shortfall
        count = fewest(lambda count: self.chance(adding(count), draws), aim, guess, most)
        if count and short > 0:
            self._sites_per_shortfall = (count - 0.5) / short
        return count

    def worth_buying(self, adding: Callable[[int], Package], aim: float, draws: Draws = ALL) -> int:
        """Sizes a step for these draws: by their cost or, without prices, to put the share `aim` on time."""
        most = self.room(adding(0), draws)
        if self.settings.costs.has_prices:
            first = max(math.ceil(_FIRST_SHARE * self.forecast.sites_open), 1)
            return economical(lambda count: self.cost(adding(count), draws), first, most)
        count = self.fewest(adding, aim, most, draws)
        count = most if count is None else count
        return count * (self.chance(adding(count), draws) >= self.chance(adding(0), draws) + CLEAR_GAIN)

    def option(self, package: Package) -> Option:
        forecast = self.forecast
        levels = [*map(float, forecast.completion), self.settings.confidence]
        *dates, safe_deadline = (
            None if day is None else forecast.as_of + dt.timedelta(day)
            for day in day_quantiles(self.finish_days(package), levels)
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
            sum(self._costs_until(Package(), np.array([max(day, 0)])))
            for day in (self.days_left + days, self.days_left)
        )
        return until - by_deadline

    def _added(self, package: Package) -> Counter[tuple[str, int]]:
        """Counts the new sites by their country and the wait for their decision."""
        waits = [0] * package.sites + [package.wait_days] * package.later
        return Counter(zip([*self.possible, *[ANY_COUNTRY] * len(waits)], waits, strict=False))

    def _costs(self, package: Package, draws: Draws) -> tuple[float, float, float]:
        last_day = min(last_priced_day(self.finish_days(Package())[draws], self.days_left), HORIZON_DAYS)
        return self._costs_until(package, np.minimum(self.finish_days(package)[draws], last_day))

    def _costs_until(self, package: Package, finish_days: FloatArray) -> tuple[float, float, float]:
        """Gives the mean costs of opening sites, of running them and of the delay."""
        costs, start_up = self.settings.costs, self.settings.start_up_days
        monthly: defaultdict[tuple[int, int], float] = defaultdict(float)
        for site_id, start, end, cost in paid_spans(self.forecaster.study, self.settings):
            if site_id not in package.closed:
                monthly[start, end] += cost
        opening = 0.0
        for (name, wait), count in self._added(package).items():
            opening += count * costs.of_site(name)[0]
            monthly[wait + start_up, NEVER] += count * costs.of_site(name)[1]

        def months_after(day: int) -> float:
            return days_after(day, finish_days) / DAYS_PER_MONTH

        running = sum(
            cost * (months_after(start) - months_after(end)) for (start, end), cost in monthly.items()
        )
        delay = costs.delay_month * months_after(max(self.days_left, 0))
        return float(round(opening)), float(round(running)), float(round(delay))


def paid_spans(study: Study, settings: AdviceSettings) -> Iterator[tuple[str | None, int, int, float]]:
    """Yields each site's id, the days from now between which it is paid, and its cost a month.

    A site is paid for while open, and one with no date opens with the new ones. Unnamed ones come as one.
    """
    costs, start_up = settings.costs, settings.start_up_days
    for site in np.flatnonzero(study.named & (study.closes > study.days)).tolist():
        (site_id, country), opens = study.places[site], int(study.opens[site])
        start = start_up if opens == NEVER else max(opens - study.days, 0)
        yield site_id, start, max(int(study.closes[site]) - study.days, start), costs.of_site(country)[1]
    yield None, start_up, NEVER, unnamed_sites(study) * costs.site_month
