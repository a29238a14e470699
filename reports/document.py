"""Defines a document: what is said, apart from how a page, a mail, a slide or a terminal lays it out."""

from collections.abc import Sequence
from dataclasses import dataclass

from trialpace.reports.chart import Chart
from trialpace.reports.labels import Badge
from trialpace.reports.section import Section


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
