"""Publishes the portfolio's page and digest, and alerts for failed studies, which cannot send their own."""

import datetime as dt
import shlex
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import get_args

from trialpace.records.finding import Finding
from trialpace.records.outcome import StudyStatus
from trialpace.records.report import Alert, Digest, StudyLine, StudyReport
from trialpace.records.settings.portfolio import Weekday
from trialpace.records.status import ENDED
from trialpace.reports import alert_mail, digest_mail, portfolio_page
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.deliver.outbox import mirror_outbox, retire_outdated
from trialpace.tasks.deliver.queueing import last_mail, queue_notice
from trialpace.tasks.files import key_of, list_inbox, locked, write_page
from trialpace.tasks.nightly.inbox import listing_key
from trialpace.tasks.nightly.publishing import mark_as_failed
from trialpace.tasks.sources.state import read_state
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import Store, open_store, transaction
from trialpace.tasks.store.status import CurrentState, read_states, read_status, save_failure


def note_failure(study: StudyFolder, message: str) -> None:
    """Notes a run that did not finish, for `status` and for the alert. The last good forecast stands."""
    inbox_key = None
    # Under a faulty portfolio.toml a drop stays unseen, so that `serve` comes back to it.
    with suppress(OSError):
        inbox_key = None if study.portfolio.fault else listing_key(study.inbox, list_inbox(study.inbox))
    failure_id = read_states([study])[0].record.next_failure_id()
    with locked(study.storage.lock, wait_seconds=10):
        mark_as_failed(study)
        save_failure(study, message, failure_id, inbox_key)


def failed_status(study: StudyFolder, message: str) -> StudyStatus:
    return read_status(study).model_copy(update={"trouble": "failed", "message": message})


def publish_overview(
    portfolio: Portfolio, now: dt.datetime, tonight: Iterable[StudyStatus] = (), *, send_digest: bool = False
) -> None:
    """Writes the page and queues the mail. A failure in `tonight` counts even if it was not written down."""
    failures = {status.study: status for status in tonight if status.trouble == "failed"}
    with locked(portfolio.storage.lock):
        states = _states(portfolio)
        statuses = {name: failures.get(name) or state.record.status for name, state in states.items()}
        digest = _digest(portfolio, now, [_line(statuses[name], one.report) for name, one in states.items()])
        write_page(portfolio.index_page, portfolio_page(digest))
        if failures or portfolio.settings.digest.recipients or portfolio.storage.store.exists():
            with open_store(portfolio.storage.store) as store:
                with transaction(store):
                    _queue_failure_alerts(store, portfolio, digest, statuses, states, now)
                    _queue_digest(store, portfolio, digest if send_digest else None, statuses, now)
                    mails.forget_settled_messages(store)
                mirror_outbox(store, portfolio)


def digest_of(portfolio: Portfolio, now: dt.datetime) -> Digest:
    """Gathers each study's latest report and status."""
    lines = [_line(state.record.status, state.report) for state in _states(portfolio).values()]
    return _digest(portfolio, now, lines)


def _states(portfolio: Portfolio) -> dict[str, CurrentState]:
    return {state.record.status.study: state for state in read_states(portfolio.studies())}


def _digest(portfolio: Portfolio, now: dt.datetime, lines: list[StudyLine]) -> Digest:
    settings, day = portfolio.settings, portfolio.local(now).date()
    return Digest(title=settings.title, day=day, studies=tuple(lines), base_url=settings.base_url)


def _line(status: StudyStatus, report: StudyReport | None) -> StudyLine:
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
        report=report,
        state=status.state,
    )


def _queue_failure_alerts(
    store: Store,
    portfolio: Portfolio,
    digest: Digest,
    statuses: dict[str, StudyStatus],
    states: dict[str, CurrentState],
    now: dt.datetime,
) -> None:
    failing = set()
    for line in digest.studies:
        standing = line.report.forecast if line.report else None
        is_over = line.state in ENDED or (standing and standing.state == "complete")
        if line.trouble != "failed" or (is_over and not (line.report and line.report.open_milestones)):
            continue
        failing.add(line.study)
        status, record = statuses[line.study], states[line.study].record
        recipients = record.recipients
        findings = (_cause(StudyFolder(portfolio, line.study), status),)
        alert = Alert(
            kind="failed", study=line.study, title=line.title, files=(), findings=findings, standing=standing
        )
        key = key_of(findings[0].message, status.forecast and status.forecast.report, record.failure_id)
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
