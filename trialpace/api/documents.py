"""Gives a report, or one country's edition of it, as a result, a workbook or slides."""

from collections.abc import Callable
from functools import partial
from typing import Any

from trialpace.api.frames import edition_frames, report_frames
from trialpace.api.results import Result
from trialpace.records.edition import edition_of
from trialpace.records.report import Digest, StudyLine, StudyReport
from trialpace.reports import study_page, study_text
from trialpace.reports.edition import edition_page, edition_text

OFFICE_SUFFIXES = (".xlsx", ".pptx")


def report_result(report: StudyReport, country: str | None = None) -> Result[Any]:
    """Gives the whole report, or one country's part of it with the study's headline and no prices."""
    if country is None:
        return Result(report, study_text, study_page, report_frames)
    return Result(edition_of(report, country), edition_text, edition_page, edition_frames)


def study_documents(report: StudyReport) -> dict[str, Callable[[], bytes]]:
    """Gives, for each suffix, what makes that document of a report."""
    line = StudyLine(
        study=report.study or report.title,
        title=report.title,
        trouble=None,
        message=None,
        report=report,
        state=report.study_state,
    )
    digest = Digest(title=report.title, day=report.forecast.as_of, studies=(line,))
    return {suffix: partial(office_document, digest, suffix) for suffix in OFFICE_SUFFIXES}


def office_document(digest: Digest, suffix: str) -> bytes:
    if suffix == ".xlsx":
        from trialpace.reports.workbook import workbook

        return workbook(digest)
    from trialpace.reports.slides import slides

    return slides(digest)
