"""Defines a plan file: the trial as it is meant to go, before its first subject."""

import datetime as dt
from collections.abc import Mapping
from statistics import fmean, stdev
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, NonNegativeInt, model_validator

from trialpace.core.planning.assumptions import Shared, Unshared
from trialpace.records.base import EARLIEST_DAY, LATEST_DAY, Record
from trialpace.records.settings.checkpoints import Checkpoints, check_within_target
from trialpace.records.settings.events import EventSettings, FollowUpDays
from trialpace.records.settings.forecast import DAYS_PER_MONTH, RateCurve
from trialpace.records.settings.history import PastTrial

MOST_SITES = 5000
"""Of a plan or a study. It keeps a forecast to about a gigabyte."""
LONGEST_DAYS = 10_958
DEFAULT_CV = 1.0
LEAST_RATE = 1e-9

RATE_KEYS = ("rate_per_day", "rate_per_month", "rates_per_day", "rates_per_month")


def _pair(value: Any) -> Any:
    pair = [value, value] if isinstance(value, int | float) else value
    if isinstance(pair, list | tuple) and len(pair) != 2:
        raise ValueError("give two numbers, such as [1, 120]")
    return pair


def _tables(value: Any) -> Any:
    if isinstance(value, Mapping):
        raise ValueError("its heading needs two brackets on each side, as in [[sites]] and [[history]]")
    return value


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


OpeningDay = Annotated[float, Field(ge=0, le=LONGEST_DAYS)]
Shape = Annotated[float, Field(ge=0.01, le=1000)]
Rate = Annotated[float, Field(ge=LEAST_RATE, le=1e6)]
OwnRates = Annotated[tuple[Annotated[float, Field(ge=0, le=1e6)], ...], Field(min_length=1)]
Cost = Annotated[float, Field(ge=0, le=1e15)]
Sites = Annotated[int, Field(ge=0, le=MOST_SITES)]


class PlannedSites(Record):
    """One [[sites]] table: a country, or any group of like sites."""

    country: str | None = None
    count: Sites | None = None
    """By default the length of `site_ids` or of the list of rates."""
    site_ids: tuple[Annotated[str, BeforeValidator(_as_text)], ...] = ()
    """Those that are known, as earlier trials and the study's exports name them."""
    rate_per_day: Rate | None = None
    rate_per_month: Rate | None = None
    rates_per_day: OwnRates | None = None
    rates_per_month: OwnRates | None = None
    """Each site's own planned rate. Their mean and spread become the group's."""
    rate_cv: float | None = Field(default=None, ge=0, le=10)
    opening_days: Annotated[tuple[OpeningDay, OpeningDay], BeforeValidator(_pair)] = (0.0, 0.0)
    """Days after the start. One number is a fixed opening."""
    opening_shape: Annotated[tuple[Shape, Shape], BeforeValidator(_pair)] = (1.0, 1.0)
    site_cost: Cost | None = None
    subject_cost: Cost | None = None
    min_sites: Sites = 0
    max_sites: Sites | None = None
    depot: str | None = None

    @property
    def sites(self) -> int:
        return len(self._own_rates or self.site_ids) if self.count is None else self.count

    @property
    def mean_rate_per_day(self) -> float | None:
        """Gives the average site's rate, or None where that is left to the history."""
        if self._own_rates:
            return fmean(self._own_rates)
        return self.rate_per_month / DAYS_PER_MONTH if self.rate_per_month else self.rate_per_day

    @property
    def cv(self) -> float:
        if self.rate_cv is not None:
            return round(self.rate_cv, 9)
        rates = self._own_rates
        return round(stdev(rates) / fmean(rates), 9) if len(rates) > 1 else DEFAULT_CV

    @property
    def assumes_cv(self) -> bool:
        return self.mean_rate_per_day is not None and self.rate_cv is None and len(self._own_rates) < 2

    @property
    def _own_rates(self) -> tuple[float, ...]:
        return self.rates_per_day or tuple(rate / DAYS_PER_MONTH for rate in self.rates_per_month or ())

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        given = [key for key in RATE_KEYS if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{given[0]} and {given[1]} are both given. Keep one")
        if self.count is None and not self.sites:
            raise ValueError("count is missing. Add the number of sites, as count = ...")
        if self._own_rates and len(self._own_rates) != self.sites:
            raise ValueError(
                f"{given[0]} lists {len(self._own_rates)} rates, but count is {self.sites}. "
                "Give one rate for each site, or leave count out"
            )
        if self.mean_rate_per_day == 0:
            raise ValueError(f"every rate in {given[0]} is 0. Give at least one site a rate")
        if self.rate_cv is not None and not given:
            raise ValueError("rate_cv is given without a rate. Add rate_per_month, or remove rate_cv")
        if len(self.site_ids) > self.sites:
            raise ValueError(
                f"site_ids names {len(self.site_ids)} sites, but count is {self.sites}. Raise count"
            )
        if self.opening_days[0] > self.opening_days[1]:
            raise ValueError("opening_days ends before it begins. Swap the two numbers")
        if self.max_sites is not None and self.min_sites > self.max_sites:
            raise ValueError(f"min_sites ({self.min_sites}) is above max_sites. Lower it, or raise max_sites")
        if self.max_sites is not None and len(self.site_ids) > self.max_sites:
            raise ValueError(f"site_ids names more sites than max_sites ({self.max_sites}). Raise max_sites")
        return self


class Plan(Record, use_attribute_docstrings=True):
    title: str | None = None
    target: int = Field(ge=1, le=10_000_000)
    start: dt.date
    """Day 1."""
    deadline: dt.date | None = None
    confidence: float = Field(default=0.9, ge=0.5, le=0.9999)
    """The chance of finishing on time that the number of sites is chosen for."""
    seed: NonNegativeInt = 0
    """Seed of the random draws."""
    sites: Annotated[tuple[PlannedSites, ...], BeforeValidator(_tables)]
    rate_curve: RateCurve | None = None
    history: Annotated[tuple[PastTrial, ...], BeforeValidator(_tables)] = ()
    shared: Shared = "S2(s)"
    unshared: Unshared = "U2"
    """The assumptions for sites that were in the history, and for those that were not."""
    supply: dict[str, Any] | None = None
    events: EventSettings | None = None
    follow_up_days: FollowUpDays | None = None
    checkpoints: Checkpoints = ()

    def day(self, date: dt.date) -> int:
        return (date - self.start).days + 1

    def date(self, day: int) -> dt.date:
        return self.start + dt.timedelta(days=day - 1)

    @property
    def takes_past_rates(self) -> bool:
        return any(table.mean_rate_per_day is None for table in self.sites)

    @property
    def has_costs(self) -> bool:
        return any(table.site_cost is not None or table.subject_cost is not None for table in self.sites)

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not EARLIEST_DAY <= self.start <= LATEST_DAY:
            raise ValueError(
                f'"start" is {self.start}, but must lie between {EARLIEST_DAY.year} and {LATEST_DAY.year}'
            )
        if self.deadline and self.deadline < self.start:
            raise ValueError(f'"deadline" ({self.deadline}) is before "start" ({self.start}). Correct one')
        if self.deadline and self.day(self.deadline) > LONGEST_DAYS:
            raise ValueError(f'"deadline" ({self.deadline}) is over 30 years after "start". Correct one')
        if not 0 < (total := sum(table.sites for table in self.sites)) <= MOST_SITES:
            raise ValueError(f'"sites" has a total count of {total}, but must have 1 to {MOST_SITES}')
        check_within_target(self.checkpoints, self.target)
        for number, one in enumerate(self.checkpoints, 1):
            if one.by < self.start:
                raise ValueError(f'"checkpoints[{number}].by" ({one.by}) is before "start". Correct one')
        if self.events:
            self.events.check_last_visit(self.follow_up_days)
        if self.events and self.events.asks_for_events and not self.events.median_days:
            raise ValueError('"events.median_days" is missing. Add the assumed median time to an event')
        if self.rate_curve and self.rate_curve.countries:
            raise ValueError('"rate_curve.countries": a plan has one curve for all its sites. Remove the key')
        if self.rate_curve and not any(self.rate_curve.points.values()):
            raise ValueError('"rate_curve.points" are all 0, so nobody would enroll. 1 is the planned rate')
        for number, table in enumerate(self.sites, 1):
            if table.mean_rate_per_day is None and not self.history:
                raise ValueError(
                    f'"sites[{number}].rate_per_day" is missing. Add it or rate_per_month, '
                    "or name a finished trial under [[history]]"
                )
            for key in ("site_cost", "subject_cost"):
                if getattr(table, key) is None and any(getattr(one, key) is not None for one in self.sites):
                    raise ValueError(f'"sites[{number}].{key}" is missing. Give it for every group, or none')
        return self
