"""Defines where a study stands after its last run, and what a run did."""

import datetime as dt
from typing import Literal

from trialpace.records.base import Record
from trialpace.records.finding import Finding
from trialpace.records.forecast import Completion
from trialpace.records.homogeneity import Verdict
from trialpace.records.status import Status, StudyState

Trouble = Literal["quarantined", "stale", "failed", "waiting", "held"]
MailKind = Literal["report", "plan", "quarantined", "stale", "failed", "held", "withdrawn", "digest"]


class LastExport(Record):
    files: tuple[str, ...]
    as_of: dt.date
    accepted: bool
    stored_at: dt.datetime


class ForecastSummary(Record):
    report: int
    """Its number in the study's store."""
    as_of: dt.date
    enrolled: int
    target: int
    status: Status
    state: str
    verdict: Verdict
    completion: Completion
    probability_on_time: float | None
    shown_chance: float | None = None
    """The same, as the report rounds it."""
    milestone_at_risk: bool = False


class UndeliveredMail(Record):
    message_id: str
    kind: MailKind
    country: str | None = None
    """That of a country's own edition."""
    file: str
    """Its name in the outbox."""
    recipient: str
    state: Literal["pending", "refused"]
    attempts: int
    detail: str | None
    waiting_since: dt.datetime | None = None
    """When the first mail that the recipient has missed was queued. A newer one may have superseded it."""


class StudyStatus(Record):
    study: str
    title: str
    state: StudyState = "recruiting"
    shadow: bool = False
    trouble: Trouble | None = None
    message: str | None = None
    """What the trouble is and how to mend it."""
    export: LastExport | None = None
    forecast: ForecastSummary | None = None
    findings: tuple[Finding, ...] = ()
    mail: tuple[UndeliveredMail, ...] = ()

    @property
    def is_faulty(self) -> bool:
        return self.trouble in ("failed", "quarantined")


class StudyOutcome(Record):
    status: StudyStatus
    reported: bool = False
    """Whether this run made a new report."""
    not_used: tuple[str, ...] = ()
    """What is wrong with this run's bad exports that do not hold the study up, such as a late older one."""


class BackfillOutcome(Record):
    accepted: int
    reports: int
    not_used: tuple[str, ...]


class MailOutcome(Record):
    sent: int = 0
    unsent: int = 0
    problems: tuple[str, ...] = ()


class NightOutcome(Record):
    studies: tuple[StudyOutcome, ...]
    mail: MailOutcome
    problems: tuple[str, ...] = ()
    """Faults that belong to no one study, such as a portfolio page that could not be written."""

    @property
    def is_faulty(self) -> bool:
        """Says whether anything went wrong, which includes mail that a server did not take."""
        return bool(self.problems or self.mail.problems) or any(one.status.is_faulty for one in self.studies)
