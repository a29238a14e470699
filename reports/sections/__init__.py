"""Lists the sections of a study's report. A new one is a module here, and one entry in SECTIONS."""

import re
from collections.abc import Callable
from dataclasses import replace

from trialpace.records.report import StudyReport
from trialpace.records.status import ENDED
from trialpace.reports.document import Section
from trialpace.reports.sections.actions import calls_section
from trialpace.reports.sections.changes import amendments_section, changes_section
from trialpace.reports.sections.checkpoints import checkpoint_concern, checkpoints_section
from trialpace.reports.sections.cohorts import cohorts_section
from trialpace.reports.sections.commitments import commitments_section, slipping_in_brief
from trialpace.reports.sections.countries import countries_section
from trialpace.reports.sections.log import log_section
from trialpace.reports.sections.milestones import milestones_section
from trialpace.reports.sections.options import options_section
from trialpace.reports.sections.pace import breaks_section, holds_section, pace_section, season_section
from trialpace.reports.sections.screening import screening_section
from trialpace.reports.sections.sites import site_months_section, sites_section
from trialpace.reports.sections.spend import spend_section
from trialpace.reports.sections.supply import supply_section
from trialpace.reports.sections.track_record import track_record_section
from trialpace.reports.sections.what_if import scenarios_section, what_if_section
from trialpace.reports.table import Table

SECTIONS: tuple[Callable[[StudyReport], Section | None], ...] = (
    milestones_section,
    checkpoints_section,
    changes_section,
    holds_section,
    amendments_section,
    cohorts_section,
    screening_section,
    options_section,
    commitments_section,
    calls_section,
    log_section,
    scenarios_section,
    what_if_section,
    pace_section,
    season_section,
    breaks_section,
    sites_section,
    site_months_section,
    countries_section,
    spend_section,
    supply_section,
    track_record_section,
)
CONCERNS: tuple[Callable[[StudyReport], str], ...] = (
    checkpoint_concern,
    slipping_in_brief,
)
"""Each words, in one line or none, a promise that is in doubt. The mail, page and digest all have it."""


def concerns_of(report: StudyReport) -> list[str]:
    return [line for word in CONCERNS if (line := word(report))]


def sections_of(report: StudyReport) -> list[Section]:
    sections = [with_study_in_downloads(section, report) for build in SECTIONS if (section := build(report))]
    if report.has_gone_quiet:
        sections = [one for one in sections if one.id != "calls"]
    if report.has_gone_quiet or report.forecast.state in ENDED:
        # No one site is to blame, or nobody can act on it any more.
        return [replace(one, lines=()) if one.id in ("sites", "countries") else one for one in sections]
    return sections


def with_study_in_downloads(section: Section, report: StudyReport) -> Section:
    """Starts the name of each table's CSV with the study's id or, outside a portfolio, its title."""
    study = re.sub(r"\W+", "-", report.study or report.title)[:60].strip("-") or "study"
    details = [
        replace(one, file_name=f"{study}_{one.file_name}")
        if isinstance(one, Table) and one.file_name
        else one
        for one in section.details
    ]
    return replace(section, details=details)
