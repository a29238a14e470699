"""Reads Parquet files."""

from collections.abc import Iterable, Sequence

from pyarrow.parquet import ParquetFile

from trialpace.tasks.ingest.formats.source import InputFile, UnpackLimit, check_rows, parsing
from trialpace.tasks.ingest.formats.typed import typed_table
from trialpace.tasks.ingest.table import Table

_KIND = "a Parquet file"


def read_tables(source: InputFile) -> list[Table]:
    with parsing(source.name, _KIND), source.open() as stream, ParquetFile(stream) as file:
        names, metadata = file.schema_arrow.names, file.metadata
        check_rows(source.name, metadata.num_rows)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        UnpackLimit().spend(source.name, sum(group.total_byte_size for group in groups))

    def read(positions: Sequence[int], limit: int | None) -> list[Iterable[object]]:
        columns: dict[str, list[object]] = {names[position]: [] for position in positions}
        with parsing(source.name, _KIND), source.open() as stream, ParquetFile(stream) as file:
            for batch in file.iter_batches(limit or 65536, columns=list(columns), use_threads=False):
                for name, values in columns.items():
                    values += batch.column(name).to_pylist()
                if limit:
                    break
        return [columns[names[position]] for position in positions]

    return [typed_table(source.name, names, read, "parquet")]
