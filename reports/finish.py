"""Words a finish date, no more exactly than its range allows."""

import datetime as dt
from dataclasses import dataclass
from typing import Self

from trialpace.records import wording
from trialpace.records.forecast import Completion
from trialpace.reports.document import Figure
from trialpace.reports.table import Column, Row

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

    def short(self, day: dt.date | None) -> str:
        if day is None:
            return f"after {wording.short_month(self.horizon)}"
        return wording.short_day(day) if self.to_the_day else wording.short_month(day)

    def long(self, day: dt.date) -> str:
        return wording.day(day) if self.to_the_day else wording.month(day)

    @property
    def when(self) -> str:
        """Words the likely date as it stands in a sentence: "around March 2027", "unlikely by 2036"."""
        return f"around {self.long(self.likely)}" if self.likely else f"unlikely by {self.horizon.year}"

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

    def figure(self, label: str = "Likely finish") -> Figure:
        note = f"80% range: {self.range}" if self.early else ""
        return Figure(label, wording.sentence(self.short(self.likely)), note)

    def headline(self, deadline: dt.date | None) -> str:
        """Sets the likely finish against the deadline. A gap that is lost in the range is called close."""
        if self.likely is None:
            return f"The target is unlikely to be reached by {self.horizon.year}."
        lateness = against_deadline(self.likely, deadline)
        if deadline:
            days = (self.likely - deadline).days
            blur = (self.late - self.early).days // 20 if self.early and self.late and self.to_the_day else 15
            if abs(days) <= blur or self.long(self.likely) == self.long(deadline):
                lateness = ", close to the deadline"
            elif abs(days) < 45 and not self.to_the_day:
                lateness = f", about a month {'after' if days > 0 else 'before'} the deadline"
        return f"Likely to finish {self.when}{lateness}."


def against_deadline(day: dt.date, deadline: dt.date | None) -> str:
    """Words a clause to follow a date: ", 6 weeks after the deadline"."""
    if deadline is None:
        return ""
    days = (day - deadline).days
    if days == 0:
        return ", right on the deadline"
    return f", {wording.span(days)} {'after' if days > 0 else 'before'} the deadline"


def finish_cells(completion: Completion, horizon: dt.date | None, instead: str = "") -> Row:
    """Gives a table's three dates, or `instead`. A missing one lies after the horizon, if there is one."""
    beyond = f"after {wording.short_month(horizon)}" if horizon else wording.MISSING
    return {
        Column(title, _day_or_words, beyond): instead or completion.get(level)
        for title, level in (("Early (10%)", "0.1"), ("Likely finish", "0.5"), ("Late (90%)", "0.9"))
    }


def _day_or_words(cell: dt.date | str) -> str:
    return cell if isinstance(cell, str) else wording.short_day(cell)
