"""Copies the exports that a source offers into an inbox: those that are new, whole, and under dated names.

Some servers remove a file once it is read. So a download is kept until its whole export is in the inbox, and
until then it is on offer like the server's own files.
"""

import datetime as dt
import filecmp
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from urllib.parse import quote, unquote

from trialpace.records.errors import InputError
from trialpace.records.finding import finding
from trialpace.records.wording import listed
from trialpace.tasks.files import copy_private, key_of, list_inbox, replacing, write_atomically
from trialpace.tasks.ingest import as_of_in_name, group_drops, read_export, resolve_as_of
from trialpace.tasks.ingest.exports import digest_of_files
from trialpace.tasks.retries import TryAgain
from trialpace.tasks.sources.kinds import NothingThere, RemoteFile, Request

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


def drops_of(request: Request, offered: Sequence[RemoteFile]) -> list[Drop]:
    """Groups files into exports as an inbox does, and gives the newest first."""
    by_path = {Path(file.path).parent / _name(file): file for file in (*_kept(request), *offered)}
    if not by_path:
        raise NothingThere("No file matches. Check the bucket or folder, and the pattern, in url.")
    drops = [tuple(by_path[path] for path in paths) for paths in group_drops(list(by_path))]
    return sorted(drops, key=_age, reverse=True)


def transfer(request: Request, drops: Sequence[Drop], inbox: Path, progress: Progress) -> None:
    """Takes the newest export first, so that a fetch which breaks off has no old one reported as the latest.

    Increments go oldest first and stop at the first that cannot be had, since a gap would lower the count.
    """
    _refuse_same_names(drops)
    incremental = request.settings.export.incremental
    for drop in reversed(drops) if incremental else drops:
        if all(progress.versions.get(file.path) == file.version for file in drop):
            continue
        try:
            if all(file.settled for file in drop) and _is_renewed_whole(request, drop, progress.versions):
                take(request, drop, inbox, progress)
                _discard(request, drop)
            elif incremental:
                return
        except InputError as error:
            if incremental or drop is drops[0] or isinstance(error, TryAgain):
                raise
            message = f"An older export was not fetched. {error}"
            request.findings.append(finding("warning", "older_export_not_fetched", message))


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


def take(request: Request, drop: Drop, inbox: Path, progress: Progress) -> None:
    """Downloads one export, and puts a copy of it in the inbox."""
    if drop[0].is_live:
        _take_live(request, drop[0], inbox, progress)
        return
    undated = [file for file in drop if not as_of_in_name(_name(file))]
    new = [file for file in drop if file in undated or progress.versions.get(file.path) != file.version]
    staged = {file: _download(request, file) for file in new}
    digests = {file.path: digest_of_files([staged[file]]) for file in undated}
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


def _take_live(request: Request, file: RemoteFile, inbox: Path, progress: Progress) -> None:
    """Writes straight into the inbox what a database can send again."""
    moment = min(file.modified, request.now).astimezone(request.now.tzinfo)
    path, content = inbox / f"{request.source.kind}_{moment:%Y-%m-%dT%H%M%S}.csv", b"".join(file.read())
    if not path.exists() or path.read_bytes() != content:
        write_atomically(path, content)
        progress.files.append(path)
    progress.versions[file.path] = file.version


def _downloads(request: Request) -> Path:
    """Gives the folder of kept downloads. It is the portfolio's, since `init` has no study yet."""
    name = f"{request.study.id}-{key_of(request.source.url)[:8]}"
    return request.study.portfolio.storage.state_folder / "downloads" / name


def _download_path(request: Request, file: RemoteFile) -> Path:
    folder = quote(file.path.rpartition("/")[0] + "/" * ("/" in file.path), safe="")
    return _downloads(request) / f"in {folder}" / _name(file)


def _download(request: Request, file: RemoteFile) -> Path:
    path = _download_path(request, file)
    made = min(file.modified, request.now).timestamp()
    with replacing(path) as draft:
        with draft.open("wb") as stream:
            stream.writelines(file.read())
        os.utime(draft, (made, made))
    return path


def _kept(request: Request) -> Iterator[RemoteFile]:
    for folder in _downloads(request).glob("in *"):
        for path, (size, nanoseconds) in list_inbox(folder).items():
            remote = unquote(folder.name.removeprefix("in ")) + path.name
            modified = dt.datetime.fromtimestamp(nanoseconds / 1e9, dt.UTC)
            yield RemoteFile(remote, f"{size} {nanoseconds}", modified, partial(_content, path))


def _content(path: Path) -> list[bytes]:
    return [path.read_bytes()]


def _discard(request: Request, drop: Drop) -> None:
    """Removes an export's downloads, and the folders that this leaves empty."""
    for path in (_download_path(request, file) for file in drop):
        path.unlink(missing_ok=True)
        with suppress(OSError):
            path.parent.rmdir()
            path.parent.parent.rmdir()


def _own_date(request: Request, files: Sequence[RemoteFile], paths: Sequence[Path]) -> str:
    """Words the date that the export would have in an inbox, or else that of its folder on the server."""
    moment = min(max(file.modified for file in files), request.now).astimezone(request.now.tzinfo)
    as_of = as_of_in_name(PurePosixPath(files[0].path).parent.name)
    # An export that cannot be read goes to the inbox all the same, and is quarantined there.
    with suppress(InputError):
        export = read_export(paths, request.settings.export)
        if export.stated_as_of or not as_of:
            as_of = resolve_as_of(export, modified=moment.replace(tzinfo=None))
    if as_of and as_of.day_fraction == 1:
        return str(as_of.day)
    if as_of:
        moment = dt.datetime.combine(as_of.day, dt.time()) + dt.timedelta(as_of.day_fraction)
    return f"{moment:%Y-%m-%dT%H%M%S}"


def _place(staged: Path, place: Path) -> bool:
    """Copies a file into the inbox unless it is there. One that it corrects goes to the folder replaced."""
    if place.exists():
        if filecmp.cmp(staged, place, shallow=False):
            return False
        kept = place.parent / "replaced" / digest_of_files([place])[:12] / place.name
        copy_private(place, kept)
    copy_private(staged, place)
    return True
