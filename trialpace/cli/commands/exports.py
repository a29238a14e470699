"""Defines the commands that read exports and reports from files, with no store and no server."""

import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import trialpace
from trialpace.cli.output import print_json, show
from trialpace.cli.parameters import (
    ExportFlags,
    FlagsButCountry,
    Json,
    PageFile,
    ReportFile,
    SiteList,
    doc,
    export_keys,
    flags_of,
    given,
)
from trialpace.cli.what_if_flags import WhatIfFlags
from trialpace.records.base import optional_date
from trialpace.records.errors import InputError
from trialpace.records.finding import blocking
from trialpace.records.settings.backtest import BacktestSettings
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import one_line

Exports = Annotated[Path, doc("The export, or its parts (such as DM and DS).")]
AsOf = Annotated[str | None, doc("The last day that the export covers. Later rows are ignored.")]
SettingsFile = Annotated[Path | None, doc("A study.toml, with any other settings. Flags override it.")]


@flags_of(
    StudySettings, "target", "deadline", "planned_sites", "model", "seed", "confidence", "start_up_days"
)
class StudyFlags: ...


@flags_of(BacktestSettings, models=Parameter(name="--model"))
class BacktestFlags: ...


def check(
    *exports: Exports,
    as_of: AsOf = None,
    sites: SiteList = None,
    settings: SettingsFile = None,
    reading: ExportFlags | None = None,
    json: Json = False,
) -> int:
    """Read and validate an export: how many are enrolled, by what rule, and what is wrong.

    Exits with 1 if the export would be quarantined, and with 2 if it cannot be read.
    """
    from trialpace.api.check import check_export, export_settings, without_a_date
    from trialpace.tasks.ingest import UnclearDate

    if not exports:
        raise InputError("Name the export, as in: trialpace check export.csv")
    how = export_settings(settings, export_keys(reading))
    try:
        result = check_export(exports, how, sites, optional_date(as_of, "--as-of"))
    except UnclearDate as error:
        if json:
            print_json(without_a_date(error))
        raise
    show(result, json)
    return 1 if blocking(result.findings) else 0


def forecast(
    *exports: Exports,
    study: StudyFlags | None = None,
    as_of: AsOf = None,
    sites: SiteList = None,
    settings: SettingsFile = None,
    log: Annotated[Path | None, doc("The team's log.csv, or the same as a workbook.")] = None,
    report: ReportFile = None,
    country: Annotated[
        tuple[str, ...],
        doc("Give this country's own edition, as POL. A column's name maps the countries. May be repeated."),
    ] = (),
    what_if: WhatIfFlags | None = None,
    reading: FlagsButCountry | None = None,
    json: Json = False,
) -> None:
    """Forecast one study from its export, with no store and no server."""
    from trialpace.api.check import column_and_edition, export_settings
    from trialpace.api.documents import study_documents
    from trialpace.api.forecast import forecast_inputs, report_with_levers

    how = export_keys(reading)
    column, edition = column_and_edition(country, exports, export_settings(settings, how).encoding)
    if edition is not None and what_if:
        raise InputError("A country's edition shows no what-if. Leave out --country, or the what-if flags.")
    how |= {"country": column} if column else {}
    keys = given(study) | ({"export": how} if how else {})
    if not exports or ("target" not in keys and settings is None):
        raise InputError("Name the export and the target, as in: trialpace forecast export.csv --target 600")
    inputs = forecast_inputs(exports, sites, optional_date(as_of, "--as-of"), settings, keys, log)
    result = trialpace.Forecast(what_if.added_to(inputs) if what_if else inputs)
    documents = study_documents(report_with_levers(result)) if report and edition is None else {}
    shown = result if edition is None else result.edition(edition)
    show(shown, json, report, [*exports, sites, settings, log], documents)


def compare(
    before: Annotated[Path, doc("The earlier report: reports/STUDY/DATE.json, or `forecast --json` saved.")],
    after: Annotated[Path, doc("The later report, such as reports/STUDY/latest.json.")],
    /,
    *,
    report: PageFile = None,
    json: Json = False,
) -> None:
    """Say how the likely finish moved between two reports of a study, and why."""
    from trialpace.api.compare import json_of

    show(trialpace.compare(before, after), json, report, [before, after, json_of(before), json_of(after)])


def backtest(
    *exports: Annotated[Path, doc("Exports, one for each study; or folders of them, studies or portfolios.")],
    sites: SiteList = None,
    flags: BacktestFlags | None = None,
    report: PageFile = None,
    reading: ExportFlags | None = None,
    json: Json = False,
) -> None:
    """Replay studies at past dates, and score each model against what came."""

    def progress(name: str) -> None:
        print(f"Replaying {one_line(name)} ...", file=sys.stderr)

    result = trialpace.backtest(
        exports, sites=sites, export=export_keys(reading), progress=progress, **given(flags)
    )
    show(result, json, report, [*exports, sites])
