"""Makes a study's pages, alerts, outbox and status agree with its store.

They only mirror the store, so whatever is missing can be written again.
"""

import datetime as dt
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from trialpace.records.outcome import BackfillOutcome, ForecastSummary, LastExport, StudyStatus
from trialpace.records.report import StudyReport
from trialpace.records.settings.amendments import settings_on, state_on
from trialpace.records.status import ENDED, FINAL, StudyState
from trialpace.reports import study_page
from trialpace.reports.study import earlier_reports_page
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.deliver.outbox import mirror_outbox, retire_outdated
from trialpace.tasks.deliver.queueing import last_mail, standing_report_mail
from trialpace.tasks.files import list_inbox, write_page
from trialpace.tasks.nightly import alerts
from trialpace.tasks.nightly.alerts import Problem
from trialpace.tasks.nightly.inbox import Inbox, listing_key
from trialpace.tasks.nightly.plan_report import publish_plan
from trialpace.tasks.nightly.reporting import stored_report, wanted_reports
from trialpace.tasks.nightly.staleness import staleness
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.store import mails, results, snapshots
from trialpace.tasks.store.connection import transaction
from trialpace.tasks.store.snapshots import SnapshotHead, accepted, snapshot_heads
from trialpace.tasks.store.status import RunRecord, last_record, save_record, summary_of

Numbered = tuple[int, StudyReport]
PageOf = Callable[[StudyReport], str]


def publish_study(run: StudyRun) -> StudyStatus:
    """Writes the study's pages, queues its alerts, and records and returns its status."""
    if run.as_of:
        return _publish_look_back(run)
    inbox = run.inbox
    if run.backfill:
        inbox = Inbox(list_inbox(run.study.inbox))
        for request in wanted_reports(run):
            if request.occasion == "backfill" and (past := stored_report(run, request)):
                _write_report(run.study, results.load_report(run.store, past.id))

    study, head, heads = run.study, results.latest_head(run.store), snapshot_heads(run.store)
    latest = (head.id, results.load_report(run.store, head.id)) if head else None
    before, page_of = last_record(run.store, study), _rendering_once()
    if latest:
        _write_dated(run, latest, before.status.forecast, page_of)
    list_dated_pages(study)
    held, state = _publish_held(run), _state(run, latest)
    follows_events = run.follows_events
    is_final = not follows_events and (state in ENDED or bool(head and head.state in FINAL and not held))
    bad = None if state in ENDED and is_final else alerts.open_quarantine(run, heads, inbox)
    if is_final:
        # An export that contradicts a final report is the one thing that its readers must still hear of.
        bad = bad if bad and _is_short_of_target(run, bad) else None
    unfetched = None if is_final else alerts.fetch_problem(run)
    unread = None if is_final else alerts.unread_problem(inbox, heads)
    stale = None if is_final else staleness(run, heads, inbox, bad, state == "planned")
    found = [
        unfetched,
        alerts.quarantine_problem(run, bad) if bad else None,
        unread,
        stale,
        None if is_final else held,
        None if is_final else alerts.waiting_problem(run, inbox, heads, bad),
    ]
    problems = [problem for problem in found if problem]
    if latest:
        _write_latest(study, latest[1], problems, page_of)
    if not run.backfill:
        _queue_mail(run, problems, latest, is_held=bool(held), shows_plan=not (latest or is_final))
        mirror_outbox(run.store, study.portfolio, page_of)
    status = _status(run, heads, bad, problems, latest)
    record = RunRecord(
        status=status,
        recipients=run.alerted,
        listed=_listed(run),
        inbox_key=None if run.backfill or inbox.being_copied else listing_key(study.inbox, inbox.listing),
        failure_id=before.next_failure_id() if status.trouble == "failed" else 0,
        follows_events=follows_events,
    )
    save_record(run.store, study, record)
    return status


def backfill_outcome(run: StudyRun) -> BackfillOutcome:
    """Counts what the store has of the backfill's folder, also where an earlier backfill loaded it."""
    loaded = snapshots.snapshots_of(run.store, [drop.files for drop in run.inbox.drops])
    heads = [head for head in snapshot_heads(run.store) if head.id in loaded]
    return BackfillOutcome(
        accepted=len(accepted(heads)),
        reports=sum(1 for _ in wanted_reports(run)),
        not_used=(
            *alerts.errors_of(run, heads),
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
        write_page(path, _as_json(values | {"trouble": "failed"}))


def _publish_look_back(run: StudyRun) -> StudyStatus:
    heads = [head for head in snapshot_heads(run.store) if run.as_of and head.as_of <= run.as_of]
    bad = alerts.open_quarantine(run, heads, run.inbox)
    problems = [alerts.quarantine_problem(run, bad)] if bad else []
    own = next((stored_report(run, request) for request in wanted_reports(run)), None)
    if own is None:
        message = f"There is no accepted export on or before {run.as_of}."
        waiting = StudyStatus(study=run.study.id, title=run.title, trouble="waiting", message=message)
        return _status(run, heads, bad, problems, None) if bad else waiting
    report = results.load_report(run.store, own.id)
    issued = {head.as_of: head for head in results.report_heads(run.store) if head.occasion == "latest"}
    differs = issued.get(own.as_of, own).news_key != own.news_key
    _write_report(run.study, report, folder="look-back" if differs else "")
    list_dated_pages(run.study)
    status = _status(run, heads, bad, problems, (own.id, report))
    if not differs:
        return status
    note = (
        f"The report of {own.as_of} was made from other settings or data, and is kept. "
        f"This one is in reports/{run.study.id}/look-back/."
    )
    return status.model_copy(update={"message": f"{status.message or ''} {note}".lstrip()})


def _rendering_once() -> PageOf:
    """Returns a `study_page` that remembers its last page, since the mail attaches that one."""
    last: tuple[StudyReport, str] | None = None

    def page_of(report: StudyReport) -> str:
        nonlocal last
        if last is None or last[0] is not report:
            last = report, study_page(report)
        return last[1]

    return page_of


def _as_json(values: dict[str, Any]) -> str:
    return json.dumps(values, indent=2, allow_nan=False) + "\n"


def _write_report(
    study: StudyFolder, report: StudyReport, page_of: PageOf = study_page, *, folder: str = ""
) -> None:
    for extension, content in (("html", page_of(report)), ("json", _as_json(report.to_dict()))):
        write_page(study.reports / folder / f"{report.forecast.as_of}.{extension}", content)


def _write_dated(run: StudyRun, latest: Numbered, written: ForecastSummary | None, page_of: PageOf) -> None:
    """Writes the latest report's dated files, and those of reports that a run did not live to write."""

    def is_missing(day: dt.date) -> bool:
        return not all((run.study.reports / f"{day}.{kind}").exists() for kind in ("html", "json"))

    heads, after = results.report_heads(run.store), written.report if written else 0
    overtaken = {head.as_of: head for head in heads if head.id > after and head.occasion == "latest"}
    as_of = latest[1].forecast.as_of
    for day, head in overtaken.items():
        if day != as_of and is_missing(day):
            _write_report(run.study, results.load_report(run.store, head.id))
    if after != latest[0] or is_missing(as_of):
        _write_report(run.study, latest[1], page_of)


def _write_latest(study: StudyFolder, latest: StudyReport, problems: list[Problem], page_of: PageOf) -> None:
    """Writes latest.html and latest.json, with why they are not up to date, if they are not."""
    shown = [
        (one.kind, one.message)
        for one in problems
        if one.kind not in ("waiting", "held") and not one.is_silence
    ]
    write_page(study.reports / "latest.html", study_page(latest, shown) if shown else page_of(latest))
    write_page(
        study.reports / "latest.json",
        _as_json(latest.to_dict() | {"trouble": problems[0].kind if problems else None}),
    )


def _publish_held(run: StudyRun) -> Problem | None:
    """Writes or removes the page of the report that is held for review."""
    head = results.held_head(run.store)
    if head is None:
        run.study.held_page.unlink(missing_ok=True)
        return None
    write_page(run.study.held_page, study_page(results.load_report(run.store, head.id)))
    return alerts.held_problem(run, head)


def _queue_mail(
    run: StudyRun, problems: list[Problem], latest: Numbered | None, *, is_held: bool, shows_plan: bool
) -> None:
    """Queues the alerts and the plan's mail, and gives up on unsent mail that is no longer news."""
    listed = (*run.settings.addressees, *(run.settings.owners if is_held else ()))
    with transaction(run.store):
        current = alerts.queue_alerts(run, problems, latest[1].forecast if latest else None)
        if correction := last_mail(run.store, run.study.id, "withdrawn"):
            current.append(correction)
        if report_mail := standing_report_mail(run.store, run.study.id):
            current.append(report_mail)
            # For someone who was added, or whom shadow mode kept out.
            mails.address_mail(run.store, report_mail, run.settings.addressees)
        if shows_plan:
            today = settings_on(run.settings, run.today)
            current += publish_plan(replace(run, settings=today.model_copy(update={"recipients": listed})))
        retire_outdated(run.store, run.study.portfolio, run.study.id, current, (*listed, *run.alerted))


def _is_short_of_target(run: StudyRun, head: SnapshotHead) -> bool:
    return head.enrolled is not None and head.enrolled < settings_on(run.settings, head.as_of).target


def _status(
    run: StudyRun,
    heads: list[SnapshotHead],
    bad: SnapshotHead | None,
    problems: list[Problem],
    latest: Numbered | None,
) -> StudyStatus:
    export, quarantines = None, [problem for problem in problems if problem.kind == "quarantined"]
    if last := bad or next(reversed(accepted(heads) or heads), None):
        export = LastExport(
            files=last.files, as_of=last.as_of, accepted=last.state == "accepted", stored_at=last.stored_at
        )
    return StudyStatus(
        study=run.study.id,
        title=run.title,
        state=_state(run, latest),
        shadow=run.settings.shadow,
        trouble=problems[0].kind if problems else None,
        message=" ".join(problem.message for problem in problems) or None,
        export=export,
        forecast=summary_of(*latest) if latest else None,
        findings=quarantines[0].findings if quarantines else latest[1].findings if latest else (),
        mail=mails.undelivered(run.store, _listed(run)),
    )


def _state(run: StudyRun, latest: Numbered | None) -> StudyState:
    forecast = latest[1].forecast if latest else None
    day, enrolled = (forecast.as_of, forecast.enrolled) if forecast else (run.today, 0)
    return state_on(run.settings, day, enrolled)


def _listed(run: StudyRun) -> tuple[str, ...]:
    return *run.settings.addressees, *run.settings.owners, *run.alerted
