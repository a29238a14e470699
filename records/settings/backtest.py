"""Defines the keywords of a backtest, which are also its flags."""

from typing import Annotated

from pydantic import BeforeValidator, NonNegativeInt

from trialpace.records.base import Record, one_or_more
from trialpace.records.settings.forecast import ModelName


class BacktestSettings(Record, use_attribute_docstrings=True):
    models: Annotated[tuple[ModelName, ...] | None, BeforeValidator(one_or_more)] = None
    """Score only this model and the straight line."""
    known_openings: bool = False
    """Let each past date know the later activation dates in the site list."""
    events: bool = False
    """Score the exports' event milestones too, as those of a study with [events] always are."""
    seed: NonNegativeInt = 0
    """Seed of the random draws."""
