"""Gives one country's edition of a report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from trialpace.api.frames import report_frames
from trialpace.records.edition import edition_of
from trialpace.records.errors import InputError
from trialpace.records.report import StudyReport
from trialpace.records.wording import quoted_list
from trialpace.reports.edition import edition_page, edition_text
from trialpace.reports.rendering import framed
from trialpace.tasks.ingest.column_names import role_of
from trialpace.tasks.ingest.formats import open_tables


class CountryEdition:
    """The result of `Forecast.edition`: one country with the study's headline, and no prices."""

    def __init__(self, report: StudyReport, country: str) -> None:
        self._edition = edition_of(report, str(country))

    def to_dict(self) -> dict[str, Any]:
        """Returns what `trialpace forecast --country POL --json` prints."""
        return self._edition.to_dict()

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Gives the tables countries and sites."""
        frames = report_frames(self._edition)
        return {name: frames[name] for name in ("countries", "sites")}

    def to_html(self) -> str:
        """Returns the edition, as one self-contained page."""
        return edition_page(self._edition)

    def __repr__(self) -> str:
        return edition_text(self._edition)

    def _repr_html_(self) -> str:
        return framed(self.to_html())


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
