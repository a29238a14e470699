"""Removes the dated pages that [keep] no longer asks for. Inboxes and stores are never touched."""

import datetime as dt
import re

from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.files import locked
from trialpace.tasks.nightly.publishing import list_dated_pages
from trialpace.tasks.store import results
from trialpace.tasks.store.connection import open_store
from trialpace.tasks.store.status import current_state

_DATED = re.compile(r"\d{4}-\d\d-\d\d\.(html|json)")


def prune_pages(portfolio: Portfolio, now: dt.datetime) -> list[str]:
    """Prunes each study's pages, and returns what went wrong."""
    days, problems = portfolio.settings.keep.reports_days, []
    if days is None:
        return []
    first_kept = portfolio.local(now).date() - dt.timedelta(days)
    for study in portfolio.studies():
        try:
            _prune(study, first_kept)
        except Exception as error:
            problems.append(f"The old pages of {study.id} were not removed: {describe_failure(error)}")
    return problems


def _prune(study: StudyFolder, first_kept: dt.date) -> None:
    """Spares the latest report, and any page that the store could not render again, as after its loss."""
    status = current_state(study).status
    if status.forecast is None or status.trouble == "failed":
        return
    before = str(min(first_kept, status.forecast.as_of))
    files = [*study.reports.glob("*"), *study.reports.glob("look-back/*")]
    old = [file for file in files if _DATED.fullmatch(file.name) and file.stem < before]
    if old and study.storage.store.exists():
        with locked(study.storage.lock):
            with open_store(study.storage.store, read_only=True) as store:
                stored = {str(head.as_of) for head in results.report_heads(store)}
            for file in old:
                if file.stem in stored:
                    file.unlink(missing_ok=True)
            list_dated_pages(study)
