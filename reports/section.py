"""Defines a section of a study's report, as a value that the page, the mail and the terminal all draw."""

from collections.abc import Sequence
from dataclasses import dataclass

from trialpace.reports.chart import Chart
from trialpace.reports.table import Table

Detail = str | Table | Sequence[Chart]
"""A paragraph, a table, or charts side by side."""


@dataclass(frozen=True)
class Section:
    id: str
    title: str
    lines: Sequence[str] = ()
    """What every reader is told. A section without lines is on the page only."""
    intro: str = ""
    """Leads into the lines."""
    details: Sequence[Detail] = ()
    """On the page only, where a study's report folds them away."""
    outro: str = ""
    """Follows the lines."""
    urgent: bool = False
    """In a mail it comes before the chart."""
    charts: Sequence[Chart] = ()
    """Follow the lines, also in the mail if the section is urgent."""

    @property
    def details_label(self) -> str:
        """Names what the details hold, such as "Table and charts", for the fold that hides them."""
        kinds = [
            "table" if isinstance(detail, Table) else "chart"
            for detail in self.details
            if not isinstance(detail, str)
            for _ in ([detail] if isinstance(detail, Table) else detail)
        ]
        names = [kind + "s" * (kinds.count(kind) > 1) for kind in dict.fromkeys(kinds)]
        return " and ".join(names).capitalize() or ("Notes" if any(self.details) else "")
