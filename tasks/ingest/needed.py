"""Says which columns of a database bear on the count, so that no other is fetched."""

from collections.abc import Mapping, Sequence

from trialpace.records.export import ExportSettings
from trialpace.tasks.ingest.exports import _read_tables
from trialpace.tasks.ingest.findings import allocation_columns, study_columns
from trialpace.tasks.ingest.statuses import is_incidental
from trialpace.tasks.ingest.table import Cells, Table, text_frame


def needed_columns(
    name: str, samples: Mapping[str, Sequence[str]], settings: ExportSettings
) -> tuple[list[str], Mapping[str, str | None]]:
    """Gives the columns that reading would use, and those of the subject, site and other roles.

    `samples` has every column, with the values that it is known to take. A table of them without rows is read
    as any export is, and raises the same questions.
    """
    loaded: set[str] = set()

    def load(columns: Sequence[str]) -> Cells:
        loaded.update(columns)
        return Cells(text_frame(dict.fromkeys(columns, ()), ()), last_line="EOF")

    table = Table(name, tuple(samples), load, lambda: samples)
    roles = _read_tables([table], settings, None, None).reading.columns
    looked_at = {
        *table.personal_columns,
        *allocation_columns(table),
        *study_columns(table),
        *(column for column, values in samples.items() if is_incidental(column, values)),
    }
    looked_at -= {
        *roles.values(),
        *map(table.find, settings.where),
        *map(table.find, settings.follow_up_columns),
    }
    return [column for column in samples if column in loaded - looked_at], roles
