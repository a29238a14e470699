"""Tries what a nightly run will do, one thing at a time, and changes nothing."""

import datetime as dt
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.records.finding import blocking
from trialpace.records.report import StudyReport
from trialpace.records.upkeep import DoctorCheck
from trialpace.records.wording import plural
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.config.portfolio import Portfolio, Storage, StudyFolder
from trialpace.tasks.config.secrets import ReadBlock
from trialpace.tasks.deliver.sender import check_login, send_test_mail
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.files import list_inbox, locked
from trialpace.tasks.load.past_trials import missing_study, with_learned
from trialpace.tasks.nightly import intake, reporting
from trialpace.tasks.nightly.publishing import unknown_editions
from trialpace.tasks.nightly.study import StudyRun, opened
from trialpace.tasks.sources.fetching import check_source
from trialpace.tasks.sources.state import active_source
from trialpace.tasks.store import results
from trialpace.tasks.store.connection import check_store, copy_store
from trialpace.tasks.store.snapshots import findings_of

LOW_DISK_BYTES = 10**9


class _Warning(Exception):
    """Something that may be meant, and so is a warning."""


@dataclass(frozen=True)
class _StandIn(StudyFolder):
    """A study whose own files are read, while all that a run writes goes to a temporary folder."""

    scratch: Path

    @property
    def storage(self) -> Storage:
        return Storage(self.scratch / "study.duckdb", self.scratch)

    @property
    def held_page(self) -> Path:
        return self.scratch / "held.html"

    @property
    def fetched(self) -> Path:
        return self.scratch / "fetched"


def tried(name: str, attempt: Callable[[], str]) -> DoctorCheck:
    """Makes a check of a function that says what it found, or raises."""
    try:
        return DoctorCheck(name=name, result="ok", message=attempt())
    except _Warning as warning:
        return DoctorCheck(name=name, result="warning", message=str(warning))
    except Exception as error:
        return DoctorCheck(name=name, result="failed", message=describe_failure(error))


def examine(portfolio: Portfolio, test_mail: str | None, read_block: ReadBlock) -> Iterator[DoctorCheck]:
    """Yields the checks of the folders, of each study and its source, and of mail."""
    yield tried("folders", partial(_portfolio_folders, portfolio))
    for study in portfolio.studies():
        yield from _examine_study(study, read_block)
    yield (login := tried("mail", partial(_login, portfolio, read_block)))
    if test_mail is not None and login.result != "failed":
        yield tried("test mail", partial(send_test_mail, portfolio, [test_mail], read_block))


def _examine_study(study: StudyFolder, read_block: ReadBlock) -> Iterator[DoctorCheck]:
    yield (settings := tried(f"{study.id} settings", partial(_settings, study)))
    yield (folders := tried(f"{study.id} folders", partial(_study_folders, study)))
    if settings.result == "failed":
        return
    with tempfile.TemporaryDirectory(prefix="trialpace-") as scratch:
        stand_in = _StandIn(study.portfolio, study.id, Path(scratch))
        if active_source(study.settings()):
            yield tried(f"{study.id} source", partial(_source, study, stand_in.fetched, read_block))
        if folders.result == "ok":
            yield tried(f"{study.id} run", partial(_rehearse, study, stand_in))


def check_writable(folder: Path) -> None:
    """Writes a file that leaves no trace: in the folder, or where the folder would be made."""
    nearest = next(one for one in (folder, *folder.parents) if one.exists() or one.is_symlink())
    if not nearest.is_dir():
        raise InputError(f"{nearest} should be a folder. Move it away or, if it is a link, mount its share.")
    try:
        with tempfile.TemporaryFile(dir=nearest, prefix=".", suffix=".tmp", buffering=0) as file:
            file.write(b"x")
    except OSError as error:
        raise InputError(
            f"{nearest} cannot be written ({error.strerror}). Give this user the right to, or make space."
        ) from None


def _portfolio_folders(portfolio: Portfolio) -> str:
    for folder in (portfolio.index_page.parent, portfolio.outbox):
        check_writable(folder)
    _check_storage(portfolio.storage)
    free = shutil.disk_usage(portfolio.root).free
    if free < LOW_DISK_BYTES:
        raise _Warning(f"Only {free / 1e6:,.0f} MB are free. Make space, or set reports_days under [keep].")
    return f"{portfolio.root} can be written, and has {free / 1e9:,.0f} GB free."


def _settings(study: StudyFolder) -> str:
    settings = study.settings()
    in_countries = [
        f"{len(own):,} for {name}"
        for name in settings.country_recipients
        if (own := settings.addressees_of(name))
    ]
    if not (settings.addressees or in_countries):
        raise _Warning("Nobody gets this study's reports. Set recipients in its study.toml.")
    recipients = ", ".join([plural(len(settings.addressees), "recipient"), *in_countries])
    return f"Target {settings.target:,}, {recipients}."


def _study_folders(study: StudyFolder) -> str:
    for folder in (study.path, study.reports, *(page.parent for page in study.edition_pages)):
        check_writable(folder)
    _check_storage(study.storage)
    if study.inbox.is_symlink() and not study.inbox.exists():
        raise InputError(f"{study.inbox} is a link to nothing. Mount its share, or correct the link.")
    return "They can be written."


def _check_storage(storage: Storage) -> None:
    """Checks a store, unless a run holds its lock: that run will tell of any fault itself."""
    check_writable(storage.state_folder)
    if not storage.store.exists():
        return
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(storage.lock, wait_seconds=2))
        except InputError:
            raise _Warning(f"A run is using {storage.store}, so it was not checked. Try later.") from None
        storage.store.open("rb+").close()
        check_store(storage.store)


def _source(study: StudyFolder, inbox: Path, read_block: ReadBlock) -> str:
    check_writable(study.inbox)
    found, findings = check_source(study, inbox, read_block)
    message = " ".join([found, *(one.message for one in findings)])
    if any(one.severity == "warning" for one in findings):
        raise _Warning(message)
    return message


def _rehearse(study: StudyFolder, stand_in: _StandIn) -> str:
    """Takes a copy of the store through the night's stages, as far as a report that is not kept."""
    if study.storage.store.exists():
        copy_store(study.storage.store, stand_in.storage.store)
    with opened(stand_in, dt.datetime.now(dt.UTC)) as run:
        run.inbox.listing.update(list_inbox(stand_in.fetched))
        for drop in intake.due_drops(run):
            with intake.passing_over_faults(run, drop):
                if incoming := intake.read_drop(run, drop):
                    intake.store_drop(run, incoming)
        report = results.latest_report(run.store)
        for request in reporting.due_reports(run):
            report = Analysis(reporting.load_inputs(run, request)).report
        return _verdict(run, report)


def _verdict(run: StudyRun, report: StudyReport | None) -> str:
    newest = next(reversed(run.heads), None)
    if newest and newest.is_bad:
        raise InputError(" ".join(error.message for error in blocking(findings_of(run.store, newest.id))))
    if run.inbox.unread:
        raise InputError(" ".join(run.inbox.unread))
    if missing := [words for trial in run.settings.learn_from if (words := missing_study(trial))]:
        raise InputError(" ".join(missing))
    doubts = [*run.inbox.errors, *run.inbox.incomplete, *unknown_editions(run.settings, report)]
    earlier = with_learned(run.settings).earlier_studies
    doubts += [words for trial in earlier if not trial.sites for words in trial.warnings]
    for request in reporting.wanted_reports(run):
        findings = reporting.load_inputs(run, request).findings
        doubts += [one.message for one in findings if one.severity == "warning"]
    if doubts:
        raise _Warning(" ".join(doubts))
    if newest is None:
        return "There is no export yet, so its columns were not tried."
    return f"{', '.join(newest.files)} passes its checks, with {newest.enrolled or 0:,} enrolled."


def _login(portfolio: Portfolio, read_block: ReadBlock) -> str:
    if portfolio.settings.email is None:
        raise _Warning("Mail stays in the outbox. To send it, add an [email] table to portfolio.toml.")
    return check_login(portfolio, read_block)
