"""A cohort's forecast."""

import datetime as dt
from typing import Literal

from trialpace.records.base import Record
from trialpace.records.screening import StopAdvice


class CohortForecast(Record):
    name: str
    state: Literal["planned", "recruiting", "complete"]
    enrolled: int
    target: int
    cap: int | None
    opens_on: dt.date | None
    completion: dict[str, dt.date | None]
    """As the study's."""
    probability_on_time: float | None
    probability_last: float | None
    """That the study ends up waiting for this cohort. None without a forecast."""
    rate_assumed: bool = False
    """It has too few subjects and no planned rate, so it is taken to enroll as the average cohort does."""
    stop: StopAdvice | None = None
