"""A real SMTP server on loopback that keeps what it is sent."""

import socket
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from email import message_from_bytes, policy
from functools import cached_property

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@dataclass
class Letter:
    sender: str
    recipients: list[str]
    content: bytes = field(repr=False)
    greeting: str = ""

    @cached_property
    def message(self):
        return message_from_bytes(self.content, policy=policy.default)

    @property
    def text(self):
        return " ".join(self.message.get_body(("plain",)).get_content().split())

    @property
    def attachments(self):
        return {
            part.get_filename(): part.get_content() for part in self.message.walk() if part.is_attachment()
        }


@dataclass
class Mailbox:
    port: int
    letters: list[Letter] = field(default_factory=list)
    replies: dict[str, str] = field(default_factory=dict)
    """By recipient, in place of accepting them."""
    hang_ups: list[str] = field(default_factory=list)
    """For each of the next messages: whether to hang up "before" or "after" keeping it."""
    answer: Callable[[], str | None] = lambda: None
    """Gives the reply with which to refuse a message after its data, or None to keep it."""

    def toml(self, sender="trialpace@example.org", security="none"):
        return (
            f'[email]\nhost = "127.0.0.1"\nport = {self.port}\nsecurity = "{security}"\nsender = "{sender}"\n'
        )

    def to(self, recipient):
        return [letter for letter in self.letters if recipient in letter.recipients]

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.replies:
            return self.replies[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if refusal := self.answer():
            return refusal
        hang_up = self.hang_ups.pop(0) if self.hang_ups else None
        if hang_up != "before":
            letter = Letter(envelope.mail_from, envelope.rcpt_tos, envelope.content, session.host_name)
            self.letters.append(letter)
        if hang_up:
            server.transport.abort()
        return "250 OK"


def authenticator(server, session, envelope, mechanism, given):
    """Lets "bot" in, with the password "sesame"."""
    return AuthResult(success=(given.login, given.password) == (b"bot", b"sesame"), handled=False)


@contextmanager
def mail_server(port=None, **options):
    mailbox = Mailbox(port or free_port())
    controller = Controller(
        mailbox, hostname="127.0.0.1", port=mailbox.port, server_hostname="test", ready_timeout=60, **options
    )
    controller.start()
    try:
        yield mailbox
    finally:
        controller.stop()
