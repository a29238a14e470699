"""Remembers what a study has fetched and how its last fetch ended, in its state folder."""

import datetime as dt
from pathlib import Path

from pydantic import Field, ValidationError

from trialpace.records.base import Record
from trialpace.records.finding import Finding
from trialpace.records.settings.source import SourceSettings
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.files import write_atomically


class FetchState(Record):
    """What a study has fetched. If it is lost, all is downloaded again, and the inbox keeps what it has."""

    versions: dict[str, str] = Field(default_factory=dict)
    """The version that was fetched of each remote path."""
    digests: dict[str, str] = Field(default_factory=dict)
    """The content that was fetched last, for each path without a date in its name."""
    found_at: str | None = None
    """The last URL at which there was an export."""
    tried_at: dt.datetime | None = None
    tried_with: str | None = None
    """A key of the settings of that try."""
    failed: bool = False
    no_answer: bool = False
    login_refused: bool = False
    problem: str | None = None
    """Why the last fetch failed, once that is worth an alert."""
    findings: tuple[Finding, ...] = ()
    """What the source had to say, the last time that it was fetched from."""


def state_file(study: StudyFolder) -> Path:
    return study.storage.state_folder / "source.json"


def read_state(study: StudyFolder) -> FetchState:
    try:
        return FetchState.model_validate_json(state_file(study).read_bytes())
    except (OSError, ValidationError):
        return FetchState()


def write_state(study: StudyFolder, state: FetchState) -> None:
    write_atomically(state_file(study), state.model_dump_json())


def active_source(settings: StudySettings) -> SourceSettings | None:
    """Gives the study's source, unless the study has ended and awaits no events."""
    return settings.source if settings.needs_exports else None


def fetch_findings(study: StudyFolder, settings: StudySettings) -> tuple[Finding, ...]:
    return read_state(study).findings if settings.source else ()


def fetch_failure(study: StudyFolder, settings: StudySettings) -> str | None:
    """Says why the study's last fetch failed, if it did."""
    return read_state(study).problem if active_source(settings) else None
