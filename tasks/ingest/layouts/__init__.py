"""Recognizes which system wrote a drop, from its columns, and which of its tables holds the enrollments."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings, setting
from trialpace.records.names import key
from trialpace.records.wording import did_you_mean, quoted, quoted_list
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.columns import clear_date
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.layouts import cdisc, edc, reshaping, sheets
from trialpace.tasks.ingest.table import Table, names_of


def _find_layout(tables: Sequence[Table], settings: ExportSettings, remembered_date: str | None) -> Layout:
    layout = _recognize(tables, settings, remembered_date)
    return replace(layout, table=reshaping.with_subject_from_parts(layout.table, settings.subject))


def _recognize(tables: Sequence[Table], settings: ExportSettings, remembered_date: str | None) -> Layout:
    if settings.table:
        tables = _chosen(tables, settings.table)
    if len(studies := {table.study: table for table in tables if table.study}) > 1:
        example = next(iter(studies.values())).short_name
        raise InputError(
            f"The export holds {len(studies)} studies: {names_of(list(studies.values()), 8)}. Export one "
            f"alone, or choose it as in {setting('table', example)}."
        )
    date = settings.date or remembered_date
    tables = [table for table in tables if not cdisc.is_adtte(table)] or tables
    if layout := cdisc.recognize_adtte(tables[0]):
        return layout
    if layout := cdisc.recognize_sdtm(tables, settings) or edc.secutrial(tables, date):
        return layout
    layouts = every = [_layout_of(table) for table in tables]
    tests: tuple[Callable[[Layout], object], ...] = (
        lambda layout: sheets.column_called(layout.table, date),
        lambda layout: key(clear_date(layout) or "date") not in column_names.PLAIN_DATE,
        lambda layout: layout.columns.get("subject") or layout.table.find(*column_names.SUBJECT),
        lambda layout: layout.columns.get("date") or clear_date(layout),
        lambda layout: any(map(column_names.role_of, layout.table.header)),
        lambda layout: not sheets.is_of_the_unenrolled(layout.table),
    )
    for narrower in tests:
        if len(layouts) > 1:
            layouts = list(filter(narrower, layouts)) or layouts
    return sheets.joined(layouts, [layout for layout in every if layout not in layouts], settings, date)


def find_layouts(
    tables: Sequence[Table], settings: ExportSettings, remembered_date: str | None
) -> tuple[Layout, Layout | None]:
    """Finds the table of enrollments, and that of screenings if it is another."""
    screened, date = settings.screened, settings.date or remembered_date
    with_screening = [table for table in tables if screened and _layout_of(table).table.has(screened)]
    others = [table for table in tables if table not in with_screening]
    if with_screening and others and not cdisc.has_domains(tables):
        screening = _find_layout(
            with_screening, settings.model_copy(update={"table": None, "date": screened}), None
        )
        column = screening.table.find(screened or "")
        if not (screening.table.has(date) if date else clear_date(screening, [column])):
            return _find_layout(others, settings, remembered_date), screening
    return _find_layout(tables, settings, remembered_date), None


def _layout_of(table: Table) -> Layout:
    table = reshaping.with_date_from_parts(reshaping.one_row_for_each_item(table))
    for recognize in (reshaping.redcap_items, *edc.SYSTEMS, reshaping.counts_across):
        if layout := recognize(table):
            return layout
    return Layout("table", table, undated_is_usual=False)


def _chosen(tables: Sequence[Table], choice: str) -> list[Table]:
    """Applies the setting `table`: a table's name, or "not" and the names of those to leave out."""
    if not choice.startswith("not ") or any(key(table.short_name) == key(choice) for table in tables):
        return [replace(table, skipped_sheets=()) for table in _tables_called(tables, choice)]
    unwanted = set(map(key, sheets.alternatives(choice.removeprefix("not "))))
    if not (kept := [table for table in tables if key(table.short_name) not in unwanted]):
        raise InputError(f"table = {quoted(choice)} leaves nothing to read. Correct it, or remove it.")
    return [
        replace(
            table,
            skipped_sheets=tuple(
                one for one in table.skipped_sheets if key(one.table.short_name) not in unwanted
            ),
        )
        for table in kept
    ]


def _tables_called(tables: Sequence[Table], name: str) -> list[Table]:
    """Finds the tables with this name, else those whose name starts with it, since a date often follows."""
    wanted = key(name)
    exact = [
        table
        for table in tables
        if wanted in (key(table.short_name), key(table.short_name.rpartition(".")[0]))
    ]
    if found := exact or [table for table in tables if key(table.short_name).startswith(wanted)]:
        return found
    known = [table.short_name for table in tables]
    raise InputError(
        f"The export has no sheet or file called {quoted(name)}.{did_you_mean(name, known)} "
        f"It has {quoted_list(known)}."
    )
