"""Leaves artifacts in Prefect's UI, and emits the events on which users can hang automations.

All is made from statuses and findings, which name no subject. Outside a flow run nothing happens.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.events import emit_event

from trialpace.flows.stage import in_flow_run
from trialpace.records.finding import Finding
from trialpace.records.outcome import StudyOutcome, StudyStatus
from trialpace.reports.status import status_markdown, status_row
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.files import key_of

REPORT_EVENT = "trialpace.report.published"
QUARANTINE_EVENT = "trialpace.export.quarantined"
STATUS_EVENT = "trialpace.status.changed"


def export_quarantined(study: StudyFolder, files: Sequence[str], errors: Sequence[Finding]) -> None:
    if in_flow_run():
        codes, message = [one.code for one in errors], " ".join(one.message for one in errors)
        _emit(QUARANTINE_EVENT, study, files=list(files), codes=codes, message=message)


def study_ended(study: StudyFolder, before: StudyStatus, outcome: StudyOutcome) -> None:
    """Leaves the study's summary, and tells of a new latest report and of a change of status."""
    if not in_flow_run():
        return
    status = outcome.status
    if outcome.reported and status.forecast and status.forecast != before.forecast:
        _emit(REPORT_EVENT, study, shadow=status.shadow, **status.forecast.model_dump(mode="json"))
    if _standing(before) != _standing(status):
        _emit(STATUS_EVENT, study, shadow=status.shadow, **_standing(status), previous=_standing(before))
    with _unless_refused():
        key = _artifact_key(study.id, study.path)
        create_markdown_artifact(status_markdown(status), key, "The study after its last run")


def night_ended(portfolio: Portfolio, statuses: Sequence[StudyStatus]) -> None:
    if in_flow_run() and statuses:
        with _unless_refused():
            key = _artifact_key("portfolio", portfolio.root)
            create_table_artifact(list(map(status_row, statuses)), key, "Every study of the portfolio")


def resource_of(root: str, study: str) -> dict[str, str]:
    """Returns the labels by which an event names a study of the portfolio at `root`."""
    return {
        "prefect.resource.id": f"trialpace.study.{key_of(root, study)}",
        "prefect.resource.name": study,
        "trialpace.portfolio": root,
    }


def _standing(status: StudyStatus) -> dict[str, str | None]:
    return {"status": status.forecast.status if status.forecast else None, "trouble": status.trouble}


def _emit(event: str, study: StudyFolder, **payload: Any) -> None:
    emit_event(
        event, resource_of(str(study.portfolio.root), study.id), payload={"study": study.id, **payload}
    )


def _artifact_key(name: str, path: object) -> str:
    """Makes a key of lower-case letters, digits and dashes. The path keeps alike names apart."""
    return "-".join([*re.findall("[a-z0-9]+", name.lower()), key_of(path)[:6]])


@contextmanager
def _unless_refused() -> Iterator[None]:
    """Logs a refused artifact and goes on, since it is never worth a night's mail."""
    try:
        yield
    except Exception as error:
        get_run_logger().warning("Prefect did not take an artifact (%s).", type(error).__name__)
