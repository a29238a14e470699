"""Makes the workbook or the slides of one report, or of a portfolio's digest."""

from collections.abc import Callable
from functools import partial

from trialpace.records.report import Digest, StudyLine, StudyReport

OFFICE_SUFFIXES = (".xlsx", ".pptx")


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
