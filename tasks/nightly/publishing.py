"""Makes a study's pages, alerts, outbox and status agree with its store.

They only mirror the store, so whatever is missing can be written again.
"""

import datetime as dt
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from trialpace.records.finding import blocking
from trialpace.records.outcome import BackfillOutcome, ForecastSummary, LastExport, StudyStatus
from trialpace.records.report import StudyReport
from trialpace.records.settings.amendments import settings_on, state_on
from trialpace.records.status import ENDED, FINAL, StudyState
from trialpace.reports import study_page
from trialpace.reports.study import earlier_reports_page
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.deliver.outbox import mirror_outbox, retire_outdated
from trialpace.tasks.deliver.queueing import standing_mail
from trialpace.tasks.files import write_json, write_page
from trialpace.tasks.nightly import alerts
from trialpace.tasks.nightly.alerts import Problem
from trialpace.tasks.nightly.editions import publish_editions, queue_editions, unknown_editions
from trialpace.tasks.nightly.inbox import listing_key
from trialpace.tasks.nightly.plan_report import publish_plan
from trialpace.tasks.nightly.reporting import stored_report, wanted_reports
from trialpace.tasks.nightly.reproduce import report_for_page
from trialpace.tasks.nightly.staleness import staleness
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.store import mails, results
from trialpace.tasks.store.connection import transaction
from trialpace.tasks.store.results import ReportHead
from trialpace.tasks.store.snapshots import SnapshotHead, accepted, findings_of
from trialpace.tasks.store.status import RunRecord, last_record, save_record, summary_of

PageOf = Callable[[StudyReport], str]


def publish_study(run: StudyRun) -> StudyStatus:
    """Writes the study's pages, queues its alerts, and records and returns its status."""
    if run.as_of:
        return _publish_look_back(run)
    is_backfill = run.backfill is not None
    if is_backfill:
        for request in wanted_reports(run):
            if request.occasion == "backfill" and (past := stored_report(run, request)):
                _write_report(run.study.reports, results.load_report(run.store, past.id))
        run = replace(run, backfill=None)  # The status is that of the study's own inbox.

    study, heads, head = run.study, run.heads, results.latest_head(run.store)
    latest = report_for_page(run.store, run.study.id, head.id) if head else None
    before, page_of = last_record(run.store, study), _rendering_once()
    if head and latest:
        _write_dated(run, head, latest, before.status.forecast, page_of)
    list_dated_pages(study)
    held, state, follows_events = _publish_held(run), _state(run, latest), run.follows_events
    is_final = not follows_events and (state in ENDED or bool(head and head.state in FINAL and not held))
    problems = _contradiction(run, heads, state) if is_final else _problems(run, heads, latest, held, state)
    if latest:
        _write_latest(study, latest, problems, page_of)
    publish_editions(run, latest, is_old=bool(_in_pages(problems)))
    if not is_backfill:
        queue_editions(run, head, latest)
        _queue_mail(run, problems, latest, is_held=bool(held), shows_plan=not (latest or is_final))
        mirror_outbox(run.store, study.portfolio, page_of)
    status = _status(run, heads, problems, head, latest)
    is_whole = not (is_backfill or run.inbox.being_copied)
    record = RunRecord(
        status=status,
        recipients=run.alerted,
        listed=_listed(run),
        inbox_key=listing_key(study.inbox, run.inbox.listing) if is_whole else None,
        failure_id=before.next_failure_id() if status.trouble == "failed" else 0,
        follows_events=follows_events,
    )
    save_record(run.store, study, record)
    return status


def backfill_outcome(run: StudyRun) -> BackfillOutcome:
    """Counts what the store has of the backfill's folder, also where an earlier backfill loaded it."""
    loaded = run.in_inbox
    heads = [head for head in run.heads if head.id in loaded]
    return BackfillOutcome(
        accepted=len(accepted(heads)),
        reports=sum(1 for _ in wanted_reports(run)),
        not_used=(
            *(
                error.message
                for head in heads
                if head.is_bad
                for error in blocking(findings_of(run.store, head.id))
            ),
            *run.inbox.incomplete,
            *run.inbox.unread,
            *(f"{name} is still being written." for name in run.inbox.being_copied),
        ),
    )


def list_dated_pages(study: StudyFolder) -> None:
    """Writes the index of the study's dated pages, to which each of them links."""
    days, index = [], study.reports / "index.html"
    for page in study.reports.glob("????-??-??.html"):
        with suppress(ValueError):
            days.append(dt.date.fromisoformat(page.stem))
    if days:
        write_page(index, earlier_reports_page(study.id, days))
    else:
        index.unlink(missing_ok=True)


def mark_as_failed(study: StudyFolder) -> None:
    """Notes a failed run in latest.json. The store may be what failed, so this does not open it."""
    with suppress(FileNotFoundError, ValueError):
        values = json.loads((path := study.reports / "latest.json").read_bytes())
        write_json(path, values | {"trouble": "failed"})


def _publish_look_back(run: StudyRun) -> StudyStatus:
    heads = [head for head in run.heads if run.as_of and head.as_of <= run.as_of]
    bad = alerts.open_quarantine(run, heads)
    problems = [alerts.quarantine_problem(run, bad)] if bad else []
    own = next((stored_report(run, request) for request in wanted_reports(run)), None)
    if own is None:
        message = f"There is no accepted export on or before {run.as_of}."
        waiting = StudyStatus(study=run.study.id, title=run.title, trouble="waiting", message=message)
        return _status(run, heads, problems, None, None) if bad else waiting
    report = report_for_page(run.store, run.study.id, own.id)
    issued = {head.as_of: head for head in results.report_heads(run.store) if head.occasion == "latest"}
    differs = issued.get(own.as_of, own).news_key != own.news_key
    _write_report(run.study.reports / "look-back" if differs else run.study.reports, report)
    list_dated_pages(run.study)
    status = _status(run, heads, problems, own, report)
    if not differs:
        return status
    note = (
        f"The report of {own.as_of} was made from other settings or data, and is kept. "
        f"This one is in reports/{run.study.id}/look-back/."
    )
    return status.model_copy(update={"message": f"{status.message or ''} {note}".lstrip()})


def _problems(
    run: StudyRun,
    heads: list[SnapshotHead],
    latest: StudyReport | None,
    held: Problem | None,
    state: StudyState,
) -> list[Problem]:
    """Lists what holds up a study that goes on, worst first."""
    bad = alerts.open_quarantine(run, heads)
    found = [
        alerts.fetch_problem(run),
        alerts.quarantine_problem(run, bad) if bad else None,
        alerts.unread_problem(run, heads),
        staleness(run, heads, bad, latest, state == "planned"),
        held,
        alerts.waiting_problem(run, heads, bad),
    ]
    return [problem for problem in found if problem]


def _contradiction(run: StudyRun, heads: list[SnapshotHead], state: StudyState) -> list[Problem]:
    """Finds an export that is short of a reached target: all that readers of a final report must hear of."""
    bad = None if state in ENDED else alerts.open_quarantine(run, heads)
    if bad and bad.enrolled is not None and bad.enrolled < settings_on(run.settings, bad.as_of).target:
        return [alerts.quarantine_problem(run, bad)]
    return []


def _rendering_once() -> PageOf:
    """Returns a `study_page` that remembers its last page, which is written twice and mailed."""
    last: tuple[StudyReport, str] | None = None

    def page_of(report: StudyReport) -> str:
        nonlocal last
        if last is None or last[0] != report:
            last = report, study_page(report)
        return last[1]

    return page_of


def _write_report(folder: Path, report: StudyReport, page_of: PageOf = study_page) -> None:
    write_page(folder / f"{report.forecast.as_of}.html", page_of(report))
    write_json(folder / f"{report.forecast.as_of}.json", report.to_dict())


def _write_dated(
    run: StudyRun, head: ReportHead, latest: StudyReport, written: ForecastSummary | None, page_of: PageOf
) -> None:
    """Writes the latest report's dated files, and those of reports that a run did not live to write."""
    folder, after = run.study.reports, written.report if written else 0

    def is_missing(day: dt.date) -> bool:
        return not all((folder / f"{day}.{kind}").exists() for kind in ("html", "json"))

    heads = results.report_heads(run.store)
    overtaken = {one.as_of: one for one in heads if one.id > after and one.occasion == "latest"}
    for day, one in overtaken.items():
        if day != head.as_of and is_missing(day):
            _write_report(folder, report_for_page(run.store, run.study.id, one.id))
    if after != head.id or is_missing(head.as_of):
        _write_report(folder, latest, page_of)


def _write_latest(study: StudyFolder, latest: StudyReport, problems: list[Problem], page_of: PageOf) -> None:
    """Writes latest.html and latest.json, with why they are not up to date, if they are not.

    A trouble reaches the JSON first and leaves it last. So where that is right without one, the page is too.
    """
    page, file = study.reports / "latest.html", study.reports / "latest.json"
    values = latest.to_dict() | {"trouble": problems[0].kind if problems else None}
    with suppress(FileNotFoundError, ValueError):
        if not problems and page.exists() and json.loads(file.read_bytes()) == values:
            return
    if shown := [(one.kind, one.message) for one in _in_pages(problems)]:
        write_json(file, values)
    write_page(page, study_page(latest, shown) if shown else page_of(latest))
    write_json(file, values)


def _in_pages(problems: list[Problem]) -> list[Problem]:
    """Picks the problems by which the latest report's figures are old."""
    return [one for one in problems if one.kind not in ("waiting", "held") and not one.is_silence]


def _publish_held(run: StudyRun) -> Problem | None:
    """Writes or removes the page of the report that is held for review."""
    head = results.held_head(run.store)
    if head is None:
        run.study.held_page.unlink(missing_ok=True)
        return None
    write_page(run.study.held_page, study_page(report_for_page(run.store, run.study.id, head.id)))
    return alerts.held_problem(run, head)


def _queue_mail(
    run: StudyRun, problems: list[Problem], latest: StudyReport | None, *, is_held: bool, shows_plan: bool
) -> None:
    """Queues the alerts and the plan's mail, and gives up on unsent mail that is no longer news."""
    listed = (*run.settings.addressees, *(run.settings.owners if is_held else ()))
    with transaction(run.store):
        current = alerts.queue_alerts(run, problems, latest.forecast if latest else None)
        current += standing_mail(run.store, run.study.id, run.settings)
        if shows_plan:
            current += publish_plan(run, problems[0].kind if problems else None, listed)
        retire_outdated(run.store, run.study.portfolio, run.study.id, current, (*listed, *run.alerted))


def _status(
    run: StudyRun,
    heads: list[SnapshotHead],
    problems: list[Problem],
    head: ReportHead | None,
    report: StudyReport | None,
) -> StudyStatus:
    export, quarantine = None, next((problem for problem in problems if problem.export), None)
    if last := quarantine.export if quarantine else next(reversed(accepted(heads) or heads), None):
        export = LastExport(
            files=last.files, as_of=last.as_of, accepted=last.state == "accepted", stored_at=last.stored_at
        )
    return StudyStatus(
        study=run.study.id,
        title=run.title,
        state=_state(run, report),
        shadow=run.settings.shadow,
        trouble=problems[0].kind if problems else None,
        message=" ".join([*(one.message for one in problems), *unknown_editions(run.settings, report)])
        or None,
        export=export,
        forecast=summary_of(head.id, report) if head and report else None,
        findings=quarantine.findings if quarantine else report.findings if report else (),
        mail=mails.undelivered(run.store, _listed(run)),
    )


def _state(run: StudyRun, report: StudyReport | None) -> StudyState:
    day, enrolled = (report.forecast.as_of, report.forecast.enrolled) if report else (run.today, 0)
    return state_on(run.settings, day, enrolled)


def _listed(run: StudyRun) -> tuple[str, ...]:
    settings = run.settings
    editions = (None, *settings.country_recipients)
    return tuple(one for name in editions for one in settings.mailed(run.study.portfolio.settings, name))
