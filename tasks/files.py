"""Lists, writes and locks files in ways that survive a kill, a full disk and a second process.

Whatever is written here is for its owner alone, so that no copy of an export is more readable than the export
was. Only what is made for readers, and so holds no subject id and no secret, is `public`.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from pydantic_core import to_json

from trialpace.records.errors import InputError

LOCK_WAIT_SECONDS = 1800

Listing = dict[Path, tuple[int, int]]
"""The size and the modification time of each file."""

_IGNORED_STARTS = (".", "~", "#", "readme.", "read me.", "read_me.")
_IGNORED_ENDS = (
    *("~", ".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".download", ".swp", ".lock"),
    *(".bak", ".md5", ".sha256", ".done", "thumbs.db", "desktop.ini"),
)


class InUse(InputError):
    """Another process has a lock or a store."""


def touch_private(path: Path) -> None:
    """Creates a file that only its owner can read, or takes the others' rights from one that exists."""
    if not path.exists():
        path.touch(0o600)
    make_private(path)


def make_private(path: Path) -> None:
    """Takes away the rights of group and others, where the file exists and its owner and disk allow it."""
    with suppress(OSError):
        if (mode := path.stat().st_mode) & 0o077:
            path.chmod(mode & 0o700)


def write_atomically(path: Path, content: str | bytes, *, public: bool = False) -> None:
    """Writes a file so that a reader finds the old content or the new. Two writers of it need a lock."""
    with replacing(path, public=public) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def copy_private(source: Path, target: Path) -> None:
    """Copies a file for its owner alone, with its modification time, which may be all that dates it."""
    facts = source.stat()
    with replacing(target) as draft:
        shutil.copyfile(source, draft)
        os.utime(draft, ns=(facts.st_atime_ns, facts.st_mtime_ns))


def write_page(path: Path, text: str) -> None:
    """Writes a public file unless it says this already, so that its time tells when it last changed."""
    if not (path.exists() and path.read_bytes() == text.encode()):
        write_atomically(path, text, public=True)


def write_json(path: Path, values: object) -> None:
    write_page(path, to_json(values, indent=2, ensure_ascii=True).decode() + "\n")


@contextmanager
def replacing(path: Path, *, public: bool = False) -> Iterator[Path]:
    """Gives a draft that becomes `path` when the block ends. Its name is fixed, so litter cannot pile up.

    A public file gets the rights that the user's umask gives, so that a web server can read it.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.tmp")
    draft.unlink(missing_ok=True)
    try:
        if not public:
            touch_private(draft)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def locked(path: Path, wait_seconds: float = LOCK_WAIT_SECONDS) -> Iterator[None]:
    """Excludes other threads and processes. The system frees the lock when its holder dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path)
    try:
        lock.acquire(timeout=wait_seconds)
    except Timeout:
        raise InUse(f"{path} is held by another trialpace process. Let it finish, or end it.") from None
    try:
        yield
    finally:
        lock.release()


def file_stamp(path: Path) -> tuple[int, int] | None:
    """Gives a file's size and modification time, or None where there is no file."""
    try:
        facts = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return facts.st_size, facts.st_mtime_ns


def list_inbox(inbox: Path) -> Listing:
    """Lists the files that may be exports: all but hidden, temporary, lock and README files."""
    try:
        with os.scandir(inbox) as entries:
            paths = [Path(entry) for entry in entries if not is_ignored(entry.name) and _is_file(entry)]
    except FileNotFoundError:
        return {}
    return {path: stamp for path in sorted(paths, key=str) if (stamp := file_stamp(path))}


def subfolders(folder: Path, depth: int = 4) -> list[Path]:
    """Lists the folders within a folder, as far as they can be read, less hidden and temporary ones."""
    found = []
    with suppress(OSError), os.scandir(folder) as entries:
        found = sorted(Path(entry) for entry in entries if not is_ignored(entry.name) and entry.is_dir())
    return [inner for one in found for inner in (one, *(subfolders(one, depth - 1) if depth > 1 else ()))]


def _is_file(entry: os.DirEntry[str]) -> bool:
    """Tells whether an entry is a file. A link that cannot be followed is none, and hides no other."""
    try:
        return entry.is_file()
    except OSError:
        if not entry.is_symlink():
            raise
        return False


def is_ignored(name: str) -> bool:
    """Tells a hidden, temporary, lock or README file, which is never an export."""
    return f"{name.lower()}.".startswith(_IGNORED_STARTS) or name.lower().endswith(_IGNORED_ENDS)


def key_of(*parts: object) -> str:
    """Hashes values to a short key, the same in every process."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]
