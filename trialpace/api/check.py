"""Reads and validates an export, and forecasts nothing."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from trialpace.records.errors import InputError
from trialpace.records.export import AsOf, Export, ExportSettings, SiteList
from trialpace.records.finding import Finding, worst_first
from trialpace.records.settings.study import StudySettings
from trialpace.records.version import JSON_SCHEMA
from trialpace.records.wording import as_of_origin, plural, quoted, quoted_list
from trialpace.reports.labels import SEVERITIES
from trialpace.tasks.config.parsing import merged, parse_settings, read_toml
from trialpace.tasks.ingest import UnclearDate
from trialpace.tasks.ingest.column_names import role_of
from trialpace.tasks.ingest.formats import open_tables
from trialpace.tasks.ingest.privacy import counts_by
from trialpace.tasks.load.exports import check_snapshot, read_site_list, read_snapshot
from trialpace.tasks.validate.early_dates import counted_dates


@dataclass(frozen=True)
class Check:
    """What an export holds, and what is wrong with it."""

    export: Export
    sites: SiteList | None
    as_of: AsOf | None
    """None for an export with no enrollments and no date of its own."""
    findings: tuple[Finding, ...]

    def to_dict(self) -> dict[str, Any]:
        """Returns what `trialpace check --json` prints."""
        export = self.export
        days = export.enrollments["enrolled_on"]
        # A date that is years too early may be a child's birth date. 1 January is a placeholder.
        counted = counted_dates(export.enrollments, self.sites, self.as_of.day) if self.as_of else days
        may_be_a_birth = ((counted - days).dt.days > 366) & (days.dt.day_of_year > 1)
        shown = days.mask(may_be_a_birth, counted).to_numpy().astype("datetime64[D]")
        by_site = {str(site): int(n) for site, n in export.enrollments.groupby("site_id").size().items()}
        result: dict[str, Any] = {
            "schema": JSON_SCHEMA,
            "enrolled": len(days),
            "sites": len(by_site) if by_site or export.reading.columns["site"] else None,
            "first": str(shown.min()) if len(days) else None,
            "last": str(shown.max()) if len(days) else None,
            "by_site": by_site,
            "columns": export.reading.columns,
            "rule": export.rule,
            "layout": export.reading.layout,
            "as_of": self.as_of and self.as_of.day.isoformat(),
            "findings": [finding.model_dump(mode="json") for finding in self.findings],
        }
        if export.reading.columns.get("cohort"):
            result["by_cohort"] = counts_by(export.enrollments, "cohort")
        if export.screenings is not None:
            outcomes = export.screenings["outcome"].tolist()
            result["screenings"] = {one: outcomes.count(one) for one in ("screening", "failed", "randomized")}
        return result

    def __str__(self) -> str:
        facts, reading = self.to_dict(), self.export.reading
        columns = [f"{role} {quoted(name)}" for role, name in reading.columns.items() if name]
        order = {"dmy": ", written day-first", "mdy": ", written month-first", None: ""}[reading.date_order]
        lines = {"Read": f"{', '.join(self.export.files)} ({reading.layout})", "Columns": ", ".join(columns)}
        if facts["first"]:
            lines["Dates"] = f"{facts['first']} to {facts['last']}{order}"
        if self.as_of:
            lines["As of"] = f"{self.as_of.day}, {as_of_origin(self.as_of.source)}"
        lines["Sites"] = "none named, so the study is one series"
        if facts["sites"] is not None:
            lines["Sites"] = f"{facts['sites']} with an enrollment"
        if self.sites:
            lines["Site list"] = f"{plural(len(self.sites.sites), 'site')} in {self.sites.file}"
        if "by_cohort" in facts:
            lines["Cohorts"] = ", ".join(f"{quoted(name)} {n}" for name, n in facts["by_cohort"].items())
        return "\n".join(
            [
                self.export.rule,
                *(f"  {label:<10} {text}" for label, text in lines.items()),
                *(f"{SEVERITIES[finding.severity]}: {finding.message}" for finding in self.findings),
            ]
        )


def export_settings(file: Path | None, keys: Mapping[str, Any]) -> ExportSettings:
    """Reads the [export] table of a study.toml, where one is named, with `keys` over it."""
    # Neither the target, which may be among a portfolio's defaults, nor any plan plays a part here.
    values = merged(
        {"target": 1, **(read_toml(file) if file else {})}, {"export": keys, "plan": None, "amendments": ()}
    )
    return parse_settings(values, StudySettings, str(file or "check")).export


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


def check_export(
    paths: Sequence[Path],
    settings: ExportSettings,
    sites: Path | None = None,
    given: dt.date | None = None,
    *,
    as_in_an_inbox: bool = False,
) -> Check:
    """Reads and validates an export. One that would be quarantined has error findings.

    `given` is an as-of date. In an inbox, an export without a date of its own has its modification time.
    """
    saved = (
        dt.datetime.fromtimestamp(max(path.stat().st_mtime for path in paths))
        if as_in_an_inbox and all(map(Path.exists, paths))
        else None
    )
    snapshot = read_snapshot(paths, settings, as_of=given, modified=saved, may_be_undated=True)
    site_list = read_site_list(sites, settings)
    snapshot, checks = check_snapshot(snapshot, site_list, settings, today=dt.date.today())
    export, as_of = snapshot.export, snapshot.as_of
    findings = worst_first([*export.findings, *(site_list.findings if site_list else ()), *checks])
    undated = export.enrollments.empty and as_of.source == "last enrollment"
    return Check(export, site_list, None if undated else as_of, findings)


def without_a_date(error: UnclearDate) -> dict[str, Any]:
    """Returns the keys of `Check.to_dict` for an export whose date column is absent or must be chosen."""
    listed = not error.candidates
    finding = Finding(severity="error", code="no_date_column", message=str(error))
    return {
        "schema": JSON_SCHEMA,
        "enrolled": error.subjects if listed else None,
        "sites": len(error.by_site) if listed and error.columns.get("site") else None,
        "first": None,
        "last": None,
        "by_site": error.by_site if listed else {},
        "columns": {**error.columns, "date": None},
        "rule": f"{error.subjects} listed, with no enrollment date" if listed else None,
        "layout": error.layout,
        "as_of": None,
        "findings": [finding.model_dump(mode="json")],
        "date_candidates": error.candidates,
    }
