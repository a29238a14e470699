"""Publishes the portfolio's page and digest, and alerts for failed studies, which cannot send their own."""

import datetime as dt
import shlex
from collections.abc import Iterable
from functools import partial
from typing import get_args

from trialpace.records.finding import Finding
from trialpace.records.outcome import StudyStatus
from trialpace.records.report import Alert, Digest, StudyLine
from trialpace.records.settings.portfolio import Weekday
from trialpace.records.status import ENDED
from trialpace.reports import alert_mail, digest_mail, portfolio_page
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.deliver.outbox import mirror_outbox, retire_outdated
from trialpace.tasks.deliver.queueing import last_mail, queue_notice
from trialpace.tasks.files import key_of, locked, write_atomically
from trialpace.tasks.sources.state import read_state
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import Store, open_store, transaction
from trialpace.tasks.store.status_file import (
    StatusFile,
    read_latest_report,
    read_status,
    read_status_file,
    write_status_file,
)


def publish_overview(
    portfolio: Portfolio, now: dt.datetime, tonight: Iterable[StudyStatus] = (), *, send_digest: bool = False
) -> None:
    """Writes the page and queues the mail. A failure in `tonight` counts even if it was not written down."""
    failures = {status.study: status for status in tonight if status.trouble == "failed"}
    with locked(portfolio.storage.lock):
        statuses = {study.id: failures.get(study.id) or read_status(study) for study in portfolio.studies()}
        digest = digest_of(portfolio, now, statuses)
        write_atomically(portfolio.index_page, portfolio_page(digest))
        if failures or portfolio.settings.digest.recipients or portfolio.storage.store.exists():
            listed = portfolio.settings.digest.recipients
            with open_store(portfolio.storage.store) as store:
                with transaction(store):
                    _queue_failure_alerts(store, portfolio, digest, statuses, now)
                    _queue_digest(store, portfolio, digest if send_digest else None, statuses, now)
                    mails.forget_settled_messages(store)
                mirror_outbox(store, portfolio)
                status = StudyStatus(study="", title=digest.title, mail=mails.undelivered(store, listed))
            write_status_file(portfolio.storage, StatusFile(status=status, recipients=listed))


def digest_of(
    portfolio: Portfolio, now: dt.datetime, statuses: dict[str, StudyStatus] | None = None
) -> Digest:
    """Gathers each study's latest report and status, by default as the last run left it."""
    statuses = statuses or {study.id: read_status(study) for study in portfolio.studies()}
    return Digest(
        title=portfolio.settings.title,
        day=portfolio.local(now).date(),
        studies=tuple(_line(StudyFolder(portfolio, name), status) for name, status in statuses.items()),
        base_url=portfolio.settings.base_url,
    )


def _line(study: StudyFolder, status: StudyStatus) -> StudyLine:
    refused = [
        f'Mail to {mail.recipient} was refused ("{mail.detail}").'
        for mail in status.mail
        if mail.state == "refused"
    ]
    return StudyLine(
        study=study.id,
        title=status.title,
        trouble=status.trouble,
        message=" ".join(filter(None, [status.message, *refused])) or None,
        report=read_latest_report(study) if status.forecast else None,
        state=status.state,
    )


def _queue_failure_alerts(
    store: Store, portfolio: Portfolio, digest: Digest, statuses: dict[str, StudyStatus], now: dt.datetime
) -> None:
    failing = set()
    for line in digest.studies:
        standing = line.report.projection if line.report else None
        is_over = line.state in ENDED or (standing and standing.state == "complete")
        if line.trouble != "failed" or (is_over and not (line.report and line.report.open_milestones)):
            continue
        failing.add(line.study)
        status, saved = statuses[line.study], read_status_file(StudyFolder(portfolio, line.study).storage)
        recipients = saved.recipients if saved else ()
        findings = (_cause(StudyFolder(portfolio, line.study), status),)
        alert = Alert(
            kind="failed", study=line.study, title=line.title, files=(), findings=findings, standing=standing
        )
        key = key_of(
            findings[0].message, status.forecast and status.forecast.report, saved and saved.failures
        )
        mail = queue_notice(store, line.study, "failed", key, partial(alert_mail, alert), recipients, now)
        retire_outdated(store, portfolio, line.study, [mail] if mail else [], recipients)
    for mail, waiting in mails.pending(store).items():
        if mail.kind == "failed" and mail.study not in failing:
            retire_outdated(store, portfolio, mail.study, [], waiting)


def _cause(study: StudyFolder, status: StudyStatus) -> Finding:
    """Picks a fetch's failure out of the status, whose other troubles have alerts of their own."""
    message, unfetched = status.message or "", read_state(study).problem
    if unfetched and message.startswith(unfetched):
        return Finding(severity="error", code="fetch_failed", message=unfetched)
    return Finding(severity="error", code="run_failed", message=message)


def _queue_digest(
    store: Store,
    portfolio: Portfolio,
    digest: Digest | None,
    statuses: dict[str, StudyStatus],
    now: dt.datetime,
) -> None:
    """Queues the digest, without the studies in shadow mode, once a week or else whenever it has changed."""
    recipients = portfolio.settings.digest.recipients
    statuses = {name: status for name, status in statuses.items() if not status.shadow}
    if digest and (statuses or not digest.studies):
        shown = tuple(line for line in digest.studies if line.study in statuses)
        digest = digest.model_copy(update={"studies": shown})
        forecasts = [
            one.forecast and one.forecast.model_dump(exclude={"report"}) for one in statuses.values()
        ]
        # Remedies name the portfolio's folder, and a portfolio that has moved is no news.
        path = f" {shlex.quote(str(portfolio.root))} "
        troubles = [
            (line.study, line.state, line.trouble, line.message and line.message.replace(path, " PORTFOLIO "))
            for line in digest.studies
        ]
        every = portfolio.settings.digest.every
        key = (
            key_of(troubles, forecasts)
            if every == "run"
            else _weekly_key(store, portfolio, every, digest.day)
        )
        if key:
            queue_notice(store, "", "digest", key, partial(digest_mail, digest), recipients, now)
    retire_outdated(store, portfolio, "", list(filter(None, [last_mail(store, "", "digest")])), recipients)


def _weekly_key(store: Store, portfolio: Portfolio, weekday: Weekday, today: dt.date) -> str | None:
    """Names this week's digest on its day, and on a later one if that day had no run."""
    due = today - dt.timedelta((today.weekday() - get_args(Weekday).index(weekday)) % 7)
    last = last_mail(store, "", "digest")
    is_missed = last is not None and portfolio.local(last.queued_at).date() < due
    return key_of(due) if due == today or is_missed else None
