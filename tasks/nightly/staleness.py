"""Finds out whether a study's exports have stopped, also where files keep coming.

Only an export that covers a later day is new, so copies, late old files and a stuck job silence no alert.
"""

import datetime as dt
from contextlib import suppress
from pathlib import Path

from trialpace.records.finding import Finding
from trialpace.records.inputs import ReportInputs
from trialpace.records.status import ENDED
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.files import key_of, list_inbox, subfolders
from trialpace.tasks.forecast.findings import chance_of_silence
from trialpace.tasks.ingest import with_listed_sites
from trialpace.tasks.ingest.exports import digest_of_files
from trialpace.tasks.nightly.alerts import Problem
from trialpace.tasks.nightly.inbox import Drop, Inbox
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.nightly.withdrawal import is_copy, withdraw_reports
from trialpace.tasks.store import mails, results, snapshots
from trialpace.tasks.store.connection import transaction
from trialpace.tasks.store.enrollments import load_snapshot
from trialpace.tasks.store.snapshots import SnapshotHead, accepted, snapshot_heads, sound

IMPLAUSIBLE = 1e-3
"""A silence is not believed where the earlier pace gives it less of a chance than this."""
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


def set_repeats_aside(run: StudyRun) -> None:
    """Keeps exports that repeat an earlier one for implausibly long out of the forecast.

    Once they span `stale_days`, the reports on the first of them are withdrawn too, so that the forecast
    stands where the data stopped. Each run judges them anew: a pause that is declared brings them back.
    """
    if run.as_of or not (same := _unchanged(run)):
        return
    repeats = [head for head in same if head.as_of > same[0].as_of]
    if repeats and _is_believable(run, same):
        repeats = []
    elif repeats and not _spans_stale_days(run, same[0], same[-1]):
        latest = results.latest_head(run.store)
        repeats = [head for head in repeats if not latest or head.as_of > latest.as_of]
    if changed := [head for head in same if (head.state == "repeated") != (head in repeats)]:
        with transaction(run.store):
            for head in changed:
                snapshots.set_state(run.store, head.id, "repeated" if head in repeats else "accepted")
            withdraw_reports(run, [head.id for head in repeats])


def staleness(
    run: StudyRun, heads: list[SnapshotHead], inbox: Inbox, bad: SnapshotHead | None, is_planned: bool
) -> tuple[Problem | None, dt.datetime | None]:
    """Says why the study is stale, if it is, and when that can change by the clock alone.

    `bad` is the export in quarantine.
    """
    newest = next(reversed(accepted(heads)), None)
    if newest and newest.as_of > run.today + _DAY:
        return _from_the_future(run, newest), run.now
    if misplaced := _in_a_subfolder(run, heads):
        return misplaced, None
    if is_planned or (arrived := _last_arrival(run, heads, inbox, bad)) is None:
        return None, None
    due = arrived + run.settings.stale_after
    last = next(reversed(sound(heads)), None)
    if newest and last and last != newest and (due <= run.now or _spans_stale_days(run, newest, last)):
        return _stuck(run, newest, last), None
    return (None, due) if due > run.now else (_stopped(run, arrived, newest), None)


def _unchanged(run: StudyRun) -> list[SnapshotHead]:
    """Lists the newest snapshot with those just before it that say the same, oldest first."""
    heads = sound(snapshot_heads(run.store))
    start = len(heads) - 1
    while start > 0 and is_copy(run, heads[start - 1], heads[-1]):
        start -= 1
    return heads[start:]


def _is_believable(run: StudyRun, same: list[SnapshotHead]) -> bool:
    # A database that is asked directly cannot be stuck.
    if run.settings.source and run.settings.source.kind in ("redcap", "rave"):
        return True
    if run.settings.state in ENDED or snapshots.vouched_for(run.store) & {head.id for head in same[1:]}:
        return True
    snapshot = with_listed_sites(load_snapshot(run.store, same[-1].id), run.sites, run.settings.export)
    # Late entry hides as many subjects from the first of these exports as from the last.
    settings = run.settings.model_copy(update={"entry_delay_days": 0})
    study = Analysis(ReportInputs(run.study.id, snapshot, run.sites, settings)).study
    return chance_of_silence(study, same[0].as_of) >= IMPLAUSIBLE


def _spans_stale_days(run: StudyRun, first: SnapshotHead, last: SnapshotHead) -> bool:
    return last.as_of - first.as_of >= run.settings.stale_after


def _last_arrival(
    run: StudyRun, heads: list[SnapshotHead], inbox: Inbox, bad: SnapshotHead | None
) -> dt.datetime | None:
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
        changed = [path.stat().st_ctime for path in inbox.listing if path.exists()]
        times += [dt.datetime.fromtimestamp(min(changed), dt.UTC)] if changed else []
    return max(times, default=None)


def _stopped(run: StudyRun, arrived: dt.datetime, newest: SnapshotHead | None) -> Problem:
    covered = f", and none has data after {newest.as_of}" if newest else ""
    message = (
        f"No new export has arrived in studies/{run.study.id}/inbox since "
        f"{run.study.portfolio.local(arrived).date()}{covered}. Check the job that writes them."
    )
    # An alert that a clock ahead of time raised does not stand in for the true one.
    early = [mail.id for mail in mails.mails_of(run.store) if mail.queued_at > run.now + _DAY]
    return _problem("no_new_export", message, key_of(arrived, *early))


def _stuck(run: StudyRun, first: SnapshotHead, last: SnapshotHead) -> Problem:
    message = (
        f"The exports up to {last.as_of} only repeat that of {first.as_of}, and at the study's pace it is "
        "very unlikely that nobody was enrolled since. They are not used. Check the job that writes them. "
        "If recruitment really has stopped, declare the pause in study.toml, or accept them with: "
        f'{run.study.portfolio.command("accept", run.study.id)} --reason "..."'
    )
    return _problem("export_repeats", message, key_of("repeated", first.id))


def _from_the_future(run: StudyRun, head: SnapshotHead) -> Problem:
    withdraw = run.study.portfolio.command("withdraw", run.study.id, "--export", head.files[0])
    message = (
        f"{', '.join(head.files)} was accepted with the date {head.as_of}, which is in the future, so no "
        "export before that date is reported. Check this machine's clock. If it is right now, run: "
        f'{withdraw} --reason "..."'
    )
    return _problem("accepted_from_the_future", message, key_of("future", head.id))


def _in_a_subfolder(run: StudyRun, heads: list[SnapshotHead]) -> Problem | None:
    """Looks for an export that is newer than any in the store. An archive of past ones is left alone."""
    newest = max((head.as_of for head in sound(heads)), default=dt.date.min)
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
    return Problem("stale", (Finding(severity="warning", code=code, message=message),), key=key)
