"""Makes a study's files, alerts, outbox and status agree with its store."""

from trialpace.records.outcome import ForecastSummary, LastExport, StudyStatus
from trialpace.records.report import StudyReport
from trialpace.reports import study_page
from trialpace.tasks.deliver.outbox import mirror_outbox, retire_outdated
from trialpace.tasks.deliver.queueing import last_mail
from trialpace.tasks.night import troubles
from trialpace.tasks.night.context import StudyRun
from trialpace.tasks.night.intake import Drop, Intake
from trialpace.tasks.night.pages import write_overtaken, write_report
from trialpace.tasks.night.quiet import has_its_files
from trialpace.tasks.plan.waiting import publish_plan
from trialpace.tasks.store import mails, results
from trialpace.tasks.store.connection import transaction
from trialpace.tasks.store.snapshots import SnapshotHead, accepted
from trialpace.tasks.store.status_file import Memo, read_memo


def publish(
    run: StudyRun, heads: list[SnapshotHead], drops: list[Drop], intake: Intake, *, mail: bool = True
) -> Memo:
    study, head = run.study, results.latest_head(run.store)
    latest = (head.id, results.load_report(run.store, head.id)) if head else None
    pages: dict[str, str] = {}

    def page_of(report: StudyReport) -> str:
        key = report.model_dump_json()
        return pages.get(key) or pages.setdefault(key, study_page(report))

    before = read_memo(study.ledger)
    written = before.status.forecast if before else None
    if head and latest and not (written == _summary(*latest) and has_its_files(study, written)):
        write_overtaken(study, run.store, written.report if written else 0, head)
        write_report(study, latest[1], page_of, is_latest=True)

    bad, stale_at, problems = None, None, []
    if not (head and head.state == "complete"):
        bad, stale_at = troubles.open_quarantine(run, heads, drops), troubles.stale_at(run)
        found = [
            troubles.quarantine_problem(run, bad) if bad else None,
            troubles.stale_problem(run, stale_at) if stale_at and stale_at <= run.now else None,
            troubles.waiting_problem(run, intake, heads),
        ]
        problems = [problem for problem in found if problem]
    if mail:
        with transaction(run.store):
            current = troubles.queue_alerts(run, problems, latest[1].projection if latest else None)
            current += filter(None, [last_mail(run.store, study.id, "report")])
            current += [] if latest else publish_plan(run)
            retire_outdated(run.store, study.portfolio, study.id, current, run.settings.recipients)
        mirror_outbox(run.store, study.portfolio, page_of)
    return Memo(
        status=status_of(run, heads, bad, problems, latest),
        recipients=run.settings.recipients,
        stale_at=stale_at if stale_at and stale_at > run.now else None,
    )


def status_of(
    run: StudyRun,
    heads: list[SnapshotHead],
    bad: SnapshotHead | None,
    problems: list[troubles.Problem],
    latest: tuple[int, StudyReport] | None,
) -> StudyStatus:
    export = None
    if last := bad or next(reversed(accepted(heads) or heads), None):
        export = LastExport(
            files=last.files, as_of=last.as_of, accepted=last.state == "accepted", stored_at=last.stored_at
        )
    return StudyStatus(
        study=run.study.id,
        title=run.title,
        trouble=problems[0].kind if problems else None,
        message=" ".join(problem.message for problem in problems) or None,
        export=export,
        forecast=_summary(*latest) if latest else None,
        findings=problems[0].findings if bad else latest[1].findings if latest else (),
        mail=mails.undelivered(run.store, run.settings.recipients),
    )


def _summary(report_id: int, report: StudyReport) -> ForecastSummary:
    projection = report.projection
    return ForecastSummary(
        report=report_id,
        as_of=projection.as_of,
        enrolled=projection.enrolled,
        target=projection.target,
        status=report.status,
        state=projection.state,
        verdict=projection.homogeneity.verdict,
        completion=projection.completion,
        probability_on_time=projection.probability_on_time,
    )
