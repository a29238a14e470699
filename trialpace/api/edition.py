"""Gives one country's edition of a report."""

from collections.abc import Sequence
from pathlib import Path

from trialpace.api.frames import edition_frames
from trialpace.api.results import Result
from trialpace.records.edition import Edition, edition_of
from trialpace.records.errors import InputError
from trialpace.records.report import StudyReport
from trialpace.records.wording import quoted_list
from trialpace.reports.edition import edition_page, edition_text
from trialpace.tasks.ingest.column_names import role_of
from trialpace.tasks.ingest.formats import open_tables


def country_edition(report: StudyReport, country: str) -> Result[Edition]:
    """Gives one country's part of a report, with the study's headline and no prices."""
    return Result(edition_of(report, str(country)), edition_text, edition_page, edition_frames)


def column_and_edition(
    names: Sequence[str], exports: Sequence[Path], encoding: str | None
) -> tuple[str | None, str | None]:
    """Tells the two meanings of --country apart: a column of the export, or else the country to report on."""
    tables = [table for path in exports for table in open_tables(path, encoding)] if names else []
    columns = [name for name in names if role_of(name) or any(table.has(name) for table in tables)]
    countries = [name for name in names if name not in columns]
    if len(columns) > 1 or len(countries) > 1:
        raise InputError(
            f"--country is given {quoted_list(names)}. It takes one country to report on, and one column "
            "of the export that names the countries."
        )
    return next(iter(columns), None), next(iter(countries), None)
