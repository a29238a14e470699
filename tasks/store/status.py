"""Says where each study stands, from its store.

The store keeps what the last finished run found. The latest report and the state of the mail are read from
their own tables each time. Only a failure is noted in a file, since its cause may be the store.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import ValidationError

from trialpace.records.base import Record
from trialpace.records.errors import InputError
from trialpace.records.outcome import ForecastSummary, StudyStatus
from trialpace.records.report import StudyReport
from trialpace.records.status import ENDED
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.files import write_atomically
from trialpace.tasks.store import mails, results
from trialpace.tasks.store.connection import Store, read_store


class RunRecord(Record):
    """What a study's run found."""

    status: StudyStatus
    recipients: tuple[str, ...] = ()
    """Whom to alert when study.toml can no longer be read."""
    listed: tuple[str, ...] = ()
    """All who get any of the study's mail. A refusal of someone else's is no longer shown."""
    inbox_key: str | None = None
    """Names the files that the run saw. None if one of them was still being copied."""
    failure_id: int = 0
    """The same while the study keeps failing, and 0 in between, so that a fault which comes back is news."""
    follows_events: bool = False
    """An event target is still open, so the study goes on although its enrollment may be over."""

    @property
    def ignores_inbox(self) -> bool:
        return self.status.state in ENDED and self.inbox_key is not None and not self.follows_events

    def with_status(self, **changes: object) -> "RunRecord":
        return self.model_copy(update={"status": self.status.model_copy(update=changes)})

    def next_failure_id(self) -> int:
        return self.failure_id or time.time_ns()


class _Failure(Record):
    """A run that did not finish."""

    message: str
    failure_id: int
    inbox_key: str | None


@dataclass(frozen=True)
class CurrentState:
    record: RunRecord
    report: StudyReport | None = None
    """The latest report."""

    @property
    def status(self) -> StudyStatus:
        return self.record.status


def current_state(study: StudyFolder, *, with_levers: bool = False) -> CurrentState:
    """Reads where a study stands, also while it is being run."""

    def read(store: Store) -> CurrentState | None:
        head, record = results.latest_head(store), stored_record(store)
        report = results.load_report(store, head.id, with_levers=with_levers) if head else None
        if record is None:
            if report is None or report.study is None:
                return None
            record = RunRecord(status=StudyStatus(study=report.study, title=report.title))
        forecast = summary_of(head.id, report) if head and report else None
        mail = mails.undelivered(store, record.listed)
        return CurrentState(record.with_status(forecast=forecast, mail=mail), report)

    try:
        return _with_failure(study, read_store(study.storage, read))
    except InputError as error:
        return _with_failure(study, error)


def read_record(study: StudyFolder) -> RunRecord:
    return current_state(study).record


def read_statuses(studies: Sequence[StudyFolder]) -> list[StudyStatus]:
    return [current_state(study).status for study in studies]


def read_own_status(portfolio: Portfolio) -> StudyStatus | None:
    """Gives the portfolio's own mail as a status without a study, if any of it is undelivered."""
    listed = portfolio.settings.digest.recipients
    try:
        mail = read_store(portfolio.storage, lambda store: mails.undelivered(store, listed))
    except InputError as error:
        return StudyStatus(study="", title=portfolio.settings.title, trouble="failed", message=str(error))
    return StudyStatus(study="", title=portfolio.settings.title, mail=mail) if mail else None


def last_record(store: Store, study: StudyFolder) -> RunRecord:
    """Gives what the last run found, as it was then, to a caller that has the store open."""
    record = stored_record(store)
    return _with_failure(study, CurrentState(record) if record else None).record


def stored_record(store: Store) -> RunRecord | None:
    """Gives the last run's record. One that cannot be read is left for the next run to replace."""
    with suppress(ValidationError):
        return RunRecord.model_validate_json(store.value("SELECT record FROM last_run") or "")
    return None


def save_record(store: Store, study: StudyFolder, record: RunRecord) -> None:
    """Records a run that finished. One that found nothing new leaves the store as it is."""
    record = record.with_status(mail=())
    if record != stored_record(store):
        with store.transaction():
            store.execute("DELETE FROM last_run")
            store.insert("last_run", record=record.model_dump_json())
    _failure_file(study).unlink(missing_ok=True)


def save_failure(study: StudyFolder, message: str, failure_id: int, inbox_key: str | None) -> None:
    """Notes a run that did not finish. The caller holds the study's lock."""
    failure = _Failure(message=message, failure_id=failure_id, inbox_key=inbox_key)
    write_atomically(_failure_file(study), failure.model_dump_json())


def summary_of(report_id: int, report: StudyReport) -> ForecastSummary:
    forecast, chance = report.forecast, report.forecast.probability_on_time
    return ForecastSummary(
        report=report_id,
        as_of=forecast.as_of,
        enrolled=forecast.enrolled,
        target=forecast.target,
        status=report.status,
        state=forecast.state,
        verdict=forecast.homogeneity.verdict,
        completion=forecast.completion,
        probability_on_time=chance,
        shown_chance=chance and report.shown_chance(chance),
        milestone_at_risk=bool(report.milestones_at_risk),
    )


def _with_failure(study: StudyFolder, stored: CurrentState | InputError | None) -> CurrentState:
    """Completes what the store says. A store that came with a renamed or copied folder does not count."""
    if isinstance(stored, CurrentState) and stored.status.study == study.id:
        state = stored
    else:
        message = "This study has not run yet."
        status = StudyStatus(study=study.id, title=study.id, trouble="waiting", message=message)
        recipients = study.portfolio.settings.alerts.recipients
        state = CurrentState(RunRecord(status=status, recipients=recipients, failure_id=1))
    try:
        failure = _Failure.model_validate_json(_failure_file(study).read_bytes())
    except (OSError, ValidationError):
        if not isinstance(stored, InputError):
            return state
        failure = _Failure(message=str(stored), failure_id=0, inbox_key=None)
    record = state.record.with_status(trouble="failed", message=failure.message)
    record = record.model_copy(update=failure.model_dump(exclude={"message"}))
    with suppress(InputError, OSError):
        settings = study.settings()
        record = record.with_status(title=settings.title or study.id, shadow=settings.shadow)
        # A study that was opened again raises alerts again.
        if record.status.state in ENDED and settings.state not in ENDED:
            record = record.with_status(state=settings.state)
        record = record.model_copy(update={"recipients": settings.alerted(study.portfolio.settings)})
    return replace(state, record=record)


def _failure_file(study: StudyFolder) -> Path:
    return study.storage.state_folder / "failure.json"
