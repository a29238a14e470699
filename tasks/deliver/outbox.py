"""Builds messages, and keeps one file in the outbox for each mail that a store holds as pending."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from email import policy
from email.header import Header
from email.message import EmailMessage
from email.utils import format_datetime
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from uuid import uuid4

from trialpace.records.edition import edition_of
from trialpace.records.report import MailContent, StudyReport
from trialpace.records.settings.portfolio import DEFAULT_SENDER
from trialpace.reports import study_mail, study_page
from trialpace.reports.edition import edition_mail, edition_page
from trialpace.tasks.config.portfolio import Portfolio, safe_name
from trialpace.tasks.files import write_atomically
from trialpace.tasks.store import mails
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.mails import Mail
from trialpace.tasks.store.results import load_report

# Seven bits pass through every relay unchanged.
POLICY = policy.SMTP.clone(cte_type="7bit")


@dataclass(frozen=True)
class Rendered:
    """A stored report with its page, which is rendered once although it is written twice and mailed."""

    number: int
    report: StudyReport

    @cached_property
    def page(self) -> str:
        return study_page(self.report)


def compose(
    content: MailContent, message_id: str, date: dt.datetime, page: tuple[str, str] | None = None
) -> bytes:
    """Builds a message without its addresses: mixed[alternative[plain, related[html, images]], report].

    `page` is the name and the HTML of a report to attach.
    """
    message = EmailMessage(POLICY)
    message["Date"] = format_datetime(date)
    message["Message-ID"] = message_id
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(content.text)
    message.add_alternative(content.html, subtype="html")
    html = message.get_body(("html",))
    assert isinstance(html, EmailMessage)
    for image in content.images:
        html.add_related(image.png, "image", "png", cid=f"<{image.content_id}>", disposition="inline")
    if page:
        name, text = page
        message.add_attachment(text.encode(), "text", "html", filename=name, params={"charset": "utf-8"})
    # Left to choose the boundaries, the library would search the whole message for each.
    for part in message.walk():
        if part.is_multipart():
            part.set_boundary(uuid4().hex)
    # The policy would move a subject of 70 to 77 characters to a line of its own, behind a space.
    subject = Header(" ".join(content.subject.split()), header_name="Subject").encode(linesep="\r\n")
    return f"Subject: {subject}\r\n".encode() + message.as_bytes()


def _is_addressed_to(file: Path, recipients: Sequence[str]) -> bool:
    with file.open("rb") as lines:
        head = b"".join(takewhile(lambda line: line != b"\r\n", lines))
    return _header("To", ", ".join(recipients)) in head


def addressed(message: bytes, sender: str, recipients: Sequence[str]) -> bytes:
    """Puts today's sender and recipients on a message, since they may have changed while it waited."""
    head, gap, body = message.partition(b"\r\n\r\n")
    others = [line for line in re.split(rb"\r\n(?![ \t])", head) if not line.startswith((b"From:", b"To:"))]
    return _header("From", sender) + _header("To", ", ".join(recipients)) + b"\r\n".join(others) + gap + body


def _header(name: str, value: str) -> bytes:
    return POLICY.fold_binary(*POLICY.header_store_parse(name, value))


def mirror_outbox(store: Store, portfolio: Portfolio, at_hand: Rendered | None = None) -> None:
    """Writes the files that are missing or have other recipients, and removes those that nobody awaits."""
    waiting = mails.pending(store)
    sender = portfolio.settings.email.sender if portfolio.settings.email else DEFAULT_SENDER
    present = {path.name for path in portfolio.outbox.glob("*.eml")}
    for mail in mails.mails_of(store):
        file = portfolio.outbox / mail.file
        if mail not in waiting and mail.file in present:
            file.unlink(missing_ok=True)
        elif mail in waiting and not (mail.file in present and _is_addressed_to(file, waiting[mail])):
            message = addressed(message_of(store, mail, at_hand), sender, waiting[mail])
            write_atomically(file, message, public=True)


def message_of(store: Store, mail: Mail, at_hand: Rendered | None = None) -> bytes:
    """Returns a notice as it was stored, or renders a report's message again."""
    if mail.report_id is None:
        return mails.kept_message(store, mail)
    if at_hand is None or at_hand.number != mail.report_id:
        at_hand = Rendered(mail.report_id, load_report(store, mail.report_id, with_levers=not mail.country))
    report = at_hand.report
    if mail.country:
        edition, name = edition_of(report, mail.country), f"{mail.study}_{safe_name(mail.country)}"
        content, page = edition_mail(edition), edition_page(edition)
    else:
        name, content, page = mail.study, study_mail(report), at_hand.page
    return compose(content, mail.message_id, mail.queued_at, (f"{name}_{report.forecast.as_of}.html", page))
