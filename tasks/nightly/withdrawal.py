"""Takes back an export that should not have been accepted, and the reports that were made from it."""

from collections.abc import Collection
from functools import partial

from trialpace.records.finding import Finding, finding
from trialpace.records.report import Alert
from trialpace.records.wording import listed
from trialpace.reports import alert_mail
from trialpace.reports.edition import edition_title
from trialpace.tasks.deliver.queueing import queue_notice
from trialpace.tasks.files import key_of
from trialpace.tasks.nightly.intake import sum_again_after
from trialpace.tasks.nightly.study import StudyRun
from trialpace.tasks.store import mails, results, snapshots
from trialpace.tasks.store.results import ReportHead
from trialpace.tasks.store.snapshots import SnapshotHead, accepted, is_copy


def withdraw_snapshot(run: StudyRun, head: SnapshotHead, by: str, reason: str) -> None:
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
    names = {name for head in void for name in (str(head.as_of), f"look-back/{head.as_of}")}
    if latest and latest.id in {head.id for head in void}:
        names.add("latest")
        for page in run.study.edition_pages:
            page.unlink()
    for name in names:
        for extension in ("html", "json"):
            (run.study.reports / f"{name}.{extension}").unlink(missing_ok=True)
    for mail, waiting in mails.pending(run.store).items():
        for recipient in waiting if mail.report_id in {head.id for head in void} else ():
            mails.settle(run.store, mail, recipient, "superseded")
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
    addressees = run.settings.addressees_of(country)
    queue_notice(run.store, run.study.id, "withdrawn", key, content, addressees, run.now, country)
