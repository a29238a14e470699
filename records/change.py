"""What changed between two reports."""

import datetime as dt

from trialpace.records.base import Record
from trialpace.records.forecast_settings import Pause
from trialpace.records.status import Status


class Cause(Record):
    kind: str
    """Such as "target", "hold", "sites_opened", "sites_closed", "data" or "pace". The list is open."""
    label: str
    """Such as "higher target"."""
    days: int
    """Positive where it makes the finish later."""


class Change(Record):
    """The earlier report's figures, and how the likely finish has moved since."""

    since: dt.date
    status: Status
    enrolled: int
    target: int
    deadline: dt.date | None
    probability_on_time: float | None
    finish: dt.date | None
    days: int | None
    """None unless both reports have a likely finish. The days of the causes add up to it."""
    causes: tuple[Cause, ...] = ()


class Premises(Record):
    """What a forecast took for granted, kept so that a later report can say what turned out otherwise."""

    site_weights: dict[str, float]
    """Each site's rate, as a multiple of a new site's."""
    sites_to_come: dict[dt.date, float]
    """How many sites without a certain date were expected to have opened by each day."""
    pauses: tuple[Pause, ...] = ()
