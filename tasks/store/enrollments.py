"""Stores what a snapshot holds, and finds when its subjects first showed."""

import datetime as dt
from collections.abc import Sequence

from trialpace.records.base import Record
from trialpace.records.export import AsOf, Export, Reading, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.inputs import Arrivals
from trialpace.tasks.files import key_of
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.lines import (
    ENROLLMENTS,
    FOLLOW_UP,
    SCREENINGS,
    digest_of_lines,
    load_lines,
    save_lines,
)


class _Description(Record):
    """All of a snapshot but its tables."""

    files: tuple[str, ...]
    sha256: str
    reading: Reading
    rule: str
    stated_as_of: AsOf | None
    findings: tuple[Finding, ...]
    as_of: AsOf
    has_screenings: bool = False
    has_follow_up: bool = False


def save_enrollments(store: Store, snapshot_id: int, snapshot: Snapshot) -> None:
    """Completes a row of `snapshots`."""
    export = snapshot.export
    description = _Description(
        **{name: value for name, value in vars(export).items() if name in _Description.model_fields},
        as_of=snapshot.as_of,
        has_screenings=export.screenings is not None,
        has_follow_up=export.follow_up is not None,
    )
    query = "UPDATE snapshots SET description = ? WHERE snapshot_id = ?"
    store.execute(query, [description.model_dump_json(), snapshot_id])
    save_lines(store, ENROLLMENTS, snapshot_id, export.enrollments)
    if export.screenings is not None:
        save_lines(store, SCREENINGS, snapshot_id, export.screenings)
    if export.follow_up is not None:
        save_lines(store, FOLLOW_UP, snapshot_id, export.follow_up)


def load_snapshot(store: Store, snapshot_id: int) -> Snapshot:
    query = "SELECT description FROM snapshots WHERE snapshot_id = ?"
    description = _Description.model_validate_json(store.rows(query, snapshot_id)[0][0])
    export = Export(
        **{
            name: value
            for name, value in description
            if name not in ("as_of", "has_screenings", "has_follow_up")
        },
        enrollments=load_lines(store, ENROLLMENTS, snapshot_id),
        screenings=load_lines(store, SCREENINGS, snapshot_id) if description.has_screenings else None,
        follow_up=load_lines(store, FOLLOW_UP, snapshot_id) if description.has_follow_up else None,
    )
    return Snapshot(export, description.as_of)


def last_enrolled_on(store: Store, snapshot_id: int, until: dt.date) -> dt.date | None:
    query = "SELECT max(enrolled_on) FROM snapshot_enrollments WHERE snapshot_id = ? AND enrolled_on <= ?"
    day: dt.date | None = store.rows(query, snapshot_id, until)[0][0]
    return day


def content_key(store: Store, snapshot_id: int) -> str:
    """Gives the same key to snapshots with the same subjects, whatever else their files held."""
    tables = (ENROLLMENTS, SCREENINGS, FOLLOW_UP)
    lengths = ", ".join(f"len({lines.noun}_ids)" for lines in tables)
    (counts,) = store.rows(f"SELECT {lengths} FROM snapshots WHERE snapshot_id = ?", snapshot_id)
    digests = [
        digest_of_lines(store, lines, snapshot_id) if count else None
        for lines, count in zip(tables, counts, strict=True)
    ]
    # Without follow-up the key is that of store format 1, so that an upgrade is no news.
    return key_of(digests if digests[-1] else digests[:-1])


def load_arrivals(store: Store, snapshot_id: int, history_ids: Sequence[int]) -> Arrivals | None:
    """Finds when each subject of a snapshot first showed in the snapshots of `history_ids`, which include it.

    A subject is known by its id less zeros and case, so that a new spelling is not a late entry.
    Without ids it is known by its site and date. One snapshot alone tells nothing.
    """
    if len(history_ids) < 2:
        return None
    history = "snapshot_id IN (SELECT unnest(string_split($history, ','))::INTEGER)"
    listed = {"history": ",".join(map(str, history_ids))}
    days = store.execute(
        f"SELECT DISTINCT as_of FROM snapshots WHERE {history} ORDER BY 1", listed
    ).fetchall()
    subjects = store.execute(
        rf"""WITH seen AS (
                SELECT enrollment_id, min(as_of) AS first_seen_on
                FROM (SELECT unnest(enrollment_ids) AS enrollment_id, as_of FROM snapshots WHERE {history})
                GROUP BY enrollment_id
            ), by_subject AS (
                SELECT enrollment_id, enrolled_on, month_only, min(first_seen_on) OVER (PARTITION BY coalesce(
                    regexp_replace(lower(subject_id), '(^|\D)0+(\d)', '\1\2', 'g'),
                    concat_ws('|', site_id, enrolled_on, occurrence)
                )) AS first_seen_on
                FROM seen JOIN enrollments USING (enrollment_id)
            )
            SELECT enrolled_on, first_seen_on FROM by_subject
            WHERE NOT month_only
              AND enrollment_id IN (SELECT unnest(enrollment_ids) FROM snapshots WHERE snapshot_id = $own)
            ORDER BY ALL""",
        {**listed, "own": snapshot_id},
    ).df()
    return Arrivals(
        tuple(day for (day,) in days),
        subjects.astype("datetime64[s]"),
        _event_arrivals(store, snapshot_id, history, listed),
    )


def _event_arrivals(store: Store, snapshot_id: int, history: str, listed: dict[str, str]) -> Arrivals | None:
    """Finds when each event first showed, among the snapshots that were read with their follow-up."""
    history += " AND follow_up_ids IS NOT NULL"
    days = store.execute(
        f"SELECT DISTINCT as_of FROM snapshots WHERE {history} ORDER BY 1", listed
    ).fetchall()
    if not days:
        return None
    events = store.execute(
        f"""WITH seen AS (
                SELECT follow_up_id, min(as_of) AS first_seen_on
                FROM (SELECT unnest(follow_up_ids) AS follow_up_id, as_of FROM snapshots WHERE {history})
                GROUP BY follow_up_id
            ), by_subject AS (
                SELECT follow_up_id, event_on, min(first_seen_on) OVER (PARTITION BY subject_id) AS first
                FROM seen JOIN follow_ups USING (follow_up_id) WHERE event_on IS NOT NULL
            )
            SELECT event_on AS enrolled_on, first AS first_seen_on FROM by_subject
            WHERE follow_up_id IN (SELECT unnest(follow_up_ids) FROM snapshots WHERE snapshot_id = $own)
            ORDER BY ALL""",
        {**listed, "own": snapshot_id},
    ).df()
    return Arrivals(tuple(day for (day,) in days), events.astype("datetime64[s]"))
