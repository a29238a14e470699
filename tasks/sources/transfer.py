"""Copies the exports that a source offers into an inbox: those that are new, whole, and under dated names."""

import datetime as dt
import filecmp
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from trialpace.records.errors import InputError
from trialpace.records.wording import listed
from trialpace.tasks.ingest import as_of_in_name, group_drops, read_export, resolve_as_of
from trialpace.tasks.ingest.exports import digest_of_files
from trialpace.tasks.retries import TryAgain
from trialpace.tasks.sources.kinds import RemoteFile, Request

PARTS_WAIT = dt.timedelta(hours=1)
"""How long the other parts of an export may take to be overwritten after the first."""

Drop = tuple[RemoteFile, ...]


@dataclass
class Progress:
    """What has been fetched so far. It grows with each export, so that a failure loses none before it."""

    versions: dict[str, str] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    """Those that were put in the inbox."""


def drops_of(offered: Sequence[RemoteFile]) -> list[Drop]:
    """Groups files into exports as an inbox does, and gives the newest first."""
    by_path = {Path(file.path): file for file in offered}
    drops = [tuple(by_path[path] for path in paths) for paths in group_drops(list(by_path))]
    return sorted(drops, key=_age, reverse=True)


def transfer(request: Request, drops: Sequence[Drop], inbox: Path, progress: Progress) -> None:
    """Takes the newest export first, so that a fetch which breaks off has no old one reported as the latest.

    Increments go oldest first and stop at the first that cannot be had, since a gap would lower the count.
    """
    _refuse_same_names(drops)
    incremental = request.export.incremental
    for drop in reversed(drops) if incremental else drops:
        if all(progress.versions.get(file.path) == file.version for file in drop):
            continue
        try:
            if all(file.settled for file in drop) and _is_renewed_whole(request, drop, progress.versions):
                _take(request, drop, inbox, progress)
            elif incremental:
                return
        except InputError as error:
            if incremental or drop is drops[0] or isinstance(error, TryAgain):
                raise
            request.notes.append(f"An older export was not fetched. {error}")


def _name(file: RemoteFile) -> str:
    """Gives a name that stays inside the inbox, and that every system can store."""
    return re.sub(r'[\x00-\x1f\x7f\\:*?"<>|\ud800-\udfff]', "_", PurePosixPath(file.path).name)


def _age(drop: Drop) -> tuple[dt.date, dt.datetime]:
    modified = max(file.modified for file in drop)
    named = as_of_in_name(_name(drop[0])) or as_of_in_name(PurePosixPath(drop[0].path).parent.name)
    return named.day if named else modified.date(), modified


def _refuse_same_names(drops: Sequence[Drop]) -> None:
    paths: dict[str, str] = {}
    for file in (file for drop in drops for file in drop):
        if as_of_in_name(_name(file)) and paths.setdefault(_name(file), file.path) != file.path:
            raise InputError(f"Two folders have a file called {_name(file)}. Let url match only one.")


def _is_renewed_whole(request: Request, drop: Drop, versions: Mapping[str, str]) -> bool:
    """Tells whether all the files that are overwritten in place are new, lest a new DM meet an old DS."""
    old = [_name(file) for file in drop if versions.get(file.path) == file.version]
    if not old or as_of_in_name(old[0]) or any(file.path not in versions for file in drop):
        return True
    if request.now - max(file.modified for file in drop) < PARTS_WAIT:
        return False
    raise InputError(
        f"{listed(old)} is still that of the last export, while the rest of it is new. "
        "Have it written again, even if it has not changed."
    )


def _take(request: Request, drop: Drop, inbox: Path, progress: Progress) -> None:
    undated = [file for file in drop if not as_of_in_name(_name(file))]
    new = [file for file in drop if file in undated or progress.versions.get(file.path) != file.version]
    with _staging(inbox) as folder:
        staged = {file: _download(request, file, folder) for file in new}
        digests = {file.path: digest_of_files([staged[file]]) for file in undated if not file.is_live}
        # Touching or copying a file does not make it a later export, in which nobody was enrolled.
        if not digests or not digests.items() <= progress.digests.items():
            stamp = _own_date(request, undated, list(staged.values())) if undated else ""
            for file, path in staged.items():
                name = path.name
                if file in undated:
                    name = re.sub(r"(\.[A-Za-z][A-Za-z0-9]*)*$", rf"_{stamp}\g<0>", name, count=1)
                if _place(path, inbox / name):
                    progress.files.append(inbox / name)
    progress.versions |= {file.path: file.version for file in drop}
    progress.digests |= digests


@contextmanager
def _staging(inbox: Path) -> Iterator[Path]:
    """Gives a hidden folder on the inbox's own disk. Its name is fixed, so that litter cannot pile up."""
    folder = inbox / ".fetching"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _download(request: Request, file: RemoteFile, folder: Path) -> Path:
    path = folder / _name(file)
    with path.open("wb") as stream:
        stream.writelines(file.read())
        stream.flush()
        os.fsync(stream.fileno())
    made = min(file.modified, request.now).timestamp()
    os.utime(path, (made, made))
    return path


def _own_date(request: Request, files: Sequence[RemoteFile], paths: Sequence[Path]) -> str:
    """Words the date that the export would have in an inbox, or else that of its folder on the server."""
    moment = min(max(file.modified for file in files), request.now).astimezone(request.now.tzinfo)
    as_of = as_of_in_name(PurePosixPath(files[0].path).parent.name)
    if not files[0].is_live:
        # An export that cannot be read goes to the inbox all the same, and is quarantined there.
        with suppress(InputError):
            export = read_export(paths, request.export)
            if export.stated_as_of or not as_of:
                as_of = resolve_as_of(export, modified=moment.replace(tzinfo=None))
    if as_of and as_of.day_fraction == 1:
        return str(as_of.day)
    if as_of:
        moment = dt.datetime.combine(as_of.day, dt.time()) + dt.timedelta(as_of.day_fraction)
    return f"{moment:%Y-%m-%dT%H%M%S}"


def _place(staged: Path, place: Path) -> bool:
    """Moves a file into the inbox unless it is there. One that it corrects is kept in the folder replaced."""
    if place.exists():
        if filecmp.cmp(staged, place, shallow=False):
            return False
        kept = place.parent / "replaced" / digest_of_files([place])[:12] / place.name
        kept.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(place, kept)
    staged.replace(place)
    return True
