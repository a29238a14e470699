"""Makes the workbook or the slides of one report, or of a portfolio's latest ones."""

import datetime as dt
from collections.abc import Callable
from functools import partial

from trialpace.records.report import Digest, StudyLine, StudyReport
from trialpace.tasks.config.portfolio import Portfolio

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
    return {suffix: partial(_document, digest, suffix) for suffix in OFFICE_SUFFIXES}


def portfolio_document(portfolio: Portfolio, suffix: str) -> tuple[bytes, int]:
    """Makes the document of a portfolio as its page shows it, and counts its studies."""
    from trialpace.tasks.nightly.overview import digest_of

    digest = digest_of(portfolio, dt.datetime.now(dt.UTC))
    return _document(digest, suffix), len(digest.studies)


def _document(digest: Digest, suffix: str) -> bytes:
    if suffix == ".xlsx":
        from trialpace.reports.workbook import workbook

        return workbook(digest)
    from trialpace.reports.slides import slides

    return slides(digest)
