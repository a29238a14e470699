"""Tries what a nightly run will need, one thing at a time, and changes nothing."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.records.upkeep import DoctorCheck
from trialpace.records.wording import plural
from trialpace.tasks.config.portfolio import Portfolio, Storage, StudyFolder
from trialpace.tasks.config.secrets import ReadBlock
from trialpace.tasks.deliver.checks import check_login, send_test_mail
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.files import list_inbox, locked
from trialpace.tasks.sources.fetching import check_source
from trialpace.tasks.store.connection import check_store

LOW_DISK_BYTES = 10**9


class _Warning(Exception):
    """Something that may be meant, and so is a warning."""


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
        yield (settings := tried(f"{study.id} settings", partial(_settings, study)))
        yield tried(f"{study.id} folders", partial(_study_folders, study))
        if settings.result != "failed" and study.settings().source and study.settings().needs_exports:
            yield tried(f"{study.id} source", partial(_source, study, read_block))
    yield (login := tried("mail", partial(_login, portfolio, read_block)))
    if test_mail is not None and login.result != "failed":
        yield tried("test mail", partial(send_test_mail, portfolio, [test_mail], read_block))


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
    if not settings.addressees:
        raise _Warning("Nobody gets this study's reports. Set recipients in its study.toml.")
    return f"Target {settings.target:,}, {plural(len(settings.addressees), 'recipient')}."


def _study_folders(study: StudyFolder) -> str:
    for folder in (study.path, study.reports):
        check_writable(folder)
    _check_storage(study.storage)
    if study.inbox.is_symlink() and not study.inbox.exists():
        raise InputError(f"{study.inbox} is a link to nothing. Mount its share, or correct the link.")
    files = list_inbox(study.inbox)
    for path in (*files, *filter(Path.exists, (study.site_list, study.stock_file))):
        path.open("rb").close()
    if not files:
        return "They can be written. The inbox is empty."
    return f"They can be written, and the inbox's {plural(len(files), 'file')} can be read."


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


def _source(study: StudyFolder, read_block: ReadBlock) -> str:
    check_writable(study.inbox)
    return check_source(study, read_block) or ""


def _login(portfolio: Portfolio, read_block: ReadBlock) -> str:
    if portfolio.settings.email is None:
        raise _Warning("Mail stays in the outbox. To send it, add an [email] table to portfolio.toml.")
    return check_login(portfolio, read_block)
