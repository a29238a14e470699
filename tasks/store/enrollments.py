"""Stores what a snapshot holds, and finds when its subjects first showed.

A daily export repeats nearly all of the one before. So each line of its tables is stored once, and a snapshot
only lists the ids of its lines.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from trialpace.records.base import Record
from trialpace.records.export import AsOf, Export, Reading, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.inputs import FirstSeen
from trialpace.tasks.files import key_of
from trialpace.tasks.store.connection import Store

_DTYPES = {"VARCHAR": "str", "DATE": "datetime64[s]", "BOOLEAN": "bool"}
_WHO = dict.fromkeys(("subject_id", "site_id", "country", "cohort"), "VARCHAR")


@dataclass(frozen=True)
class Lines:
    noun: str
    """Names the table, its id, and the list of ids in `snapshots`."""
    rows_column: str
    """The list in `snapshots` that gives each line's row in its file."""
    types: Mapping[str, str]


ENROLLMENTS = Lines("enrollment", "file_rows", {**_WHO, "enrolled_on": "DATE", "month_only": "BOOLEAN"})
SCREENINGS = Lines(
    "screening", "screening_rows", {**_WHO, "screened_on": "DATE", "outcome": "VARCHAR", "decided_on": "DATE"}
)
FOLLOW_UP = Lines(
    "follow_up",
    "follow_up_rows",
    {"subject_id": "VARCHAR", "event_on": "DATE", "dropped_out_on": "DATE", "last_contact_on": "DATE"},
)


class Description(Record):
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


def save_enrollments(store: Store, snapshot: Snapshot) -> dict[str, object]:
    """Stores the lines that are new, and gives the cells of `snapshots` from which it is loaded again."""
    export = snapshot.export
    description = Description(
        **{name: value for name, value in vars(export).items() if name in Description.model_fields},
        as_of=snapshot.as_of,
        has_screenings=export.screenings is not None,
        has_follow_up=export.follow_up is not None,
    )
    cells: dict[str, object] = {"description": description.model_dump_json()}
    tables = (ENROLLMENTS, export.enrollments), (SCREENINGS, export.screenings), (FOLLOW_UP, export.follow_up)
    for lines, frame in tables:
        if frame is not None:
            cells[f"{lines.noun}_ids"] = _save_lines(store, lines, frame)
            cells[lines.rows_column] = tuple(frame["row"].tolist())
    return cells


def load_snapshot(store: Store, snapshot_id: int) -> Snapshot:
    description = description_of(store, snapshot_id)
    export = Export(
        **{name: value for name, value in description if name in Export.__dataclass_fields__},
        enrollments=_load_lines(store, ENROLLMENTS, snapshot_id),
        screenings=_load_lines(store, SCREENINGS, snapshot_id) if description.has_screenings else None,
        follow_up=_load_lines(store, FOLLOW_UP, snapshot_id) if description.has_follow_up else None,
    )
    return Snapshot(export, description.as_of)


def description_of(store: Store, snapshot_id: int) -> Description:
    query = "SELECT description FROM snapshots WHERE snapshot_id = ?"
    return Description.model_validate_json(store.value(query, snapshot_id))


def last_enrolled_on(store: Store, snapshot_id: int, until: dt.date) -> dt.date | None:
    query = "SELECT max(enrolled_on) FROM snapshot_enrollments WHERE snapshot_id = ? AND enrolled_on <= ?"
    day: dt.date | None = store.value(query, snapshot_id, until)
    return day


def content_key(store: Store, snapshot_id: int) -> str:
    """Gives the same key to snapshots with the same subjects, whatever else their files held."""
    description = description_of(store, snapshot_id)
    enrollments = _digest(store, ENROLLMENTS, snapshot_id)
    screenings = _digest(store, SCREENINGS, snapshot_id) if description.has_screenings else None
    follow_up = _digest(store, FOLLOW_UP, snapshot_id) if description.has_follow_up else None
    # Without follow-up the key is that of store format 1, so that an upgrade is no news.
    return key_of([enrollments, screenings, follow_up] if follow_up else [enrollments, screenings])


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
    return subjects and replace(subjects, events=events)


def _arrivals(
    store: Store, snapshot_id: int, history_ids: tuple[int, ...], lines: Lines, same: str, day: str
) -> FirstSeen | None:
    """Finds when each line with a `day` first showed, itself or as another with the `same` SQL values."""
    noun = lines.noun
    rows = store.rows(f"SELECT snapshot_id, as_of FROM snapshots WHERE {noun}_ids IS NOT NULL")
    if not (days := {as_of for number, as_of in rows if number in history_ids}):
        return None
    frame = store.execute(
        f"""WITH seen AS (
                SELECT {noun}_id, min(as_of) AS seen_on, bool_or(snapshot_id = ?) AS is_held
                FROM (SELECT unnest({noun}_ids) AS {noun}_id, as_of, snapshot_id FROM snapshots
                      WHERE list_contains(?::VARCHAR::INTEGER[], snapshot_id))
                GROUP BY {noun}_id
            )
            SELECT {day} AS enrolled_on, min(seen_on) OVER (PARTITION BY {same}) AS first_seen_on
            FROM seen JOIN {noun}s USING ({noun}_id)
            QUALIFY is_held AND {day} IS NOT NULL ORDER BY ALL""",
        snapshot_id,
        history_ids,
    ).df()
    return FirstSeen(tuple(sorted(days)), frame.astype("datetime64[s]"))


def _save_lines(store: Store, lines: Lines, frame: pd.DataFrame) -> tuple[int, ...]:
    """Stores the lines that the table lacks, and gives the id of each. Equal ones differ by `occurrence`."""
    assert set(frame.columns) <= {"row", *lines.types}, "a new column needs a migration"
    noun, columns = lines.noun, ", ".join(lines.types)
    typed = ", ".join(f"{name}::{kind} AS {name}" for name, kind in lines.types.items())
    same = " AND ".join(
        f"new.{name} IS NOT DISTINCT FROM old.{name}" for name in [*lines.types, "occurrence"]
    )
    first_id = store.next_id(f"{noun}s")
    store.connection.register("frame", frame.reindex(columns=[*lines.types]).assign(place=range(len(frame))))
    store.execute(
        f"""CREATE OR REPLACE TEMP TABLE incoming AS
            SELECT new.*, coalesce(
                {noun}_id, {first_id} - 1 + row_number() OVER (ORDER BY {noun}_id NULLS FIRST, place)) AS id
            FROM (SELECT *, row_number() OVER (PARTITION BY {columns} ORDER BY place) AS occurrence
                  FROM (SELECT place, {typed} FROM frame)) AS new
            LEFT JOIN {noun}s AS old ON {same};
            INSERT INTO {noun}s ({noun}_id, {columns}, occurrence)
            SELECT id, {columns}, occurrence FROM incoming WHERE id >= {first_id} ORDER BY id"""
    )
    store.connection.unregister("frame")
    return tuple(number for (number,) in store.execute("SELECT id FROM incoming ORDER BY place").fetchall())


def _load_lines(store: Store, lines: Lines, snapshot_id: int) -> pd.DataFrame:
    noun = lines.noun
    frame = store.execute(
        f"""SELECT "row", {", ".join(lines.types)}
            FROM (SELECT unnest({noun}_ids) AS {noun}_id, unnest({lines.rows_column}) AS "row",
                         generate_subscripts({noun}_ids, 1) AS position
                  FROM snapshots WHERE snapshot_id = ?)
            JOIN {noun}s USING ({noun}_id) ORDER BY position""",
        snapshot_id,
    ).df()
    return frame.astype({"row": "int64"} | {name: _DTYPES[kind] for name, kind in lines.types.items()})


def _digest(store: Store, lines: Lines, snapshot_id: int) -> object:
    """Hashes a snapshot's lines, whatever their order. None if it has none."""
    noun = lines.noun
    return store.value(
        f"""SELECT md5(string_agg(line, '' ORDER BY line)) FROM (
                SELECT row({", ".join(lines.types)})::VARCHAR AS line
                FROM (SELECT unnest({noun}_ids) AS {noun}_id FROM snapshots WHERE snapshot_id = ?)
                JOIN {noun}s USING ({noun}_id))""",
        snapshot_id,
    )
