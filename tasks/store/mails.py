"""Stores mails, and how each has fared with each recipient. The outbox only mirrors these rows."""

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass
from email.utils import parseaddr
from typing import Any, Literal

from trialpace.records.outcome import MailKind, UndeliveredMail
from trialpace.tasks.files import key_of
from trialpace.tasks.store.connection import Store

DeliveryState = Literal["pending", "sent", "refused", "superseded", "withdrawn"]


@dataclass(frozen=True)
class Mail:
    id: int
    message_id: str
    study: str
    """Empty for the digest."""
    kind: MailKind
    content_key: str
    queued_at: dt.datetime
    report_id: int | None
    country: str | None
    """That of a country's edition. Each country's mails are a series apart from the study's own."""

    @property
    def file(self) -> str:
        parts = filter(None, (self.study or "portfolio", self.kind, self.country, self.message_id[1:17]))
        return ".".join(re.sub(r"[^A-Za-z0-9_-]", "_", part)[:60] for part in parts) + ".eml"


def mails_of(store: Store) -> list[Mail]:
    """Lists the mails, oldest first."""
    columns = "mail_id, message_id, study, kind, content_key, queued_at, report_id, country"
    return [Mail(*row) for row in sorted(store.rows(f"SELECT {columns} FROM mails"))]


def add_mail(store: Store, study: str, kind: MailKind, content_key: str, **more: Any) -> Mail:
    """Stores a mail for nobody yet. `more` has the other fields of `Mail`, but for its ids."""
    # Each country's edition has the study's content key, and settings that go from A to B and back repeat
    # one. A client must not take such a mail for the first.
    query = "SELECT count(*) FROM mails WHERE study = ? AND kind = ? AND content_key = ?"
    repeats = store.value(query, study, kind, content_key)
    more |= {"study": study, "kind": kind, "content_key": content_key}
    more["message_id"] = f"<{key_of(study, kind, content_key, repeats)}@trialpace.invalid>"
    return Mail(store.insert_next("mails", **more), **more)


def keep_message(store: Store, mail: Mail, message: bytes) -> None:
    """Stores the message of a mail that cannot be made again from a stored report."""
    store.execute("UPDATE mails SET message = ? WHERE mail_id = ?", message, mail.id)


def kept_message(store: Store, mail: Mail) -> bytes:
    return bytes(store.value("SELECT message FROM mails WHERE mail_id = ?", mail.id))


def forget_settled_messages(store: Store) -> None:
    store.execute(
        """UPDATE mails SET message = NULL WHERE message IS NOT NULL
           AND mail_id NOT IN (SELECT mail_id FROM deliveries WHERE state = 'pending')"""
    )


def mailbox(address: str) -> str:
    """Returns the address without its display name."""
    return parseaddr(address)[1]


def mailboxes(addresses: Iterable[str]) -> dict[str, str]:
    """Gives each distinct mailbox by its lower case, in which they are compared."""
    return {one.lower(): one for one in map(mailbox, addresses)}


def address_mail(store: Store, mail: Mail, recipients: Iterable[str]) -> bool:
    """Adds the recipients who have not had this mail, and says whether there were any."""
    known = store.rows("SELECT recipient, state FROM deliveries WHERE mail_id = ?", mail.id)
    if any(state == "withdrawn" for _, state in known):
        store.execute("DELETE FROM deliveries WHERE mail_id = ? AND state = 'withdrawn'", mail.id)
    had = {recipient.lower() for recipient, state in known if state != "withdrawn"}
    new = [address for key, address in mailboxes(recipients).items() if key not in had]
    store.insert_rows("deliveries", [(mail.id, address, "pending", 0, None, None) for address in new])
    return bool(new)


def pending(store: Store) -> dict[Mail, list[str]]:
    """Gives the mails that someone still awaits, oldest first, with who does."""
    waiting: dict[int, list[str]] = {}
    query = "SELECT rowid, mail_id, recipient FROM deliveries WHERE state = 'pending'"
    for _, number, recipient in sorted(store.rows(query)):
        waiting.setdefault(number, []).append(recipient)
    return {mail: waiting[mail.id] for mail in mails_of(store) if mail.id in waiting} if waiting else {}


def note_attempt(store: Store, mail: Mail, now: dt.datetime) -> None:
    store.execute(
        """UPDATE deliveries SET attempts = attempts + 1, last_attempt_at = ?
           WHERE mail_id = ? AND state = 'pending'""",
        now,
        mail.id,
    )


def note_cause(store: Store, cause: str, unless: str) -> None:
    """Records why none of the pending mail can be sent, but keeps a detail that has the words `unless`."""
    store.execute(
        "UPDATE deliveries SET detail = ? WHERE state = 'pending' AND NOT contains(coalesce(detail, ''), ?)",
        cause,
        unless,
    )


def details(store: Store, mail: Mail) -> dict[str, str | None]:
    """Gives, for each recipient, what the last try of a mail came to."""
    return dict(store.rows("SELECT recipient, detail FROM deliveries WHERE mail_id = ?", mail.id))


def settle(
    store: Store, mail: Mail, recipients: Iterable[str], state: DeliveryState, detail: str | None = None
) -> None:
    statement = "UPDATE deliveries SET state = ?, detail = ? WHERE mail_id = ? AND recipient = ?"
    for recipient in recipients:
        store.execute(statement, state, detail, mail.id, recipient)


def undelivered(store: Store, listed: Iterable[str]) -> tuple[UndeliveredMail, ...]:
    """Returns all that is pending, and each of the `listed` recipients whose last mail was refused."""
    rows = store.rows("SELECT mail_id, recipient, state, attempts, detail FROM deliveries")
    if not any(state in ("pending", "refused") for _, _, state, *_ in rows):
        return ()
    rows.sort(key=lambda row: row[:2])
    current = mailboxes(listed)
    answered = {recipient: number for number, recipient, state, *_ in rows if state in ("sent", "refused")}
    # A mail that took the place of unsent ones has waited since the first of them.
    waiting_from: dict[str, int] = {}
    for number, recipient, state, *_ in rows:
        if state == "pending" or (state == "superseded" and number > answered.get(recipient, 0)):
            waiting_from.setdefault(recipient, number)
    mails = {mail.id: mail for mail in mails_of(store)}
    return tuple(
        UndeliveredMail(
            message_id=mails[number].message_id,
            kind=mails[number].kind,
            country=mails[number].country,
            file=mails[number].file,
            recipient=recipient,
            state=state,
            attempts=attempts,
            detail=detail,
            waiting_since=mails[waiting_from.get(recipient, number)].queued_at,
        )
        for number, recipient, state, attempts, detail in rows
        if state == "pending"
        or (state == "refused" and number == answered[recipient] and recipient.lower() in current)
    )
