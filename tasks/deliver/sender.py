"""Sends the pending mail of a portfolio, longest waiting first, at a pace that the server takes.

It also tries the settings under [email] for `doctor`, which leaves the outbox alone.
"""

import datetime as dt
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from email.utils import make_msgid
from html import escape

from trialpace.records.errors import InputError
from trialpace.records.outcome import MailOutcome
from trialpace.records.report import MailContent
from trialpace.records.settings.portfolio import checked_address
from trialpace.tasks.config.portfolio import Portfolio, Storage, StudyFolder
from trialpace.tasks.config.secrets import ReadBlock
from trialpace.tasks.deliver.graph import GraphServer
from trialpace.tasks.deliver.outbox import addressed, compose, message_of
from trialpace.tasks.deliver.refusals import IN_DOUBT, Delivery
from trialpace.tasks.deliver.smtp import MailServer
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.files import locked
from trialpace.tasks.retries import retried
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import Store, open_store, read_store
from trialpace.tasks.store.results import latest_head
from trialpace.tasks.store.status import stored_record

MOST_WAIT_SECONDS = 1800
"""A run waits for its server for no longer than this in all."""
MOST_IN_DOUBT = 3
"""A run stops after this many mails that got no clear answer, since each may cost a time-out."""


def open_server(portfolio: Portfolio, read_block: ReadBlock | None) -> "closing[MailServer | GraphServer]":
    """Returns the server that [email] names. It connects when it is first used."""
    if not (settings := portfolio.settings.email):
        raise InputError("portfolio.toml has no [email] table, so mail stays in the outbox. Add one.")
    kind = GraphServer if settings.transport == "graph" else MailServer
    return closing(kind(settings, portfolio.root, read_block))


def check_login(portfolio: Portfolio, read_block: ReadBlock | None = None) -> str:
    """Connects and logs in, sends nothing, and returns a sentence that says what worked."""
    with open_server(portfolio, read_block) as server:
        return retried(server.log_in)


def send_test_mail(
    portfolio: Portfolio, recipients: Sequence[str], read_block: ReadBlock | None = None
) -> str:
    """Sends a mail with an HTML attachment, as a report has, and returns a sentence that says who took it."""
    try:
        addresses = [mails.mailbox(checked_address(one)) for one in recipients]
    except ValueError as error:
        raise InputError(f"{error}.") from None
    if not addresses:
        raise InputError("A test mail needs a recipient. Name one.")
    text = f'This is a test. The reports of "{portfolio.settings.title}" will reach you the same way.'
    html = f"<!doctype html><title>Test</title><p>{escape(text)}</p>"
    message = compose(
        MailContent(subject="A test mail from trialpace", text=text, html=html),
        make_msgid(domain="trialpace.invalid"),
        dt.datetime.now(dt.UTC),
        ("test.html", html),
    )
    with open_server(portfolio, read_block) as server:
        message = addressed(message, server.settings.sender, addresses)
        deliveries = retried(lambda: server.send(message, addresses))
    if problems := [one.problem(address) for address, one in deliveries.items() if one.state != "sent"]:
        raise InputError(f"{server.name}: {' '.join(problems)}")
    return f"{server.name} took a test mail for {', '.join(addresses)}. Check that it arrives."


def unsent_mail(portfolio: Portfolio) -> dict[Storage, int]:
    """Counts the pending mails of each store that has any, in the order of how long they have waited."""
    queue = []
    for storage in (*(study.storage for study in portfolio.studies()), portfolio.storage):
        with suppress(InputError):  # A store that cannot be read is reported by its study's run.
            if waiting := read_store(storage, lambda store: mails.undelivered(store, ())):
                since = min(mail.waiting_since for mail in waiting if mail.waiting_since)
                queue.append((since, storage, len({mail.message_id for mail in waiting})))
    return {storage: count for _, storage, count in sorted(queue, key=lambda entry: entry[0])}


def send_mail(
    portfolio: Portfolio, read_block: ReadBlock | None = None, repeat_doubtful: bool = True
) -> MailOutcome:
    """Tries all pending mail of the portfolio. What cannot be sent stays in the outbox.

    `repeat_doubtful` includes mail that a server may have taken without saying so. Ask for it once in a run.
    """
    unsent = unsent_mail(portfolio)
    if not portfolio.settings.email:
        return MailOutcome(unsent=sum(unsent.values()))
    studies = {study.storage: study for study in portfolio.studies()}
    with open_server(portfolio, read_block) as server:
        sender = _Sender(portfolio, server, repeat_doubtful, unsent)
        for storage in unsent:
            if sender.stopped_by:
                _note_cause(storage, sender.stopped_by)
                continue
            try:
                sender.send_all(None if storage == portfolio.storage else studies[storage])
            except Exception as error:
                sender.problems.append(sender.stopped_by or f"Mail was held back: {describe_failure(error)}")
    return MailOutcome(sent=sender.sent, unsent=sum(unsent.values()), problems=tuple(sender.problems))


@dataclass
class _Sender:
    """Sends one run's mail. It holds no study's lock while it waits, so that studies can run meanwhile."""

    portfolio: Portfolio
    server: MailServer | GraphServer
    repeat_doubtful: bool
    unsent: dict[Storage, int]
    sent: int = 0
    in_doubt: int = 0
    problems: list[str] = field(default_factory=list)
    waited_seconds: float = 0
    stopped_by: str | None = None
    """Why the server takes no mail at all, if the last try showed that."""

    def send_all(self, study: StudyFolder | None) -> None:
        """Sends a study's mail, or for None the portfolio's own."""
        tried: set[mails.Mail] = set()
        while retried(lambda: self._send_next(study, tried), self._wait):
            pass

    def _wait(self, seconds: float) -> None:
        self.waited_seconds += seconds
        if self.waited_seconds > MOST_WAIT_SECONDS:
            raise InputError("The run has waited long enough. The next one tries again.")
        time.sleep(seconds)
        self.stopped_by = None

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Lets one process send at a time, and spaces the mails of all of them by `per_minute`."""
        state_folder, per_minute = self.portfolio.storage.state_folder, self.server.settings.per_minute
        with locked(state_folder / "sender.lock"):
            if per_minute:
                with suppress(FileNotFoundError):
                    passed = time.time() - (state_folder / "last_mail").stat().st_mtime
                    time.sleep(max(0, 60 / per_minute - max(0, passed)))
            yield
            if per_minute:
                (state_folder / "last_mail").touch()

    def _send_next(self, study: StudyFolder | None, tried: set[mails.Mail]) -> bool:
        """Sends a store's oldest mail that has not been tried, and says whether there is another."""
        if self.in_doubt >= MOST_IN_DOUBT:
            self.stopped_by = f"{self.server.name} confirms no mail. The rest will be tried again."
            raise InputError(self.stopped_by)
        storage = (study or self.portfolio).storage
        with self._turn(), locked(storage.lock), open_store(storage.store) as store:
            pending = _without_backlog(store, self.portfolio, is_of_a_study=study is not None)
            self.unsent[storage] = len(pending)
            due = [
                (mail, recipients)
                for mail, waiting in pending.items()
                if mail not in tried and (recipients := _still_listed(study, mail, waiting))
            ]
            if due:
                mail, recipients = due[0]
                deliveries = self._send(store, mail, recipients)
                tried.add(mail)
                self.problems += [
                    f"{study.id if study else mail.study or 'Digest'}: {delivery.problem(recipient)}"
                    for recipient, delivery in deliveries.items()
                    if delivery.state != "sent"
                ]
                if mail not in mails.pending(store):
                    self.unsent[storage] -= 1
                    (self.portfolio.outbox / mail.file).unlink(missing_ok=True)
        return len(due) > 1

    def _send(self, store: Store, mail: mails.Mail, recipients: list[str]) -> dict[str, Delivery]:
        """Tries a mail, and records and returns how it fared."""
        last = {one: Delivery("pending", detail) for one, detail in mails.details(store, mail).items()}
        if not self.repeat_doubtful and any(last[one].is_in_doubt for one in recipients):
            return {one: last[one] for one in recipients if last[one].detail}
        file = self.portfolio.outbox / mail.file
        message = file.read_bytes() if file.exists() else b""
        # A file that was moved, or saved again by an editor, is made anew from the store.
        if f"\r\nMessage-ID: {mail.message_id}\r\n".encode() not in message:
            message = message_of(store, mail)
        # Written first: if the disk is full this fails, and nothing is sent that could not be recorded.
        mails.note_attempt(store, mail, dt.datetime.now(dt.UTC))
        message = addressed(message, self.server.settings.sender, recipients)
        try:
            deliveries = self.server.send(message, recipients)
        except InputError as error:
            self.stopped_by = str(error)
            mails.note_cause(store, self.stopped_by, unless=IN_DOUBT)
            raise
        with store.transaction():
            for recipient, (state, detail) in deliveries.items():
                mails.settle(store, mail, [recipient], state, detail)
            mails.forget_settled_messages(store)
        self.sent += any(state == "sent" for state, _ in deliveries.values())
        self.in_doubt += any(delivery.is_in_doubt for delivery in deliveries.values())
        return deliveries


def _note_cause(storage: Storage, cause: str) -> None:
    """Lets `status` say why mail was not tried."""
    with (
        suppress(InputError, OSError),
        locked(storage.lock, wait_seconds=0),
        open_store(storage.store) as store,
    ):
        mails.note_cause(store, cause, unless=IN_DOUBT)


def _still_listed(study: StudyFolder | None, mail: mails.Mail, waiting: list[str]) -> list[str]:
    """Keeps those whom study.toml still lists for this edition: it may have changed since the last run."""
    if study is None:
        return waiting
    listed = mails.mailboxes(study.settings().mailed(study.portfolio.settings, mail.country))
    return [recipient for recipient in waiting if recipient.lower() in listed]


def _without_backlog(store: Store, portfolio: Portfolio, is_of_a_study: bool) -> dict[mails.Mail, list[str]]:
    """Gives the pending mail, having given up on what is outdated, as after a time without a server."""

    def subject(mail: mails.Mail) -> tuple[str, str, str | None]:
        """Says what a mail is about. All in a study's store is of that study, even if it was renamed."""
        return "" if is_of_a_study else mail.study, mail.kind, mail.country

    def is_over(mail: mails.Mail) -> bool:
        if mail.kind in ("quarantined", "stale", "held"):
            return (record := stored_record(store)) is not None and record.status.trouble is None
        return mail.kind == "plan" and latest_head(store) is not None

    pending, newest = mails.pending(store), {subject(mail): mail for mail in mails.mails_of(store)}
    for mail in [mail for mail in pending if mail != newest[subject(mail)] or is_over(mail)]:
        mails.settle(store, mail, pending.pop(mail), "superseded")
        (portfolio.outbox / mail.file).unlink(missing_ok=True)
    return pending
