"""Stores drops, the snapshots that they became, and what was found in them."""

import datetime as dt
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise, takewhile
from typing import Literal

import pandas as pd

from trialpace.records.export import AsOf, Snapshot
from trialpace.records.finding import Finding, blocking
from trialpace.tasks.files import key_of
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.enrollments import content_key, description_of, save_enrollments

SnapshotState = Literal["accepted", "quarantined", "unreadable", "replaced", "withdrawn"]
"""A snapshot is replaced when its file is renamed to an earlier date, or when it was summed from increments
and an earlier increment came late."""


@dataclass(frozen=True)
class SnapshotHead:
    """A snapshot without its enrollments."""

    id: int
    as_of: dt.date
    state: SnapshotState
    sha256: str
    files: tuple[str, ...]
    enrolled: int | None
    stored_at: dt.datetime
    settings_key: str
    """Of the [export] settings that it was read with."""
    counting_key: str | None
    """Snapshots that share it count subjects in the same way."""
    day_fraction: float | None
    """The time of day, where the export itself states one."""

    @property
    def is_bad(self) -> bool:
        return self.state in ("quarantined", "unreadable")


@dataclass(frozen=True)
class SeenDrop:
    """The files of one export, as they were when last looked at."""

    files: tuple[str, ...]
    stamp: str
    sha256: str
    modified_at: dt.datetime
    """When this content was first seen under these names."""
    arrived_at: dt.datetime
    snapshot_id: int


def snapshot_heads(store: Store) -> list[SnapshotHead]:
    """Lists the snapshots, oldest first. On one date the later arrival is newer, unless both state a time."""
    rows = store.rows(
        """SELECT snapshot_id, as_of, state, sha256, files, enrolled, stored_at, settings_key, counting_key,
                  day_fraction
           FROM snapshots"""
    )
    heads = sorted((SnapshotHead(*row) for row in rows), key=lambda head: (head.as_of, head.id))
    timed = [head for head in heads if head.day_fraction is not None]
    in_order = iter(sorted(timed, key=lambda head: (head.as_of, head.day_fraction)))
    return [head if head.day_fraction is None else next(in_order) for head in heads]


def stated_time(as_of: AsOf) -> float | None:
    return as_of.day_fraction if as_of.day_fraction < 1 and as_of.source != "modification time" else None


def preceding(heads: Iterable[SnapshotHead], as_of: AsOf) -> SnapshotHead | None:
    """Finds the accepted snapshot that a new one with this as-of date follows."""
    time = stated_time(as_of)
    earlier = [
        head
        for head in accepted(heads, as_of.day)
        if time is None or head.as_of < as_of.day or (head.day_fraction or 0) <= time
    ]
    return earlier[-1] if earlier else None


def accepted(heads: Iterable[SnapshotHead], until: dt.date | None = None) -> list[SnapshotHead]:
    return [head for head in heads if head.state == "accepted" and (until is None or head.as_of <= until)]


def covered_until(heads: Iterable[SnapshotHead]) -> dt.date:
    """Gives the as-of date of the newest accepted snapshot, or the earliest date if there is none."""
    return max((head.as_of for head in accepted(heads)), default=dt.date.min)


def is_copy(store: Store, one: SnapshotHead, other: SnapshotHead, incremental: bool) -> bool:
    """Says whether two snapshots have the same bytes, or the same subjects in a file that was saved anew."""
    if one.id == other.id or (one.sha256 == other.sha256 and not incremental):
        return True
    return one.enrolled == other.enrolled and content_key(store, one.id) == content_key(store, other.id)


def repeats(store: Store, chain: Sequence[SnapshotHead], incremental: bool) -> list[SnapshotHead]:
    """Lists the last snapshot of a chain with those just before it that say the same, oldest first."""
    same = takewhile(lambda pair: is_copy(store, *pair, incremental), pairwise(reversed(chain)))
    return [*reversed([earlier for _, earlier in same]), *chain[-1:]]


def add_snapshot(
    store: Store,
    snapshot: Snapshot,
    findings: Iterable[Finding],
    settings_key: str,
    now: dt.datetime,
) -> int:
    """Stores a snapshot, in quarantine if a finding is an error."""
    export, findings = snapshot.export, tuple(findings)
    columns = export.reading.columns
    snapshot_id = store.insert_next(
        "snapshots",
        as_of=snapshot.as_of.day,
        state="quarantined" if blocking(findings) else "accepted",
        sha256=export.sha256,
        files=list(export.files),
        enrolled=len(export.enrollments),
        stored_at=now,
        settings_key=settings_key,
        counting_key=key_of(export.reading.counting, columns.get("subject"), columns.get("date")),
        day_fraction=stated_time(snapshot.as_of),
        **save_enrollments(store, snapshot),
    )
    _add_findings(store, snapshot_id, findings)
    return snapshot_id


def add_unreadable(
    store: Store, drop: SeenDrop, as_of: dt.date, finding: Finding, settings_key: str, now: dt.datetime
) -> int:
    snapshot_id = store.insert_next(
        "snapshots",
        as_of=as_of,
        state="unreadable",
        sha256=drop.sha256,
        files=list(drop.files),
        stored_at=now,
        settings_key=settings_key,
    )
    _add_findings(store, snapshot_id, [finding])
    return snapshot_id


def replace_snapshot(store: Store, old_id: int, new_id: int) -> None:
    """Puts a new snapshot in the place of an accepted one, with its acceptance by a person."""
    set_state(store, old_id, "replaced")
    set_state(store, new_id, "accepted")
    store.execute(
        "INSERT INTO acceptances SELECT * REPLACE (? AS snapshot_id) FROM acceptances WHERE snapshot_id = ?",
        new_id,
        old_id,
    )


def add_acceptance(store: Store, snapshot_id: int, by: str, reason: str, now: dt.datetime) -> None:
    set_state(store, snapshot_id, "accepted")
    store.insert("acceptances", snapshot_id=snapshot_id, accepted_by=by, accepted_at=now, reason=reason)


def add_withdrawal(store: Store, snapshot_id: int, record: Finding) -> None:
    """Withdraws a snapshot. `record` joins its findings, and says who did so and why."""
    set_state(store, snapshot_id, "withdrawn")
    _add_findings(store, snapshot_id, [record], len(findings_of(store, snapshot_id)) + 1)


def mark_unread(store: Store, snapshot_id: int) -> None:
    """Has the next run read a bad export's files again, as it does after a change of [export]."""
    store.execute("UPDATE snapshots SET settings_key = '' WHERE snapshot_id = ?", snapshot_id)


def vouched_for(store: Store) -> set[int]:
    """Finds the snapshots that were taken out of quarantine, or confirmed."""
    return {number for (number,) in store.rows("SELECT snapshot_id FROM acceptances")}


def is_confirmed(store: Store, snapshot_id: int) -> bool:
    """Says whether a person has vouched for a snapshot that passed its checks: it is up to date."""
    return snapshot_id in vouched_for(store) and not blocking(findings_of(store, snapshot_id))


def acceptance_of(store: Store, snapshot_id: int) -> tuple[str, dt.datetime, str] | None:
    """Says who took the snapshot out of quarantine, when and why."""
    query = "SELECT accepted_by, accepted_at, reason FROM acceptances WHERE snapshot_id = ?"
    return next(iter(store.rows(query, snapshot_id)), None)


def findings_of(store: Store, snapshot_id: int) -> tuple[Finding, ...]:
    query = "SELECT severity, code, message, file_rows FROM findings WHERE snapshot_id = ? ORDER BY position"
    return tuple(
        Finding(severity=severity, code=code, message=message, rows=rows)
        for severity, code, message, rows in store.rows(query, snapshot_id)
    )


def seen_drops(store: Store) -> dict[tuple[str, ...], SeenDrop]:
    """Gives the last drop that was seen under each set of names."""
    rows = store.rows("SELECT drop_id, files, stamp, sha256, modified_at, arrived_at, snapshot_id FROM drops")
    drops = (SeenDrop(tuple(json.loads(files)), *rest) for _, files, *rest in sorted(rows))
    return {drop.files: drop for drop in drops}


def add_drop(store: Store, drop: SeenDrop) -> None:
    store.insert_next("drops", **asdict(drop) | {"files": json.dumps(drop.files)})


def set_state(store: Store, snapshot_id: int, state: SnapshotState) -> None:
    store.execute("UPDATE snapshots SET state = ? WHERE snapshot_id = ?", state, snapshot_id)


def _add_findings(store: Store, snapshot_id: int, findings: Iterable[Finding], start: int = 1) -> None:
    numbered = enumerate(findings, start)
    rows = [(snapshot_id, at, one.severity, one.code, one.message, one.rows) for at, one in numbered]
    store.insert_rows("findings", rows)


def load_stays(store: Store, chain_ids: Sequence[int]) -> pd.DataFrame | None:
    """Gives a line for each subject and site: `country`, `first_seen_on`, and `shared_id` if one export had
    the id twice. None if no subject ever had two sites.

    A later export of the same date is a correction, so only the last of each date counts. Exports whose
    sites or subjects came from another column than in the last of `chain_ids` do not.
    """
    query = "SELECT 1 FROM enrollments WHERE subject_id IS NOT NULL GROUP BY subject_id"
    if not store.rows(f"{query} HAVING min(site_id) < max(site_id) LIMIT 1"):
        return None
    revisions = {head.as_of: head.id for head in snapshot_heads(store) if head.id in chain_ids}
    readings = {number: description_of(store, number).reading.columns for number in revisions.values()}
    columns = {number: (named.get("subject"), named.get("site")) for number, named in readings.items()}
    alike = [number for number in columns if columns[number] == columns[chain_ids[-1]]]
    stays = store.execute(
        """WITH sightings AS (
                SELECT subject_id, site_id, country, as_of,
                       count(*) OVER (PARTITION BY snapshot_id, subject_id) > 1 AS shared_id
                FROM snapshot_enrollments JOIN snapshots USING (snapshot_id)
                WHERE snapshot_id IN (SELECT unnest(?::VARCHAR::INTEGER[]))
                  AND subject_id IS NOT NULL AND site_id IS NOT NULL
            )
            SELECT subject_id, site_id, arg_max(country, as_of) AS country,
                   min(as_of) AS first_seen_on,
                   bool_or(bool_or(shared_id)) OVER (PARTITION BY subject_id) AS shared_id
            FROM sightings GROUP BY subject_id, site_id ORDER BY subject_id, site_id""",
        tuple(alike),
    ).df()
    return stays.astype(dict.fromkeys(("subject_id", "site_id", "country"), "str") | {"shared_id": "bool"})
