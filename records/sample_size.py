"""Defines a question about the size of a two-stage SMART, and its answer."""

import os
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from trialpace.records.base import Answer, Record

Number = Annotated[float, Field(ge=-1e12, le=1e12)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Positive = Annotated[float, Field(ge=1e-12, le=1e12)]
Strategy = tuple[str, str]
"""The first treatment, and the second for those who do not respond to it."""


def _as_text(path: object) -> object:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


class SizeQuestion(Record, use_attribute_docstrings=True):
    difference: Positive
    """The difference between the strategies' means to detect. With a response, in standard deviations."""
    response: float | None = Field(default=None, ge=0, le=1)
    """The share who respond to their first treatment. The variance is then its upper bound."""
    variance: Positive | None = None
    """The sum of the two strategies' variance components."""
    variance_df: Annotated[float, Field(ge=1, le=1e9)] | None = None
    """Degrees of freedom of that variance, if it is uncertain."""
    pilot: Annotated[str | None, BeforeValidator(_as_text)] = None
    """The file of a pilot's data, with first_treatment, second_treatment, responded and outcome."""
    strategies: tuple[Strategy, Strategy] | None = None
    """Each strategy's first treatment and its second for non-responders, as in: A AC B BE."""
    pilot_prior: tuple[NonNegative, NonNegative, Number, NonNegative] | None = None
    """The prior that the pilot updates, if any: degrees of freedom and scale of the variance, and then mean
    and weight of the difference."""
    analysis_prior: tuple[Number, Positive] | None = None
    """Mean and standard deviation of the prior for the difference in the final analysis. By default flat."""
    design_sd: NonNegative = 0.0
    """The uncertainty of the difference: the standard deviation of the design prior."""
    level: float = Field(default=0.05, ge=1e-6, lt=0.5)
    """The one-sided level."""
    power: float = Field(default=0.9, ge=0.5, le=0.9999)
    """The power to reach."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(source is not None for source in (self.response, self.variance, self.pilot)) != 1:
            raise ValueError(
                'give exactly one of "response", "variance" and "pilot", to say how outcomes vary'
            )
        for key, needs in (
            ("variance_df", "variance"),
            ("pilot_prior", "pilot"),
            ("strategies", "pilot"),
            ("pilot", "strategies"),
        ):
            if getattr(self, key) is not None and getattr(self, needs) is None:
                raise ValueError(f'"{key}" is given without "{needs}". Give both')
        if self.strategies and self.strategies[0][0].casefold() == self.strategies[1][0].casefold():
            raise ValueError(
                '"strategies" begin with the same treatment, but the formulas need different ones'
            )
        return self


class PilotEstimates(Record):
    subjects: int
    means: tuple[float, float]
    variance_components: tuple[float, float]


class SmartSize(Answer):
    frequentist: int
    bayesian: int | None
    """None where the design prior leaves so much room for no difference that no size is enough."""
    difference: float
    variance: float
    """Behind the frequentist size."""
    variance_scale: float
    variance_df: float | None
    """With `variance_scale`, the distribution behind the Bayesian size. None is a known variance."""
    level: float
    power: float
    pilot: PilotEstimates | None
