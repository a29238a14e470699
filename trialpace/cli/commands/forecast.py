"""Forecast one study from its export, with no store and no server."""

from trialpace.cli.export_flags import ExportFlags, export_keys
from trialpace.cli.flags import flags_of, given
from trialpace.cli.output import print_result, write_report
from trialpace.cli.parameters import AsOf, Exports, Json, ReportFile, SettingsFile, SiteList
from trialpace.cli.what_if_flags import WhatIfFlags
from trialpace.records.errors import InputError
from trialpace.records.settings.forecast import ForecastSettings


@flags_of(ForecastSettings, only=("target", "deadline", "planned_sites", "model", "seed"))
class StudyFlags:
    confidence: float | None = None
    """The chance of meeting the deadline that the advice aims for. By default 0.8."""
    start_up_days: int | None = None
    """Days from deciding on a new site to its opening. By default 90."""


def command(
    *exports: Exports,
    study: StudyFlags | None = None,
    as_of: AsOf = None,
    sites: SiteList = None,
    settings: SettingsFile = None,
    report: ReportFile = None,
    what_if: WhatIfFlags | None = None,
    reading: ExportFlags | None = None,
    json: Json = False,
) -> int:
    from trialpace.api.documents import study_documents
    from trialpace.api.forecast import Forecast, forecast_inputs, with_scenario
    from trialpace.records.base import optional_date
    from trialpace.records.report import StudyReport

    keys = given(study) | ({"export": export_keys(reading)} if reading else {})
    if not exports or ("target" not in keys and settings is None):
        raise InputError("Name the export and the target, as in: trialpace forecast export.csv --target 600")
    inputs = forecast_inputs(exports, sites, optional_date(as_of, "--as-of"), settings, keys)
    if what_if:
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
