"""Defines what a page needs to answer what-ifs. core/forecast/levers.py explains the parts.

Days count from `Levers.eve`.
"""

import datetime as dt
from typing import Literal

from pydantic import Field

from trialpace.records.base import Record

Rows = tuple[tuple[float, float, str], ...]
"""Each row's least and largest root, and in DIGITS where each value's root lies between them.

A value has 4 bits where every draw has its own, and more where draws share it, and so its error. A digit
holds 6 bits. A short row of draws repeats.
"""
ROOT = 5
"""The fifth root keeps small values apart, and 0 at 0."""
DIGITS = "!#$%&'()*+,-./:;=>?@[]^_`|~bcdfghjklmnpqrstvwxyzBCDFGHJKLMNPQRST"
"""64, with no numeral and no vowel, so that a search of the page for an id or a word finds none by chance."""
PACES = (0.8, 1.0, 1.2, 1.5)
Limit = Literal["cohorts", "caps", "no_sites"]


class Curve(Record):
    """The subjects that each draw expects."""

    by_period: Rows
    shares: tuple[float, ...]
    """Each step's, of its period."""


class Span(Record):
    """The days for which a site is paid."""

    site: str | None
    start: int
    end: int
    per_day: float


class Prices(Record):
    currency: str = ""
    spans: tuple[Span, ...] = ()
    delay_day: float = 0
    planned: float = 0
    """What a plan costs as it stands."""
    subject: float = 0


class Closable(Record):
    """A study's site, or all of a plan's sites in one country."""

    name: str
    country: str | None
    count: int
    """The site's subjects so far, or the plan's sites."""
    saving: float = 0
    row: int
    """In `Sites.weights` and `Sites.factors`."""


class NewSite(Record):
    """What a new site is like in some country."""

    calendar: int = 0
    pace: int
    rates: int = 0
    """Positions in the `calendars`, `paces` and `rates` of `Sites`."""
    opening_cost: float = 0
    cost_per_day: float = 0
    keys: dict[str, float] = Field(default_factory=dict)
    """Further keys of a plan's [[sites]] table."""


class Sites(Record):
    """All that closing and adding sites takes."""

    closable: tuple[Closable, ...]
    weights: Rows
    factors: Rows
    new: tuple[NewSite, ...]
    countries: dict[str, int]
    """Where a site can be added, with its position in `new`. An empty name stands for anywhere."""
    own_countries: tuple[str, ...]
    held_countries: tuple[str, ...]
    """They take no new sites, since their restart is not in `curve`."""
    opens: dt.date
    """By default."""
    curve: Curve
    calendars: tuple[Rows, ...]
    paces: Rows
    """These two have 12 bits, and `weights` and `factors` 6."""
    pace_of_draw: tuple[int, ...]
    """Its position in each row of `paces`."""
    rates: tuple[Rows, ...]
    rate_counts: tuple[int, ...]


class Levers(Record):
    eve: dt.date
    """A study's as-of date, or the day before a plan's start."""
    enrolled: int
    target: int
    deadline: dt.date | None
    limit: Limit | None
    """Why some levers are left out."""
    chances: dict[dt.date, tuple[float, ...]]
    """Of finishing by each day: at each of PACES or, where the pace is no lever, as it is."""
    finish_days: tuple[int, ...]
    """In each draw; -1 past the horizon."""
    knots: tuple[int, ...]
    periods: tuple[int, ...]
    closable: Curve
    coming: Curve
    fixed: Curve
    counts: tuple[int, ...]
    thresholds: Rows
    """The rise of each count's threshold over the last one's."""
    sites: Sites | None = None
    prices: Prices | None = None
    plan_curve: dict[dt.date, float] | None = None
    """The points of a plan's rate_curve, by which it states a pace. None for a study."""
    plan_curve_form: str = "linear"

    @property
    def has_pace(self) -> bool:
        return self.limit not in ("cohorts", "caps")
