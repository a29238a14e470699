"""Records what a person decides: to accept an export or to withdraw one, or to release a held report."""

import datetime as dt
from collections.abc import Collection
from functools import partial

from trialpace.records.errors import InputError
from trialpace.records.finding import Finding, blocking, finding
from trialpace.records.report import Alert
from trialpace.records.wording import listed
from trialpace.reports import alert_mail
from trialpace.reports.edition import edition_title
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.deliver.queueing import Series
from trialpace.tasks.files import key_of, locked
from trialpace.tasks.nightly.alerts import open_quarantine
from trialpace.tasks.nightly.intake import sum_again_after
from trialpace.tasks.nightly.study import StudyRun, opened, own_store
from trialpace.tasks.store import mails, results, snapshots
from trialpace.tasks.store.results import ReportHead
from trialpace.tasks.store.snapshots import SnapshotHead, accepted, is_copy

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
        with run.store.transaction():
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
        chain = accepted(run.heads)
        if not (named := [head for head in chain if file is None or file in head.files]):
            newest = listed([", ".join(head.files) for head in reversed(chain[-3:])])
            raise InputError(
                f'Study "{study.id}" has no accepted export{f" called {file}" if file else ""}.'
                + (f" The newest are {newest}." if chain else "")
            )
        with run.store.transaction():
            _withdraw(run, named[-1], by.strip(), reason.strip())
    return named[-1]


def release_report(study: StudyFolder, number: int | None, by: str, now: dt.datetime) -> ReportHead:
    """Makes the held report the latest, and queues its mail. `number` is that of the report that was read."""
    if not by.strip():
        raise InputError("--by goes on record, so it cannot be blank. Say who releases the report.")
    status = study.portfolio.command("status")
    nothing = InputError(f'Study "{study.id}" has no report held for review. See: {status}')
    if not study.storage.store.exists():
        raise nothing
    settings = study.settings()
    with locked(study.storage.lock), own_store(study, settings) as store:
        if (head := results.held_head(store)) is None:
            raise nothing
        if number not in (None, head.id):
            raise InputError(
                f"The report that is held is number {head.id}, not {number}. Read {study.held_page} "
                f"again, then release it with --number {head.id}."
            )
        with store.transaction():
            results.add_release(store, head.id, by.strip(), now)
            every = settings.model_copy(update={"mail": "every"})
            report = results.load_report(store, head.id)
            Series(store, study.portfolio, now, study.id).queue_report(report, head.id, head.news_key, every)
    return head


def _require_record(by: str, reason: str) -> None:
    if not (by.strip() and reason.strip()):
        raise InputError("--reason and --by go on record, so they cannot be blank. Say why, and who.")


def _chosen(run: StudyRun, file: str | None) -> SnapshotHead:
    heads = run.heads
    latest = results.newest_head(run.store)
    is_silent = latest is not None and results.load_report(run.store, latest.id).silence is not None
    silent = accepted(heads)[-1] if is_silent else None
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


def _withdraw(run: StudyRun, head: SnapshotHead, by: str, reason: str) -> None:
    """Withdraws a snapshot with its later copies, and tells those who were mailed its figures.

    The bad exports that came after it were judged against it, so they are read again.
    """
    heads, incremental = run.heads, run.settings.export.incremental
    copies = [
        one
        for one in accepted(heads)
        if one.as_of >= head.as_of and is_copy(run.store, one, head, incremental)
    ]
    message = f"{', '.join(head.files)} was withdrawn by {by} on {run.today}: {reason}"
    record = finding("error", "export_withdrawn", message)
    for one in copies:
        snapshots.add_withdrawal(run.store, one.id, record)
    sum_again_after(run, copies[0].id)
    for one in heads:
        if one.is_bad and one.id > min(copy.id for copy in copies):
            snapshots.mark_unread(run.store, one.id)
    void = _withdraw_reports(run, [one.id for one in copies], incremental)
    last = {mail.country: mail.report_id for mail in mails.mails_of(run.store) if mail.kind == "report"}
    for country, report_id in last.items():
        if report_id in {one.id for one in void}:
            _queue_correction(run, record, void, country)


def _withdraw_reports(run: StudyRun, snapshot_ids: Collection[int], and_sums: bool) -> list[ReportHead]:
    """Withdraws the reports on these snapshots, with their pages and their unsent mail.

    `and_sums` takes those on later snapshots too. The caller holds a transaction: the pages go first, since
    a run writes missing ones again.
    """
    latest, void = results.latest_head(run.store), results.withdraw_reports(run.store, snapshot_ids, and_sums)
    numbers = {head.id for head in void}
    names = {name for head in void for name in (str(head.as_of), f"look-back/{head.as_of}")}
    if latest and latest.id in numbers:
        names.add("latest")
        for page in run.study.edition_pages:
            page.unlink()
    for name in names:
        for extension in ("html", "json"):
            (run.study.reports / f"{name}.{extension}").unlink(missing_ok=True)
    for mail, waiting in mails.pending(run.store).items():
        if mail.report_id in numbers:
            mails.settle(run.store, mail, waiting, "superseded")
    return void


def _queue_correction(run: StudyRun, record: Finding, void: list[ReportHead], country: str | None) -> None:
    """Names all that was withdrawn since the report that stands, as it may replace an unsent correction.

    A country is not told the `record`, whose reason may be about another.
    """
    latest = results.latest_head(run.store)
    since = [
        head
        for head in results.report_heads(run.store)
        if head.occasion == "withdrawn" and head.for_mail and head.id > (latest.id if latest else 0)
    ]
    days = sorted({str(head.as_of) for head in (*void, *since)}, reverse=True)
    advice = finding(
        "error", "reports_withdrawn", f"Disregard what you were sent with data to {listed(days)}."
    )
    alert = Alert(
        kind="withdrawn",
        study=run.study.id,
        title=edition_title(run.title, country) if country else run.title,
        files=(),
        findings=(advice,) if country else (record, advice),
        standing=results.load_report(run.store, latest.id).forecast if latest else None,
    )
    key, content = key_of([head.id for head in void]), partial(alert_mail, alert)
    run.mail(country).queue_notice("withdrawn", key, content, run.settings.addressees_of(country))
