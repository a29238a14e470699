"""Defines the tables. Migration N takes a store from version N to N + 1, and never changes once released.

There are no indexes: one writer at a time keeps the ids unique, and an index costs a block in every file.
"""

from collections.abc import Callable

from duckdb import DuckDBPyConnection

from trialpace.tasks.store import format_3

Migration = str | Callable[[DuckDBPyConnection], None]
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

MIGRATIONS: tuple[Migration, ...] = (_FIRST, _FOLLOW_UP, format_3.migrate)
