"""Publishes the portfolio's page and digest, and alerts for failed studies, which cannot send their own."""

import datetime as dt
import shlex
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import get_args

from trialpace.records.finding import Finding, finding
from trialpace.records.outcome import StudyStatus
from trialpace.records.report import Alert, Digest, StudyLine
from trialpace.records.settings.portfolio import Weekday
from trialpace.records.status import ENDED
from trialpace.reports import alert_mail, digest_mail, portfolio_page
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.deliver.outbox import mirror_outbox
from trialpace.tasks.deliver.queueing import Series
from trialpace.tasks.files import key_of, list_inbox, locked, write_page
from trialpace.tasks.nightly.inbox import listing_key
from trialpace.tasks.nightly.publishing import mark_as_failed
from trialpace.tasks.sources.state import read_state
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import open_store
from trialpace.tasks.store.status import CurrentState, current_state, save_failure


def note_failure(study: StudyFolder, message: str, failure_id: int) -> None:
    """Notes a run that did not finish, for `status` and for the alert. The last good forecast stands."""
    inbox_key = None
    # Under a faulty portfolio.toml a drop stays unseen, so that `serve` comes back to it.
    with suppress(OSError):
        inbox_key = None if study.portfolio.fault else listing_key(study.inbox, list_inbox(study.inbox))
    with locked(study.storage.lock, wait_seconds=10):
        mark_as_failed(study)
        save_failure(study, message, failure_id, inbox_key)


def publish_overview(
    portfolio: Portfolio, now: dt.datetime, tonight: Iterable[StudyStatus] = (), *, send_digest: bool = False
) -> None:
    """Writes the page and queues the mail. A failure in `tonight` counts even if it was not written down."""
    failures = {status.study: status.message for status in tonight if status.trouble == "failed"}
    with locked(portfolio.storage.lock):
        states = [
            replace(one, record=one.record.with_status(trouble="failed", message=failures[one.status.study]))
            if one.status.study in failures
            else one
            for one in map(current_state, portfolio.studies())
        ]
        write_page(portfolio.index_page, portfolio_page(_digest(portfolio, now, states)))
        if failures or portfolio.settings.digest.recipients or portfolio.storage.store.exists():
            with open_store(portfolio.storage.store) as store:
                with store.transaction():
                    digests = Series(store, portfolio, now)
                    _queue_failure_alerts(digests, states)
                    if send_digest:
                        _queue_digest(digests, states)
                    last = digests.last("digest")
                    digests.retire([last] if last else [], portfolio.settings.digest.recipients)
                    mails.forget_settled_messages(store)
                mirror_outbox(store, portfolio)


def digest_of(portfolio: Portfolio, now: dt.datetime) -> Digest:
    """Gathers each study's latest report and status, with all that a workbook shows."""
    return _digest(portfolio, now, [current_state(study, with_levers=True) for study in portfolio.studies()])


def _digest(portfolio: Portfolio, now: dt.datetime, states: list[CurrentState]) -> Digest:
    settings, day = portfolio.settings, portfolio.local(now).date()
    return Digest(
        title=settings.title, day=day, studies=tuple(map(_line, states)), base_url=settings.base_url
    )


def _line(state: CurrentState) -> StudyLine:
    status = state.status
    refused = [
        f'Mail to {mail.recipient} was refused ("{mail.detail}").'
        for mail in status.mail
        if mail.state == "refused"
    ]
    return StudyLine(
        study=status.study,
        title=status.title,
        trouble=status.trouble,
        message=" ".join(filter(None, [status.message, *refused])) or None,
        report=state.report,
        state=status.state,
    )


def _queue_failure_alerts(own: Series, states: list[CurrentState]) -> None:
    failing = set()
    for state in states:
        status, report, recipients = state.status, state.report, state.record.recipients
        study, standing = status.study, report.forecast if report else None
        is_over = status.state in ENDED or (standing and standing.state == "complete")
        if status.trouble != "failed" or (is_over and not (report and report.open_milestones)):
            continue
        failing.add(study)
        cause = _cause(StudyFolder(own.portfolio, study), status)
        alert = Alert(
            kind="failed", study=study, title=status.title, files=(), findings=(cause,), standing=standing
        )
        key = key_of(cause.message, status.forecast and status.forecast.report, state.record.failure_id)
        series = replace(own, study=study)
        series.retire(series.queue_notice("failed", key, partial(alert_mail, alert), recipients), recipients)
    for mail, waiting in mails.pending(own.store).items():
        if mail.kind == "failed" and mail.study not in failing:
            replace(own, study=mail.study).retire([], waiting)


def _cause(study: StudyFolder, status: StudyStatus) -> Finding:
    """Picks a fetch's failure out of the status, whose other troubles have alerts of their own."""
    message, unfetched = status.message or "", read_state(study).problem
    if unfetched and message.startswith(unfetched):
        return finding("error", "fetch_failed", unfetched)
    return finding("error", "run_failed", message)


def _queue_digest(digests: Series, states: list[CurrentState]) -> None:
    """Queues the digest, without the studies in shadow mode, once a week or else whenever it has changed."""
    portfolio = digests.portfolio
    shown, settings = [state for state in states if not state.status.shadow], portfolio.settings.digest
    if states and not shown:
        return
    digest = _digest(portfolio, digests.now, shown)
    if settings.every == "run":
        key: str | None = _digest_key(portfolio, digest, [state.status for state in shown])
    else:
        key = _weekly_key(digests, settings.every, digest.day)
    if key:
        digests.queue_notice("digest", key, partial(digest_mail, digest), settings.recipients)


def _digest_key(portfolio: Portfolio, digest: Digest, statuses: list[StudyStatus]) -> str:
    # Remedies name the portfolio's folder, and a portfolio that has moved is no news.
    path = f" {shlex.quote(str(portfolio.root))} "
    troubles = [
        (line.study, line.state, line.trouble, line.message and line.message.replace(path, " PORTFOLIO "))
        for line in digest.studies
    ]
    # Earlier releases' keys lack the last two, and an upgrade is no news.
    left_out = {"report", "shown_chance", "milestone_at_risk"}
    return key_of(troubles, [one.forecast and one.forecast.model_dump(exclude=left_out) for one in statuses])


def _weekly_key(digests: Series, weekday: Weekday, today: dt.date) -> str | None:
    """Names this week's digest on its day, and on a later one if that day had no run."""
    due = today - dt.timedelta((today.weekday() - get_args(Weekday).index(weekday)) % 7)
    last = digests.last("digest")
    is_missed = last is not None and digests.portfolio.local(last.queued_at).date() < due
    return key_of(due) if due == today or is_missed else None
