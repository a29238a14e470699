"""Groups the files of an inbox into drops, and tells whether they are whole."""

import datetime as dt
import json
import os
import signal
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from trialpace.records.finding import Finding
from trialpace.records.settings.portfolio import InboxSettings
from trialpace.tasks.files import Listing, file_stamp, key_of, subfolders
from trialpace.tasks.ingest import as_of_in_name, group_drops
from trialpace.tasks.store.snapshots import SeenDrop

UNSEEN_WRITER_SECONDS = 30
"""How long another user's file settles by default, since only its owner is told who has it open."""


@dataclass(frozen=True)
class Drop:
    """The files of one export."""

    paths: tuple[Path, ...]
    stamps: tuple[tuple[int, int], ...]
    last_seen: SeenDrop | None = None
    """What an earlier run found under these names."""
    former_names: frozenset[tuple[str, ...]] = frozenset()
    """What the files were called before they were renamed."""

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(path.name for path in self.paths)

    @property
    def stamp(self) -> str:
        return json.dumps(self.stamps)

    @property
    def modified_at(self) -> dt.datetime:
        return dt.datetime.fromtimestamp(max(nanoseconds for _, nanoseconds in self.stamps) / 1e9, dt.UTC)

    @property
    def named_day(self) -> dt.date | None:
        return min((as_of.day for name in self.files if (as_of := as_of_in_name(name))), default=None)


@dataclass
class Inbox:
    """The files that a run found, and what has become of them so far."""

    listing: Listing
    incomplete: dict[str, dt.date] = field(default_factory=dict)
    """Says which part each incomplete drop lacks, and gives the drop's date."""
    being_copied: list[str] = field(default_factory=list)
    unread: dict[str, dt.date] = field(default_factory=dict)
    """Says why each drop that the next run tries again could not be read, and gives its likely date."""
    errors: list[str] = field(default_factory=list)
    """Says why the exports that this run quarantined were not accepted."""
    checks: dict[tuple[int, int | None], tuple[Finding, ...]] = field(default_factory=dict)
    """This run's validations, by the ids of a snapshot and of the one that it was compared with."""

    @cached_property
    def drops(self) -> list[Drop]:
        groups = group_drops(list(self.listing))
        return [Drop(paths, tuple(self.listing[path] for path in paths)) for paths in groups]


def listing_key(inbox: Path, listing: Listing) -> str:
    """Changes with the listed files, and when a subfolder gains or loses one."""
    folders = [(folder.name, file_stamp(folder)) for folder in subfolders(inbox)]
    return key_of([(path.name, stamp) for path, stamp in listing.items()] + folders)


def seconds_to_settle(paths: Iterable[Path], settings: InboxSettings) -> float:
    """Says how much longer these files must stay as they are. It goes by ctime, which no copy sets back."""
    waits = [0.0]
    for facts in (path.stat() for path in paths if path.exists()):
        is_foreign = sys.platform == "linux" and os.geteuid() not in (0, facts.st_uid)
        is_longer = is_foreign and "settle_seconds" not in settings.model_fields_set
        seconds = UNSEEN_WRITER_SECONDS if is_longer else settings.settle_seconds
        waits.append(min(facts.st_ctime + seconds - time.time(), seconds))
    return max(waits)


def is_at_rest(path: Path, listing: Listing) -> bool:
    """Says whether the file is still as it was listed, and no program has it open for writing."""
    return file_stamp(path) == listing[path] and not _has_writer(path)


def _has_writer(path: Path) -> bool:
    """Says whether Linux refuses a read lease, as it does on a file that is open for writing."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            # A writer that came during the lease would raise SIGIO, which kills. SIGURG is ignored.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return not _is_on_a_share(path)
    except OSError:
        return False
    return False


def _is_on_a_share(path: Path) -> bool:
    """Says whether a file is on NFS or SMB, which refuse leases also on files that nobody has open."""
    import psutil

    real = path.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if real.is_relative_to(mount.mountpoint)]
    # The last mount of a folder is the one in force: a share is listed after the automounter that it covers.
    kind = max(reversed(mounts), key=lambda mount: len(mount.mountpoint)).fstype if mounts else ""
    return kind.startswith(("nfs", "cifs", "smb", "autofs"))
