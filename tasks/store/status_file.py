"""Keeps the status file beside each store. It is a cache: a run makes it again from the store."""

import datetime as dt
from pathlib import Path

from pydantic import ValidationError

from trialpace.records.base import Record
from trialpace.records.outcome import StudyStatus
from trialpace.records.report import StudyReport
from trialpace.records.status import ENDED
from trialpace.tasks.config.portfolio import Storage, StudyFolder
from trialpace.tasks.files import file_stamp, key_of, write_atomically


class StatusFile(Record):
    """A status, with what it was true of."""

    status: StudyStatus
    recipients: tuple[str, ...] = ()
    """Whom to tell when study.toml can no longer be read."""
    inbox_key: str | None = None
    settings_key: str | None = None
    store_key: str | None = None
    stale_at: dt.datetime | None = None
    """When to look at the study again although nothing has changed, such as when it will go stale."""
    made_at: dt.datetime | None = None
    failures: int = 0
    """How often the study has begun to fail, so that a fault which comes back raises a new alert."""
    follows_events: bool = False
    """An event target is still open, so the study goes on although its enrollment may be over."""

    @property
    def ignores_inbox(self) -> bool:
        """Says whether the study has ended, with no file still being copied when it last ran."""
        return self.status.state in ENDED and self.inbox_key is not None and not self.follows_events


def read_status_file(storage: Storage) -> StatusFile | None:
    try:
        return StatusFile.model_validate_json(storage.status_file.read_bytes())
    except (OSError, ValidationError):
        return None


def write_status_file(storage: Storage, saved: StatusFile) -> None:
    write_atomically(storage.status_file, saved.model_dump_json())


def store_key(storage: Storage) -> str:
    """Changes with every commit, also one that a kill left in the write-ahead log."""
    return key_of(file_stamp(storage.store), file_stamp(storage.store.with_suffix(".duckdb.wal")))


def read_status(study: StudyFolder) -> StudyStatus:
    """Reads the study's status. One that came with a renamed or copied folder does not count."""
    if (saved := read_status_file(study.storage)) and saved.status.study == study.id:
        return saved.status
    message = "This study has not run yet."
    return StudyStatus(study=study.id, title=study.id, trouble="waiting", message=message)


def latest_report_file(study: StudyFolder) -> Path:
    """Locates the record behind latest.json, from which the portfolio's page is made."""
    return study.storage.state_folder / "report.json"


def read_latest_report(study: StudyFolder) -> StudyReport | None:
    try:
        return StudyReport.model_validate_json(latest_report_file(study).read_bytes())
    except (OSError, ValidationError):
        return None
