"""Finds the kind of a source. Each module here is one, and `kind` under [source] is its name.

A module has `POLL_MINUTES`, and a context manager `connect(request)` that gives the files on offer.
"""

import datetime as dt
import pkgutil
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from importlib import import_module
from typing import Protocol, cast

from trialpace.records.errors import InputError
from trialpace.records.finding import Finding
from trialpace.records.settings.source import SourceSettings
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import listed
from trialpace.tasks.config.portfolio import StudyFolder


class LoginRefused(InputError):
    """The server refused the credentials. Polling stops, since more tries could lock the account."""


class NothingThere(InputError):
    """The source answers, but has no export."""


@dataclass(frozen=True)
class Request:
    """What a kind of source is told."""

    study: StudyFolder
    settings: StudySettings
    source: SourceSettings
    now: dt.datetime
    """In the portfolio's time zone."""
    secret: str | None = field(repr=False)
    may_read_files: bool = True
    """False for a check, since some servers remove a file once it is read."""
    findings: list[Finding] = field(default_factory=list)
    """Gathers what the source has to say, for the study's report."""


@dataclass(frozen=True)
class RemoteFile:
    path: str
    """Identifies the file from one fetch to the next. Its folders are separated by slashes."""
    version: str
    """Changes whenever the file does."""
    modified: dt.datetime
    read: Callable[[], Iterable[bytes]]
    settled: bool = True
    """False while it may still be growing."""
    is_live: bool = False
    """It shows a database at the time `modified`, so it is news even if its content is the same as before."""


class Kind(Protocol):
    POLL_MINUTES: float

    def connect(self, request: Request) -> AbstractContextManager[list[RemoteFile]]: ...


def kind_of(source: SourceSettings) -> Kind:
    known = [module.name for module in pkgutil.iter_modules(__path__)]
    if source.kind not in known:
        raise InputError(f'There is no kind of source called "{source.kind}". Use one of: {listed(known)}.')
    return cast(Kind, import_module(f"{__name__}.{source.kind}"))
