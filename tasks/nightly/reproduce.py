"""Reproduces past reports: as they were stored, or fitted again from their stored inputs."""

import datetime as dt
from dataclasses import replace

from trialpace.records.errors import InputError
from trialpace.records.report import StudyReport
from trialpace.records.version import product_version
from trialpace.tasks.advise.levers import study_levers
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.deliver.outbox import Rendered
from trialpace.tasks.files import locked
from trialpace.tasks.nightly.reporting import with_history
from trialpace.tasks.store import results
from trialpace.tasks.store.connection import Store, open_store


def past_report(
    study: StudyFolder, as_of: dt.date | None, number: int | None, *, for_page: bool = False
) -> tuple[int, StudyReport]:
    """Loads the report with this number, else the last one made for this date, else the latest."""
    if not study.storage.store.exists():
        raise InputError(f'Study "{study.id}" has no report yet. Run: {study.portfolio.command("run")}')
    with locked(study.storage.lock), open_store(study.storage.store, read_only=True) as store:
        number = _chosen(store, study.id, as_of, number)
        report = (
            load_for_page(store, study.id, number).report if for_page else results.load_report(store, number)
        )
    return number, report


def refit_report(study: StudyFolder, number: int) -> StudyReport:
    """Fits a report again from the store alone: neither the inbox nor today's settings are read."""
    with locked(study.storage.lock), open_store(study.storage.store, read_only=True) as store:
        inputs = with_history(store, results.stored_inputs(store, study.id, number))
        stored, is_backfilled = results.load_report(store, number), _is_backfilled(store, number)
    analysis = Analysis(replace(inputs, seen_on=stored.silence.until if stored.silence else None))
    report = analysis.report if is_backfilled else analysis.report_with_levers
    return report.model_copy(update={"findings": stored.findings})


def load_for_page(store: Store, study: str, number: int) -> Rendered:
    """Loads a report with the futures of its what-if. Those no longer kept are drawn again, if they agree."""
    report = results.load_report(store, number, with_levers=True)
    can_be_drawn = report.forecast.state == "forecast" and report.provenance.version == product_version()
    if can_be_drawn and not report.levers and not _is_backfilled(store, number):
        analysis = Analysis(with_history(store, results.stored_inputs(store, study, number)))
        prediction, forecast = analysis.predict(), report.forecast
        if prediction is not None and prediction.completion(forecast.target) == forecast.completion:
            report = report.model_copy(update={"levers": study_levers(analysis, analysis.settings)})
    return Rendered(number, report)


def differences(stored: StudyReport, refitted: StudyReport) -> list[str]:
    """Lists the keys of the report's JSON whose values differ."""
    before, after = stored.to_dict(), refitted.to_dict()
    return [key for key in after if key != "provenance" and before.get(key) != after[key]]


def _is_backfilled(store: Store, number: int) -> bool:
    """Says whether a report was made after the fact, and so without a what-if."""
    return any(head.id == number and head.occasion == "backfill" for head in results.report_heads(store))


def _chosen(store: Store, study: str, as_of: dt.date | None, number: int | None) -> int:
    heads = results.report_heads(store)
    found = [head for head in heads if number in (None, head.id) and as_of in (None, head.as_of)]
    if found:
        return ([head for head in found if head.occasion == "latest"] or found)[-1].id
    near = sorted(heads, key=lambda head: abs(head.as_of - (as_of or dt.date.max)))[:3]
    nearest = ", ".join(f"{head.as_of} (number {head.id})" for head in near) or "none"
    raise InputError(f'Study "{study}" has no such report. The nearest are: {nearest}.')
