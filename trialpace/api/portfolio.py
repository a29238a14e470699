"""Reads a portfolio without changing it: its statuses, its past reports and its tables."""

import datetime as dt
from pathlib import Path

from trialpace.records.outcome import StudyStatus
from trialpace.records.report import StudyReport
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder, open_portfolio
from trialpace.tasks.failures import explained
from trialpace.tasks.store.status import read_own_status, read_status, read_statuses

__all__ = ["export_tables", "open_portfolio", "reproduce", "statuses_of"]


def statuses_of(portfolio: Portfolio, study: str | None) -> tuple[list[StudyStatus], StudyStatus | None]:
    """Reads the status of one study or of all, and the portfolio's own where it has undelivered mail."""
    if study is not None:
        return [read_status(portfolio.study(study))], None
    return read_statuses(portfolio.studies()), read_own_status(portfolio)


def reproduce(
    study: StudyFolder, as_of: dt.date | None, number: int | None, refit: bool
) -> tuple[int, StudyReport, StudyReport, list[str]]:
    """Returns a past report's number, the report as stored and as reproduced, and the keys that differ."""
    from trialpace.tasks.nightly.reproduce import differences, past_report, refit_report

    with explained():
        number, stored = past_report(study, as_of, number)
        shown = refit_report(study, number) if refit else stored
    return number, stored, shown, differences(stored, shown)


def export_tables(portfolio: Portfolio, output: Path) -> tuple[list[str], dict[str, str | None]]:
    """Writes the portfolio's tables. Returns their names, and each study with why it was left out, if so."""
    from trialpace.tasks.store.tables import QUERIES, write_tables

    with explained():
        return list(QUERIES), write_tables(portfolio, output)
