"""Defines what pages and mails are made from."""

import datetime as dt
import math
from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field

from trialpace.records.advice import AT_TOP_OF_JSON, Advice, Change
from trialpace.records.base import Record
from trialpace.records.checkpoints import CheckpointForecast
from trialpace.records.events import EventForecast, Milestone
from trialpace.records.export import AsOf
from trialpace.records.finding import Finding
from trialpace.records.forecast import Commitment, CountryForecast, StudyForecast
from trialpace.records.levers import Levers
from trialpace.records.outcome import Trouble
from trialpace.records.silence import Silence
from trialpace.records.spend import SpendMonth
from trialpace.records.status import FINAL, Status, StudyState, Thresholds
from trialpace.records.supply import SupplyForecast
from trialpace.records.version import JSON_SCHEMA


class Terms(Record):
    target: int
    deadline: dt.date | None = None
    cohort_targets: dict[str, int] = Field(default_factory=dict)
    planned_totals: dict[dt.date, int] = Field(default_factory=dict)


class Baseline(Record):
    terms: Terms
    effective: dt.date | None = None
    """None for the original. For an edit, the as-of date of the first report that had it."""
    reason: str | None = None
    """None for the original, and where a number was edited without an amendment."""


def terms_on(baselines: tuple[Baseline, ...], day: dt.date) -> Terms:
    return next(one.terms for one in reversed(baselines) if (one.effective or dt.date.min) <= day)


class Provenance(Record):
    files: tuple[str, ...]
    sha256: str
    as_of: AsOf
    rule: str
    version: str
    seed: int


class StudyReport(Record):
    study: str | None
    """None for a forecast outside any portfolio."""
    title: str
    forecast: StudyForecast
    findings: tuple[Finding, ...]
    provenance: Provenance
    advice: Advice | None = None
    supply: SupplyForecast | None = None
    study_state: StudyState = "recruiting"
    state_reason: str = ""
    baselines: tuple[Baseline, ...] = ()
    """From the original to the one in force."""
    milestones: dict[str, Milestone] = Field(default_factory=dict)
    """The event targets from the smallest on, then the last visit."""
    events: EventForecast | None = None
    silence: Silence | None = None
    levers: Levers | None = Field(default=None, exclude=True, repr=False)
    """The futures behind the page's what-if. They are in no JSON: only a page or a workbook loads them."""
    checkpoints: tuple[CheckpointForecast, ...] = ()
    spend: tuple[SpendMonth, ...] = ()

    @property
    def ends_before_silence(self) -> bool:
        """Says whether the figures stop at the export's own date, although a silence has gone on since."""
        return self.silence is not None and self.silence.until > self.forecast.as_of

    @property
    def has_gone_quiet(self) -> bool:
        """Says whether the whole study has fallen silent, which is no one site's doing."""
        has_stopped = any(one.code == "enrollment_stopped" for one in self.findings)
        return bool(self.silence) or (has_stopped and self.forecast.state not in FINAL)

    @property
    def is_about_events(self) -> bool:
        """Says whether the enrollment is over and there are event targets, which are then the news."""
        has_targets = any(one.events for one in self.milestones.values())
        return has_targets and self.forecast.state in FINAL and self.study_state != "terminated"

    def is_out_of_reach(self, milestone: Milestone) -> bool:
        """Says whether a target with a forecast needs more events than the subjects can have."""
        most = self.events.most if self.events else 0
        return milestone.probability_by_horizon is not None and (milestone.events or 0) > most

    @property
    def milestones_at_risk(self) -> dict[str, Milestone]:
        """Gives the open event targets that may never be reached, or are not on track for their deadline."""
        on_track = advice_of(self).thresholds.on_track
        return {
            name: one
            for name, one in self.open_milestones.items()
            if one.is_doubtful or (one.probability_on_time is not None and one.probability_on_time < on_track)
        }

    @property
    def open_milestones(self) -> dict[str, Milestone]:
        """Gives the event targets that are still to be reached, for as long as any event can come."""
        is_over = (
            self.events is None
            or self.events.most == self.events.observed
            or self.study_state == "terminated"
        )
        return {
            name: one
            for name, one in self.milestones.items()
            if one.events and not (one.reached_on or is_over)
        }

    @property
    def countries(self) -> dict[str, CountryForecast]:
        return {one.country: one for one in self.forecast.countries}

    @property
    def commitments(self) -> tuple[Commitment, ...]:
        return self.forecast.commitments

    def shown_chance(self, chance: float) -> float:
        """Rounds down a chance just short of a threshold, so that no text or table rounds it up to it."""
        advice = advice_of(self)
        limits = (
            advice.thresholds.on_track,
            advice.thresholds.off_track,
            advice.fix.confidence if advice.fix else 1,
        )
        is_short = chance < 0.99 and any(chance < limit <= round(chance, 2) for limit in limits)
        return math.floor(100 * chance) / 100 if is_short else chance

    @property
    def status(self) -> Status:
        return self.advice.status if self.advice else Thresholds().status(self.forecast)

    def to_dict(self) -> dict[str, Any]:
        """Gives the public JSON, with the forecast's keys and some of the advice's at the top level.

        Only `latest.json` ever has a `trouble`.
        """
        rest: dict[str, Any] = self.model_dump(mode="json") | {"trouble": None}
        lifted = {key: rest["advice"].pop(key) for key in AT_TOP_OF_JSON} if self.advice else {}
        return {"schema": JSON_SCHEMA, "status": self.status, **rest.pop("forecast"), **lifted, **rest}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Reads what `to_dict` gives."""
        own, forecast = (
            {key: values[key] for key in record.model_fields if key in values}
            for record in (cls, StudyForecast)
        )
        if isinstance(own.get("advice"), Mapping):
            own["advice"] = {**own["advice"], **{key: values[key] for key in AT_TOP_OF_JSON if key in values}}
        return cls.model_validate({**own, "forecast": forecast})


def advice_of(report: StudyReport) -> Advice:
    """Gives a report's advice or, where it has none, an empty one."""
    return report.advice or Advice(status=report.status)


class Comparison(Record):
    """Two reports of one study, and what changed between them."""

    before: StudyReport
    after: StudyReport
    change: Change

    def to_dict(self) -> dict[str, Any]:
        shown = {"as_of", "enrolled", "target", "deadline", "completion", "probability_on_time"}
        sides = {
            side: {"status": report.status, **report.forecast.model_dump(mode="json", include=shown)}
            for side, report in (("before", self.before), ("after", self.after))
        }
        return {
            "schema": JSON_SCHEMA,
            **sides,
            **self.change.model_dump(mode="json", include={"days", "causes"}),
        }


class Alert(Record):
    """Why a study has no new report, or why its report is in doubt."""

    kind: Literal["quarantined", "stale", "failed", "held", "withdrawn"]
    study: str
    title: str
    files: tuple[str, ...]
    findings: tuple[Finding, ...]
    standing: StudyForecast | None
    """The last good forecast, which still stands."""


class StudyLine(Record):
    """One study on the portfolio's page and in its digest."""

    study: str
    title: str
    trouble: Trouble | None
    message: str | None
    """What the trouble is and how to mend it."""
    report: StudyReport | None
    """The latest, which is at reports/STUDY/latest.html."""
    state: StudyState = "recruiting"


class Digest(Record):
    title: str
    day: dt.date
    studies: tuple[StudyLine, ...]
    base_url: str | None = None


class InlineImage(Record):
    content_id: str
    """Without angle brackets; the HTML refers to it as cid:CONTENT_ID."""
    png: bytes


class MailContent(Record):
    subject: str
    text: str
    html: str
    images: tuple[InlineImage, ...] = ()
