"""Says which columns of a database bear on the count, so that no other is fetched."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from trialpace.records.export import ExportSettings
from trialpace.tasks.ingest.exports import export_of_tables
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.marks import allocation_columns, exclusions_of, is_incidental
from trialpace.tasks.ingest.selection import study_columns
from trialpace.tasks.ingest.table import Cells, Table, text_frame


class Needed(NamedTuple):
    columns: list[str]
    roles: Mapping[str, str | None]
    """The columns of the subject, the site and so on."""
    only: Mapping[str, set[str]]
    """For a column that holds something else, such as an arm, the few values that leave a row out."""


def needed_columns(name: str, samples: Mapping[str, Sequence[str]], settings: ExportSettings) -> Needed:
    """Finds the columns that reading would use.

    `samples` has every column, with the values that it is known to take. A table of them without rows is read
    as any export is, and raises the same questions.
    """
    loaded: set[str] = set()

    def load(columns: Sequence[str]) -> Cells:
        loaded.update(columns)
        return Cells(text_frame(dict.fromkeys(columns, ()), ()), last_line="EOF")

    table = Table(name, tuple(samples), load, lambda: samples)
    roles = export_of_tables([table], settings, None, None).reading.columns
    looked_at = {
        *allocation_columns(table),
        *(column for column in study_columns(table) if len(samples[column]) < 2),
        *(column for column, values in samples.items() if is_incidental(column, values)),
    }
    looked_at -= {*roles.values(), *map(table.find, (*settings.where, *settings.follow_up_columns))}
    only: dict[str, set[str]] = {}
    for rule in exclusions_of(Layout("table", table), roles, (), settings.reads_events):
        if rule.column in looked_at and (marks := set(filter(rule.values.fullmatch, samples[rule.column]))):
            only.setdefault(rule.column, set()).update(marks)
    return Needed(
        [column for column in samples if column in loaded - looked_at or column in only], roles, only
    )
