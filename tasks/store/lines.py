"""Stores each line of a snapshot's tables once, however many snapshots hold it.

A daily export repeats nearly all of the one before, so a snapshot only lists the ids of its lines.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from trialpace.tasks.store.connection import Store, next_id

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


def save_lines(store: Store, lines: Lines, snapshot_id: int, frame: pd.DataFrame) -> None:
    assert set(frame.columns) <= {"row", *lines.types}, "a new column needs a migration"
    noun, columns = lines.noun, ", ".join(lines.types)
    typed = ", ".join(f"{name}::{kind} AS {name}" for name, kind in lines.types.items())
    same = " AND ".join(
        f"new.{name} IS NOT DISTINCT FROM old.{name}" for name in [*lines.types, "occurrence"]
    )
    store.execute_with(
        frame.reindex(columns=["row", *lines.types]).assign(position=range(len(frame))),
        f"""CREATE OR REPLACE TEMP TABLE incoming AS
            SELECT *, row_number() OVER (PARTITION BY {columns} ORDER BY position) AS occurrence
            FROM (SELECT position, "row" AS file_row, {typed} FROM frame)""",
    )
    store.execute(
        f"""INSERT INTO {noun}s ({noun}_id, {columns}, occurrence)
            SELECT ? - 1 + row_number() OVER (ORDER BY position), {columns}, occurrence
            FROM incoming AS new ANTI JOIN {noun}s AS old ON {same}""",
        [next_id(store, f"{noun}s")],
    )
    store.execute(
        f"""UPDATE snapshots SET {noun}_ids = ids, {lines.rows_column} = places
            FROM (SELECT coalesce(list({noun}_id ORDER BY position), []) AS ids,
                         coalesce(list(file_row ORDER BY position), []) AS places
                  FROM incoming AS new JOIN {noun}s AS old ON {same})
            WHERE snapshot_id = ?""",
        [snapshot_id],
    )


def load_lines(store: Store, lines: Lines, snapshot_id: int) -> pd.DataFrame:
    noun = lines.noun
    frame = store.execute(
        f"""SELECT "row", {", ".join(lines.types)}
            FROM (SELECT unnest({noun}_ids) AS {noun}_id, unnest({lines.rows_column}) AS "row",
                         generate_subscripts({noun}_ids, 1) AS position
                  FROM snapshots WHERE snapshot_id = ?)
            JOIN {noun}s USING ({noun}_id) ORDER BY position""",
        [snapshot_id],
    ).df()
    return frame.astype({"row": "int64"} | {name: _DTYPES[kind] for name, kind in lines.types.items()})


def digest_of_lines(store: Store, lines: Lines, snapshot_id: int) -> str | None:
    """Hashes a snapshot's lines, whatever their order. None if it has none."""
    noun = lines.noun
    ((digest,),) = store.rows(
        f"""SELECT md5(string_agg(line, '' ORDER BY line)) FROM (
                SELECT row({", ".join(lines.types)})::VARCHAR AS line
                FROM (SELECT unnest({noun}_ids) AS {noun}_id FROM snapshots WHERE snapshot_id = ?)
                JOIN {noun}s USING ({noun}_id))""",
        snapshot_id,
    )
    return str(digest) if digest else None
