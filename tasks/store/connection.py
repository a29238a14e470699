"""Opens a store: creates it, migrates it, or says why it cannot be used."""

import datetime as dt
import errno
import os
import shutil
import tempfile
import time
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import duckdb

from trialpace.records.errors import InputError
from trialpace.records.version import product_version
from trialpace.tasks.files import replacing, write_atomically
from trialpace.tasks.store import schema

StoreError = duckdb.Error

RETRY_SECONDS = (0.2, 0.5, 1.0, 2.0, 4.0)
CONFIG: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "storage_compatibility_version": "v1.0.0",
    # Each table takes a block or more, so the default makes a new store four times as large.
    "default_block_size": 16384,
    "threads": 1,
    "memory_limit": "1GB",
}
_DISK_FAULTS = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EIO, errno.EACCES, errno.EPERM, errno.EROFS)
_DAMAGE = (duckdb.IOException, duckdb.SerializationException, duckdb.InternalException, duckdb.FatalException)

_idle_engines: list[duckdb.DuckDBPyConnection] = []
"""In-memory databases with no store attached. Starting one takes ten times as long as attaching a file."""
if hasattr(os, "register_at_fork"):
    # A fork lacks the engines' threads, and would crash when it closed one.
    os.register_at_fork(before=_idle_engines.clear)


class Store:
    """A connection that remembers what it has read until it next writes.

    A run asks for the lists of snapshots, reports and mails dozens of times, at a millisecond each.
    """

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self.connection = connection
        self._known: dict[tuple[object, ...], list[tuple[Any, ...]]] = {}

    def rows(self, query: str, *parameters: Hashable) -> list[tuple[Any, ...]]:
        """Runs a query that changes nothing."""
        key = (query, *parameters)
        if key not in self._known:
            self._known[key] = self.connection.execute(query, parameters).fetchall()
        return self._known[key]

    def execute(self, statement: str, parameters: object = None) -> duckdb.DuckDBPyConnection:
        self._known.clear()
        return self.connection.execute(statement, parameters)

    def execute_with(self, frame: object, statement: str, parameters: object = None) -> None:
        """Runs a statement in which a pandas table is called `frame`."""
        self.connection.register("frame", frame)
        self.execute(statement, parameters)
        self.connection.unregister("frame")


@contextmanager
def open_store(path: Path, *, read_only: bool = False) -> Iterator[Store]:
    """Opens a store whose lock the caller holds. An older one is migrated first, also for reading."""
    is_current = False
    try:
        if not path.exists():
            _create(path)
        with _connect(path, read_only) as store:
            if is_current := _version(store, path) == len(schema.MIGRATIONS):
                yield store
                return
        _migrate(path)
        with _connect(path, read_only) as store:
            yield store
    except duckdb.Error as error:
        # DuckDB's messages can quote stored values, so only the known phrase is passed on.
        if fault := next((code for code in _DISK_FAULTS if os.strerror(code) in str(error)), None):
            raise OSError(fault, os.strerror(fault), str(path)) from None
        # DuckDB takes "?" for the start of a query, and "\" for a separator.
        if sign := next((sign for sign in "?\\" if sign in path.absolute().as_posix()), None):
            raise InputError(
                f'{path.absolute()} cannot be used, because DuckDB misreads the "{sign}" in its path. '
                "Rename that folder."
            ) from None
        lacks_a_table = is_current and isinstance(error, duckdb.CatalogException)
        # A block with a wrong checksum raises the base class itself.
        if type(error) is duckdb.Error or isinstance(error, _DAMAGE) or lacks_a_table:
            raise InputError(
                f"{path} cannot be opened as a store, and seems to be damaged. Restore it from a backup, "
                "or move it away: the next run then rebuilds it from the inbox."
            ) from None
        raise


def check_store(path: Path) -> None:
    """Reads every row, so that DuckDB verifies its checksums. Unlike `open_store`, it migrates nothing."""
    try:
        with _connect(path, read_only=True) as store:
            _version(store, path)
            for (table,) in store.rows("SELECT table_name FROM duckdb_tables()"):
                store.execute(f'SELECT max(hash(COLUMNS(*))) FROM "{table}"').fetchall()
    except duckdb.Error:
        raise InputError(
            f"{path} cannot be read. Check its rights. If it is damaged, restore it from an earlier backup."
        ) from None


@contextmanager
def transaction(store: Store) -> Iterator[None]:
    store.connection.begin()
    try:
        yield
        store.connection.commit()
    except BaseException:
        with suppress(duckdb.Error):
            store.execute("ROLLBACK")
        raise


def insert(store: Store, table: str, **values: Any) -> None:
    marks = ", ".join("?" * len(values))
    store.execute(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})", list(values.values()))


def next_id(store: Store, table: str) -> int:
    column = f"{table.removesuffix('s')}_id"
    return int(store.rows(f"SELECT coalesce(max({column}), 0) + 1 FROM {table}")[0][0])


def to_stored(moment: dt.datetime) -> dt.datetime:
    """Times are stored in UTC, without a zone."""
    return moment.astimezone(dt.UTC).replace(tzinfo=None)


def from_stored(moment: dt.datetime) -> dt.datetime:
    return moment.replace(tzinfo=dt.UTC)


@contextmanager
def _connect(path: Path, read_only: bool = False) -> Iterator[Store]:
    """Attaches the file to an engine. An engine that meets any fault is closed, and not used again."""
    try:
        engine = _idle_engines.pop()
    except IndexError:
        engine = duckdb.connect(config=CONFIG)
    with ExitStack() as on_fault:
        on_fault.callback(engine.close)
        _attach(engine, path, read_only)
        with closing(engine.cursor()) as connection:
            yield Store(connection.execute("USE store"))
        # What a failed checkpoint could not write stays in the write-ahead log.
        with suppress(duckdb.Error):
            engine.execute("DETACH store; SET temp_directory = ''")
            on_fault.pop_all()
            _idle_engines.append(engine)


def _attach(engine: duckdb.DuckDBPyConnection, path: Path, read_only: bool) -> None:
    file = str(path.absolute()).replace("'", "''")
    # A large query spills beside the store, and not into the current folder.
    statements = f"SET temp_directory = '{file}.tmp'; ATTACH '{file}' AS store (READ_ONLY {read_only})"
    for pause in (*RETRY_SECONDS, 0):
        try:
            engine.execute(statements)
            return
        except duckdb.Error as error:
            if not any(phrase in str(error) for phrase in ("Could not set lock", "file handle conflict")):
                raise
        time.sleep(pause)
    raise InputError(
        f"{path} is open in another program. Close it there; the next run tries again. "
        'To query the data without blocking the runs, use "trialpace tables".'
    )


def _create(path: Path) -> None:
    """Writes the file under another name first, since a kill would leave a header that cannot be opened."""
    path.with_name(f"{path.name}.wal").unlink(missing_ok=True)
    write_atomically(path, _empty_store(schema.MIGRATIONS))


@cache
def _empty_store(migrations: object) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "empty.duckdb"
        with _connect(path) as store:
            store.execute("CREATE TABLE meta (schema_version INTEGER NOT NULL, written_by VARCHAR NOT NULL)")
            _apply_migrations(store, 0)
            store.execute("CHECKPOINT store")
        return path.read_bytes()


def _version(store: Store, path: Path) -> int:
    try:
        ((version, written_by),) = store.rows("SELECT schema_version, written_by FROM meta")
    except (duckdb.CatalogException, duckdb.BinderException, ValueError):
        raise InputError(f"{path} is not a trialpace store. Move it away, and run again.") from None
    if version > len(schema.MIGRATIONS):
        raise InputError(
            f"{path} was written by a newer trialpace ({written_by}, store version {version}). This is "
            f"{product_version()}, which reads up to store version {len(schema.MIGRATIONS)}. "
            "Upgrade trialpace."
        )
    return int(version)


def _migrate(path: Path) -> None:
    with _connect(path) as store:
        version = _version(store, path)
        store.execute("CHECKPOINT")
    with replacing(path.with_name(f"{path.name}.v{version}.bak")) as backup:
        shutil.copy(path, backup)
    with _connect(path) as store:
        _apply_migrations(store, version)


def _apply_migrations(store: Store, version: int) -> None:
    with transaction(store):
        for step in chain.from_iterable(schema.MIGRATIONS[version:]):
            if isinstance(step, str):
                store.execute(step)
            else:
                step(store.connection)
        store.execute("DELETE FROM meta")
        insert(store, "meta", schema_version=len(schema.MIGRATIONS), written_by=product_version())
