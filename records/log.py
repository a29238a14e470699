"""Defines the log that a team keeps beside its study."""

import datetime as dt
from typing import Self

from pydantic import Field

from trialpace.records.base import Record
from trialpace.records.finding import Finding


class Period(Record):
    days: int
    enrolled: int


class Note(Record):
    """A row of the log, about a site, a country or, with neither, the study.

    `note` and `owner` are users' text, which no finding may repeat. Nor may a repr, which Prefect logs.
    """

    date: dt.date
    note: str = Field(repr=False)
    site_id: str | None = None
    country: str | None = None
    owner: str | None = Field(default=None, repr=False)
    until: dt.date | None = None
    """The first as-of date on which the calls to its site or country count again."""
    file: str
    row: int
    before: Period | None = None
    since: Period | None = None
    """The enrollments of its site, country or study. Only a report's notes have them."""

    def is_about(self, site_id: str, country: str | None) -> bool:
        """Says whether it is on this site, or on the whole of its country."""
        return self.site_id == site_id if self.site_id else country is not None and self.country == country


class Log(Record):
    notes: tuple[Note, ...] = ()
    """The oldest first."""
    findings: tuple[Finding, ...] = ()
    is_readable: bool = True

    def up_to(self, day: dt.date) -> Self:
        """Leaves out the notes that were written later."""
        return self.model_copy(update={"notes": tuple(one for one in self.notes if one.date <= day)})
