"""A study's record as arrays: who enrolled where and when, and how long each site was exposed.

Day d covers the time from d to d + 1. A period [a, b) therefore holds the days a to b - 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray

NEVER = 10**7
"""The closing day of a site that stays open, and the opening day of one that has no date."""

ALL_AGES = np.array([0, 2 * NEVER])


@dataclass(frozen=True)
class Exposure:
    """When each site can enroll."""

    opens: IntArray
    """First exposed day."""
    closes: IntArray
    """First day no longer exposed."""
    calendars: FloatArray
    """[calendar, day]: how much each day counts. Pauses, a given r(t) and incomplete days all act here."""
    site_calendar: IntArray

    @cached_property
    def _cumulative(self) -> FloatArray:
        cumulative = np.zeros((len(self.calendars), self.calendars.shape[1] + 1))
        np.cumsum(self.calendars, axis=1, out=cumulative[:, 1:])
        return cumulative

    def _until(self, days: IntArray) -> FloatArray:
        """Sums each site's calendar up to `days[site, k]`, each first moved into the time that it is open."""
        last = self.calendars.shape[1]
        days = np.maximum(np.minimum(days, self.closes[:, None]), self.opens[:, None])
        cells = np.maximum(np.minimum(days, last), 0) + (last + 1) * self.site_calendar[:, None]
        return np.asarray(self._cumulative.take(cells))

    def by_age(self, edges: IntArray, age_edges: IntArray) -> FloatArray:
        """Returns the weighted days of exposure, [site, period, age band]."""
        until = self._until(edges)[..., None]
        birthdays = self._until(self.opens[:, None] + age_edges)[:, None]
        days = np.minimum(until[:, 1:], birthdays[..., 1:]) - np.maximum(until[:, :-1], birthdays[..., :-1])
        return np.asarray(np.maximum(days, 0))

    def by_period(self, edges: IntArray) -> FloatArray:
        """Returns the weighted days of exposure, [site, period]."""
        until = self._until(edges)
        return np.maximum(until[:, 1:] - until[:, :-1], 0)

    def counts_day(self, site: IntArray, day: IntArray) -> BoolArray:
        """Says whether each day has any weight in its site's calendar."""
        days = self.calendars.shape[1]
        return np.asarray((day < days) & (self.calendars[self.site_calendar[site], day % days] > 0))

    def of_sites(self, sites: IntArray) -> "Exposure":
        return Exposure(self.opens[sites], self.closes[sites], self.calendars, self.site_calendar[sites])


@dataclass(frozen=True)
class Recruitment:
    """The evidence about rates. It leaves out a subject who only marks a site's opening."""

    exposure: Exposure
    event_site: IntArray
    event_day: IntArray
    marked: BoolArray
    """Sites whose opening day is known only from their first enrollment."""
    resolution_days: int = 1
    """About 30 where the dates were months."""

    @property
    def days(self) -> int:
        return int(self.exposure.calendars.shape[1])

    @property
    def sites(self) -> int:
        return len(self.exposure.opens)

    def counts(self, edges: IntArray) -> IntArray:
        """Counts the enrollments, [site, period]."""
        periods = len(edges) - 1
        period = np.searchsorted(edges, self.event_day, side="right") - 1
        inside = (period >= 0) & (period < periods)
        cells = self.event_site[inside] * periods + period[inside]
        return np.bincount(cells, minlength=self.sites * periods).reshape(self.sites, periods)

    def totals(self, start: int = 0) -> tuple[IntArray, FloatArray]:
        """Returns each site's enrollments and exposure from day `start` on."""
        edges = np.array([start, self.days])
        return self.counts(edges)[:, 0], self.exposure.by_period(edges)[:, 0]

    def of_sites(self, sites: IntArray) -> "Recruitment":
        position = np.full(self.sites, -1)
        position[sites] = np.arange(len(sites))
        kept = position[self.event_site] >= 0
        return replace(
            self,
            exposure=self.exposure.of_sites(sites),
            event_site=position[self.event_site[kept]],
            event_day=self.event_day[kept],
            marked=self.marked[sites],
        )

    def split(self, group: IntArray, opens: IntArray, closes: IntArray) -> tuple["Recruitment", IntArray]:
        """Makes a site of each site's subjects of one group, exposed only while the group is open too.

        `group` is each event's, and the days are each group's. It also returns each new site's old one.
        """
        pairs, stratum = np.unique(self.event_site * len(opens) + group, return_inverse=True)
        site, group = np.divmod(pairs, len(opens))
        own = self.exposure.of_sites(site)
        exposure = replace(
            own, opens=np.maximum(own.opens, opens[group]), closes=np.minimum(own.closes, closes[group])
        )
        marked = self.marked[site] & (own.opens >= opens[group])
        record = replace(self, exposure=exposure, event_site=stratum, marked=marked)
        is_open = (self.event_day >= exposure.opens[stratum]) & (self.event_day < exposure.closes[stratum])
        return record._with_events(is_open), site

    def without_marking_days(self) -> "Recruitment":
        """Drops the whole day that marks an opening: a batch on it would pass for a fast start."""
        return self.opened_on(self.exposure.opens + self.marked)

    def opened_on(self, opens: IntArray) -> "Recruitment":
        """Returns the record as if each site had a known opening on this day, no earlier than its own."""
        later = replace(self, exposure=replace(self.exposure, opens=opens), marked=np.zeros_like(self.marked))
        return later._with_events(self.event_day >= opens[self.event_site])

    def under(self, calendars: FloatArray) -> "Recruitment":
        """Returns the record with other weights, which may end sooner. A day without weight is left out."""
        record = replace(self, exposure=replace(self.exposure, calendars=calendars))
        return record._with_events(record.exposure.counts_day(self.event_site, self.event_day))

    def _with_events(self, kept: BoolArray) -> "Recruitment":
        return replace(self, event_site=self.event_site[kept], event_day=self.event_day[kept])


def plain_exposure(opens: IntArray, days: int, pace: FloatArray | None = None) -> Exposure:
    """Makes sites that never close and share one calendar, which is r(t) where `pace` is given."""
    calendar = np.ones(days) if pace is None else pace
    return Exposure(
        opens, np.full(len(opens), NEVER), calendar[None, :], np.zeros(len(opens), dtype=np.int64)
    )
