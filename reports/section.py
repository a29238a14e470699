"""Defines a section of a document."""

from collections.abc import Sequence
from dataclasses import dataclass

from trialpace.reports.chart import Chart
from trialpace.reports.controls import Controls
from trialpace.reports.table import Table

Detail = str | Table | Sequence[Chart]
"""A paragraph, a table, or charts side by side."""


@dataclass(frozen=True)
class Section:
    id: str
    title: str
    lines: Sequence[str] = ()
    """What every reader is told. A section with no lines and no `table` is not in a mail."""
    intro: str = ""
    """Leads into the lines."""
    details: Sequence[Detail] = ()
    """Never in a mail. A study's page folds them away, and its text leaves them out."""
    outro: str = ""
    """Follows the lines."""
    urgent: bool = False
    """In a mail it comes before the chart."""
    charts: Sequence[Chart] = ()
    """Follow the lines, also in the mail if the section is urgent."""
    table: Table | None = None
    """Follows the lines everywhere, so it must fit a phone."""
    mailed: bool = True
    """False for what a study lead need not read every week."""
    controls: Controls | None = None
    """On a page with scripts, they take the place of the details."""
