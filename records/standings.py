"""Sites and countries against expectation."""

import datetime as dt
from typing import Literal

from trialpace.records.base import Record

Flag = Literal["quiet", "late", "slow", "fast"]


class Standing(Record):
    """One site or country. The counts leave out a day that only marks a site's opening."""

    name: str
    counted: int
    expected: float
    """What average sites would have enrolled on the same days."""
    flag: Flag | None = None
    since: dt.date | None = None
    """The last enrollment of one that is quiet; the planned opening of one that is late."""


class FunnelPoint(Record):
    """95% of the sites that expect this many enroll between `low` and `high` times as many."""

    expected: float
    low: float
    high: float


class EmptySites(Record):
    """Among the sites whose activation date is known."""

    sites: int
    observed: int
    expected: float
    most_by_chance: int
    """The 95% quantile."""


class BestSites(Record):
    """The share of subjects from the best share of sites, as observed and under the model."""

    sites: float
    observed: float
    expected: float


class Standings(Record):
    sites: tuple[Standing, ...] = ()
    countries: tuple[Standing, ...] = ()
    funnel: tuple[FunnelPoint, ...] = ()
    empty: EmptySites | None = None
    best: tuple[BestSites, ...] = ()
    month_dates: bool = False
    """Whether the export gives only months, so that the day of a site's last enrollment means nothing."""
