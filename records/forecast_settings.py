"""The settings that bear on a forecast. They are top-level keys of study.toml."""

import datetime as dt
from typing import Literal

from pydantic import Field, PositiveInt

from trialpace.records.base import Record

ModelName = Literal["auto", "constant", "window", "trend", "procedure"]


class ForecastSettings(Record):
    target: PositiveInt
    deadline: dt.date | None = None
    planned_sites: PositiveInt | None = None
    model: ModelName = "auto"
    seed: int = Field(default=0, ge=0)
    country_targets: dict[str, PositiveInt] = Field(default_factory=dict)
