"""Makes HTTP requests that carry a secret: limited in time and size, encrypted, and to one host only.

No message holds more of a URL than its host, nor a library's own words.
"""

import ssl
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING, TypeVar

from trialpace.records.errors import InputError
from trialpace.records.settings.source import is_loopback
from trialpace.tasks.retries import TryAgain

if TYPE_CHECKING:
    import httpx

CONNECT_SECONDS = 15
WHOLE_IN_TIMEOUTS = 15
"""An answer that keeps trickling in is given up after this many times the time-out."""
_BUSY = (408, 429, 500, 502, 503, 504)

T = TypeVar("T")


class NoAnswer(TryAgain):
    """The server could not be reached, or fell silent."""


class Unreachable(NoAnswer):
    """No connection was made, so the server has certainly not acted on the request."""


@dataclass(frozen=True, repr=False)
class Answer:
    status: int
    headers: Mapping[str, str]
    """Their names are in lower case."""
    body: bytes

    @property
    def text(self) -> str:
        return self.body.decode("utf-8-sig", errors="replace")

    @property
    def is_busy(self) -> bool:
        """Tells whether the status says that the same request may succeed later."""
        return self.status in _BUSY

    @property
    def retry_after(self) -> float:
        """Gives the seconds that the server asks to wait, or 0."""
        seconds = self.headers.get("retry-after", "")
        return float(seconds) if seconds.isdecimal() else 0


def request(
    method: str,
    url: str,
    *,
    form: Mapping[str, str] | None = None,
    content: bytes | None = None,
    headers: Mapping[str, str] | None = None,
    login: tuple[str, str] | None = None,
    timeout: float = 60,
    max_bytes: int = 10**6,
    ca_file: Path | None = None,
) -> Answer:
    """Gives the whole answer, whatever its status. Raises TryAgain, or InputError where no retry can help.

    `timeout` is the longest silence in seconds, and `login` is sent as Basic authentication. A redirect
    repeats the same request, and is followed only on the same server.
    """
    import httpx

    try:
        target = httpx.URL(url).copy_with(username=None, password=None)
    except httpx.InvalidURL:
        raise InputError("The URL is not valid. Write it like https://example.org/path.") from None
    host, local = target.host, is_loopback(target.host)
    if not host or not (target.scheme == "https" or (target.scheme == "http" and local)):
        raise InputError(f"The URL of {host or 'the server'} must start with https://, to be encrypted.")

    def stay_on_the_server(sent: httpx.Request) -> None:
        if (sent.url.scheme, sent.url.netloc) != (target.scheme, target.netloc):
            raise InputError(
                f"{host} redirects to {sent.url.scheme}://{sent.url.netloc.decode()}, and credentials are "
                "sent to no other server than the one that you named. If it has moved, change the URL."
            )

    def keep_the_method(response: httpx.Response) -> None:
        """Has a redirect taken for a 307 without a body: after any other, httpx would turn POST into GET."""
        if response.has_redirect_location:
            response.status_code, response.stream = 307, httpx.ByteStream(b"")

    def exchange() -> Answer:
        with client.stream(method, target, data=form, content=content, headers=headers, auth=login) as got:
            return Answer(got.status_code, dict(got.headers), _read(got, max_bytes))

    # Loading certificates is slow, and a context without them trusts nobody.
    trust = tls_context(ca_file) if target.scheme == "https" else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        with httpx.Client(
            verify=trust,
            timeout=httpx.Timeout(timeout, connect=min(timeout, CONNECT_SECONDS)),
            trust_env=not local,  # The environment's proxy would get a plain request in the clear.
            follow_redirects=True,
            max_redirects=5,
            event_hooks={"request": [stay_on_the_server], "response": [keep_the_method]},
        ) as client:
            return within(WHOLE_IN_TIMEOUTS * timeout, exchange)
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError, TimeoutError) as error:
        failure = _explain(error, host, timeout)
    raise failure


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Trusts the certificates in `ca_file`, or else the system's, and checks the server's name."""
    # From Python 3.13 the default context also demands extensions that many private authorities omit.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    try:
        if ca_file:
            context.load_verify_locations(ca_file)
        else:
            context.load_default_certs()
        return context
    except OSError:
        raise InputError(f"{ca_file} cannot be read as PEM certificates. Correct ca_file.") from None


def within(seconds: float, work: Callable[[], T]) -> T:
    """Does `work` in a thread, which is abandoned with a TimeoutError after `seconds`.

    A client's own time-out limits only each silence, so a server that drips would hold it for ever.
    """
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    Thread(target=run, daemon=True).start()
    return result.result(seconds)


def _read(response: "httpx.Response", max_bytes: int) -> bytes:
    """Counts the bytes after unpacking, since a small compressed answer can be a huge one."""
    body, host = bytearray(), response.url.host
    for chunk in response.iter_bytes():
        body += chunk
        if len(body) > max_bytes:
            raise InputError(f"The answer of {host} is larger than the limit of {max_bytes / 10**6:g} MB.")
    return bytes(body)


def _explain(error: Exception, host: str, timeout: float) -> InputError:
    import httpx

    cause: BaseException | None = error
    while cause and not isinstance(cause, ssl.SSLCertVerificationError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return InputError(
            f"The certificate of {host} is not trusted ({cause.verify_message}). If your organization "
            "signs its own, name its certificate with ca_file."
        )
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout | httpx.ProxyError):
        return Unreachable(f"{host} cannot be reached. Check the URL, the network and any proxy.")
    if isinstance(error, httpx.TooManyRedirects):
        return InputError(f"{host} redirects without end. Check the URL.")
    if isinstance(error, TimeoutError):
        return NoAnswer(f"{host} answers too slowly to finish. Check the server and the network.")
    if isinstance(error, httpx.TimeoutException):
        return NoAnswer(f"{host} did not answer within {timeout:g} seconds. Check that the server is up.")
    if isinstance(error, httpx.LocalProtocolError | httpx.InvalidURL | UnicodeError):
        return InputError(f"The request to {host} cannot be sent. Check the URL and the secret's characters.")
    return TryAgain(f"The answer of {host} was cut off. Check the server and the network.")
