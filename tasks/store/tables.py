"""Writes the whole portfolio as a few tables without subject ids, for other tools."""

import json
import tempfile
from pathlib import Path

import duckdb
import pyarrow as pa

from trialpace.records.errors import InputError
from trialpace.tasks.config.portfolio import Portfolio
from trialpace.tasks.files import replacing
from trialpace.tasks.ingest import with_listed_sites
from trialpace.tasks.ingest.privacy import printed_names
from trialpace.tasks.ingest.table import translated
from trialpace.tasks.store.connection import CONFIG, Store, read_store
from trialpace.tasks.store.results import latest_head, stored_inputs

_MARK = "made by trialpace tables"

_ENROLLMENTS = pa.schema(
    {"snapshot_id": pa.int32()}
    | dict.fromkeys(("site_id", "country", "cohort"), pa.string())
    | {"enrolled_on": pa.date32(), "month_only": pa.bool_()}
)


def _of_the_latest(key: str, **columns: object) -> str:
    """Writes the query for a list in the latest report's JSON, given the type of each column."""
    return f"""SELECT unnest(from_json(report -> '{key}', '[{json.dumps(columns)}]'), recursive := true)
               FROM reports
               WHERE report_id = (SELECT max(report_id) FROM reports WHERE occasion = 'latest')"""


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
        SELECT message_id, kind, country, report_id, queued_at, recipient, state, attempts, last_attempt_at,
               detail
        FROM deliveries JOIN mails USING (mail_id)""",
    "sites": _of_the_latest(
        "sites",
        **{"site_id": "TEXT", "country": "TEXT", "enrolled": "BIGINT", "expected_further": "DOUBLE"},
        **dict.fromkeys(("opened_on", "closed_on", "last_enrolled_on"), "DATE"),
    ),
    "baselines": _of_the_latest(
        "baselines", effective="DATE", reason="TEXT", terms={"target": "BIGINT", "deadline": "DATE"}
    ),
    "actions": _of_the_latest(
        "actions",
        kind="TEXT",
        site_id="TEXT",
        rule="TEXT",
        reason="TEXT",
        days="BIGINT",
        saving="DOUBLE",
        since="DATE",
    ),
}


def write_tables(portfolio: Portfolio, output: Path) -> dict[str, str | None]:
    """Writes a DuckDB file if `output` ends in .duckdb, else a folder of Parquet files.

    Returns each study that has a store, with why it was left out, if it was.
    """
    if output.suffix == ".duckdb":
        _require_replaceable(output)
        with replacing(output, public=True) as draft, duckdb.connect(draft, config=CONFIG) as view:
            return _gather(portfolio, view)
    if output.resolve().is_relative_to(portfolio.root / "studies"):
        raise InputError(f"{output} is among the studies' own files. Choose another folder.")
    with (
        tempfile.TemporaryDirectory() as scratch,
        duckdb.connect(Path(scratch) / "view.duckdb", config=CONFIG) as view,
    ):
        studies = _gather(portfolio, view)
        for name in QUERIES:
            with replacing(output / f"{name}.parquet", public=True) as draft:
                view.table(name).write_parquet(str(draft))
    return studies


def _gather(portfolio: Portfolio, view: duckdb.DuckDBPyConnection) -> dict[str, str | None]:
    studies: dict[str, str | None] = {}
    for study in portfolio.studies():
        try:
            if tables := read_store(study.storage, _tables_of):
                _add(view, study.id, tables)
                studies[study.id] = None
        except InputError as error:
            studies[study.id] = str(error)
    if all(studies.values()):
        why = next(iter(studies.values()), None) or f"Run it first: {portfolio.command('run')}"
        raise InputError(f"No study of {portfolio.root} has a store that can be read. {why}")
    view.execute(f"COMMENT ON TABLE reports IS '{_MARK}'")
    return studies


def _add(view: duckdb.DuckDBPyConnection, study: str, tables: dict[str, pa.Table]) -> None:
    with Store(view).transaction():
        for name, table in tables.items():
            view.register("part", table)
            view.execute(f"CREATE TABLE IF NOT EXISTS {name} AS SELECT '' AS study, * FROM part LIMIT 0")
            view.execute(f"INSERT INTO {name} SELECT ?, * FROM part", [study])


def _tables_of(store: Store) -> dict[str, pa.Table]:
    store.connection.register("latest_enrollments", _latest_enrollments(store))
    return {name: store.connection.sql(query).to_arrow_table() for name, query in QUERIES.items()}


def _latest_enrollments(store: Store) -> pa.Table:
    """Gives the latest report's enrollments under the names that may be printed, and without their ids."""
    if (head := latest_head(store)) is None:
        return _ENROLLMENTS.empty_table()
    inputs = stored_inputs(store, "", head.id)
    rows = with_listed_sites(
        inputs.snapshot, inputs.sites, inputs.settings.export, named=inputs.settings.named_sites
    ).export.enrollments
    rows = rows.assign(
        snapshot_id=head.snapshot_id,
        cohort=translated(rows["cohort"], printed_names(rows, "cohort", inputs.settings.cohorts)),
    )
    return pa.Table.from_pandas(rows[_ENROLLMENTS.names], preserve_index=False).cast(_ENROLLMENTS)


def _require_replaceable(path: Path) -> None:
    """Refuses to replace anything but an earlier view, such as a store or a user's own database."""
    if not path.exists():
        return
    try:
        with duckdb.connect(path, read_only=True, config=CONFIG) as old:
            tables = dict(old.execute("SELECT table_name, comment FROM duckdb_tables()").fetchall())
    except duckdb.Error:
        tables = {}
    if tables.get("reports") != _MARK or not tables.keys() <= QUERIES.keys():
        raise InputError(f"{path} is in use, or is not an earlier view. Close it, or choose another name.")
