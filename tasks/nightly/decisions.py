"""Records what a person decides: to accept an export or to withdraw one, or to release a held report."""

import datetime as dt

from trialpace.records.errors import InputError
from trialpace.records.finding import blocking
from trialpace.records.wording import listed
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.deliver.queueing import queue_report
from trialpace.tasks.files import locked
from trialpace.tasks.nightly.alerts import open_quarantine
from trialpace.tasks.nightly.intake import sum_again_after
from trialpace.tasks.nightly.ownership import own_store
from trialpace.tasks.nightly.study import StudyRun, opened
from trialpace.tasks.nightly.withdrawal import withdraw_snapshot
from trialpace.tasks.store import results, snapshots
from trialpace.tasks.store.connection import transaction
from trialpace.tasks.store.results import ReportHead
from trialpace.tasks.store.snapshots import SnapshotHead

NEVER_ACCEPTABLE = frozenset(
    {"unreadable_export", "future_as_of", "future_date", "impossible_date", "missing_date"}
)
"""Errors that no one can vouch for: the forecast would be nonsense, or later exports would be shut out."""


def accept_export(
    study: StudyFolder, file: str | None, by: str, reason: str, now: dt.datetime
) -> SnapshotHead:
    """Accepts the export that holds the study up, or the unused one that `file` is part of.

    Accepting the export of a silent study confirms that it is up to date.
    """
    _require_record(by, reason)
    with opened(study, now) as run:
        head = _chosen(run, file)
        for error in blocking(snapshots.findings_of(run.store, head.id)):
            if error.code in NEVER_ACCEPTABLE:
                raise InputError(f"This export cannot be accepted, only corrected. {error.message}")
        with transaction(run.store):
            snapshots.add_acceptance(run.store, head.id, by.strip(), reason.strip(), now)
            if head.state != "accepted":
                sum_again_after(run, head.id)
    return head


def withdraw_export(
    study: StudyFolder, file: str | None, by: str, reason: str, now: dt.datetime
) -> SnapshotHead:
    """Withdraws the newest accepted export, or the newest that `file` is part of."""
    _require_record(by, reason)
    with opened(study, now) as run:
        chain = snapshots.accepted(run.heads)
        if not (named := [head for head in chain if file is None or file in head.files]):
            newest = listed([", ".join(head.files) for head in reversed(chain[-3:])])
            raise InputError(
                f'Study "{study.id}" has no accepted export{f" called {file}" if file else ""}.'
                + (f" The newest are {newest}." if chain else "")
            )
        with transaction(run.store):
            withdraw_snapshot(run, named[-1], by.strip(), reason.strip())
    return named[-1]


def release_report(study: StudyFolder, number: int | None, by: str, now: dt.datetime) -> ReportHead:
    """Makes the held report the latest, and queues its mail. `number` is that of the report that was read."""
    if not by.strip():
        raise InputError("--by goes on record, so it cannot be blank. Say who releases the report.")
    status = study.portfolio.command("status")
    nothing = InputError(f'Study "{study.id}" has no report held for review. See: {status}')
    if not study.storage.store.exists():
        raise nothing
    settings, has_server = study.settings(), study.portfolio.settings.email is not None
    with locked(study.storage.lock), own_store(study, settings) as store:
        if (head := results.held_head(store)) is None:
            raise nothing
        if number not in (None, head.id):
            raise InputError(
                f"The report that is held is number {head.id}, not {number}. Read {study.held_page} "
                f"again, then release it with --number {head.id}."
            )
        with transaction(store):
            results.add_release(store, head.id, by.strip(), now)
            every = settings.model_copy(update={"mail": "every"})
            report = results.load_report(store, head.id)
            queue_report(store, report, head.id, head.news_key, every, has_server, now)
    return head


def _require_record(by: str, reason: str) -> None:
    if not (by.strip() and reason.strip()):
        raise InputError("--reason and --by go on record, so they cannot be blank. Say why, and who.")


def _chosen(run: StudyRun, file: str | None) -> SnapshotHead:
    heads = run.heads
    latest = results.newest_head(run.store)
    is_silent = latest is not None and results.load_report(run.store, latest.id).silence is not None
    silent = snapshots.accepted(heads)[-1] if is_silent else None
    if file is None:
        head = open_quarantine(run, heads) or silent
    else:
        head = max((one for one in heads if file in one.files), key=lambda one: one.id, default=None)
    if head is None or (head.state in ("accepted", "replaced") and head != silent):
        raise InputError(
            f'Study "{run.study.id}" has no export{f" called {file}" if file else ""} in quarantine. '
            f"See: {run.study.portfolio.command('status')}"
        )
    return head
