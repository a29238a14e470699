"""Copies a portfolio while runs go on. The copy is itself a portfolio, so a restore needs no command.

Each study is copied under the locks that its runs, the sender and its fetches take, so its store, its pages,
its inbox and its record of what was fetched agree.
"""

import os
import re
import shutil
import tempfile
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.records.settings.portfolio import InboxSettings
from trialpace.records.upkeep import BackupOutcome
from trialpace.tasks.config.portfolio import Portfolio, Storage
from trialpace.tasks.files import file_stamp, list_inbox, locked, make_private
from trialpace.tasks.nightly.inbox import is_at_rest, seconds_to_settle
from trialpace.tasks.sources.state import state_file
from trialpace.tasks.store.connection import check_store

_ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".zst", ".7z")
_KEY_ENDINGS = (".env", ".key", ".p12", ".pfx")
_KEY_START = re.compile(rb"-----BEGIN [A-Z ]*PRIVATE KEY|^PuTTY-User-Key-File")
_KEY_OPTIONS = ("client_keys", "token")


@dataclass
class _Copier:
    """Copies files with their modification times, which date some exports, and keeps count."""

    root: Path
    target: Path
    keys: Collection[Path]
    """Where secrets are known to be."""
    files: int = 0
    bytes: int = 0
    skipped: list[str] = field(default_factory=list)
    secrets: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def copy(self, path: Path, leave_out: Collection[Path] = (), above: tuple[Path, ...] = ()) -> None:
        """Follows links, since an inbox is often one. Notes a fault in reading, and raises one in writing."""
        if path in leave_out or _is_scratch(path):
            return
        copy = self.target / path.relative_to(self.root)
        try:
            if (path.exists() and path.resolve() in self.keys) or _is_key(path):
                self.secrets.append(path.relative_to(self.root).as_posix())
            elif path.is_dir():
                real, children = path.resolve(), sorted(path.iterdir())
                if real in above or real == self.target:
                    return
                copy.mkdir(parents=True, exist_ok=True)
                for child in children:
                    self.copy(child, leave_out, (*above, real))
            elif path.is_file():
                self._copy_file(path, copy)
            elif path.is_symlink():
                self.problems.append(
                    f"{path} is a link to nothing, and is not in the backup. Is a share missing?"
                )
        except OSError as error:
            if error.filename is None or Path(error.filename) != path or error.filename2:
                raise
            if not isinstance(error, FileNotFoundError):
                self.problems.append(f"{path} is not in the backup ({error.strerror}). Check its rights.")

    def _copy_file(self, path: Path, copy: Path) -> None:
        stamp = file_stamp(path)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(path, copy)
        if not any(path.is_relative_to(self.root / pages) for pages in ("reports", "countries")):
            make_private(copy)
        if stamp and stamp == file_stamp(path):
            self.files, self.bytes = self.files + 1, self.bytes + stamp[0]
        else:
            copy.unlink()
            self.skip(path)

    def skip(self, path: Path) -> None:
        self.skipped.append(path.relative_to(self.root).as_posix())

    def check(self, storage: Storage) -> None:
        """Notes a store that is damaged, or that another program is writing to."""
        if storage.store.exists():
            try:
                check_store(storage.store)
            except InputError as error:
                self.problems.append(f"Do not rely on the copy of this store: {error}")


def back_up(portfolio: Portfolio, output: Path) -> BackupOutcome:
    """Builds the copy under another name, so that a folder called `output` is always a whole backup."""
    output = _usable(portfolio, output)
    output.parent.mkdir(parents=True, exist_ok=True)
    # Only its owner may open this folder, which is right for a copy of the inboxes.
    draft = Path(tempfile.mkdtemp(prefix=f".{output.name}.", suffix=".part", dir=output.parent))
    try:
        outcome = _copy_portfolio(portfolio, _Copier(portfolio.root, draft, _known_secrets(portfolio)))
        with suppress(FileNotFoundError):
            output.rmdir()
        draft.rename(output)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    return outcome


def _copy_portfolio(portfolio: Portfolio, copier: _Copier) -> BackupOutcome:
    studies = portfolio.studies()
    # The outbox mirrors the stores. A copy from another moment could hold mail that they know as sent.
    done = {portfolio.outbox, portfolio.storage.state_folder}
    for study in studies:
        with ExitStack() as stack:
            unsettled, unmade = [], []
            try:
                # A fetch is kept out, lest the copy record a file as fetched that its inbox lacks.
                record = state_file(study)
                unmade = stack.enter_context(_locked_if_used(record.with_suffix(".lock"), [record]))
                unmade += stack.enter_context(_locked_if_used(study.storage.lock, _paths_of(study.storage)))
                unsettled = _unsettled(study.inbox, portfolio.settings.inbox)
            except PermissionError as error:
                copier.problems.append(
                    f"{error.filename}: {error.strerror}, so the copy of {study.id} may not be whole. "
                    "Make the backup as the user who runs trialpace."
                )
            copier.check(study.storage)
            copier.copy(study.path, [*unsettled, *unmade])
            copier.copy(study.reports)
        for path in unsettled:
            copier.skip(path)
        done |= {study.path, study.reports}
    with _locked_if_used(portfolio.storage.lock, _paths_of(portfolio.storage)) as unmade:
        copier.check(portfolio.storage)
        copier.copy(portfolio.storage.state_folder, unmade)
        copier.copy(portfolio.root, done)
    return BackupOutcome(
        studies=len(studies),
        files=copier.files,
        bytes=copier.bytes,
        skipped=tuple(copier.skipped),
        secrets=tuple(copier.secrets),
        problems=tuple(copier.problems),
    )


@contextmanager
def _locked_if_used(lock: Path, paths: list[Path]) -> Iterator[list[Path]]:
    """Holds the lock that guards `paths`. Where none exists yet it yields them, to be left out of the copy.

    To make the lock's folder, as another user than that of the runs, could keep the runs out of it.
    """
    if any(path.exists() for path in paths):
        with locked(lock):
            yield []
    else:
        yield paths


def _paths_of(storage: Storage) -> list[Path]:
    return [storage.state_folder, storage.store, storage.store.with_suffix(".duckdb.wal")]


def _known_secrets(portfolio: Portfolio) -> set[Path]:
    """Lists Prefect's home, which has the login and the Secret blocks, and the keys that sources name."""
    paths = [Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()]
    for study in portfolio.studies():
        with suppress(InputError, OSError):
            options = source.options if (source := study.settings().source) else {}
            paths += [
                study.path / Path(str(options[key])).expanduser() for key in _KEY_OPTIONS if key in options
            ]
    return {path.resolve() for path in paths} - {portfolio.root}


def _is_key(path: Path) -> bool:
    """Tells a private key, or a file of environment variables, that no setting names."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return path.name.lower().endswith(_KEY_ENDINGS) or bool(_KEY_START.search(file.read(8192)))


def _unsettled(inbox: Path, settings: InboxSettings) -> list[Path]:
    """Lists the files that are still arriving. After a restore, half of one would pass for a whole export."""
    listing = list_inbox(inbox)
    time.sleep(seconds_to_settle(listing, settings))
    late = [path for path in list_inbox(inbox) if path not in listing]
    return [path for path in listing if not is_at_rest(path, listing)] + late


def _is_scratch(path: Path) -> bool:
    """Says whether this is one of our own locks or drafts, or Excel's lock on an open workbook."""
    is_lock = path.suffix == ".lock" and path.parent.name == ".trialpace"
    return is_lock or path.name.startswith("~$") or (path.name.startswith(".") and path.suffix == ".tmp")


def _usable(portfolio: Portfolio, output: Path) -> Path:
    real = output.expanduser().resolve()
    if real.is_relative_to(portfolio.root):
        raise InputError(
            f"{output} is inside the portfolio. Choose a folder outside it, best on another disk."
        )
    if real.suffix.lower() in _ARCHIVES:
        raise InputError(
            f"{output} is named like an archive, but a backup is a folder. Leave the ending out. To pack it "
            "afterward use tar, which keeps the files' times."
        )
    if real.exists() and (not real.is_dir() or any(real.iterdir())):
        raise InputError(f"{output} exists already, and a backup overwrites nothing. Give a new name.")
    return real
