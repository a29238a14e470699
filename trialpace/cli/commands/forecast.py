"""Defines `trialpace forecast`."""

from pathlib import Path
from typing import Any

from trialpace.cli.export_flags import NO_EXPORT_FLAGS, ExportFlags
from trialpace.cli.output import JsonFlag, print_result, write_report
from trialpace.cli.what_if_flags import NO_WHAT_IF, WhatIfFlags
from trialpace.records.errors import InputError


def command(
    *exports: Path,
    target: int | None = None,
    deadline: str | None = None,
    as_of: str | None = None,
    sites: Path | None = None,
    planned_sites: int | None = None,
    model: str | None = None,
    seed: int | None = None,
    settings: Path | None = None,
    report: Path | None = None,
    confidence: float | None = None,
    start_up_days: int | None = None,
    what_if: WhatIfFlags = NO_WHAT_IF,
    reading: ExportFlags = NO_EXPORT_FLAGS,
    json: JsonFlag = False,
) -> int:
    """Forecast one study from its export, with no store and no server.

    Parameters
    ----------
    exports
        The export, or its parts (such as DM and DS).
    target
        The number of subjects to enroll. Required, unless --settings gives it.
    deadline
        The day by which they should be enrolled, as YYYY-MM-DD.
    as_of
        The last day that the export covers. Later rows are ignored.
    sites
        A site list, with activation dates and sites that have enrolled nobody.
    planned_sites
        The final number of sites.
    model
        auto (the default), constant, window, trend, procedure or plateau.
    seed
        Seed of the random draws; 0 by default.
    settings
        A study.toml, for pauses, caps and the rest. Flags override it.
    report
        Write the report to this file: a page (.html), a workbook (.xlsx) or a slide (.pptx).
    confidence
        The chance of meeting the deadline that the advice aims for; 0.8 by default.
    start_up_days
        Days from deciding on a new site to its opening; 90 by default.
    """
    from trialpace.api.documents import study_documents
    from trialpace.api.forecast import Forecast, forecast_inputs, with_scenario
    from trialpace.records.base import as_date, optional_date
    from trialpace.records.report import StudyReport

    flags = {
        "target": target,
        "deadline": deadline and as_date(deadline, "--deadline"),
        "planned_sites": planned_sites,
        "model": model,
        "seed": seed,
        "confidence": confidence,
        "start_up_days": start_up_days,
    }
    given: dict[str, Any] = {key: value for key, value in flags.items() if value is not None}
    if reading != NO_EXPORT_FLAGS:
        given["export"] = reading.given()
    if not exports or (target is None and settings is None):
        raise InputError("Name the export and the target, as in: trialpace forecast export.csv --target 600")
    inputs = forecast_inputs(exports, sites, optional_date(as_of, "--as-of"), settings, given)
    if what_if != NO_WHAT_IF:
        today, tables = inputs.snapshot.as_of.day, [inputs.snapshot.export.enrollments]
        tables += [inputs.sites.sites] if inputs.sites else []
        site_ids = {site for table in tables for site in table["site_id"].dropna().unique()}
        changes = what_if.scenario(today, inputs.settings.new_sites_open_on(today), site_ids)
        inputs = with_scenario(inputs, "with the changes", changes, "the what-if flags")
    result = Forecast(inputs)
    if report is not None:
        write_report(
            report,
            result.to_html,
            inputs=[*exports, sites, settings],
            others=study_documents(StudyReport.from_dict(result.to_dict())),
        )
    print_result(result, json)
    return 0
