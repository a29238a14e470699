"""What a report adds to its forecast: the status, what changed, what would fix it, its track record."""

import datetime as dt
from typing import Literal

from pydantic import Field

from trialpace.records.base import Record
from trialpace.records.change import Change, Premises
from trialpace.records.projection import Alternative, Completion
from trialpace.records.scenario import Scenario
from trialpace.records.standings import Standings
from trialpace.records.status import Status, Thresholds


class PlanToDate(Record):
    source: Literal["straight line", "plan"]
    due: int
    """By the as-of date."""
    curve: dict[dt.date, float]


class ExtraSites(Record):
    count: int
    probability_on_time: float
    probability_with_one_fewer: float
    countries: dict[str, int] = Field(default_factory=dict)
    """Where to look for them. The count takes them to be average sites, wherever they are."""


class Fix(Record):
    """Ways to meet the deadline with `confidence`, each of which does so alone."""

    confidence: float
    promise: dt.date | None
    """The first day by which the target is reached with that chance."""
    needed: bool = False
    sites_open_on: dt.date | None = None
    """When a site decided on now would open. None where the export names no sites."""
    sites: ExtraSites | None = None
    most_sites_tried: int = 0
    """0 where new sites could not enroll before the deadline."""
    pace: float | None = None
    """The multiple of the forecast pace that would do; None if `most_pace_tried` does not."""
    most_pace_tried: float = 1.0


class PastForecast(Record):
    """An earlier forecast and, once enough time has passed, its 80% range for a total against what came."""

    as_of: dt.date
    replayed: bool
    """Made today from the data up to that date, rather than reported at the time."""
    target: int
    """The one in force on `as_of`."""
    completion: Completion
    checked_on: dt.date | None = None
    low: int | None = None
    median: int | None = None
    high: int | None = None
    actual: int | None = None
    within: bool | None = None
    reached_on: dt.date | None = None
    """When the target that was then in force was reached."""


class WhatIf(Record):
    name: str
    scenario: Scenario
    completion: Completion = Field(default_factory=dict)
    probability_on_time: float | None = None
    days_later: int | None = None
    """Its likely finish against the baseline's."""
    problem: str | None = None
    """Why it could not be forecast."""


class Advice(Record):
    status: Status
    status_held: bool = False
    """Whether the chance has crossed a threshold, but by less than the margin."""
    level: float = 0.1
    """Of the verdicts on the pace."""
    thresholds: Thresholds = Field(default_factory=Thresholds)
    plan: PlanToDate | None = None
    since_last: Change | None = None
    since_month: Change | None = None
    fix: Fix | None = None
    standings: Standings = Field(default_factory=Standings)
    track_record: tuple[PastForecast, ...] = ()
    other_models: tuple[Alternative, ...] = ()
    scenarios: tuple[WhatIf, ...] = ()
    premises: Premises | None = None
