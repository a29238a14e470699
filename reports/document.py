"""Defines a document: what is said, apart from how a page, a mail, a slide or a terminal lays it out."""

from collections.abc import Sequence
from dataclasses import dataclass

from trialpace.reports.chart import Chart
from trialpace.reports.controls import Controls
from trialpace.reports.labels import Badge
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


@dataclass(frozen=True)
class Figure:
    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Document:
    """Its fields stand in the order in which they are read. Any after the headline may be empty."""

    title: str
    subtitle: str
    headline: str
    badges: Sequence[Badge] = ()
    obstacles: str = ""
    """What must be known before the headline is believed."""
    figures: Sequence[Figure] = ()
    paces: Sequence[Figure] = ()
    """In subjects a month."""
    note: str = ""
    """On the figures."""
    actions: Sequence[str] = ()
    concerns: Sequence[str] = ()
    """One line for each promise, other than the deadline, that is in doubt."""
    warnings: Sequence[str] = ()
    chart: Chart | None = None
    sections: Sequence[Section] = ()
    footer: Sequence[str] = ()
