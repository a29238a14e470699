"""Defines a silence that has two readings: the study has stopped, or its export is stuck."""

import datetime as dt
from typing import Literal

from trialpace.records.base import Record
from trialpace.records.forecast import Completion


class Outlook(Record):
    """The finish under one reading of a silence, forecast from the data up to `as_of`."""

    as_of: dt.date
    completion: Completion
    probability_on_time: float | None


class Silence(Record):
    since: dt.date
    """The day of the last subject or event."""
    until: dt.date
    """The as-of date, or the later day on which the export was last seen to hold nothing newer."""
    of: Literal["subjects", "events"]
    expected: int
    milestone: str | None
    """The event target that the outlooks date. With None, they date the end of enrollment."""
    if_stopped: Outlook | None
    if_stuck: Outlook | None
    """Either is None where there are too few data for a forecast."""
