"""Sends the pending mail of a portfolio, longest waiting first, at a pace that the server takes."""

import datetime as dt
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field

from trialpace.records.errors import InputError
from trialpace.records.outcome import MailOutcome, UndeliveredMail
from trialpace.tasks.config.portfolio import Portfolio, Storage, StudyFolder
from trialpace.tasks.config.secrets import ReadBlock
from trialpace.tasks.deliver.graph import GraphServer
from trialpace.tasks.deliver.outbox import addressed, message_of
from trialpace.tasks.deliver.refusals import IN_DOUBT, Delivery
from trialpace.tasks.deliver.smtp import MailServer
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.files import locked
from trialpace.tasks.retries import retried
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import Store, open_store, read_stores, transaction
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


def unsent_mail(portfolio: Portfolio) -> dict[Storage, int]:
    """Counts the pending mails of each store that has any."""
    return {owner.storage: len({one.message_id for one in waiting}) for owner, waiting in _queue(portfolio)}


def _queue(portfolio: Portfolio) -> list[tuple[StudyFolder | Portfolio, tuple[UndeliveredMail, ...]]]:
    """Lists each owner of a store with its pending mail, in the order of how long they have waited."""
    owners: list[StudyFolder | Portfolio] = [*portfolio.studies(), portfolio]
    # A store that cannot be read is reported by its study's run.
    found = read_stores([owner.storage for owner in owners], lambda store: mails.undelivered(store, ()))
    queue = [
        (owner, mail) for owner, mail in zip(owners, found, strict=True) if mail and isinstance(mail, tuple)
    ]
    unknown = dt.datetime.min.replace(tzinfo=dt.UTC)
    return sorted(queue, key=lambda entry: min(mail.waiting_since or unknown for mail in entry[1]))


def send_mail(
    portfolio: Portfolio, read_block: ReadBlock | None = None, repeat_doubtful: bool = True
) -> MailOutcome:
    """Tries all pending mail of the portfolio. What cannot be sent stays in the outbox.

    `repeat_doubtful` includes mail that a server may have taken without saying so. Ask for it once in a run.
    """
    if not portfolio.settings.email:
        return MailOutcome(unsent=sum(unsent_mail(portfolio).values()))
    owners = [owner for owner, _ in _queue(portfolio)]
    with open_server(portfolio, read_block) as server:
        sender = _Sender(portfolio, server, repeat_doubtful)
        for owner in owners:
            if sender.stopped_by:
                _note_cause(owner.storage, sender.stopped_by)
                continue
            try:
                sender.send_all(owner)
            except Exception as error:
                sender.problems.append(sender.stopped_by or f"Mail was held back: {describe_failure(error)}")
    unsent = sum(unsent_mail(portfolio).values())
    return MailOutcome(sent=sender.sent, unsent=unsent, problems=tuple(sender.problems))


@dataclass
class _Sender:
    """Sends one run's mail. It holds no study's lock while it waits, so that studies can run meanwhile."""

    portfolio: Portfolio
    server: MailServer | GraphServer
    repeat_doubtful: bool
    sent: int = 0
    in_doubt: int = 0
    problems: list[str] = field(default_factory=list)
    waited_seconds: float = 0
    stopped_by: str | None = None
    """Why the server takes no mail at all, if the last try showed that."""

    def send_all(self, owner: StudyFolder | Portfolio) -> None:
        tried: set[mails.Mail] = set()
        while retried(lambda: self._send_next(owner, tried), self._wait):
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

    def _send_next(self, owner: StudyFolder | Portfolio, tried: set[mails.Mail]) -> bool:
        """Sends a store's oldest mail that has not been tried, and says whether there is another."""
        if self.in_doubt >= MOST_IN_DOUBT:
            self.stopped_by = f"{self.server.name} confirms no mail. The rest will be tried again."
            raise InputError(self.stopped_by)
        storage = owner.storage
        with self._turn(), locked(storage.lock), open_store(storage.store) as store:
            _drop_backlog(store, self.portfolio, owner)
            due = [
                (mail, recipients)
                for mail, waiting in mails.pending(store).items()
                if mail not in tried and (recipients := _still_listed(owner, mail, waiting))
            ]
            if due:
                self._send(store, owner.id if isinstance(owner, StudyFolder) else None, *due[0])
                tried.add(due[0][0])
        return len(due) > 1

    def _send(self, store: Store, study: str | None, mail: mails.Mail, recipients: list[str]) -> None:
        last = {one: Delivery("pending", detail) for one, detail in mails.details(store, mail).items()}
        if not self.repeat_doubtful and any(last[one].is_in_doubt for one in recipients):
            self._note(study, mail, {one: last[one] for one in recipients if last[one].detail})
            return
        file = self.portfolio.outbox / mail.file
        message = file.read_bytes() if file.exists() else b""
        # A file that was moved, or saved again by an editor, is made anew from the store.
        if f"\r\nMessage-ID: {mail.message_id}\r\n".encode() not in message:
            message = message_of(store, mail)
        # Written first: if the disk is full this fails, and nothing is sent that could not be recorded.
        mails.note_attempt(store, mail, dt.datetime.now(dt.UTC))
        try:
            deliveries = self.server.send(
                addressed(message, self.server.settings.sender, recipients), recipients
            )
        except InputError as error:
            self.stopped_by = str(error)
            mails.note_cause(store, self.stopped_by, unless=IN_DOUBT)
            raise
        with transaction(store):
            for recipient, (state, detail) in deliveries.items():
                mails.settle(store, mail, recipient, state, detail)
            mails.forget_settled_messages(store)
        if mail not in mails.pending(store):
            file.unlink(missing_ok=True)
        self.sent += any(state == "sent" for state, _ in deliveries.values())
        self.in_doubt += any(delivery.is_in_doubt for delivery in deliveries.values())
        self._note(study, mail, deliveries)

    def _note(self, study: str | None, mail: mails.Mail, deliveries: dict[str, Delivery]) -> None:
        self.problems += [
            f"{study or mail.study or 'Digest'}: {delivery.problem(recipient)}"
            for recipient, delivery in deliveries.items()
            if delivery.state != "sent"
        ]


def _note_cause(storage: Storage, cause: str) -> None:
    """Lets `status` say why mail was not tried."""
    with (
        suppress(InputError, OSError),
        locked(storage.lock, wait_seconds=0),
        open_store(storage.store) as store,
    ):
        mails.note_cause(store, cause, unless=IN_DOUBT)


def _still_listed(owner: StudyFolder | Portfolio, mail: mails.Mail, waiting: list[str]) -> list[str]:
    """Keeps those whom study.toml still lists for this edition: it may have changed since the last run."""
    if isinstance(owner, Portfolio):
        return waiting
    readers = owner.settings().mailed(owner.portfolio.settings, mail.country)
    listed = {mails.mailbox(one).lower() for one in readers}
    return [recipient for recipient in waiting if recipient.lower() in listed]


def _drop_backlog(store: Store, portfolio: Portfolio, owner: StudyFolder | Portfolio) -> None:
    """Gives up on pending mail that is outdated, such as what piled up while no server was set."""

    def subject(mail: mails.Mail) -> tuple[str, str, str | None]:
        """Says what a mail is about. All in a study's store is of that study, even if it was renamed."""
        return mail.study if isinstance(owner, Portfolio) else "", mail.kind, mail.country

    record, has_report = stored_record(store), latest_head(store) is not None
    is_well = record is not None and record.status.trouble is None
    newest = {subject(mail): mail for mail in mails.mails_of(store)}
    for mail, waiting in mails.pending(store).items():
        is_mended = mail.kind in ("quarantined", "stale", "held") and is_well
        if is_mended or mail != newest[subject(mail)] or (mail.kind == "plan" and has_report):
            for recipient in waiting:
                mails.settle(store, mail, recipient, "superseded")
            (portfolio.outbox / mail.file).unlink(missing_ok=True)
