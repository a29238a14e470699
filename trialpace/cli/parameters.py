"""Declares the parameters that several commands share."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter


def doc(text: str) -> Parameter:
    """Gives a parameter its help."""
    return Parameter(help=text)


Json = Annotated[bool, doc("Print JSON, and nothing else, on standard output.")]
PageFile = Annotated[Path | None, doc("Write the HTML report to this file.")]
ReportFile = Annotated[
    Path | None, doc("Write the report to this file: a page (.html), a workbook (.xlsx) or a slide (.pptx).")
]

Exports = Annotated[Path, doc("The export, or its parts (such as DM and DS).")]
AsOf = Annotated[str | None, doc("The last day that the export covers. Later rows are ignored.")]
SiteList = Annotated[
    Path | None, doc("A site list, with activation dates and sites that have enrolled nobody.")
]
SettingsFile = Annotated[Path | None, doc("A study.toml, with any other settings. Flags override it.")]
Seed = Annotated[int | None, doc("Seed of the simulation; 0 by default.")]

Portfolio = Annotated[Path, doc("The portfolio's folder.")]
Study = Annotated[str, doc("The study's id.")]
By = Annotated[str | None, doc("Who decides it. By default your login name.")]
Workers = Annotated[int, doc("Run this many studies at a time, in local processes.")]
Dask = Annotated[
    str | None, doc("Run on the Dask cluster at this address, whose workers share the portfolio's folder.")
]
