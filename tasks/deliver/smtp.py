"""Sends mail over SMTP."""

import os
import re
import smtplib
import socket
import ssl
from base64 import b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.records.settings.portfolio import FULL_HOST_NAME, EmailSettings
from trialpace.tasks.config.secrets import ReadBlock, read_secret, without_secret
from trialpace.tasks.deliver.oauth import Tokens
from trialpace.tasks.deliver.refusals import IN_DOUBT, Delivery, Step, read_refusal
from trialpace.tasks.http import tls_context
from trialpace.tasks.retries import TryAgain
from trialpace.tasks.store.mails import mailbox

PASSWORD_VARIABLE = "TRIALPACE_SMTP_PASSWORD"
USUAL_PORTS = {"starttls": 587, "ssl": 465, "none": 25}
TIMEOUT_SECONDS = 60
DATA_TIMEOUT_SECONDS = 600
"""RFC 5321, section 4.5.3.2.6: a server may scan a message for this long, and giving up sends it twice."""
LONGEST_COMMAND = 510
"""RFC 4954, section 4: credentials that would make the AUTH command longer follow on a line of their own."""


class MailServer:
    """Holds one connection, which is opened when it is first needed and again whenever it drops."""

    def __init__(self, settings: EmailSettings, folder: Path, read_block: ReadBlock | None = None) -> None:
        self.settings, self.read_block = settings, read_block
        self.port = settings.port or USUAL_PORTS[settings.security]
        self.name = f"Mail server {settings.host}:{self.port}"
        self._ca_file = folder / settings.ca_file if settings.ca_file else None
        self._tokens = Tokens(settings, self._ca_file, read_block) if settings.oauth else None
        self._connection: smtplib.SMTP | None = None

    def log_in(self) -> str:
        """Connects and logs in, and says what worked."""
        with self._session():
            self._connect()
        user = self.settings.login
        return (
            f"{self.name} accepts the login of {user}." if user else f"{self.name} answers. No login is set."
        )

    def send(self, message: bytes, recipients: Sequence[str]) -> dict[str, Delivery]:
        """Sends a message, and returns what became of it for each recipient."""
        with self._session():
            return self._transact(message, recipients)

    def close(self) -> None:
        if self._connection is not None:
            with suppress(OSError):
                self._connection.quit()
            self._connection.close()
            self._connection = None

    @contextmanager
    def _session(self) -> Iterator[None]:
        """Explains a failure, and hangs up, so that another try starts from a known state."""
        try:
            yield
        except (OSError, InputError) as error:
            self.close()
            raise (self._diagnosis(error) if isinstance(error, OSError) else error) from None

    def _transact(self, message: bytes, recipients: Sequence[str]) -> dict[str, Delivery]:
        if self._tokens and self._tokens.is_due:
            self.close()
        connection = self._connection or self._connect()
        size = [f"SIZE={len(message)}"] if connection.has_extn("size") else []
        code, text = connection.mail(mailbox(self.settings.sender), size)
        if code != 250:
            # Of all that is said here, only the size differs from mail to mail.
            if code != 552:
                raise self._refused("MAIL", code, text)
            self.close()
            return dict.fromkeys(recipients, self._judged("MAIL", code, text))
        answers = {}
        for recipient in recipients:
            answers[recipient] = code, text = connection.rcpt(recipient)
            # On 421 the server hangs up before the message, also for those whom it had accepted.
            if code == 421:
                raise self._refused("RCPT", code, text)
        accepted = [recipient for recipient, (code, _) in answers.items() if code in (250, 251)]
        deliveries = {
            recipient: self._judged("RCPT", *answer, may_stop=not accepted)
            for recipient, answer in answers.items()
            if recipient not in accepted
        }
        if accepted:
            deliveries |= dict.fromkeys(accepted, self._send_data(connection, message))
        if not accepted or deliveries[accepted[0]].state != "sent":
            # A new connection is in a known state, and has no count of errors against it.
            self.close()
        return deliveries

    def _send_data(self, connection: smtplib.SMTP, message: bytes) -> Delivery:
        assert connection.sock is not None
        connection.sock.settimeout(DATA_TIMEOUT_SECONDS)
        try:
            code, text = connection.data(message)
        except smtplib.SMTPDataError as error:
            return self._judged("DATA", error.smtp_code, error.smtp_error)
        except OSError:
            return Delivery("pending", f"The server hung up or fell silent. {IN_DOUBT}")
        finally:
            if connection.sock is not None:
                connection.sock.settimeout(TIMEOUT_SECONDS)
        return Delivery("sent") if code == 250 else self._judged("DATA", code, text)

    def _judged(self, step: Step, code: int, text: bytes | str, may_stop: bool = True) -> Delivery:
        """Judges a refusal, and raises for one that every other mail would get too."""
        refusal = read_refusal(step, code, _decoded(text))
        if may_stop and refusal.concerns_all_mail:
            raise refusal.error(f"{self.name}: it answered")
        return refusal.delivery

    def _refused(self, step: Step, code: int, text: bytes | str, what: str = "it answered") -> InputError:
        return read_refusal(step, code, _decoded(text)).error(f"{self.name}: {what}")

    def _connect(self) -> smtplib.SMTP:
        settings = self.settings
        secret = self._tokens.current() if self._tokens else self._password() if settings.login else ""
        if not f"{settings.login}{secret}".isascii():
            raise self._unusable("the username or the password is not plain ASCII. Choose one that is")
        tls = None if settings.security == "none" else tls_context(self._ca_file)
        # Left to itself smtplib would ask the name server what this machine is called.
        name = settings.ehlo_name or socket.gethostname()
        self._connection = connection = (
            smtplib.SMTP_SSL(settings.host, self.port, name, timeout=TIMEOUT_SECONDS, context=tls)
            if settings.security == "ssl"
            else smtplib.SMTP(settings.host, self.port, name, TIMEOUT_SECONDS)
        )
        if not settings.ehlo_name and not re.fullmatch(FULL_HOST_NAME, name):
            # RFC 5321, section 4.1.4: a client with no full name gives its address.
            assert connection.sock is not None
            address = connection.sock.getsockname()[0].partition("%")[0]
            connection.local_hostname = f"[IPv6:{address}]" if ":" in address else f"[{address}]"
        if settings.security == "starttls":
            connection.starttls(context=tls)
        connection.ehlo_or_helo_if_needed()
        if settings.login:
            try:
                if self._tokens:
                    _log_in_by_token(connection, settings.login, secret)
                else:
                    connection.login(settings.login, secret)
            except smtplib.SMTPAuthenticationError as error:
                step: Step = "XOAUTH2" if self._tokens else "AUTH"
                text = _without_credentials(_decoded(error.smtp_error), secret)
                raise self._refused(step, error.smtp_code, text, "it refused the login with") from None
        return connection

    def _password(self) -> str:
        name = self.settings.password_secret
        if given := os.environ.get(PASSWORD_VARIABLE):
            return given
        if not name:
            raise self._unusable(f"there is a username but no password. Set {PASSWORD_VARIABLE}")
        return read_secret(name, "email.password_secret in portfolio.toml", self.read_block)

    def _unusable(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}.")

    def _diagnosis(self, error: OSError) -> InputError:
        """Returns the cause of an error with its remedy, as TryAgain if another try might go better."""
        if isinstance(error, smtplib.SMTPResponseException):
            return self._refused("HELO", error.smtp_code, error.smtp_error)
        if type(error) is smtplib.SMTPException:
            return self._unusable("it takes no login by password. Set oauth under [email]")
        if isinstance(error, smtplib.SMTPNotSupportedError):
            return self._unusable(f"{str(error).rstrip('.')}. Check security and port under [email]")
        if isinstance(error, ssl.SSLCertVerificationError):
            remedy = "and that ca_file holds its issuer" if self.settings.ca_file else "or set ca_file"
            return self._unusable(
                f"its certificate is not trusted ({error.verify_message}). Check host, {remedy}"
            )
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            return self._unusable(f"TLS failed ({error.reason}). Check security and port under [email]")
        cause = error.strerror or str(error) or type(error).__name__
        failure = self._unusable(f"{cause}. Check that it is up, and host and port under [email]")
        return failure if "timed out" in cause else TryAgain(str(failure))


def _log_in_by_token(connection: smtplib.SMTP, user: str, token: str) -> None:
    if "XOAUTH2" not in connection.esmtp_features.get("auth", "").upper().split():
        raise smtplib.SMTPNotSupportedError("it offers no login by OAuth (XOAUTH2)")
    credentials = f"user={user}\1auth=Bearer {token}\1\1"
    fits = len(b"AUTH XOAUTH2 " + b64encode(credentials.encode())) <= LONGEST_COMMAND
    # A server may explain a refusal in a further challenge, and waits for an empty answer to that.
    answers = iter([credentials])
    connection.auth("XOAUTH2", lambda challenge=None: next(answers, ""), initial_response_ok=fits)


def _decoded(text: bytes | str) -> str:
    return text.decode(errors="replace") if isinstance(text, bytes) else text


def _without_credentials(text: str, secret: str) -> str:
    """Blanks out a secret that a server repeats, as it is or in base64."""
    return re.sub(r"[A-Za-z0-9+/]{40,}=*", "***", without_secret(text, secret))
