"""Tries the settings under [email], and leaves the outbox alone. A failure is an InputError."""

import datetime as dt
from collections.abc import Sequence
from email.utils import make_msgid
from html import escape

from trialpace.records.errors import InputError
from trialpace.records.report import MailContent
from trialpace.records.settings.portfolio import checked_address
from trialpace.tasks.config.portfolio import Portfolio
from trialpace.tasks.config.secrets import ReadBlock
from trialpace.tasks.deliver.outbox import addressed, compose
from trialpace.tasks.deliver.sender import open_server
from trialpace.tasks.retries import retried
from trialpace.tasks.store.mails import mailbox


def check_login(portfolio: Portfolio, read_block: ReadBlock | None = None) -> str:
    """Connects and logs in, sends nothing, and returns a sentence that says what worked."""
    with open_server(portfolio, read_block) as server:
        return retried(server.log_in)


def send_test_mail(
    portfolio: Portfolio, recipients: Sequence[str], read_block: ReadBlock | None = None
) -> str:
    """Sends a mail with an HTML attachment, as a report has, and returns a sentence that says who took it."""
    try:
        addresses = [mailbox(checked_address(one)) for one in recipients]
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
