"""Opens a store: creates it, migrates it, or says why it cannot be used."""

import datetime as dt
import errno
import glob
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import duckdb

from trialpace.records.errors import InputError
from trialpace.records.version import product_version
from trialpace.tasks.config.portfolio import Storage
from trialpace.tasks.failures import explained
from trialpace.tasks.files import (
    InUse,
    copy_private,
    file_stamp,
    locked,
    make_private,
    touch_private,
    write_atomically,
)
from trialpace.tasks.retries import TryAgain, retried
from trialpace.tasks.store import format_3, schema

T = TypeVar("T")
Engine = duckdb.DuckDBPyConnection
StoreError = duckdb.Error

CONFIG: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "storage_compatibility_version": "v1.0.0",
    # Each table takes a block or more, so the default makes a new store four times as large.
    "default_block_size": 16384,
    # A checkpoint deletes the write-ahead log, and DuckDB would make the next one readable by all.
    "checkpoint_threshold": "1TB",
    "threads": 1,
    "memory_limit": "1GB",
}
_DISK_FAULTS = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EIO, errno.EACCES, errno.EPERM, errno.EROFS)
_DAMAGE = (
    duckdb.IOException,
    duckdb.SerializationException,
    duckdb.CatalogException,
    duckdb.InternalException,
    duckdb.FatalException,
)


@dataclass(frozen=True)
class Store:
    """A connection to one store. Its times are in UTC without a zone, and are converted here.

    A statement takes a millisecond however little it does, and ORDER BY doubles that. So the frequent
    queries sort in Python.
    """

    connection: duckdb.DuckDBPyConnection

    def execute(self, statement: str, *parameters: object) -> duckdb.DuckDBPyConnection:
        return self.connection.execute(statement, [_to_stored(value) for value in parameters])

    def rows(self, query: str, *parameters: object) -> list[tuple[Any, ...]]:
        return [tuple(map(_from_stored, row)) for row in self.execute(query, *parameters).fetchall()]

    def value(self, query: str, *parameters: object) -> Any:
        """Gives the first value that a query finds, or None."""
        return next((row[0] for row in self.rows(query, *parameters)), None)

    def next_id(self, table: str) -> int:
        return int(self.value(f"SELECT max({table.removesuffix('s')}_id) FROM {table}") or 0) + 1

    def insert(self, table: str, **values: object) -> None:
        marks = ", ".join("?" * len(values))
        self.execute(f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks})", *values.values())

    def insert_next(self, table: str, **values: object) -> int:
        """Inserts a row under the table's next id, and returns that."""
        number = self.next_id(table)
        self.insert(table, **{f"{table.removesuffix('s')}_id": number}, **values)
        return number

    def insert_rows(self, table: str, rows: Sequence[Sequence[object]]) -> None:
        """Inserts whole rows of text, numbers and dates. Each column goes as JSON, which DuckDB casts."""
        if columns := [json.dumps(column, default=str) for column in zip(*rows, strict=True)]:
            cells = ", ".join(["unnest(?::JSON::VARCHAR[])"] * len(columns))
            self.execute(f"INSERT INTO {table} SELECT {cells}", *columns)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.connection.begin()
        try:
            yield
            self.connection.commit()
        except BaseException:
            with suppress(duckdb.Error):
                self.execute("ROLLBACK")
            raise


@contextmanager
def open_store(path: Path, *, read_only: bool = False, wait: bool = True) -> Iterator[Store]:
    """Opens a store whose lock the caller holds. An older one is migrated first, also for reading.

    `wait` says whether to try again while another program has the file.
    """
    try:
        if not path.exists():
            _log_of(path).unlink(missing_ok=True)
            write_atomically(path, _empty_store(schema.MIGRATIONS))
        # Earlier releases, and some ways to restore a folder, leave stores and copies readable by all.
        for file in (
            *path.parent.glob(f"{glob.escape(path.name)}*"),
            *path.parent.glob(".trialpace/*.duckdb"),
        ):
            make_private(file)
        with _connect(path, read_only, wait) as store:
            if _version(store, path) == len(schema.MIGRATIONS):
                yield store
                return
        _migrate(path)
        with _connect(path, read_only, wait) as store:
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
        # A block with a wrong checksum raises the base class itself.
        if type(error) is duckdb.Error or isinstance(error, _DAMAGE):
            raise InputError(
                f"{path} cannot be opened as a store, and seems to be damaged. Restore it from a backup, "
                "or move it away: the next run then rebuilds it from the inbox."
            ) from None
        raise


def read_store(storage: Storage, read: Callable[[Store], T]) -> T | None:
    """Reads what a store has committed, without waiting for a run that is writing to it.

    Gives None where there is no store yet. Any failure is an InputError.
    """
    with explained():
        if not storage.store.exists():
            return None
        with (
            suppress(InUse),
            locked(storage.lock, wait_seconds=0),
            open_store(storage.store, read_only=True, wait=False) as store,
        ):
            return read(store)
        with open_copy(storage.store) as store:
            return read(store)


@contextmanager
def open_copy(path: Path) -> Iterator[Store]:
    """Opens a temporary copy of a store. That needs no lock, and leaves an older store as it is."""
    with tempfile.TemporaryDirectory() as folder:
        copy_store(path, copy := Path(folder) / path.name)
        with open_store(copy, read_only=True) as store:
            yield store


def copy_store(path: Path, copy: Path) -> None:
    """Copies a store that may be being written to, until no checkpoint has changed it meanwhile.

    The copy is then what a kill would have left, from which DuckDB recovers all that was committed.
    """
    before = None
    while (stamp := file_stamp(path)) != before:
        before = stamp
        shutil.copyfile(path, copy)
        _log_of(copy).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            shutil.copyfile(_log_of(path), _log_of(copy))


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


def _to_stored(value: object) -> object:
    if isinstance(value, dt.datetime):
        return value.astimezone(dt.UTC).replace(tzinfo=None)
    # DuckDB converts a Python list one item at a time, which is slow for thousands. It casts text at once.
    if isinstance(value, tuple) and all(isinstance(item, int) for item in value):
        return str(list(value))
    return value


def _from_stored(value: object) -> object:
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=dt.UTC)
    return tuple(value) if isinstance(value, list) else value


_idle_engines: list[Engine] = []
"""Starting an engine takes eight times as long as attaching a store to it, so each is used again."""
if sys.platform != "win32":
    # A forked process lacks the engines' threads, and would crash.
    os.register_at_fork(before=_idle_engines.clear)


@contextmanager
def _engine() -> Iterator[Engine]:
    """Lends an empty database, whose large queries spill into a folder that only the user can open.

    One that meets a fault is closed, since a damaged store can leave it unusable.
    """
    try:
        engine = _idle_engines.pop()
    except IndexError:
        engine = duckdb.connect(config=CONFIG)
    with tempfile.TemporaryDirectory(prefix="trialpace-") as spill, ExitStack() as unless_kept:
        unless_kept.enter_context(engine)
        try:
            engine.execute("SET temp_directory = ?", [spill])
            yield engine
        except RuntimeError as error:
            # DuckDB turns Ctrl-C and SIGTERM into this, which would pass for a fault of the study.
            if str(error) == "Query interrupted":
                raise KeyboardInterrupt from None
            raise
        # These fail for an engine that has spilled, or that cannot let go of its store.
        with suppress(duckdb.Error):
            engine.execute("SET temp_directory = ''; DETACH DATABASE IF EXISTS store")
            unless_kept.pop_all()
            _idle_engines.append(engine)


@contextmanager
def _connect(path: Path, read_only: bool = False, wait: bool = True) -> Iterator[Store]:
    """Attaches the file to an engine. DuckDB appends to the log that it finds."""
    with _engine() as engine:
        if wait:
            retried(lambda: _attach(engine, path, read_only))
        else:
            _attach(engine, path, read_only)
        try:
            if not read_only:
                with suppress(PermissionError):  # Then DuckDB cannot write it either, and says so.
                    touch_private(_log_of(path))
            with closing(engine.cursor()) as connection:
                yield Store(connection.execute("USE store"))
        finally:
            # What a failed checkpoint could not write stays in the write-ahead log.
            with suppress(duckdb.Error, OSError):
                engine.execute("DETACH store")
                if not (read_only or _log_of(path).stat().st_size):
                    _log_of(path).unlink()


class _OpenElsewhere(InUse, TryAgain):
    """DuckDB's own lock on the file is taken."""


def _attach(engine: Engine, path: Path, read_only: bool) -> None:
    file = str(path.absolute()).replace("'", "''")
    try:
        engine.execute(f"ATTACH '{file}' AS store (READ_ONLY {read_only})")
    except duckdb.Error as error:
        if not any(phrase in str(error) for phrase in ("Could not set lock", "file handle conflict")):
            raise
        raise _OpenElsewhere(
            f"{path} is open in another program. Close it there; the next run tries again. "
            'To query the data without blocking the runs, use "trialpace tables".'
        ) from None


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.wal")


@cache
def _empty_store(migrations: tuple[schema.Migration, ...]) -> bytes:
    """Gives the file of a new store. Made in place, a kill would leave a header that cannot be opened."""
    with tempfile.TemporaryDirectory() as folder:
        with _connect(empty := Path(folder) / "empty.duckdb") as store:
            store.execute("CREATE TABLE meta (schema_version INTEGER NOT NULL, written_by VARCHAR NOT NULL)")
            _apply_migrations(store, migrations)
            store.execute("CHECKPOINT store")
        return empty.read_bytes()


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
    copy_private(path, path.with_name(f"{path.name}.v{version}.bak"))
    with _connect(path) as store:
        _apply_migrations(store, schema.MIGRATIONS[version:])
    for file in format_3.files_beside(path):
        file.unlink(missing_ok=True)


def _apply_migrations(store: Store, migrations: Iterable[schema.Migration]) -> None:
    with store.transaction():
        for migration in migrations:
            if isinstance(migration, str):
                store.execute(migration)
            else:
                migration(store.connection)
        store.execute("DELETE FROM meta")
        store.insert("meta", schema_version=len(schema.MIGRATIONS), written_by=product_version())
