"""Recognizes which system wrote a drop, from its columns."""

from collections.abc import Sequence

from trialpace.records.export import ExportSettings
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.layouts import sdtm
from trialpace.tasks.ingest.table import Table


def find_layout(
    tables: Sequence[Table], settings: ExportSettings, remembered_date: str | None = None
) -> Layout:
    return sdtm.recognize(tables, settings) or Layout("table", tables[0], undated_is_usual=False)
