"""Turns drops into snapshots: each new one is read, validated, and stored as accepted or quarantined."""

import datetime as dt
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile

from trialpace.records.errors import InputError
from trialpace.records.export import EDITION, Export, Snapshot
from trialpace.records.finding import Finding, blocking, finding
from trialpace.records.settings.amendments import settings_on
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.ingest import IncompleteDrop, merge_increment, read_export
from trialpace.tasks.ingest.exports import digest_of_files
from trialpace.tasks.ingest.upgrade import comparable, with_recount
from trialpace.tasks.load.exports import check_snapshot, read_snapshot
from trialpace.tasks.load.transfers import as_transfer
from trialpace.tasks.nightly.inbox import Drop, is_at_rest, seconds_to_settle
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.store import results, snapshots
from trialpace.tasks.store.connection import StoreError
from trialpace.tasks.store.enrollments import description_of, load_snapshot
from trialpace.tasks.store.snapshots import SeenDrop, SnapshotHead, accepted
from trialpace.tasks.validate.findings import TARGET_FAR_PASSED, is_far_past, last_event_target


@dataclass(frozen=True)
class Incoming:
    """A drop that has been read, and is not yet stored."""

    drop: Drop
    sighting: SeenDrop
    """Its `snapshot_id` is 0 unless the store has this very export already."""
    day: dt.date
    findings: tuple[Finding, ...] = ()
    """What reading it found."""
    snapshot: Snapshot | None = field(default=None, repr=False)
    """None where it cannot be read, or is stored already. In debug mode Prefect logs a result's repr."""
    before: SnapshotHead | None = None
    """The accepted snapshot that it follows."""


def due_drops(run: StudyRun) -> list[Drop]:
    """Lists the drops to read, oldest first, and waits for them to settle.

    They are the new and the changed ones. When [export] has changed, the newest accepted one and all that
    were not accepted are read again, as are those that a corrected target has made plausible.
    """
    if _has_final_report(run):
        return []
    for head in far_past_target(run):
        target = _first_target(run, head.as_of)
        export = load_snapshot(run.store, head.id).export
        if target is None or not is_far_past(export, target, last_event_target(run.settings)):
            snapshots.mark_unread(run.store, head.id)
    seen, heads, export_key = snapshots.seen_drops(run.store), run.heads, run.export_key
    newest = [] if run.settings.export.incremental else accepted(heads)[-1:]
    read_again = {
        head.id for head in heads if head.settings_key != export_key and (head in newest or head.is_bad)
    }
    present = {path.name for path in run.inbox.listing}
    gone = [old for old in seen.values() if present.isdisjoint(old.files)]
    due = []
    for drop in run.inbox.drops:
        last, stamp = seen.get(drop.files), drop.stamp
        if not last or last.stamp != stamp or last.snapshot_id in read_again:
            former_names = frozenset(old.files for old in gone if old.stamp == stamp)
            due.append(replace(drop, last_seen=last, former_names=former_names))
    paths = [path for drop in due for path in drop.paths]
    time.sleep(seconds_to_settle(paths, run.study.portfolio.settings.inbox))
    return sorted(due, key=lambda drop: (run.likely_day(drop), drop.modified_at, drop.files))


def far_past_target(run: StudyRun) -> list[SnapshotHead]:
    """Lists the inbox's exports that wait, after the last accepted one, for a word on the target."""
    waiting = takewhile(lambda head: head.state != "accepted", reversed(run.heads))
    return [
        head
        for head in waiting
        if any(one.code == TARGET_FAR_PASSED for one in snapshots.findings_of(run.store, head.id))
        and head.id in run.in_inbox
    ]


@contextmanager
def passing_over_faults(run: StudyRun, drop: Drop) -> Iterator[None]:
    """Notes a drop on which reading or checking breaks down, so that it blocks no later one.

    Increments cannot be passed over, since every later sum would be short.
    """
    try:
        yield
    except Exception as error:
        if run.settings.export.incremental or isinstance(error, StoreError):
            raise
        message = f"{', '.join(drop.files)} could not be read. {describe_failure(error)}"
        run.inbox.unread[message] = run.likely_day(drop)
        run.inbox.errors.append(message)


def read_drop(run: StudyRun, drop: Drop) -> Incoming | None:
    """Reads a drop. One that is incomplete or still changing is noted in the inbox, and left for later."""
    incoming: Incoming | IncompleteDrop | None = None
    if _is_at_rest(run, drop):
        try:
            incoming = _read(run, drop)
        except IncompleteDrop as error:
            incoming = error
    if incoming is None or not _is_at_rest(run, drop):
        run.inbox.being_copied += drop.files
        return None
    if isinstance(incoming, IncompleteDrop):
        run.inbox.incomplete[str(incoming)] = run.likely_day(drop)
        return None
    return incoming


def check(run: StudyRun, snapshot: Snapshot, before: SnapshotHead | None) -> tuple[Finding, ...]:
    """Validates a snapshot against the site list, the calendar and the accepted snapshot `before` it."""
    # One file that is read again under new settings differs from itself on purpose.
    if before is None or (before.sha256, before.as_of) == (snapshot.export.sha256, snapshot.as_of.day):
        previous = None
    else:
        previous = comparable(load_snapshot(run.store, before.id), snapshot.export)
    target = _first_target(run, snapshot.as_of.day)
    of_events = last_event_target(run.settings) if target else None
    _, findings = check_snapshot(
        snapshot,
        run.sites,
        run.settings.export,
        previous=previous,
        today=run.today,
        target=target,
        event_target=of_events,
        named=run.settings.named_sites,
    )
    return tuple(map(as_transfer, findings)) if run.settings.keep_first_site else findings


def store_drop(run: StudyRun, incoming: Incoming) -> tuple[Finding, ...]:
    """Validates a drop and stores it, in quarantine if that or reading it found errors. Returns those."""
    checks = check(run, incoming.snapshot, incoming.before) if incoming.snapshot else ()
    sighting, findings = incoming.sighting, (*incoming.findings, *checks)
    with run.store.transaction():
        if incoming.snapshot:
            number = snapshots.add_snapshot(run.store, incoming.snapshot, findings, run.export_key, run.now)
            run.inbox.checks[number, incoming.before.id if incoming.before else None] = checks
            if not blocking(findings):
                sum_again_after(run, number)
        else:
            number = sighting.snapshot_id or snapshots.add_unreadable(
                run.store, sighting, incoming.day, findings[0], run.export_key, run.now
            )
        if incoming.drop.former_names:
            _retire_misdated(run, number, incoming.drop.former_names)
        snapshots.add_drop(run.store, replace(sighting, snapshot_id=number))
    run.inbox.errors += [error.message for error in blocking(findings)]
    return blocking(findings)


def sum_again_after(run: StudyRun, snapshot_id: int) -> None:
    """Adds an increment that came late to each snapshot after it, or takes a withdrawn one out of them."""
    if not run.settings.export.incremental:
        return
    heads = run.heads
    place = [head.id for head in heads].index(snapshot_id)
    if not (later := accepted(heads[place + 1 :])):
        return
    earlier = accepted(heads[:place])
    whole: Export | None = load_snapshot(run.store, snapshot_id).export
    old_before = load_snapshot(run.store, earlier[-1].id).export if earlier else None
    if heads[place].state == "withdrawn":
        whole, old_before = old_before, whole
    for head in later:
        old = load_snapshot(run.store, head.id)
        increment = _increment_of(run, old.export, old_before)
        whole = merge_increment(whole, increment) if whole else increment
        findings = snapshots.findings_of(run.store, head.id)
        new_id = snapshots.add_snapshot(
            run.store, Snapshot(whole, old.as_of), findings, head.settings_key, run.now
        )
        snapshots.replace_snapshot(run.store, head.id, new_id)
        old_before = old.export


def _first_target(run: StudyRun, day: dt.date) -> int | None:
    """Gives the target of a study that is still to get its first report, unless it has ended."""
    if run.has_ended or results.latest_head(run.store):
        return None
    return settings_on(run.settings, day).target


def _has_final_report(run: StudyRun) -> bool:
    """Says whether the final report is made, after which the night leaves the inbox alone."""
    if run.as_of or run.backfill or not run.has_ended:
        return False
    latest = results.latest_head(run.store)
    return latest is not None and latest.state == run.settings.state


def _is_at_rest(run: StudyRun, drop: Drop) -> bool:
    return all(is_at_rest(path, run.inbox.listing) for path in drop.paths)


def _read(run: StudyRun, drop: Drop) -> Incoming:
    last, sha256, heads = drop.last_seen, digest_of_files(drop.paths), run.heads
    if last and last.sha256 == sha256:
        # Touching or copying a file does not make it a later export.
        sighting = replace(last, stamp=drop.stamp)
    else:
        _require_all_parts_renewed(drop)
        sighting = SeenDrop(drop.files, drop.stamp, sha256, drop.modified_at, run.now, 0)
    day = drop.named_day or run.day_of(sighting.modified_at)
    if any(head.id == sighting.snapshot_id and head.settings_key == run.export_key for head in heads):
        return Incoming(drop, sighting, day)

    sighting = replace(sighting, snapshot_id=0)
    nearest = accepted(heads, day)[-1:] or accepted(heads)[:1]
    remembered = description_of(run.store, nearest[0].id).reading if nearest else None
    # The time of a file in an archive may well be that of a copy.
    modified = None if run.backfill else run.study.portfolio.local(sighting.modified_at).replace(tzinfo=None)
    try:
        snapshot = read_snapshot(drop.paths, run.settings.export, modified=modified, remembered=remembered)
    except IncompleteDrop:
        raise
    except InputError as error:
        return Incoming(drop, sighting, day, (finding("error", "unreadable_export", str(error)),))
    if number := _stored_already(run, drop, snapshot, heads):
        return Incoming(drop, replace(sighting, snapshot_id=number), day)
    before = snapshots.preceding(heads, snapshot.as_of)
    if before and run.settings.export.incremental:
        whole = merge_increment(load_snapshot(run.store, before.id).export, snapshot.export)
        snapshot = Snapshot(whole, snapshot.as_of)
    if before and remembered and remembered.edition < EDITION:
        recounted = with_recount(snapshot.export, load_snapshot(run.store, before.id).export)
        snapshot = Snapshot(recounted, snapshot.as_of)
    findings = (*snapshot.export.findings, *_withdrawn_before(run, snapshot, heads))
    return Incoming(drop, sighting, day, findings, snapshot, before)


def _withdrawn_before(run: StudyRun, snapshot: Snapshot, heads: list[SnapshotHead]) -> Iterator[Finding]:
    """Keeps a withdrawn export from coming back under another name or date."""
    same = [head for head in heads if head.sha256 == snapshot.export.sha256]
    if not accepted(same) and (gone := [head for head in same if head.state == "withdrawn"]):
        message = (
            f"{', '.join(snapshot.export.files)} has the same content as the export of {gone[-1].as_of}, "
            "which was withdrawn. Send a corrected one, or accept this one with: "
            f'{run.command("accept")} --reason "..."'
        )
        yield finding("error", "withdrawn_before", message)


def _require_all_parts_renewed(drop: Drop) -> None:
    """Files that are overwritten in place must all be, or today's DM would be read with yesterday's DS."""
    if drop.last_seen is None or drop.named_day:
        return
    before = [tuple(stamp) for stamp in json.loads(drop.last_seen.stamp)]
    old = [name for name, now, then in zip(drop.files, drop.stamps, before, strict=True) if now == then]
    if 0 < len(old) < len(drop.files):
        raise IncompleteDrop(
            f"{', '.join(old)} is still that of the last export, while the rest of its drop is new. "
            "Write it again, even if it has not changed."
        )


def _stored_already(run: StudyRun, drop: Drop, snapshot: Snapshot, heads: list[SnapshotHead]) -> int | None:
    """Finds the same file under the same date. One that was put back over its own correction is new again."""
    same_day = [head for head in heads if head.as_of == snapshot.as_of.day and head.state != "unreadable"]
    for head in reversed(same_day):
        if (head.sha256, head.settings_key) == (snapshot.export.sha256, run.export_key):
            overtaken = any(other.id > head.id for other in accepted(same_day))
            return None if drop.last_seen and overtaken else head.id
    return None


def _retire_misdated(run: StudyRun, snapshot_id: int, former_names: frozenset[tuple[str, ...]]) -> None:
    """Lets a renaming to an earlier date correct an export. Under the wrong date it would stay the newest."""
    chain = accepted(run.heads)
    own = next((head for head in chain if head.id == snapshot_id), None)
    for head in chain:
        if own and head.as_of > own.as_of and head.sha256 == own.sha256 and head.files in former_names:
            snapshots.set_state(run.store, head.id, "replaced")


def _increment_of(run: StudyRun, summed: Export, before: Export | None) -> Export:
    """Recovers the increment behind a sum: from its files, or else from the rows not carried over."""
    with suppress(InputError, OSError):
        paths = [run.study.inbox / name for name in summed.files]
        again = read_export(paths, run.settings.export, summed.reading)
        if again.sha256 == summed.sha256:
            return again
    own = summed.enrollments[summed.enrollments["row"] > 0]
    had = set() if before is None else set(before.enrollments["subject_id"].dropna())
    taken_back = frozenset(had - set(summed.enrollments["subject_id"].dropna()))
    rule = f"{len(own)} enrolled: {summed.reading.counting}"
    screenings = None if summed.screenings is None else summed.screenings[summed.screenings["row"] > 0]
    follow_up = None if summed.follow_up is None else summed.follow_up[summed.follow_up["row"] > 0]
    return replace(
        summed, enrollments=own, screenings=screenings, follow_up=follow_up, rule=rule, excluded=taken_back
    )
