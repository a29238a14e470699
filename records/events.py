"""Defines a study's events, and the milestones that follow from them and from its last subject."""

import datetime as dt

from trialpace.records.base import Record
from trialpace.records.forecast import Completion, FanPoint

DOUBTFUL_BELOW = 0.9
"""A target whose chance of being reached within sight is below this may never be reached."""


class MoreSubjects(Record):
    """What brings a milestone within reach."""

    by: dt.date
    confidence: float
    subjects: int | None
    """Beyond the target, for that chance by that day. None where no number would do."""


class Milestone(Record):
    events: int | None = None
    """Its target. The last visit has none."""
    observed: int | None = None
    completion: Completion
    reached_on: dt.date | None = None
    deadline: dt.date | None = None
    probability_on_time: float | None = None
    probability_by_horizon: float | None = None
    """None where there are too few data for a forecast."""
    fix: MoreSubjects | None = None

    @property
    def has_forecast(self) -> bool:
        return self.probability_by_horizon is not None

    @property
    def is_doubtful(self) -> bool:
        return self.probability_by_horizon is not None and self.probability_by_horizon < DOUBTFUL_BELOW


class SurvivalPoint(Record):
    """The share that is free of an event after some days on study."""

    days: int
    observed: float | None
    """By Kaplan and Meier's method. None where too few subjects have been followed so long."""
    low: float
    fitted: float
    high: float
    """With `low`, the 80% range."""


class EventForecast(Record):
    observed: int
    at_risk: int
    dropped_out: int
    history: dict[dt.date, int]
    """The running total on each day with an event."""
    most: int
    """The total if everyone at risk, and everyone still to enroll, had an event."""
    fan: tuple[FanPoint, ...] = ()
    survival: tuple[SurvivalPoint, ...] = ()
    assumptions: tuple[str, ...] = ()
    problem: str | None = None
    """Why there is no forecast."""
