"""Finds out whether a study is quarantined, held or waiting, and queues the alerts that say so."""

import datetime as dt
from dataclasses import dataclass
from functools import partial
from typing import Literal

from trialpace.records.finding import Finding, blocking, finding
from trialpace.records.forecast import StudyForecast
from trialpace.records.report import Alert
from trialpace.reports import alert_mail
from trialpace.tasks.deliver.queueing import queue_notice
from trialpace.tasks.files import key_of
from trialpace.tasks.ingest import as_of_in_name
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.sources.state import fetch_failure
from trialpace.tasks.store import snapshots
from trialpace.tasks.store.enrollments import last_enrolled_on
from trialpace.tasks.store.mails import Mail
from trialpace.tasks.store.results import ReportHead
from trialpace.tasks.store.snapshots import SnapshotHead, accepted, covered_until
from trialpace.tasks.validate.findings import ACCEPTABLE


@dataclass(frozen=True)
class Problem:
    kind: Literal["failed", "quarantined", "stale", "waiting", "held"]
    findings: tuple[Finding, ...]
    key: str = ""
    """The same for as long as it is the same problem."""
    export: SnapshotHead | None = None
    """The one in quarantine."""

    @property
    def is_silence(self) -> bool:
        """Says whether it is a silence, with which the latest report itself leads."""
        return any(one.code == "silent" for one in self.findings)

    @property
    def message(self) -> str:
        return " ".join(one.message for one in blocking(self.findings) or self.findings)


def open_quarantine(run: StudyRun, heads: list[SnapshotHead]) -> SnapshotHead | None:
    """Finds the last bad export that is still in the inbox, and that no good one has made up for."""
    present = run.in_inbox
    bad = [head for head in heads if head.is_bad and head.id in present]
    for head in sorted(bad, key=lambda head: -head.id):
        later = [other for other in accepted(heads) if other.id > head.id]
        if _has_no_true_date(run, head):
            made_up_for = bool(later)
        elif run.settings.export.incremental:
            made_up_for = any(other.as_of == head.as_of for other in later)
        else:
            covering = accepted(heads[heads.index(head) + 1 :])
            made_up_for = bool(covering) and covering[-1].as_of + dt.timedelta(1) >= _last_day(run, head)
        if not made_up_for:
            return head
    return None


def _has_no_true_date(run: StudyRun, head: SnapshotHead) -> bool:
    undated = head.state == "unreadable" and not any(map(as_of_in_name, head.files))
    return undated or head.as_of > run.day_of(head.stored_at) + dt.timedelta(1)


def _last_day(run: StudyRun, head: SnapshotHead) -> dt.date:
    """Finds the last day of which a bad export knows. After a wrong year in its name, that is far later."""
    stored = run.day_of(head.stored_at)
    return max(head.as_of, last_enrolled_on(run.store, head.id, stored) or head.as_of)


def quarantine_problem(run: StudyRun, head: SnapshotHead) -> Problem:
    findings = snapshots.findings_of(run.store, head.id)
    errors = blocking(findings)
    key = key_of(head.sha256, head.as_of, [error.message for error in errors])
    if any(error.code in ACCEPTABLE for error in errors):
        advice = run.command("accept") + ' --reason "..."'
        message = f"If the export is right after all, accept it with: {advice}"
        if all(error.code == "subjects_vanished" for error in errors):
            message = f"If those subjects really were removed, accept the export with: {advice}"
        findings += (finding("error", "can_be_accepted", message),)
    return Problem("quarantined", findings, key, head)


def fetch_problem(run: StudyRun) -> Problem | None:
    message = fetch_failure(run.study, run.settings)
    return Problem("failed", (finding("error", "fetch_failed", message),)) if message else None


def unread_problem(run: StudyRun, heads: list[SnapshotHead]) -> Problem | None:
    """Tells of files that could not be read, unless a later export has made up for them."""
    messages = [message for message, day in run.inbox.unread.items() if day >= covered_until(heads)]
    findings = tuple(finding("error", "run_failed", message) for message in messages[-3:])
    return Problem("failed", findings) if findings else None


def held_problem(run: StudyRun, head: ReportHead) -> Problem:
    """Tells of a report that is held for review, without any of its figures."""
    message = (
        f"The report with data to {head.as_of} is held for review. Read studies/{run.study.id}/held.html, "
        f"then run: {run.command('release', '--number', head.id)}"
    )
    return Problem("held", (finding("warning", "held_for_review", message),), head.news_key)


def waiting_problem(run: StudyRun, heads: list[SnapshotHead], bad: SnapshotHead | None) -> Problem | None:
    inbox, since = run.inbox, dt.date.min if run.settings.export.incremental else covered_until(heads)
    matters = [text for text, day in inbox.incomplete.items() if day >= since]
    if inbox.being_copied:
        matters.append(
            f"{', '.join(inbox.being_copied)} is still being written, and will be read once it is whole."
        )
    if not (accepted(heads) or bad or matters or inbox.unread):
        remedy = "" if run.settings.source else f" Put one in studies/{run.study.id}/inbox."
        matters.append(f"No {'usable ' if heads else ''}export has arrived yet.{remedy}")
        if run.settings.plan:
            matters.append(f"Meanwhile, reports/{run.study.id}/latest.html shows what its plan promises.")
    findings = tuple(finding("warning", "waiting", text) for text in matters)
    return Problem("waiting", findings) if findings else None


def queue_alerts(run: StudyRun, problems: list[Problem], standing: StudyForecast | None) -> list[Mail]:
    """Queues one mail for each problem, however many runs find it.

    Waiting is no cause for an alert by itself, and only the owner is told of a held report. A failure's alert
    is the portfolio's to queue.
    """
    waiting = [one for problem in problems if problem.kind == "waiting" for one in problem.findings]
    queued = []
    for problem in problems:
        if problem.kind not in ("waiting", "failed"):
            alert = Alert(
                kind=problem.kind,
                study=run.study.id,
                title=run.title,
                files=problem.export.files if problem.export else (),
                findings=(*problem.findings, *waiting),
                standing=standing,
            )
            content = partial(alert_mail, alert)
            recipients = run.settings.owners if problem.kind == "held" else run.alerted
            queued.append(
                queue_notice(run.store, run.study.id, problem.kind, problem.key, content, recipients, run.now)
            )
    return [mail for mail in queued if mail]
