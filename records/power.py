"""Defines a question about the power of the rate tests, and its answer."""

from typing import Any, Self

from pydantic import Field, NonNegativeInt, model_validator

from trialpace.core.pace.rate_tests import TestName
from trialpace.records.base import Record
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.version import JSON_SCHEMA


class PowerQuestion(Record):
    ratio: float = Field(ge=0, le=100)
    """The later rate over the earlier."""
    rate_per_day: float | None = Field(ge=1e-6, le=10_000)
    rate_per_month: float | None = Field(ge=1e-4, le=100_000)
    sites: int | None = Field(ge=1, le=100_000)
    window_days: int = Field(ge=1, le=3653)
    rate_cv: float = Field(ge=0, le=5)
    level: float = Field(ge=0.001, lt=0.5)
    power: float = Field(ge=0.5, le=0.999)
    runs: int = Field(ge=1000, le=100_000)
    seed: NonNegativeInt

    @property
    def daily_rate(self) -> float:
        return self.rate_per_day or (self.rate_per_month or 0) / DAYS_PER_MONTH

    @model_validator(mode="after")
    def _is_a_change(self) -> Self:
        if self.ratio == 1:
            raise ValueError(
                '"ratio" is 1, which is no change. Give 0.7 for a fall of 30%, or 1.3 for a rise'
            )
        if (self.rate_per_day is None) == (self.rate_per_month is None):
            raise ValueError('give one site\'s earlier rate, as either "rate_per_day" or "rate_per_month"')
        return self


class RateTestPower(Record):
    name: TestName
    exact: bool
    power: float
    false_alarms: float
    """How often the test fires when nothing has changed."""
    critical_value: float
    """The bound on the p-value that brings false alarms as near to the level as they can be, from below."""
    calibrated_power: float
    mean_p_unchanged: float
    mean_p_changed: float
    sites_needed: int | None
    window_days_needed: int | None


class RatePower(Record):
    question: PowerQuestion
    tests: tuple[RateTestPower, ...]

    def to_dict(self) -> dict[str, Any]:
        values = self.model_dump(mode="json")
        return {"schema": JSON_SCHEMA, **values.pop("question"), **values}
