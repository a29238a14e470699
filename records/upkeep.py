"""Defines the results of a portfolio's last run, of the checks of `doctor`, and of a backup."""

import datetime as dt
from typing import Literal

from trialpace.records.base import Record


class LastRun(Record):
    """The last nightly run of the whole portfolio that came to its end."""

    started_at: dt.datetime
    finished_at: dt.datetime
    studies: int
    reports: int
    sent: int
    unsent: int
    problems: tuple[str, ...] = ()


class DoctorCheck(Record):
    """One thing that `doctor` tried. Unless it went well, the message says how to mend it."""

    name: str
    result: Literal["ok", "warning", "failed"]
    message: str


class BackupOutcome(Record):
    studies: int
    files: int
    bytes: int
    skipped: tuple[str, ...]
    """Files that were still being written, and so belong to the next backup."""
    secrets: tuple[str, ...]
    """Keys and the like, which are never copied."""
    problems: tuple[str, ...]
