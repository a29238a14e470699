"""Migrates a store from format 2, which release 0.2.0 wrote, to format 3."""

import json
import re
import zlib
from contextlib import suppress
from pathlib import Path

from duckdb import DuckDBPyConnection

from trialpace.tasks.store.old_reports import with_current_keys

_BEFORE_A_QUOTE = (
    "(status does not say so|meaning is unknown|typography are one site|cannot be a date"
    "|sites that are not in [^(]*[^ (]|sites with more than one country).*"
)


def migrate(store: DuckDBPyConnection) -> None:
    _store_reports_as_json(store)
    _restore_repeats(store)
    date_actions(store)
    _cut_quoted_cells(store)
    _take_in_status_file(store)
    store.execute("CREATE TABLE levers (report_id INTEGER NOT NULL, levers VARCHAR NOT NULL)")
    store.execute("ALTER TABLE mails ADD COLUMN country VARCHAR")


def files_beside(store: Path) -> tuple[Path, Path]:
    """Locates the status and the copy of the latest report, which formats 1 and 2 kept in files."""
    folder = store.parent if store.parent.name == ".trialpace" else store.parent / ".trialpace"
    return folder / "status.json", folder / "report.json"


def _store_reports_as_json(store: DuckDBPyConnection) -> None:
    """Replaces each compressed report by JSON with the keys of latest.json."""
    store.execute("ALTER TABLE reports ADD COLUMN report JSON")
    for number, body in store.execute("SELECT report_id, body FROM reports").fetchall():
        old = json.loads(zlib.decompress(body))
        advice = old.get("advice") or {}
        lifted = {key: advice.pop(key) for key in ("pace_per_month", "actions", "options") if key in advice}
        report = {"schema": 1, "status": advice.get("status"), **old.pop("projection"), **lifted, **old}
        text = json.dumps(with_current_keys(report), separators=(",", ":"), ensure_ascii=False)
        store.execute("UPDATE reports SET report = ? WHERE report_id = ?", [text, number])
    store.execute("ALTER TABLE reports DROP COLUMN body")


def _restore_repeats(store: DuckDBPyConnection) -> None:
    """Lets the exports that were set aside as repeats count again, with their reports.

    Those that a later export has overtaken stay unused. The finding keeps the night from mailing the others.
    """
    store.execute(
        """UPDATE snapshots SET state = 'replaced'
           WHERE state = 'repeated' AND as_of < (SELECT max(as_of) FROM snapshots WHERE state = 'accepted');
           UPDATE reports SET occasion = 'latest'
           WHERE occasion = 'withdrawn' AND for_mail
             AND snapshot_id IN (SELECT snapshot_id FROM snapshots WHERE state = 'repeated');
           INSERT INTO findings (snapshot_id, position, severity, code, message, file_rows)
           SELECT snapshot_id, 0, 'info', 'was_set_aside', 'Release 0.2.0 set this export aside.', []
           FROM snapshots WHERE state = 'repeated';
           UPDATE snapshots SET state = 'accepted' WHERE state = 'repeated';"""
    )


def date_actions(store: DuckDBPyConnection) -> None:
    """Gives each action its `since`: the first of the unbroken run of reports that named its site."""
    since: dict[tuple[str, bool], str] = {}
    query = """SELECT report_id, as_of::VARCHAR, report -> 'actions' FROM reports
               WHERE occasion IN ('latest', 'backfill') ORDER BY as_of, report_id"""
    for number, as_of, text in store.execute(query).fetchall():
        before, since, actions = since, {}, json.loads(text or "[]")
        for action in actions:
            key = action["site_id"], action["rule"] == "unseen"
            action["since"] = since[key] = before.get(key, as_of)
        if actions:
            statement = "UPDATE reports SET report = json_merge_patch(report, ?) WHERE report_id = ?"
            store.execute(statement, [json.dumps({"actions": actions}), number])


def _cut_quoted_cells(store: DuckDBPyConnection) -> None:
    """Ends the warnings that went on to quote cells, which may be arms or personal, before the quote."""
    store.execute(
        r"UPDATE findings SET message = regexp_replace(message, ?, '\1.') WHERE severity <> 'error'",
        [_BEFORE_A_QUOTE],
    )
    query = "SELECT snapshot_id, description FROM snapshots WHERE description IS NOT NULL"
    for number, text in store.execute(query).fetchall():
        description = json.loads(text)
        for finding in description["findings"]:
            finding["message"] = re.sub(_BEFORE_A_QUOTE, r"\1.", finding["message"])
        statement = "UPDATE snapshots SET description = ? WHERE snapshot_id = ?"
        store.execute(statement, [json.dumps(description), number])


def _take_in_status_file(store: DuckDBPyConnection) -> None:
    """Moves what the last run found into the store. Without the file, the next run finds it again."""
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
