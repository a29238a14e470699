"""Defines the tables. Migration N takes a store from version N to N + 1, and never changes once released.

There are no indexes: one writer at a time keeps the ids unique, and an index costs a block in every file.
"""

import json
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from duckdb import DuckDBPyConnection

from trialpace.tasks.store.old_reports import with_current_keys

Step = str | Callable[[DuckDBPyConnection], None]
"""SQL statements, or a function for what SQL cannot do. It must not use the records, which go on changing."""

_FIRST = """
CREATE TABLE drops (
    drop_id INTEGER NOT NULL, files VARCHAR NOT NULL, stamp VARCHAR NOT NULL, sha256 VARCHAR NOT NULL,
    modified_at TIMESTAMP NOT NULL, arrived_at TIMESTAMP NOT NULL, snapshot_id INTEGER NOT NULL
);
CREATE TABLE snapshots (
    snapshot_id INTEGER NOT NULL, as_of DATE NOT NULL, state VARCHAR NOT NULL, sha256 VARCHAR NOT NULL,
    files VARCHAR[] NOT NULL, enrolled INTEGER, stored_at TIMESTAMP NOT NULL,
    settings_key VARCHAR NOT NULL, counting_key VARCHAR, day_fraction DOUBLE, description VARCHAR,
    enrollment_ids INTEGER[], file_rows INTEGER[], screening_ids INTEGER[], screening_rows INTEGER[]
);
CREATE TABLE enrollments (
    enrollment_id INTEGER NOT NULL, subject_id VARCHAR, site_id VARCHAR, country VARCHAR, cohort VARCHAR,
    enrolled_on DATE, month_only BOOLEAN NOT NULL, occurrence INTEGER NOT NULL
);
CREATE TABLE screenings (
    screening_id INTEGER NOT NULL, subject_id VARCHAR, site_id VARCHAR, country VARCHAR, cohort VARCHAR,
    screened_on DATE, outcome VARCHAR, decided_on DATE, occurrence INTEGER NOT NULL
);
CREATE TABLE findings (
    snapshot_id INTEGER NOT NULL, position INTEGER NOT NULL,
    severity VARCHAR NOT NULL, code VARCHAR NOT NULL, message VARCHAR NOT NULL, file_rows INTEGER[] NOT NULL
);
CREATE TABLE acceptances (
    snapshot_id INTEGER NOT NULL, accepted_by VARCHAR NOT NULL, accepted_at TIMESTAMP NOT NULL,
    reason VARCHAR NOT NULL
);
CREATE TABLE site_lists (
    sha256 VARCHAR NOT NULL, file VARCHAR NOT NULL, findings VARCHAR NOT NULL, parquet BLOB NOT NULL
);
CREATE TABLE reports (
    report_id INTEGER NOT NULL, snapshot_id INTEGER NOT NULL, as_of DATE NOT NULL,
    occasion VARCHAR NOT NULL, for_mail BOOLEAN NOT NULL, made_at TIMESTAMP NOT NULL,
    version VARCHAR NOT NULL, inputs_key VARCHAR NOT NULL, news_key VARCHAR NOT NULL,
    settings VARCHAR NOT NULL, site_list_sha256 VARCHAR, stock VARCHAR,
    chain_ids INTEGER[] NOT NULL, history_ids INTEGER[] NOT NULL, earlier_ids INTEGER[] NOT NULL,
    enrolled BIGINT NOT NULL, target BIGINT NOT NULL, deadline DATE, status VARCHAR NOT NULL,
    state VARCHAR NOT NULL, verdict VARCHAR NOT NULL, model VARCHAR NOT NULL, parameters VARCHAR NOT NULL,
    probability_on_time DOUBLE, body BLOB NOT NULL
);
CREATE TABLE releases (
    report_id INTEGER NOT NULL, released_by VARCHAR NOT NULL, released_at TIMESTAMP NOT NULL
);
CREATE TABLE tests (report_id INTEGER NOT NULL, name VARCHAR NOT NULL, p_upper DOUBLE, p_lower DOUBLE);
CREATE TABLE quantiles (
    report_id INTEGER NOT NULL, quantity VARCHAR NOT NULL, level DOUBLE NOT NULL, day DATE, enrolled BIGINT
);
CREATE TABLE mails (
    mail_id INTEGER NOT NULL, message_id VARCHAR NOT NULL, study VARCHAR NOT NULL, kind VARCHAR NOT NULL,
    content_key VARCHAR NOT NULL, queued_at TIMESTAMP NOT NULL, report_id INTEGER, message BLOB
);
CREATE TABLE deliveries (
    mail_id INTEGER NOT NULL, recipient VARCHAR NOT NULL, state VARCHAR NOT NULL, attempts INTEGER NOT NULL,
    last_attempt_at TIMESTAMP, detail VARCHAR
);
CREATE VIEW snapshot_enrollments AS
    SELECT snapshot_id, file_row, subject_id, site_id, country, cohort, enrolled_on, month_only
    FROM (SELECT snapshot_id, unnest(enrollment_ids) AS enrollment_id, unnest(file_rows) AS file_row
          FROM snapshots)
    JOIN enrollments USING (enrollment_id);
"""

_FOLLOW_UP = """
CREATE TABLE follow_ups (
    follow_up_id INTEGER NOT NULL, subject_id VARCHAR, event_on DATE, dropped_out_on DATE,
    last_contact_on DATE, occurrence INTEGER NOT NULL
);
ALTER TABLE snapshots ADD COLUMN follow_up_ids INTEGER[];
ALTER TABLE snapshots ADD COLUMN follow_up_rows INTEGER[];
"""


def rewrite_json(table: str, column: str, change: Callable[[Any], Any]) -> Step:
    """Makes a step that replaces each JSON document of a column by what `change` returns for it."""

    def step(store: DuckDBPyConnection) -> None:
        rows = store.execute(f"SELECT rowid, {column} FROM {table} WHERE {column} IS NOT NULL").fetchall()
        for row, text in rows:
            changed = json.dumps(change(json.loads(text)), separators=(",", ":"), ensure_ascii=False)
            store.execute(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", [changed, row])

    return step


def _decompress_reports(store: DuckDBPyConnection) -> None:
    store.execute("ALTER TABLE reports ADD COLUMN report JSON")
    for number, body in store.execute("SELECT report_id, body FROM reports").fetchall():
        text = zlib.decompress(body).decode()
        store.execute("UPDATE reports SET report = ? WHERE report_id = ?", [text, number])
    store.execute("ALTER TABLE reports DROP COLUMN body")


def _as_published(report: dict[str, Any]) -> dict[str, Any]:
    """Lifts the forecast's keys, and three of the advice's, to the top."""
    advice = report.get("advice") or {}
    lifted = {key: advice.pop(key) for key in ("pace_per_month", "actions", "options") if key in advice}
    return {"schema": 1, "status": advice.get("status"), **report.pop("projection"), **lifted, **report}


def files_beside(store: Path) -> tuple[Path, Path]:
    """Locates the status and the copy of the latest report, which formats 1 and 2 kept in files."""
    folder = store.parent if store.parent.name == ".trialpace" else store.parent / ".trialpace"
    return folder / "status.json", folder / "report.json"


def _take_in_status_file(store: DuckDBPyConnection) -> None:
    store.execute("CREATE TABLE last_run (record JSON NOT NULL)")
    ((path,),) = store.execute("SELECT path FROM duckdb_databases() WHERE database_name = 'store'").fetchall()
    with suppress(OSError, ValueError, KeyError, TypeError):
        old = json.loads(files_beside(Path(path))[0].read_bytes())
        record = {
            key: old[key] for key in ("status", "recipients", "inbox_key", "follows_events") if key in old
        }
        # The number is in the key of a failure's alert, which must not be mailed again.
        record["failure_id"] = old.get("failures", 0) if old["status"]["trouble"] == "failed" else 0
        record["listed"] = [mail["recipient"] for mail in old["status"]["mail"]]
        if old["status"]["study"]:
            store.execute("INSERT INTO last_run VALUES (?)", [json.dumps(record)])


# Format 2 set aside exports that repeated another. Those that a later export has overtaken stay unused.
# The others count again, with their reports. A finding keeps the upgrade from sending mail for them.
_RESTORE_REPEATS = """
UPDATE snapshots SET state = 'replaced'
WHERE state = 'repeated' AND as_of < (SELECT max(as_of) FROM snapshots WHERE state = 'accepted');
UPDATE reports SET occasion = 'latest'
WHERE occasion = 'withdrawn' AND for_mail
  AND snapshot_id IN (SELECT snapshot_id FROM snapshots WHERE state = 'repeated');
INSERT INTO findings (snapshot_id, position, severity, code, message, file_rows)
SELECT snapshot_id, 0, 'info', 'was_set_aside', 'Release 0.2.0 set this export aside as a repeat.', []
FROM snapshots WHERE state = 'repeated';
UPDATE snapshots SET state = 'accepted' WHERE state = 'repeated';
"""

# Formats 1 and 2 kept warnings that went on, after these words, to quote cells that may be arms or personal.
_QUOTING = (
    "(status does not say so|meaning is unknown|typography are one site|cannot be a date"
    "|sites that are not in [^(]*[^ (]|sites with more than one country).*"
)
_CUT_QUOTES = f"""
UPDATE findings SET message = regexp_replace(message, '{_QUOTING}', '\\1.') WHERE severity <> 'error'
"""


def _without_quotes(description: dict[str, Any]) -> dict[str, Any]:
    for one in description["findings"]:
        one["message"] = re.sub(_QUOTING, r"\1.", one["message"])
    return description


_FORMAT_3: tuple[Step, ...] = (
    _decompress_reports,
    _RESTORE_REPEATS,
    _CUT_QUOTES,
    rewrite_json("snapshots", "description", _without_quotes),
    _take_in_status_file,
    # From here on, `reports.report` has the keys of latest.json.
    rewrite_json("reports", "report", _as_published),
    rewrite_json("reports", "report", with_current_keys),
)

MIGRATIONS: tuple[tuple[Step, ...], ...] = ((_FIRST,), (_FOLLOW_UP,), _FORMAT_3)
