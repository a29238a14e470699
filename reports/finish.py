"""Words the finish date, no more exactly than its range allows."""

import datetime as dt
from dataclasses import dataclass
from typing import Self

from trialpace.records import wording
from trialpace.records.forecast import Completion

_WIDEST_FOR_DAYS = 180


@dataclass(frozen=True)
class Finish:
    """The median and the 80% range of the finish date. None lies beyond the horizon."""

    early: dt.date | None
    likely: dt.date | None
    late: dt.date | None
    horizon: dt.date

    @classmethod
    def of(cls, completion: Completion, horizon: dt.date) -> Self:
        return cls(completion.get("0.1"), completion.get("0.5"), completion.get("0.9"), horizon)

    @property
    def to_the_day(self) -> bool:
        return bool(self.early and self.late and (self.late - self.early).days <= _WIDEST_FOR_DAYS)

    @property
    def blur_days(self) -> int:
        """Gives the number of days that mean nothing beside the width of the range."""
        return (self.late - self.early).days // 20 if self.early and self.late and self.to_the_day else 15

    def short(self, day: dt.date | None) -> str:
        if day is None:
            return f"after {wording.short_month(self.horizon)}"
        return wording.short_day(day) if self.to_the_day else wording.short_month(day)

    def long(self, day: dt.date) -> str:
        return wording.day(day) if self.to_the_day else wording.month(day)

    @property
    def range(self) -> str:
        if self.early is None:
            return self.short(None)
        early = self.short(self.early)
        if self.late is None:
            until = "" if self.early.year == self.horizon.year else f" to {self.horizon.year}"
            return f"{early}{until} or later"
        if self.early == self.late:
            return early
        same_year = self.early.year == self.late.year
        return f"{early.rsplit(' ', 1)[0] if same_year else early} to {self.short(self.late)}"


def against_deadline(day: dt.date, deadline: dt.date | None) -> str:
    """Words a clause to follow a date: ", 6 weeks after the deadline"."""
    if deadline is None:
        return ""
    days = (day - deadline).days
    if days == 0:
        return ", right on the deadline"
    return f", {wording.span(days)} {'after' if days > 0 else 'before'} the deadline"
