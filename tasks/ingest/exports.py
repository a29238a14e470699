"""Reads a drop of files, or a DataFrame, as an export."""

import datetime as dt
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import AsOf, Export, ExportSettings, Reading
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import listed
from trialpace.tasks.ingest.as_of import as_of_in_metadata, as_of_of_file, earliest
from trialpace.tasks.ingest.enrollments import count_enrollments
from trialpace.tasks.ingest.follow_up import table_of_events, with_follow_up
from trialpace.tasks.ingest.formats import open_tables
from trialpace.tasks.ingest.formats.typed import frame_table
from trialpace.tasks.ingest.layout_changes import layout_changes, require_all_parts
from trialpace.tasks.ingest.layouts import find_layouts
from trialpace.tasks.ingest.layouts.cdisc import ADTTE
from trialpace.tasks.ingest.screenings import with_screenings
from trialpace.tasks.ingest.selection import settings_for_table
from trialpace.tasks.ingest.table import Table, names_of
from trialpace.tasks.ingest.upgrade import with_open_questions


def read_export(
    paths: Sequence[Path],
    settings: ExportSettings,
    remembered: Reading | None = None,
    until: dt.date | None = None,
) -> Export:
    """Reads a drop up to the day `until`. `remembered` is how the study's last accepted export was read."""
    paths = list(dict.fromkeys(map(Path, paths)))
    if not paths:
        raise InputError("No export was given. Name at least one file.")
    tables = [table for path in paths for table in open_tables(path, settings.encoding)]
    export = export_of_tables(tables, settings, remembered, until)
    names = tuple(path.name for path in paths)
    named, findings = [], export.findings
    for name in names:
        as_of, found = as_of_of_file(name, export, settings.date_order)
        named += [as_of] if as_of else []
        findings += () if until else found
    if len({as_of.day for as_of in named}) > 1:
        message = (
            f"The names of {listed(names)} give different dates, and the earliest is taken as the as-of "
            "date. Export the files of one drop together."
        )
        findings += (finding("warning", "dates_of_files_differ", message),)
    return replace(
        export,
        files=names,
        sha256=digest_of_files(paths),
        stated_as_of=earliest(named) or export.stated_as_of,
        findings=findings,
    )


def read_frame(frame: pd.DataFrame, settings: ExportSettings, until: dt.date | None = None) -> Export:
    if frame.columns.empty and len(frame) == 0:
        frame = pd.DataFrame(columns=[settings.date or "enrolled_on"])
    export = export_of_tables([frame_table(frame, "the DataFrame")], settings, None, until)
    read = pd.concat([export.enrollments, export.screenings, export.follow_up])
    return replace(export, files=("DataFrame",), sha256=digest_of_frame(read))


def digest_of_files(paths: Sequence[Path]) -> str:
    """Hashes a file with SHA-256, and several by their sorted hashes, so that names do not matter."""
    digests = []
    for path in paths:
        with path.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return digests[0] if len(digests) == 1 else hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()


def digest_of_frame(frame: pd.DataFrame) -> str:
    return hashlib.sha256(frame.to_csv(index=False, lineterminator="\n").encode(errors="replace")).hexdigest()


def _stated_as_of(table: Table) -> AsOf | None:
    """Finds the date that a table states, which in an archive may be in its file's name."""
    packed = "/" in table.name and table.format != "workbook"
    return (as_of_in_metadata(table.short_name) if packed else None) or table.as_of


def export_of_tables(
    tables: Sequence[Table], settings: ExportSettings, remembered: Reading | None, until: dt.date | None
) -> Export:
    """Chooses among a drop's tables, counts the enrollments, and adds the screenings and the follow-up."""
    layout, apart = find_layouts(tables, settings, remembered.columns.get("date") if remembered else None)
    if remembered:
        require_all_parts(layout, apart, remembered, settings)
    of_events = table_of_events([layout.table, *tables], settings) if settings.reads_events else layout.table
    screening = apart or layout
    counting = settings_for_table(layout.table, screening.table, of_events, settings)
    if layout.name == ADTTE and settings.paramcd:
        counting = counting.model_copy(update={"where": {**counting.where, "PARAMCD": (settings.paramcd,)}})
    export = count_enrollments(layout, counting, remembered, until)
    used = tuple(part for one in (layout, apart) if one for part in one.parts or (one.table,))
    if settings.screened:
        own = settings_for_table(screening.table, layout.table, of_events, settings)
        export = with_screenings(export, screening, own, apart is not None, until)
    questions = (*layout.questions, *(apart.questions if apart else ()))
    export = export.with_findings(*_about_continuation(used, settings, remembered), *questions)
    if settings.reads_events:
        export = with_follow_up(export, of_events, layout, settings, until)
        used += () if of_events is layout.table else (of_events,)
    if unused := [table for table in tables if table.name not in {part.name for part in used}]:
        others = listed([table.short_name for table in unused], 2)
        message = f"Read {names_of(used)}, and not {others}."
        export = export.with_findings(finding("info", "tables_not_read", message))
    if remembered:
        export = export.with_findings(*layout_changes(layout.table, export.reading, remembered, settings))
    export = replace(export, stated_as_of=earliest(map(_stated_as_of, used)) or export.stated_as_of)
    return with_open_questions(export, remembered)


def _about_continuation(
    used: Sequence[Table], settings: ExportSettings, remembered: Reading | None
) -> list[Finding]:
    """Refuses a file that holds only changes, unless the study adds up its exports."""
    if not (table := next((table for table in used if table.continues), None)):
        return []
    cause = f"{table.name} continues an earlier file (it has a PriorFileOID), so it holds only changes."
    if not settings.incremental:
        raise InputError(
            f"{cause} Export the whole study, or give a portfolio every file of the series, with "
            "incremental = true under [export] in study.toml."
        )
    message = f"{cause} No earlier file has been read, so the count is too low. Add the earlier files."
    return [] if remembered else [finding("warning", "continues_earlier_file", message)]
