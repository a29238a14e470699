"""Declares the parameters that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from trialpace.cli.flags import flags_of, given
from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings
from trialpace.tasks.config.parsing import parse_settings


def doc(text: str) -> Parameter:
    """Gives a parameter its help."""
    return Parameter(help=text)


Json = Annotated[bool, doc("Print JSON, and nothing else, on standard output.")]
PageFile = Annotated[Path | None, doc("Write the HTML report to this file.")]
ReportFile = Annotated[
    Path | None, doc("Write the report to this file: a page (.html), a workbook (.xlsx) or slides (.pptx).")
]
SiteList = Annotated[Path | None, doc("A site list, with activation dates and sites that have nobody yet.")]
Portfolio = Annotated[Path, doc("The portfolio's folder.")]
Study = Annotated[str, doc("The study's id.")]

_ONLY_IN_A_FILE = ("screen_outcome_codes", "site_aliases", "incremental", "accept")


@flags_of(ExportSettings, but=_ONLY_IN_A_FILE, group="Reading the export")
class ExportFlags: ...


@flags_of(ExportSettings, but=(*_ONLY_IN_A_FILE, "country"), group="Reading the export")
class FlagsButCountry:
    """For a command whose --country may also name a country."""


def export_keys(flags: ExportFlags | FlagsButCountry | None) -> dict[str, Any]:
    """Gives the keys of [export] whose flags were given, as study.toml would have them."""
    keys = given(flags)
    for condition in keys.get("where", ()):
        if "=" not in condition:
            raise InputError(f'--where "{condition}" has no "=". Write it as --where COLUMN=VALUE.')
    return parse_settings(keys, ExportSettings, "the export flags").model_dump(exclude_unset=True)
