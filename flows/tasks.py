"""Defines each stage as a Prefect task. Those that touch files, the store or a server retry."""

import datetime as dt
from collections.abc import Sequence

from trialpace.flows import announcing
from trialpace.flows.runtime.server import read_block
from trialpace.flows.stage import stage
from trialpace.records.finding import Finding
from trialpace.records.forecast import StudyForecast
from trialpace.records.homogeneity import Homogeneity
from trialpace.records.inputs import ReportInputs
from trialpace.records.outcome import MailOutcome, StudyStatus
from trialpace.records.report import StudyReport
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.deliver.sender import send_mail
from trialpace.tasks.nightly import intake, overview, publishing, reporting
from trialpace.tasks.nightly.inbox import Drop
from trialpace.tasks.nightly.intake import Incoming
from trialpace.tasks.nightly.reporting import ReportRequest
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.sources import fetching
from trialpace.tasks.sources.fetching import Fetched
from trialpace.tasks.upkeep.pruning import prune_pages


@stage("{study.id}: fetch", retry=True, problem=lambda fetched: fetched.problem)
def fetch(study: StudyFolder, host_is_down: bool) -> Fetched:
    """Puts the new exports of a study's source in its inbox. A server that is down or busy is tried again."""
    return fetching.fetch(study, read_block, host_is_down=host_is_down)


@stage("{run.study.id}: ingest", retry=True, findings=lambda incoming: incoming.findings if incoming else ())
def ingest(run: StudyRun, drop: Drop) -> Incoming | None:
    """Reads and dates the files of one export, unless they are incomplete or still being written."""
    return intake.read_drop(run, drop)


@stage("{run.study.id}: validate", retry=True, findings=tuple)
def validate(run: StudyRun, incoming: Incoming) -> tuple[Finding, ...]:
    """Checks an export by itself, against the site list, and against the export before it."""
    assert incoming.snapshot is not None
    return intake.check(run, incoming.snapshot, incoming.before)


@stage("{run.study.id}: store", retry=True)
def store(run: StudyRun, incoming: Incoming, checks: tuple[Finding, ...]) -> None:
    """Stores an export, as accepted or in quarantine."""
    intake.store_drop(run, incoming, checks)
    announcing.export_stored(run.study, incoming.drop.files, (*incoming.findings, *checks))


@stage("{run.study.id}: load", retry=True)
def load(run: StudyRun, request: ReportRequest) -> ReportInputs:
    """Loads all that a report depends on."""
    return reporting.load_inputs(run, request)


@stage("{analysis.inputs.study}: test homogeneity")
def test_homogeneity(analysis: Analysis) -> Homogeneity:
    """Tests whether the pace of recruitment has changed."""
    return analysis.homogeneity


@stage("{analysis.inputs.study}: refit")
def refit(analysis: Analysis) -> StudyForecast:
    """Fits the model and forecasts the finish."""
    return analysis.forecast


@stage("{analysis.inputs.study}: advise")
def advise(analysis: Analysis) -> StudyReport:
    """Works out what changed and what would help, which completes the report."""
    return analysis.report


@stage("{run.study.id}: commit", retry=True)
def commit(run: StudyRun, request: ReportRequest, inputs: ReportInputs, report: StudyReport) -> None:
    """Stores a report and queues its mail, in one transaction."""
    reporting.commit_report(run, request.occasion, inputs, report)


@stage("{run.study.id}: publish", retry=True)
def publish(run: StudyRun) -> StudyStatus:
    """Writes a study's pages and its outbox files, and queues its alerts."""
    return publishing.publish_study(run)


@stage("portfolio: publish overview", retry=True)
def publish_overview(
    portfolio: Portfolio, now: dt.datetime, statuses: Sequence[StudyStatus], send_digest: bool
) -> None:
    """Writes the portfolio's page, and queues the digest and the alerts of studies that failed."""
    overview.publish_overview(portfolio, now, statuses, send_digest=send_digest)


@stage("portfolio: send", retry=True)
def send(portfolio: Portfolio) -> MailOutcome:
    """Sends all mail that is pending."""
    return send_with_secret(portfolio)


@stage("portfolio: prune", problem=" ".join)
def prune(portfolio: Portfolio, now: dt.datetime) -> list[str]:
    """Removes the dated pages that are older than [keep] allows, and returns what went wrong."""
    return prune_pages(portfolio, now)


def send_with_secret(portfolio: Portfolio) -> MailOutcome:
    """Sends the outbox, with the secrets that [email] names."""
    return send_mail(portfolio, read_block)
