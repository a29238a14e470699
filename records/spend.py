"""Defines the cost to come."""

import datetime as dt

from trialpace.records.base import Record


class SpendMonth(Record):
    """The cost in a calendar month. A study's last entry has all that is left, and so the total."""

    day: dt.date
    """Its last day."""
    quantiles: dict[str, float]
    """Of the running total from the as-of date."""
    in_month: dict[str, float]
    """The quantiles of this month's own cost."""
    subjects: float
    site_months: float
    site_openings: float
    """The month's mean cost of each kind. Unlike quantiles, means add up."""
