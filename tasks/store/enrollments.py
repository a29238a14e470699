"""Stores what a snapshot holds, and finds when its subjects first showed."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

from trialpace.records.base import Record
from trialpace.records.export import AsOf, Export, Reading, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.inputs import FirstSeen
from trialpace.tasks.files import key_of
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.lines import (
    ENROLLMENTS,
    FOLLOW_UP,
    SCREENINGS,
    Lines,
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
    unselected_sites: tuple[str, ...] = ()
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
    digests = [digest_of_lines(store, lines, snapshot_id) for lines in (ENROLLMENTS, SCREENINGS, FOLLOW_UP)]
    # Without follow-up the key is that of store format 1, so that an upgrade is no news.
    return key_of(digests if digests[-1] else digests[:-1])


def load_arrivals(store: Store, snapshot_id: int, history_ids: Sequence[int]) -> FirstSeen | None:
    """Finds when each subject of a snapshot first showed in the snapshots of `history_ids`, which include it.

    A subject is known by its id less zeros and case, so that a new spelling is not a late entry.
    Without ids it is known by its site and date. One snapshot alone tells nothing.
    """
    if len(history_ids) < 2:
        return None
    subject = r"""coalesce(regexp_replace(lower(subject_id), '(^|\D)0+(\d)', '\1\2', 'g'),
                           concat_ws('|', site_id, enrolled_on, occurrence))"""
    ids = snapshot_id, tuple(history_ids)
    subjects = _arrivals(store, *ids, ENROLLMENTS, subject, day="if(month_only, NULL, enrolled_on)")
    events = _arrivals(store, *ids, FOLLOW_UP, "subject_id, event_on IS NULL", day="event_on")
    return replace(subjects, events=events if events.snapshot_days else None)


def _arrivals(
    store: Store, snapshot_id: int, history_ids: tuple[int, ...], lines: Lines, same: str, day: str
) -> FirstSeen:
    """Finds when each line with a `day` first showed, itself or as another with the `same` SQL values."""
    noun = lines.noun
    history = "FROM snapshots WHERE snapshot_id IN (SELECT unnest(?::VARCHAR::INTEGER[]))"
    days = store.rows(f"SELECT DISTINCT as_of {history} AND {noun}_ids IS NOT NULL ORDER BY 1", history_ids)
    frame = store.execute(
        f"""WITH seen AS (
                SELECT {noun}_id, min(as_of) AS seen_on
                FROM (SELECT unnest({noun}_ids) AS {noun}_id, as_of {history}) GROUP BY {noun}_id
            ), dated AS (
                SELECT {noun}_id, {day} AS day, min(seen_on) OVER (PARTITION BY {same}) AS first_seen_on
                FROM seen JOIN {noun}s USING ({noun}_id)
            )
            SELECT day AS enrolled_on, first_seen_on FROM dated
            WHERE day IS NOT NULL
              AND {noun}_id IN (SELECT unnest({noun}_ids) FROM snapshots WHERE snapshot_id = ?)
            ORDER BY ALL""",
        [history_ids, snapshot_id],
    ).df()
    return FirstSeen(tuple(as_of for (as_of,) in days), frame.astype("datetime64[s]"))
