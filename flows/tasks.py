"""Defines the stages of the pipeline, each a Prefect task."""

import datetime as dt
from collections.abc import Sequence

from prefect import State
from prefect.states import Completed, Failed

from trialpace.flows import announcing
from trialpace.flows.runtime.blocks import read_block
from trialpace.flows.stage import stage
from trialpace.records.finding import Finding
from trialpace.records.homogeneity import Homogeneity
from trialpace.records.outcome import MailOutcome, StudyStatus
from trialpace.records.report import StudyReport
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.deliver.sender import send_mail
from trialpace.tasks.nightly import intake, overview, publishing
from trialpace.tasks.nightly.inbox import Drop
from trialpace.tasks.nightly.intake import Incoming
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.sources import fetching
from trialpace.tasks.sources.fetching import Fetched

QUARANTINED = "Quarantined"


@stage("fetch", "{study.id}")
def fetch(study: StudyFolder, host_is_down: bool) -> State[Fetched] | Fetched:
    """Puts the new exports of a study's source in its inbox. If that fails, the study goes on without."""
    fetched = fetching.fetch(study, read_block, host_is_down=host_is_down)
    return Failed(message=fetched.problem, data=fetched) if fetched.problem else fetched


@stage("ingest", "{run.study.id}")
def ingest(run: StudyRun, drop: Drop) -> Incoming | None:
    """Reads and dates the files of one export, unless they are incomplete or still being written."""
    return intake.read_drop(run, drop)


@stage("validate", "{run.study.id}")
def validate(run: StudyRun, incoming: Incoming) -> State[Sequence[Finding]] | Sequence[Finding]:
    """Checks an export, stores it as accepted or in quarantine, and returns its errors.

    Quarantined is a completed state here. Whether the study fails depends on its newest export.
    """
    if errors := intake.store_drop(run, incoming):
        announcing.export_quarantined(run.study, incoming.drop.files, errors)
        return Completed(name=QUARANTINED, message=" ".join(one.message for one in errors), data=errors)
    return ()


@stage("test homogeneity", "{analysis.inputs.study}")
def test_homogeneity(analysis: Analysis) -> Homogeneity:
    """Tests whether the pace of recruitment has changed."""
    return analysis.homogeneity


@stage("refit", "{analysis.inputs.study}")
def refit(analysis: Analysis, *, with_levers: bool = True) -> StudyReport:
    """Fits the model, forecasts the finish, and works out what changed and what would help."""
    return analysis.report_with_levers if with_levers else analysis.report


@stage("publish", "{run.study.id}")
def publish(run: StudyRun) -> StudyStatus:
    """Writes a study's pages and its outbox files, and queues its alerts."""
    return publishing.publish_study(run)


@stage("publish", "portfolio")
def publish_overview(
    portfolio: Portfolio, now: dt.datetime, statuses: Sequence[StudyStatus], send_digest: bool
) -> None:
    """Writes the portfolio's page, and queues the digest and the alerts of studies that failed."""
    overview.publish_overview(portfolio, now, statuses, send_digest=send_digest)


@stage("send", "portfolio")
def send(portfolio: Portfolio, repeat_doubtful: bool) -> State[MailOutcome] | MailOutcome:
    """Sends all mail that is pending. It fails if the server does not take some."""
    mail = send_mail(portfolio, read_block, repeat_doubtful=repeat_doubtful)
    return Failed(message=" ".join(mail.problems[:3]), data=mail) if mail.problems else mail
