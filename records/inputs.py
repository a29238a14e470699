"""Defines all that a report depends on."""

import datetime as dt
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from trialpace.records.export import SiteList, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.log import Log
from trialpace.records.report import StudyReport
from trialpace.records.settings.study import StudySettings
from trialpace.records.supply import Stock

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class FirstSeen:
    """When a study's enrollments first showed in its exports, from which its entry delay is learned."""

    snapshot_days: tuple[dt.date, ...]
    """As-of dates of the accepted snapshots, ascending, up to and including the one being forecast."""
    subjects: "pd.DataFrame"
    """A line for each subject of that snapshot with a whole date: `enrolled_on`, and `first_seen_on`,
    the as-of date of the earliest accepted snapshot that holds the subject (both datetime64[s])."""
    events: "FirstSeen | None" = None
    """The same for its events, whose dates stand under `enrolled_on`."""


@dataclass(frozen=True)
class Unchanged:
    """For how long a study's exports have said what the one being forecast says."""

    first: dt.date
    """The as-of date of the first of them."""
    differed_on: dt.date | None
    """That of the export before it, so the export was still alive then."""
    is_confirmed: bool
    """A person has vouched that it is up to date."""


@dataclass(frozen=True)
class Lineage:
    """Where in a study's store the inputs of a report lie. It is empty outside a portfolio."""

    chain_ids: tuple[int, ...] = ()
    """The accepted snapshots up to the one being forecast, which tell where each subject was enrolled."""
    history_ids: tuple[int, ...] = ()
    """Those of them from which the entry delay is learned."""
    earlier_ids: tuple[int, ...] = ()
    """The reports that this one is compared with."""
    content_key: str = ""
    """The same for snapshots with the same subjects."""


@dataclass(frozen=True)
class ReportInputs:
    """All that a report depends on. The store must be able to give it back, or a refit would differ."""

    study: str | None
    snapshot: Snapshot
    """With the site list's names for its sites."""
    sites: SiteList | None
    settings: StudySettings
    findings: tuple[Finding, ...] = ()
    """From reading and validating."""
    arrivals: FirstSeen | None = None
    earlier: tuple[StudyReport, ...] = ()
    """In the order in which they were made."""
    stock: Stock | None = None
    lineage: Lineage = field(default_factory=Lineage)
    unchanged: Unchanged | None = None
    seen_on: dt.date | None = None
    """The last day on which the export was saved or fetched with nothing newer. A silence runs to it."""
    log: Log | None = None
    """The store keeps its notes in the report itself."""
