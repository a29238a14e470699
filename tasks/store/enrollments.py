"""Enrollments, each stored once however many snapshots hold it.

A daily export repeats nearly all of the one before, so a snapshot is only a list of enrollment ids.
"""

import json
from collections.abc import Sequence

import pandas as pd

from trialpace.records.arrivals import Arrivals
from trialpace.records.base import Record
from trialpace.records.export import AsOf, Export, Reading, Snapshot
from trialpace.records.finding import Finding
from trialpace.tasks.store.connection import Store, next_id

_TEXT = ("subject_id", "site_id", "country")
_COLUMNS = ("row", *_TEXT, "enrolled_on", "month_only")
_IDENTITY = (*_TEXT, "enrolled_on", "month_only", "further", "occurrence")
_SAME = " AND ".join(f"incoming.{name} IS NOT DISTINCT FROM enrollments.{name}" for name in _IDENTITY)


class _Description(Record):
    """All of a snapshot but its enrollments."""

    files: tuple[str, ...]
    sha256: str
    reading: Reading
    rule: str
    stated_as_of: AsOf | None
    findings: tuple[Finding, ...]
    as_of: AsOf
    further_types: dict[str, str]


def save_enrollments(store: Store, snapshot_id: int, snapshot: Snapshot) -> None:
    """Completes a row of `snapshots`."""
    export, table = snapshot.export, snapshot.export.enrollments
    further = table.drop(columns=list(_COLUMNS))
    description = _Description(
        **{name: value for name, value in vars(export).items() if name in _Description.model_fields},
        as_of=snapshot.as_of,
        further_types={name: str(further[name].dtype) for name in further.columns},
    )
    frame = table[list(_COLUMNS)].assign(position=range(len(table)), further=_as_json(further))
    store.register("frame", frame)
    store.execute(
        """CREATE OR REPLACE TEMP TABLE incoming AS
           SELECT *, row_number() OVER (
               PARTITION BY subject_id, site_id, country, enrolled_on, month_only, further ORDER BY position
           ) AS occurrence
           FROM (SELECT position, "row" AS file_row, subject_id::VARCHAR AS subject_id,
                        site_id::VARCHAR AS site_id, country::VARCHAR AS country,
                        enrolled_on::DATE AS enrolled_on, month_only, further::VARCHAR AS further
                 FROM frame)"""
    )
    store.unregister("frame")
    store.execute(
        f"""INSERT INTO enrollments (enrollment_id, {", ".join(_IDENTITY)})
            SELECT ? - 1 + row_number() OVER (ORDER BY position), {", ".join(_IDENTITY)}
            FROM incoming ANTI JOIN enrollments ON {_SAME}""",
        [next_id(store, "enrollments")],
    )
    store.execute(
        f"""CREATE OR REPLACE TEMP TABLE listed AS
            SELECT coalesce(list(enrollment_id ORDER BY position), []) AS ids,
                   coalesce(list(file_row ORDER BY position), []) AS file_rows
            FROM incoming JOIN enrollments ON {_SAME}"""
    )
    store.execute(
        """UPDATE snapshots SET description = ?, enrollment_ids = listed.ids,
            file_rows = listed.file_rows FROM listed WHERE snapshot_id = ?""",
        [description.model_dump_json(), snapshot_id],
    )


def load_snapshot(store: Store, snapshot_id: int) -> Snapshot:
    query = "SELECT description FROM snapshots WHERE snapshot_id = ?"
    description = _Description.model_validate_json(store.execute(query, [snapshot_id]).fetchall()[0][0])
    table = store.execute(
        """SELECT "row", subject_id, site_id, country, enrolled_on, month_only, further
            FROM (SELECT unnest(enrollment_ids) AS enrollment_id, unnest(file_rows) AS "row",
                         generate_subscripts(file_rows, 1) AS position
                  FROM snapshots WHERE snapshot_id = ?)
            JOIN enrollments USING (enrollment_id) ORDER BY position""",
        [snapshot_id],
    ).df()
    further = table.pop("further")
    types = {"row": "int64", "enrolled_on": "datetime64[s]", "month_only": "bool"}
    table = table.astype(types | dict.fromkeys(_TEXT, "str"))
    if description.further_types:
        cells = pd.DataFrame(map(json.loads, further), columns=list(description.further_types), dtype="str")
        table = table.join(_typed(cells, description.further_types))
    fields = {name: value for name, value in description if name not in ("as_of", "further_types")}
    return Snapshot(Export(enrollments=table, **fields), description.as_of)


def load_arrivals(store: Store, snapshot_id: int, history_ids: Sequence[int]) -> Arrivals:
    """When each subject of a snapshot first showed in the snapshots of `history_ids`, which include it.

    A subject is known by its id less zeros and case, so that a new spelling is not a late entry.
    Without ids it is known by its site and date.
    """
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
    return Arrivals(tuple(day for (day,) in days), subjects.astype("datetime64[s]"))


def _as_json(further: pd.DataFrame) -> list[str] | None:
    """Mapped columns beyond the usual four, as one JSON object of text values for each enrollment."""
    if further.columns.empty:
        return None
    cells = further.astype("str").to_dict("records")
    return [json.dumps({name: text for name, text in line.items() if pd.notna(text)}) for line in cells]


def _typed(cells: pd.DataFrame, types: dict[str, str]) -> pd.DataFrame:
    flags = {
        name: cells[name].map({"True": True, "False": False})
        for name, kind in types.items()
        if kind.startswith("bool")
    }
    return cells.assign(**flags).astype(types)
