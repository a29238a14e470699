"""Defines the settings that bear on a forecast. They are top-level keys of study.toml."""

import datetime as dt
import math
from numbers import Real
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from trialpace.records.base import DERIVED, LATEST_DAY, Day, Record, Target
from trialpace.records.settings.history import FinishedTrial, LearnFrom

ModelName = Literal["auto", "constant", "window", "trend", "procedure", "plateau"]

DAYS_PER_MONTH = 365.25 / 12
NO_END = dt.date.max

Pace = Annotated[float, Field(gt=0, le=1e9)]


def _years_later(day: dt.date, years: int) -> dt.date:
    """Moves a day by whole years. 29 February becomes 1 March where there is none."""
    return day.replace(year=day.year + years, day=1) + dt.timedelta(days=day.day - 1)


def _season(given: object) -> object:
    """Checks the forms of `season` here, since pydantic would list a fault for each of them."""
    if isinstance(given, list | tuple):
        numbers = all(
            isinstance(one, Real) and not isinstance(one, bool) and 0 <= float(one) < math.inf
            for one in given
        )
        if len(given) == 12 and numbers and any(given):
            return given
    elif isinstance(given, str) and given in ("learn", "none"):
        return given
    raise ValueError('write "learn", "none", or twelve factors from January on, none negative and not all 0')


class Pause(Record):
    """Days with no recruitment, or with another pace, both ends included.

    Without countries or sites, it is the whole study's.
    """

    start: dt.date = Field(le=LATEST_DAY)
    end: dt.date = NO_END
    restart_between: tuple[Day, Day] | None = None
    """In place of `end`: the range of the first day of recruitment. With neither, one is assumed."""
    countries: tuple[str, ...] = ()
    sites: tuple[str, ...] = ()
    reason: str = ""
    pace: float = Field(default=0, ge=0, le=10)
    """Multiplies the sites' rates on these days. With a pace and no end, the change lasts."""
    yearly: bool = False
    """The same days of every year, earlier ones included."""

    @property
    def is_hold(self) -> bool:
        """Says whether recruitment stops until a day that is not known."""
        return self.end == NO_END and self.pace == 0

    @property
    def stops_the_study(self) -> bool:
        """Says whether all recruitment stops, other than for a holiday that comes every year."""
        return not (self.countries or self.sites or self.pace or self.yearly)

    def spans(self, first: dt.date, last: dt.date) -> list[tuple[dt.date, dt.date]]:
        """Lists the first and last day of each occurrence that touches the days from `first` to `last`."""
        shifts = (
            range(first.year - 1 - self.start.year, last.year + 1 - self.start.year) if self.yearly else [0]
        )
        spans = [(_years_later(self.start, years), _years_later(self.end, years)) for years in shifts]
        return [(start, end) for start, end in spans if start <= last and end >= first]

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.yearly and (self.end - self.start).days >= 365:
            raise ValueError("a yearly pause needs an end, less than a year after its start")
        if self.pace and self.restart_between:
            raise ValueError("restart_between is for a full stop; with a pace, give an end or none")
        if self.end < self.start:
            raise ValueError(
                f"the pause ends on {self.end}, before its start on {self.start}; swap the dates"
            )
        if self.restart_between is not None:
            earliest, latest = self.restart_between
            if self.end != NO_END:
                raise ValueError("the pause has both end and restart_between; keep end if it is known")
            if not self.start < earliest <= latest:
                raise ValueError(
                    f"restart_between must be two dates in order, both after the start on {self.start}"
                )
        return self


class RateCurve(Record):
    """A known r(t) for `auto` and `trend`: for the named countries, else for all that no other names."""

    points: dict[Day, Annotated[float, Field(ge=0, le=1e9)]] = Field(min_length=1)
    form: Literal["linear", "exponential"] = "linear"
    countries: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _has_a_logarithm(self) -> Self:
        if self.form == "exponential" and 0 in self.points.values():
            raise ValueError('an exponential curve cannot reach 0; use form = "linear", or a small value')
        return self


class SiteGroup(Record):
    """Sites that are in no site list, and that open at random between two dates."""

    count: int = Field(ge=1, le=10_000)
    opens_from: Day
    opens_until: Day | None = None
    """By default they all open on `opens_from`."""
    country: str | None = None
    pace: Pace = 1.0
    """Their mean rate, as a multiple of that expected of any new site."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.opens_until is not None and self.opens_until < self.opens_from:
            raise ValueError(f"opens_until ({self.opens_until}) is before opens_from; swap the dates")
        return self


class Cohort(Record):
    target: Target
    cap: PositiveInt | None = None
    """The cohort closes at this many subjects. By default it stays open."""
    opens_on: Day | None = None
    """By default it is open from the study's start."""
    planned_rate_per_month: PositiveFloat | None = None
    """Its subjects a month at the average site."""

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if self.cap is not None and self.cap < self.target:
            raise ValueError(f"the cap of {self.cap} is below the target of {self.target}; raise the cap")
        return self


class ScreeningSettings(Record):
    in_forecast: bool = True
    """Whether the forecast starts from screenings, where the export has them."""
    confidence: float = Field(default=0.9, ge=0.5, le=0.99)
    """The chance of reaching the target that the advice to stop screening must give."""
    last_day: Day | None = None
    """Nobody is screened after it. Unlike in a pause, those in screening are still randomized."""

    @property
    def stopped(self) -> tuple[Pause, ...]:
        return () if self.last_day is None else (Pause(start=self.last_day + dt.timedelta(days=1)),)


def cohort_key(name: str) -> str:
    """Gives what the spellings of a cohort's name share, whatever their case and spacing."""
    return " ".join(name.split()).casefold()


class ForecastSettings(Record, use_attribute_docstrings=True):
    target: Target
    """The number of subjects to enroll."""
    deadline: Day | None = None
    """The day by which they should be enrolled."""
    planned_sites: int | None = Field(default=None, ge=1, le=50_000)
    """The final number of sites."""
    model: ModelName = "auto"
    """The model of the pace."""
    seed: NonNegativeInt = 0
    """Seed of the random draws."""
    country_targets: dict[str, Target] = Field(default_factory=dict)
    country_caps: dict[str, NonNegativeInt] = Field(default_factory=dict)
    planned_rate_per_month: PositiveFloat | None = None
    """Subjects a month at the average site. It is a prior, which the data take over."""
    coming_sites: tuple[SiteGroup, ...] = ()
    pauses: tuple[Pause, ...] = ()
    breaks: tuple[Day, ...] = ()
    """First days of a change that may make the pace jump, such as wider eligibility."""
    cohorts: dict[str, Cohort] = Field(default_factory=dict, max_length=50)
    """By their names in the export's cohort column."""
    screening: ScreeningSettings = Field(default_factory=ScreeningSettings)
    entry_delay_days: float | None = Field(default=None, ge=0, le=60)
    """The mean, until the study's own snapshots show it. 0 turns the correction off."""
    window_days: int = Field(default=90, ge=7)
    level: float = Field(default=0.1, gt=0, lt=0.5)
    confirm_change: bool = True
    """Whether `procedure` asks the Poisson-gamma test to agree with the binomial test."""
    trend_form: Literal["exponential", "linear"] = "exponential"
    trend_days: int | None = Field(default=None, ge=14)
    """Fit `trend` to this many latest days, rather than to all."""
    rate_curves: tuple[RateCurve, ...] = ()
    season: Annotated[Literal["learn", "none"] | tuple[float, ...], BeforeValidator(_season)] = "learn"
    """Only `auto` learns one. Twelve monthly factors hold for every model."""
    covariates: tuple[str, ...] = ()
    """Columns of the site list that scale the sites' rates in `plateau`."""
    learn_from: LearnFrom = ()
    earlier_studies: Annotated[tuple[FinishedTrial, ...], DERIVED] = Field(default=(), repr=False)
    """Those of `learn_from` and of the plan's history, as they stood when they were read."""
    planned_paces: Annotated[dict[str, float], DERIVED] = Field(default_factory=dict)
    """Each country's rate in the plan, over the average site's."""

    @field_validator("cohorts")
    @classmethod
    def _distinct(cls, cohorts: dict[str, Cohort]) -> dict[str, Cohort]:
        if len({cohort_key(name) for name in cohorts} - {""}) < len(cohorts):
            raise ValueError("a name is blank, or differs from another only in case or spacing; rename it")
        return cohorts


class Scenario(Record):
    add_sites: tuple[SiteGroup, ...] = ()
    close_sites: dict[str, Day] = Field(default_factory=dict)
    """Each site's last day."""
    pauses: tuple[Pause, ...] = ()
    pace: Pace = 1.0
    """Multiplies every site's rate from the day after the as-of date."""
    target: Target | None = None
    deadline: Day | None = None
