"""Finds what holds a study up: a quarantine, a review, or exports that are missing or have gone silent."""

import datetime as dt
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from trialpace.records.finding import Finding, blocking, finding
from trialpace.records.forecast import StudyForecast
from trialpace.records.report import Alert, StudyReport
from trialpace.records.settings.amendments import settings_on
from trialpace.records.silence import Silence
from trialpace.records.status import ENDED, StudyState
from trialpace.reports import alert_mail
from trialpace.reports.silence import both_readings, what_is_missing
from trialpace.tasks.files import key_of, list_inbox, subfolders
from trialpace.tasks.ingest import as_of_in_name
from trialpace.tasks.ingest.exports import digest_of_files
from trialpace.tasks.nightly.inbox import Drop
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.sources.state import fetch_failure
from trialpace.tasks.store import mails, snapshots
from trialpace.tasks.store.enrollments import last_enrolled_on
from trialpace.tasks.store.mails import Mail
from trialpace.tasks.store.results import ReportHead
from trialpace.tasks.store.snapshots import SnapshotHead, accepted, covered_until
from trialpace.tasks.validate.findings import ACCEPTABLE

_DAY = dt.timedelta(1)
_USUAL_SUFFIXES = {
    ".csv",
    ".tsv",
    ".xlsx",
    ".xls",
    ".xml",
    ".json",
    ".zip",
    ".gz",
    ".xpt",
    ".sas7bdat",
    ".parquet",
}


@dataclass(frozen=True)
class Problem:
    kind: Literal["failed", "quarantined", "stale", "waiting", "held"]
    findings: tuple[Finding, ...]
    key: str = ""
    """The same for as long as it is the same problem."""
    export: SnapshotHead | None = None
    """The one in quarantine."""

    @property
    def makes_figures_old(self) -> bool:
        """Says whether the latest page must warn of it. With a silence that report itself leads."""
        return self.kind not in ("waiting", "held") and all(one.code != "silent" for one in self.findings)

    @property
    def message(self) -> str:
        return " ".join(one.message for one in blocking(self.findings) or self.findings)


def problems_of(
    run: StudyRun, latest: StudyReport | None, held: ReportHead | None, state: StudyState
) -> Iterator[Problem]:
    """Yields what holds up a study that goes on, worst first."""
    heads = run.heads
    if message := fetch_failure(run.study, run.settings):
        yield Problem("failed", (finding("error", "fetch_failed", message),))
    if bad := open_quarantine(run, heads):
        yield quarantine_problem(run, bad)
    # A later export makes up for a file that could not be read.
    if unread := [message for message, day in run.inbox.unread.items() if day >= covered_until(heads)]:
        yield Problem("failed", tuple(finding("error", "run_failed", message) for message in unread[-3:]))
    if stale := _staleness(run, heads, bad, latest, state == "planned"):
        yield stale
    if held:
        message = (
            f"The report with data to {held.as_of} is held for review. Read "
            f"studies/{run.study.id}/held.html, then run: {run.command('release', '--number', held.id)}"
        )
        yield Problem("held", (finding("warning", "held_for_review", message),), held.news_key)
    if awaited := _awaited(run, heads, bad):
        yield Problem("waiting", tuple(finding("warning", "waiting", text) for text in awaited))


def contradiction(run: StudyRun, state: StudyState) -> list[Problem]:
    """Finds an export that is short of a reached target: all that readers of a final report must hear of."""
    bad = None if state in ENDED else open_quarantine(run, run.heads)
    if bad and bad.enrolled is not None and bad.enrolled < settings_on(run.settings, bad.as_of).target:
        return [quarantine_problem(run, bad)]
    return []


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
            queued += run.mail().queue_notice(problem.kind, problem.key, content, recipients)
    return queued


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
            made_up_for = bool(covering) and covering[-1].as_of + _DAY >= _last_day(run, head)
        if not made_up_for:
            return head
    return None


def _has_no_true_date(run: StudyRun, head: SnapshotHead) -> bool:
    undated = head.state == "unreadable" and not any(map(as_of_in_name, head.files))
    return undated or head.as_of > run.day_of(head.stored_at) + _DAY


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


def _awaited(run: StudyRun, heads: list[SnapshotHead], bad: SnapshotHead | None) -> list[str]:
    """Tells of the parts, the files and the first export that have yet to come."""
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
    return matters


def _staleness(
    run: StudyRun,
    heads: list[SnapshotHead],
    bad: SnapshotHead | None,
    report: StudyReport | None,
    is_planned: bool,
) -> Problem | None:
    """Says why the study is stale, if it is. `bad` is the export in quarantine, and `report` the latest.

    Only an export that covers a later day is new, so copies and late old files silence no alert.
    """
    newest = next(reversed(accepted(heads)), None)
    if newest and newest.as_of > run.today + _DAY:
        return _from_the_future(run, newest)
    if misplaced := _in_a_subfolder(run, heads):
        return misplaced
    if is_planned or (arrived := _last_arrival(run, heads, bad)) is None:
        return None
    if report and report.silence and report.ends_before_silence:
        # An export whose date does not move on is one problem, whichever way it is worded.
        return _silent(run, report, report.silence, _stopped(run, arrived, newest).key)
    if max(arrived, run.last_asked or arrived) + run.settings.stale_after <= run.now:
        return _stopped(run, arrived, newest)
    if report and report.silence:
        first, *_ = snapshots.repeats(run.store, accepted(heads), run.settings.export.incremental)
        return _silent(run, report, report.silence, key_of("repeated", first.id))
    return None


def _last_arrival(run: StudyRun, heads: list[SnapshotHead], bad: SnapshotHead | None) -> dt.datetime | None:
    """Finds when the newest day was first covered, or when the export in quarantine came."""

    def arrival(head: SnapshotHead) -> dt.datetime:
        # One that was stored while the clock was ahead is taken to have come on its own date.
        is_ahead = head.stored_at > run.now + _DAY
        return dt.datetime.combine(head.as_of, dt.time(), dt.UTC) if is_ahead else head.stored_at

    times = [arrival(bad)] if bad else []
    if good := accepted(heads):
        first = [head for head in heads if head.as_of == good[-1].as_of and not head.is_bad]
        times.append(min(map(arrival, first)))
    elif heads:
        times.append(max(map(arrival, heads)))
    else:
        # A first export that never becomes whole.
        changed = [path.stat().st_ctime for path in run.inbox.listing if path.exists()]
        times += [dt.datetime.fromtimestamp(min(changed), dt.UTC)] if changed else []
    return max(times, default=None)


def _stopped(run: StudyRun, arrived: dt.datetime, newest: SnapshotHead | None) -> Problem:
    covered = f", and none has data after {newest.as_of}" if newest else ""
    message = (
        f"No new export has arrived in studies/{run.study.id}/inbox since "
        f"{run.day_of(arrived)}{covered}. Check the job that writes them."
    )
    # An alert that a clock ahead of time raised does not stand in for the true one.
    early = [mail.id for mail in mails.mails_of(run.store) if mail.queued_at > run.now + _DAY]
    return _stale("no_new_export", message, key_of(arrived, *early))


def _silent(run: StudyRun, report: StudyReport, silence: Silence, key: str) -> Problem:
    remedy = (
        "If the export is up to date, declare any pause in study.toml, or say so with: "
        f'{run.command("accept")} --reason "..."'
    )
    readings = f"{what_is_missing(silence)} {both_readings(report, silence)}"
    findings = finding("error", "silent", readings), finding("warning", "can_be_confirmed", remedy)
    return Problem("stale", findings, key)


def _from_the_future(run: StudyRun, head: SnapshotHead) -> Problem:
    withdraw = run.command("withdraw", "--export", head.files[0])
    message = (
        f"{', '.join(head.files)} was accepted with the date {head.as_of}, which is in the future, so no "
        "export before that date is reported. Check this machine's clock. If it is right now, run: "
        f'{withdraw} --reason "..."'
    )
    return _stale("accepted_from_the_future", message, key_of("future", head.id))


def _in_a_subfolder(run: StudyRun, heads: list[SnapshotHead]) -> Problem | None:
    """Looks for an export that is newer than any in the store. An archive of past ones is left alone."""
    newest = covered_until(heads)
    names, digests = {name for head in heads for name in head.files}, {head.sha256 for head in heads}
    suffixes = {Path(name).suffix.lower() for name in names} or _USUAL_SUFFIXES
    for folder in subfolders(run.study.inbox):
        with suppress(OSError):
            for path, stamp in list_inbox(folder).items():
                drop = Drop((path,), (stamp,))
                if path.suffix.lower() not in suffixes or run.likely_day(drop) <= newest:
                    continue
                if (drop.named_day and path.name in names) or digest_of_files([path]) in digests:
                    continue
                message = (
                    f"{path.relative_to(run.study.portfolio.root).as_posix()} is in a subfolder, where "
                    f"exports are not read. Have them written to studies/{run.study.id}/inbox itself."
                )
                return _stale("export_in_subfolder", message, key_of("subfolder", newest))
    return None


def _stale(code: str, message: str, key: str) -> Problem:
    return Problem("stale", (finding("warning", code, message),), key)
