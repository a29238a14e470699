"""The settings that bear on a report's status and advice. They are top-level keys of study.toml."""

import datetime as dt
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, Field, NonNegativeFloat

from trialpace.records.base import Record
from trialpace.records.scenario import Scenario
from trialpace.records.status import Thresholds


def _never_falls(totals: dict[dt.date, float]) -> dict[dt.date, float]:
    for before, day in pairwise(sorted(totals)):
        if totals[day] < totals[before]:
            raise ValueError(f"the total falls on {day}; give running totals, not each period's number")
    return totals


PlannedTotals = Annotated[dict[dt.date, NonNegativeFloat], AfterValidator(_never_falls)]


class AdviceSettings(Record):
    status: Thresholds = Field(default_factory=Thresholds)
    confidence: float = Field(default=0.8, ge=0.5, le=0.99)
    """The chance of meeting the deadline that a fix must give, and with which a date is promised."""
    start_up_days: int = Field(default=90, ge=0, le=1000)
    """From deciding on a new site to its opening."""
    scenarios: dict[str, Scenario] = Field(default_factory=dict)
    """What-ifs by name, each shown beside the baseline."""
    planned_totals: PlannedTotals = Field(default_factory=dict)
    """The plan, as the total enrolled by each date. It is shown, and never informs the forecast."""

    def new_sites_open_on(self, as_of: dt.date) -> dt.date:
        """The first day of a site that is decided on the day after `as_of`."""
        return as_of + dt.timedelta(self.start_up_days + 1)
