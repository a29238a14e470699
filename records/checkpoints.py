"""Defines the forecast of a checkpoint, and its result."""

import datetime as dt
from typing import Literal

from trialpace.records.base import Record
from trialpace.records.settings.checkpoints import Limits, Measure

Outcome = Literal["stop", "amend", "go"]
HOPELESS_RATIO = 1.5
"""A planned trial is hopeless if it would take over this many times as long as its deadline allows."""


class MeasureForecast(Record):
    limits: Limits
    value: float | None
    """Today's or, after the checkpoint's day, that day's. None where the export names no sites."""
    quantiles: dict[str, float] | None = None
    """On the checkpoint's day, at 0.1, 0.5 and 0.9."""
    go: float | None = None
    amend: float | None = None
    stop: float | None = None
    """The chances by this measure alone."""
    result: Outcome | None = None


class Needed(Record):
    """What a go still takes."""

    subjects: int
    """For their own threshold and, with the likely months of open sites, for that of the rate."""
    per_month: float
    sites: int


class CheckpointForecast(Record):
    """A chance is None where there is no forecast, or where too few futures say."""

    name: str
    by: dt.date
    measures: dict[Measure, MeasureForecast]
    go: float | None = None
    amend: float | None = None
    stop: float | None = None
    on_time_if_go: float | None = None
    on_time_if_amend: float | None = None
    on_time_if_stop: float | None = None
    stop_if_on_time: float | None = None
    go_if_hopeless: float | None = None
    """With `stop_if_on_time`, how often a plan's thresholds mislead."""
    needed: Needed | None = None
    result: Outcome | None = None
    """Once its day has come, or the target is reached. Its chance is then 1."""
    is_provisional: bool = False
    """Subjects who are not yet entered may still change the result."""
    problem: str | None = None
    """Why it has neither chances nor a result."""

    @property
    def can_stop(self) -> bool:
        """Says whether any measure can stop the trial. Otherwise it is a plain milestone."""
        return any(one.limits.stop for one in self.measures.values())
