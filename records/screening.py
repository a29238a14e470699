"""Defines the screening funnel, and the advice on when to stop screening."""

import datetime as dt

from trialpace.records.base import Record


class PassRate(Record):
    """The share of screened subjects who are randomized in the end, with a 90% interval."""

    estimate: float
    low: float
    high: float


class Funnel(Record):
    """The screenings of the study, a country or a site. `screened` sums the three counts after it."""

    name: str | None = None
    country: str | None = None
    screened: int
    in_screening: int
    failed: int
    randomized: int
    pass_rate: PassRate | None
    """It allows for the undecided. A site's is shrunk toward the study's."""
    expected: float | None
    """How many of those in screening will be randomized."""


class Lag(Record):
    """Days from screening to randomization: the 10%, 50% and 90% quantiles."""

    short: int
    median: int
    long: int


class ScreeningTripwire(Record):
    """If fewer than `screened` are screened `by` its day, the last day moves to about `later_date`."""

    by: dt.date
    screened: int
    later_date: dt.date | None
    tripped: bool | None = None
    """None until its day."""


class StopAdvice(Record):
    """Two rules that each reach the target with `confidence`: stop at a count, or stop on a date.

    The count wastes fewer subjects, because it does not depend on the pace.
    """

    confidence: float
    at_screened: int
    """Stop once this many have been screened in all."""
    more_to_screen: int
    """0 means that screening can stop now."""
    probability: float
    overshoot: float
    """The expected number of subjects above the target."""
    count_reached: dict[str, dt.date | None]
    """When `at_screened` is reached, keyed "0.1", "0.5" and "0.9". None lies beyond the horizon."""
    on_date: dt.date | None
    """The last day of screening. While there is a `tripwire`, it holds only if that does not trip."""
    probability_on_date: float | None
    overshoot_on_date: float | None
    tripwire: ScreeningTripwire | None = None
    last_tripwire: ScreeningTripwire | None = None


class Screening(Record):
    funnel: Funnel
    countries: tuple[Funnel, ...]
    sites: tuple[Funnel, ...]
    lag: Lag | None
    overdue: int
    """Those in screening for longer than 99% of randomizations took: most are failures not marked as such."""
    unused_because: str | None
    """Why the forecast rests on randomizations alone; None where it includes those in screening."""
    stop: StopAdvice | None = None
    """With cohorts, each cohort has its own."""
