"""Finds out whether a study's exports have stopped arriving, or have gone silent.

Only an export that covers a later day is new, so copies and late old files silence no alert.
"""

import datetime as dt
from contextlib import suppress
from pathlib import Path

from trialpace.records.finding import finding
from trialpace.records.report import StudyReport
from trialpace.records.silence import Silence
from trialpace.reports.silence import both_readings, what_is_missing
from trialpace.tasks.files import key_of, list_inbox, subfolders
from trialpace.tasks.ingest.exports import digest_of_files
from trialpace.tasks.nightly.alerts import Problem
from trialpace.tasks.nightly.inbox import Drop
from trialpace.tasks.nightly.silence import last_asked
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.store import mails, snapshots
from trialpace.tasks.store.snapshots import SnapshotHead, accepted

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


def staleness(
    run: StudyRun,
    heads: list[SnapshotHead],
    bad: SnapshotHead | None,
    report: StudyReport | None,
    is_planned: bool,
) -> Problem | None:
    """Says why the study is stale, if it is. `bad` is the export in quarantine, and `report` the latest."""
    newest = next(reversed(accepted(heads)), None)
    if newest and newest.as_of > run.today + _DAY:
        return _from_the_future(run, newest)
    if misplaced := _in_a_subfolder(run, heads):
        return misplaced
    if is_planned or (arrived := _last_arrival(run, heads, bad)) is None:
        return None
    stopped = _stopped(run, arrived, newest)
    if report and report.silence and report.ends_before_silence:
        # An export whose date does not move on is one problem, whichever way it is worded.
        return _silent(run, report, report.silence, stopped.key)
    if max(arrived, last_asked(run) or arrived) + run.settings.stale_after <= run.now:
        return stopped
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
    return _problem("no_new_export", message, key_of(arrived, *early))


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
    return _problem("accepted_from_the_future", message, key_of("future", head.id))


def _in_a_subfolder(run: StudyRun, heads: list[SnapshotHead]) -> Problem | None:
    """Looks for an export that is newer than any in the store. An archive of past ones is left alone."""
    newest = snapshots.covered_until(heads)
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
                return _problem("export_in_subfolder", message, key_of("subfolder", newest))
    return None


def _problem(code: str, message: str, key: str) -> Problem:
    return Problem("stale", (finding("warning", code, message),), key)
