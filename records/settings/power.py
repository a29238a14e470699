"""Defines a question about the power of the rate tests."""

from typing import Self

from pydantic import Field, NonNegativeInt, model_validator

from trialpace.records.base import Record
from trialpace.records.settings.forecast import DAYS_PER_MONTH


class PowerQuestion(Record, use_attribute_docstrings=True):
    ratio: float = Field(ge=0, le=100)
    """The later rate over the earlier: 0.7 is a fall of 30%."""
    rate_per_day: float | None = Field(default=None, ge=1e-6, le=10_000)
    """The average site's rate in the earlier window."""
    rate_per_month: float | None = Field(default=None, ge=1e-4, le=100_000)
    """The same by the month. Give one of the two."""
    sites: int | None = Field(default=None, ge=1, le=100_000)
    """Sites open throughout both windows. By default as many as the stratified test needs."""
    window_days: int = Field(default=90, ge=1, le=3653)
    """The length of each window."""
    rate_cv: float = Field(default=1.0, ge=0, le=5)
    """The standard deviation of sites' rates over their mean."""
    level: float = Field(default=0.1, ge=0.001, lt=0.5)
    """The one-sided level of the tests."""
    power: float = Field(default=0.8, ge=0.5, le=0.999)
    """The power that the needed sites and window must reach."""
    runs: int = Field(default=10_000, ge=1000, le=100_000)
    """Simulated studies, for the Poisson-gamma test."""
    seed: NonNegativeInt = 0
    """Seed of that simulation."""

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
