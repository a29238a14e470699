"""Writes the whole portfolio as a few tables without subject ids, for other tools."""

import tempfile
from contextlib import closing
from pathlib import Path

import duckdb
import pyarrow as pa

from trialpace.records.errors import InputError
from trialpace.tasks.config.portfolio import Portfolio
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.files import locked, replacing
from trialpace.tasks.ingest import with_listed_sites
from trialpace.tasks.ingest.privacy import printed_names
from trialpace.tasks.ingest.table import translated
from trialpace.tasks.store.connection import CONFIG, Store, open_store, transaction
from trialpace.tasks.store.results import latest_head, load_report, stored_inputs

_MARK = "made by trialpace tables"

_TEXT, _WHOLE, _NUMBER, _DAY = pa.string(), pa.int64(), pa.float64(), pa.date32()
_OF_THE_LATEST = {
    "sites": {"site_id": _TEXT, "country": _TEXT, "enrolled": _WHOLE, "expected_further": _NUMBER}
    | dict.fromkeys(("opened_on", "closed_on", "last_enrolled_on"), _DAY),
    "baselines": {"effective": _DAY, "reason": _TEXT, "target": _WHOLE, "deadline": _DAY},
    "actions": dict.fromkeys(("kind", "site_id", "rule", "reason"), _TEXT)
    | {"days": _WHOLE, "saving": _NUMBER},
}
"""The columns of the tables that are read from each study's latest report."""
_ENROLLMENTS = (
    {"snapshot_id": pa.int32()}
    | dict.fromkeys(("site_id", "country", "cohort"), _TEXT)
    | {"enrolled_on": _DAY, "month_only": pa.bool_()}
)

# Columns are named one by one, so that one added to the store stays there until it is listed here.
QUERIES = {
    "snapshots": "SELECT snapshot_id, as_of, state, sha256, files, enrolled, stored_at FROM snapshots",
    "findings": "SELECT snapshot_id, severity, code, message FROM findings",
    "acceptances": "SELECT snapshot_id, accepted_by, accepted_at, reason FROM acceptances",
    "enrollment_counts": """
        SELECT *, count(*) AS enrolled FROM latest_enrollments GROUP BY ALL ORDER BY ALL""",
    "reports": """
        SELECT report_id, snapshot_id, as_of, occasion,
               coalesce(report_id = max(report_id) FILTER (occasion = 'latest') OVER (), false) AS is_latest,
               made_at, version, enrolled, target, deadline, status, state, verdict, model, parameters,
               probability_on_time, CASE WHEN is_latest THEN report::VARCHAR END AS report
        FROM reports""",
    "releases": "SELECT report_id, released_by, released_at FROM releases",
    "tests": "SELECT report_id, name, p_upper, p_lower FROM tests",
    "quantiles": "SELECT report_id, quantity, level, day, enrolled FROM quantiles",
    "deliveries": """
        SELECT message_id, kind, report_id, queued_at, recipient, state, attempts, last_attempt_at, detail
        FROM deliveries JOIN mails USING (mail_id)""",
    **{name: f"FROM latest_{name}" for name in _OF_THE_LATEST},
}


def write_tables(portfolio: Portfolio, output: Path) -> dict[str, str | None]:
    """Writes a DuckDB file if `output` ends in .duckdb, else a folder of Parquet files.

    Returns each study that has a store, with why it was left out, if it was.
    """
    if output.suffix == ".duckdb":
        _require_replaceable(output)
        with replacing(output, public=True) as draft, closing(duckdb.connect(draft, config=CONFIG)) as view:
            return _gather(portfolio, view)
    if output.resolve().is_relative_to(portfolio.root / "studies"):
        raise InputError(f"{output} is among the studies' own files. Choose another folder.")
    with tempfile.TemporaryDirectory() as scratch:
        with closing(duckdb.connect(Path(scratch) / "view.duckdb", config=CONFIG)) as view:
            studies = _gather(portfolio, view)
            for name in QUERIES:
                with replacing(output / f"{name}.parquet", public=True) as draft:
                    view.table(name).write_parquet(str(draft))
        return studies


def _gather(portfolio: Portfolio, view: duckdb.DuckDBPyConnection) -> dict[str, str | None]:
    studies: dict[str, str | None] = {}
    for study in portfolio.studies():
        if not study.storage.store.exists():
            continue
        try:
            with locked(study.storage.lock), open_store(study.storage.store, read_only=True) as store:
                _register_latest(store)
                tables = {
                    name: store.connection.sql(query).to_arrow_table() for name, query in QUERIES.items()
                }
        except Exception as error:
            studies[study.id] = describe_failure(error)
            continue
        with transaction(Store(view)):
            for name, table in tables.items():
                view.register("part", table)
                view.execute(f"CREATE TABLE IF NOT EXISTS {name} AS SELECT '' AS study, * FROM part LIMIT 0")
                view.execute(f"INSERT INTO {name} SELECT ?, * FROM part", [study.id])
        studies[study.id] = None
    if all(studies.values()):
        why = next(iter(studies.values()), None) or f"Run it first: {portfolio.command('run')}"
        raise InputError(f"No study of {portfolio.root} has a store that can be read. {why}")
    view.execute(f"COMMENT ON TABLE reports IS '{_MARK}'")
    return studies


def _register_latest(store: Store) -> None:
    rows: dict[str, list[dict[str, object]]] = {name: [] for name in _OF_THE_LATEST}
    enrollments = pa.schema(_ENROLLMENTS).empty_table()
    if head := latest_head(store):
        enrollments = _enrollments_of(store, head.id)
        report = load_report(store, head.id)
        rows = {
            "sites": [dict(site) for site in report.forecast.sites],
            "baselines": [dict(one) | dict(one.terms) for one in report.baselines],
            "actions": [dict(action) for action in (report.advice.actions if report.advice else ())],
        }
    store.connection.register("latest_enrollments", enrollments)
    for name, types in _OF_THE_LATEST.items():
        store.connection.register(f"latest_{name}", pa.Table.from_pylist(rows[name], pa.schema(types)))


def _enrollments_of(store: Store, report_id: int) -> pa.Table:
    """Gives a report's enrollments under the names that may be printed, and without their ids."""
    inputs = stored_inputs(store, "", report_id)
    rows = with_listed_sites(inputs.snapshot, inputs.sites, inputs.settings.export).export.enrollments
    rows = rows.assign(
        snapshot_id=inputs.lineage.chain_ids[-1],
        cohort=translated(rows["cohort"], printed_names(rows, "cohort", inputs.settings.cohorts)),
    )
    return pa.Table.from_pandas(rows[list(_ENROLLMENTS)], preserve_index=False).cast(pa.schema(_ENROLLMENTS))


def _require_replaceable(path: Path) -> None:
    """Refuses to replace anything but an earlier view, such as a store or a user's own database."""
    if not path.exists():
        return
    try:
        with closing(duckdb.connect(path, read_only=True, config=CONFIG)) as old:
            tables = dict(old.execute("SELECT table_name, comment FROM duckdb_tables()").fetchall())
    except duckdb.Error:
        tables = {}
    if tables.get("reports") != _MARK or not tables.keys() <= QUERIES.keys():
        raise InputError(f"{path} is in use, or is not an earlier view. Close it, or choose another name.")
