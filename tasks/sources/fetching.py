"""Fetches one study's exports, with retries, and keeps the cause of a failure for the study's alert."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from trialpace.records.errors import InputError
from trialpace.records.finding import Finding
from trialpace.records.settings.source import SourceSettings
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import one_line, plural
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.config.secrets import ReadBlock, read_secret, without_secret
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.files import key_of, locked, make_private
from trialpace.tasks.http import NoAnswer
from trialpace.tasks.retries import TryAgain, retried
from trialpace.tasks.sources.kinds import LoginRefused, NothingThere, Request, kind_of
from trialpace.tasks.sources.state import FetchState, active_source, read_state, state_file, write_state
from trialpace.tasks.sources.transfer import Drop, Progress, drops_of, take, transfer

T = TypeVar("T")


@dataclass(frozen=True)
class Fetched:
    files: tuple[Path, ...] = ()
    problem: str | None = None
    no_answer: bool = False
    findings: tuple[Finding, ...] = ()
    changes_status: bool = False
    """The study's alert is new, has another cause, or is over."""
    is_noted: bool = True
    """False if not even the problem could be written down, as on a full disk."""


def settings_key(settings: StudySettings) -> str:
    """Names the settings that bear on a fetch."""
    return key_of(settings.source and settings.source.model_dump(), settings.export.model_dump())


def fetch(
    study: StudyFolder,
    read_block: ReadBlock | None = None,
    *,
    polling: bool = False,
    host_is_down: bool = False,
) -> Fetched:
    """Puts the source's new exports in the inbox, and notes how that ended for the study's next run.

    When `polling`, a failure that may pass is worth an alert only if the fetch before it failed too.
    """
    settings = study.settings()
    if not (source := active_source(settings)):
        return Fetched()
    with locked(state_file(study).with_suffix(".lock")):
        # Release 0.2.0 left fetched files readable by all.
        for path in study.inbox.rglob("*.*"):
            make_private(path)
        before, now = read_state(study), dt.datetime.now(dt.UTC)
        progress = Progress(dict(before.versions), dict(before.digests))
        failure: InputError | None = None
        found_at, findings = before.found_at, before.findings
        try:
            if host_is_down:
                # The same outage in other words would be a second alert.
                untried = _failure(source, NoAnswer("The server has not answered for other studies."))
                raise NoAnswer(before.problem) if before.problem and before.no_answer else untried
            request = _request(study, settings, read_block)
            retried(
                lambda: _connected(request, lambda drops: transfer(request, drops, study.inbox, progress))
            )
            found_at, findings = source.url, tuple(dict.fromkeys(request.findings))
        except NothingThere as error:
            failure = None if _may_be_empty(settings, source, before) else error
        except InputError as error:
            failure = error
        may_pass = polling and isinstance(failure, TryAgain) and not before.failed
        state = FetchState(
            versions=progress.versions,
            digests=progress.digests,
            found_at=found_at,
            tried_at=now,
            tried_with=settings_key(settings),
            failed=failure is not None,
            no_answer=isinstance(failure, NoAnswer),
            login_refused=isinstance(failure, LoginRefused),
            problem=str(failure) if failure and not may_pass else None,
            findings=findings,
        )
        write_state(study, state)
    return Fetched(
        files=tuple(progress.files),
        problem=str(failure) if failure else None,
        no_answer=state.no_answer,
        findings=findings,
        changes_status=state.problem != before.problem,
    )


def check_source(
    study: StudyFolder, inbox: Path, read_block: ReadBlock | None = None
) -> tuple[str, list[Finding]]:
    """Logs in and says what is on offer, or raises InputError. It reads no file, and changes nothing.

    An EDC system's records are not used up by reading them, so they are put in the stand-in `inbox`.
    """
    settings = study.settings()
    request = replace(_request(study, settings, read_block), may_read_files=False)
    source, progress = request.source, Progress()

    def describe(drops: list[Drop]) -> str:
        if drops[0][0].is_live:
            take(request, drops[0], inbox, progress)
            return "gives the columns that bear on the count"
        names = ", ".join(file.path.rpartition("/")[2] for file in drops[0])
        return f"has {plural(len(drops), 'export')}, of which the newest is {names}"

    try:
        found = _connected(request, describe)
    except NothingThere:
        if not _may_be_empty(settings, source, read_state(study)):
            raise
        found = "has no export at present"
    return one_line(f"{source.location} {found}."), request.findings


def fetch_sample(
    study: StudyFolder, settings: StudySettings, inbox: Path, read_block: ReadBlock | None
) -> Fetched:
    """Puts the newest export in a stand-in inbox, for a study that does not exist yet. Raises InputError.

    The download stays, for another try or for the study's first fetch.
    """
    request, progress = _request(study, settings, read_block), Progress()

    def take_newest(drops: list[Drop]) -> None:
        if not (settled := [drop for drop in drops if all(file.settled for file in drop)]):
            raise TryAgain("Its files are still being written. Try again when they are whole.")
        take(request, settled[0], inbox, progress)

    _connected(request, take_newest)
    return Fetched(tuple(progress.files), findings=tuple(request.findings))


def _may_be_empty(settings: StudySettings, source: SourceSettings, state: FetchState) -> bool:
    """Some servers clear their folder. If no export follows, the study goes stale."""
    return settings.state == "planned" or (source.kind, state.found_at) == ("files", source.url)


def _request(study: StudyFolder, settings: StudySettings, read_block: ReadBlock | None) -> Request:
    source = settings.source
    assert source is not None
    try:
        secret = read_secret(source.secret, "secret under [source]", read_block) if source.secret else None
    except InputError as error:
        raise _failure(source, error) from None
    return Request(study, settings, source, study.portfolio.local(dt.datetime.now(dt.UTC)), secret)


def _connected(request: Request, use: Callable[[list[Drop]], T]) -> T:
    """Calls `use` with the exports on offer, newest first."""
    try:
        with kind_of(request.source).connect(request) as offered:
            return use(drops_of(request, offered))
    except Exception as error:
        failure = _failure(request.source, error, request.secret)
    raise failure


def _failure(source: SourceSettings, error: Exception, secret: str | None = None) -> InputError:
    """Gives an error of the same kind that names the source, and has no cause in which a secret could be."""
    message = f"The export could not be fetched from {source.location}. {describe_failure(error)}"
    message = one_line(without_secret(message, secret))
    if isinstance(error, TryAgain):
        return type(error)(message, error.wait_seconds)
    return type(error)(message) if isinstance(error, LoginRefused | NothingThere) else InputError(message)
