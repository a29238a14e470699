"""The settings that bear on a forecast. They are top-level keys of study.toml."""

import datetime as dt
from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from trialpace.records.base import Record

ModelName = Literal["auto", "constant", "window", "trend", "procedure", "plateau"]

DAYS_PER_MONTH = 365.25 / 12


class Pause(Record):
    """Days without recruitment, both ends included: for the whole study, unless countries or sites are named."""

    start: dt.date
    end: dt.date
    countries: tuple[str, ...] = ()
    sites: tuple[str, ...] = ()
    reason: str = ""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end < self.start:
            raise ValueError(
                f"the pause ends on {self.end}, before its start on {self.start}; swap the dates"
            )
        return self


class RateCurve(Record):
    """A known r(t) for the model `trend`: for the named countries, else for all that no other curve names."""

    points: dict[dt.date, NonNegativeFloat] = Field(min_length=1)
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
    opens_from: dt.date
    opens_until: dt.date | None = None
    """By default they all open on `opens_from`."""
    country: str | None = None
    pace: PositiveFloat = 1.0
    """Their mean rate, as a multiple of that expected of any new site."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.opens_until is not None and self.opens_until < self.opens_from:
            raise ValueError(f"opens_until ({self.opens_until}) is before opens_from; swap the dates")
        return self


class ForecastSettings(Record):
    target: PositiveInt
    deadline: dt.date | None = None
    planned_sites: int | None = Field(default=None, ge=1, le=50_000)
    model: ModelName = "auto"
    seed: NonNegativeInt = 0
    country_targets: dict[str, PositiveInt] = Field(default_factory=dict)
    country_caps: dict[str, NonNegativeInt] = Field(default_factory=dict)
    planned_rate_per_month: PositiveFloat | None = None
    """Subjects a month at the average site. It is a prior, which the data take over."""
    coming_sites: tuple[SiteGroup, ...] = ()
    pauses: tuple[Pause, ...] = ()
    breaks: tuple[dt.date, ...] = ()
    """First days of a change that may make the pace jump, such as wider eligibility."""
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
    covariates: tuple[str, ...] = ()
    """Columns of the site list that scale the sites' rates in `plateau`."""
