"""Says what a server's refusal means, by one table for SMTP, Graph and the token server.

Only a bad address is final. Every other mail stays pending, because its cause can pass or be mended.
"""

import re
from enum import Enum, auto
from typing import Literal, NamedTuple

from trialpace.records.errors import InputError
from trialpace.tasks.retries import RateLimited, TryAgain
from trialpace.tasks.store.mails import DeliveryState

Step = Literal["TOKEN", "HELO", "AUTH", "XOAUTH2", "MAIL", "RCPT", "DATA", "GRAPH"]
"""What the server was asked. HELO stands for all that comes before an SMTP login."""

IN_DOUBT = "It may have arrived all the same, so only the next run sends it again"


class Delivery(NamedTuple):
    """What became of a mail for one recipient. `detail` is the server's answer with the remedy."""

    state: DeliveryState
    detail: str | None = None

    @property
    def is_in_doubt(self) -> bool:
        return IN_DOUBT in (self.detail or "")

    def problem(self, recipient: str) -> str:
        """Words a delivery that did not go through."""
        if self.state == "refused":
            return f'mail to {recipient} was refused ("{self.detail}"). Correct the address.'
        return f"mail to {recipient} was not {'confirmed' if self.is_in_doubt else 'taken'}: {self.detail}."


class Effect(Enum):
    BAD_ADDRESS = auto()
    """The recipient never gets this mail."""
    MAIL_WAITS = auto()
    """This mail stays pending, and the others are tried."""
    ALL_WAIT = auto()
    """Any other mail would get the same answer, so none is tried."""
    RETRY = auto()
    """The server has taken nothing, and may be well in a moment."""
    SLOW_DOWN = auto()


_BAD, _MAIL, _ALL, _RETRY, _SLOW = Effect
_LATER = "It will be tried again"
_SENDER = "The sender is refused. Check sender under [email], and that this login may send as it"
_TOO_FAST = "It takes fewer mails a minute. Set per_minute under [email]"
_TOO_LARGE = "The mail is too large. Have the server's limit on size raised"
_NO_SUCH_USER = (
    r"\b5\.1\.(1|2|3|4|6|10)\b|no such (user|recipient|mailbox)"
    r"|(user|recipient|mailbox) (unknown|not found|does not exist)|(unknown|invalid) (user|recipient|mailbox)"
)
# A sign is sought in the step, the code and the lower-case words of a reply. The first that fits counts.
_MEANINGS = (
    # Microsoft's own codes come first, since it gives one standard error for several causes.
    ("aadsts7000222", _ALL, "The client secret has expired. Make a new one, and put it in {secret}"),
    ("aadsts7000215", _ALL, "Check that {secret} holds the client secret's value, and not its id"),
    ("aadsts700027", _ALL, "Check that the certificate in {secret} is in date, and on the application"),
    ("aadsts700024", _ALL, "Check this machine's clock"),
    ("aadsts700016|unauthorized_client", _ALL, "Check oauth.client_id, and the tenant in oauth.token_url"),
    ("invalid_scope|invalid_resource", _ALL, "Check oauth.scope"),
    ("invalid_client", _ALL, "Check oauth.client_id, and the client secret or certificate in {secret}"),
    (r"^TOKEN (408|429|5)", _RETRY, _LATER),
    ("^TOKEN", _ALL, "Check oauth.token_url, and the tenant in it"),
    # Limits: the recipient's, then the sender's for the day, and then the sender's for the minute.
    (
        r"receiv(e|ing) .*(rate|limit|quickly)|^(RCPT|DATA) .*\b[45]\.2\.12[12]\b",
        _MAIL,
        f"The recipient has had too much mail for now. {_LATER}",
    ),
    (
        r"\b5\.4\.5\b|submission.?quota|sending (quota|limit)|daily .*(quota|limit)"
        r"|^GRAPH .*(quotaexceeded|exceededmessagelimit)",
        _ALL,
        "The sender's quota is used up. Wait, or have it raised",
    ),
    (r"\b5\.2\.252\b|\b5\.7\.60\b|\b5\.1\.[78]\b|send.?as(denied|\b)", _MAIL, _SENDER),
    ("^GRAPH 429", _SLOW, _TOO_FAST),
    (r"^GRAPH (408|503)", _RETRY, _LATER),
    # A gateway that gives up does not stop the server behind it.
    ("^GRAPH 5", _MAIL, IN_DOUBT),
    ("^GRAPH 40[13]", _ALL, "Check that the application has Mail.Send, with consent, for this mailbox"),
    ("^GRAPH 404", _ALL, "Check that sender under [email], or username if set, is a mailbox with a license"),
    ("^GRAPH [123]", _ALL, "Check host and port under [email]"),
    ("^GRAPH .*errorinvalidrecipients", _BAD, ""),
    ("^GRAPH (413|.*sizeexceeded)", _MAIL, 'The mail is too large. Use transport = "smtp"'),
    ("^GRAPH", _MAIL, "Ask the server's administrator why"),
    ("^DATA [^45]", _MAIL, IN_DOUBT),
    # SMTP's temporary refusals. Codes 4.2.x are about one recipient's mailbox.
    (
        r"^\w+ 4\d\d (?!4\.2\.).*(\b4\.4\.2\b|\brate\b|ratelimit|throttl"
        r"|too (fast|quickly|much mail|many (mess|e?mail|conn)))",
        _SLOW,
        _TOO_FAST,
    ),
    (r"^(RCPT|DATA) 4(?!21)", _MAIL, _LATER),
    (r"^\w+ 4", _RETRY, _LATER),
    # The login.
    (
        "smtpclientauthentication is disabled",
        _ALL,
        'SMTP is turned off for this mailbox. Have it turned on, or use transport = "graph" with oauth',
    ),
    (
        "^XOAUTH2",
        _ALL,
        "Check that the application has the permission SMTP.SendAsApp, with consent, and that its service "
        "principal has access to the mailbox",
    ),
    (
        r"\b5\.7\.(30|139)\b(?!.*credentials were incorrect)|basic auth",
        _ALL,
        "The server takes no passwords, so the password is not at fault. Set oauth under [email]",
    ),
    (r"\b5\.7\.9\b|application-specific", _ALL, "The account needs an app password in place of its own"),
    ("^AUTH", _ALL, "Check username and the password"),
    # Postfix refuses a greeting or a sender only once it has a recipient, and may then say "user unknown" of
    # the sender. Its "user unknown in relay recipient table" is not about relaying.
    (r"\b(helo|ehlo)\b", _ALL, "This machine's name is refused. Set ehlo_name under [email] to a full name"),
    ("sender (address|verify)", _MAIL, _SENDER),
    (f"^RCPT .*({_NO_SUCH_USER})", _BAD, ""),
    (f"^DATA .*({_NO_SUCH_USER})", _MAIL, "Check the addresses of its recipients"),
    (r"\bsender\b|from address|\bspf\b|\bdmarc\b", _MAIL, _SENDER),
    (r"^\w+ 53[045]|authenticat|relay", _MAIL, "The server wants a login, or does not relay. Check [email]"),
    (r"\b5\.2\.2\b|mailbox (is )?full|over quota", _MAIL, "The recipient's mailbox is full"),
    ("attachment|file type|content", _MAIL, "The content is refused. Have an HTML attachment allowed"),
    (r"\b5\.3\.4\b|\b5\.2\.3\b|too (large|big)|\bsize\b", _MAIL, _TOO_LARGE),
    (r"quota|\brate\b|limit|too many|later|temporar", _MAIL, "A limit is reached. Wait, or have it raised"),
    (r"^\w+ 552", _MAIL, _TOO_LARGE),
    ("^RCPT 55[013] .*recipient address rejected: (access denied|domain not found)", _BAD, ""),
    (r"\b5\.7\.\d|client host|block|blacklist|spam|policy", _MAIL, "Ask the server's administrator why"),
    ("^RCPT (501|55[013])", _BAD, ""),
    ("^(HELO|MAIL)", _ALL, "Check sender and username under [email]"),
    ("", _MAIL, "Ask the server's administrator why"),
)


class Refusal(NamedTuple):
    reply: str
    effect: Effect
    remedy: str

    @property
    def concerns_all_mail(self) -> bool:
        return self.effect not in (Effect.BAD_ADDRESS, Effect.MAIL_WAITS)

    @property
    def delivery(self) -> Delivery:
        if self.effect is Effect.BAD_ADDRESS:
            return Delivery("refused", self.reply)
        return Delivery("pending", f"{self.reply.rstrip('.')}. {self.remedy}")

    def error(self, what: str, wait_seconds: float = 0) -> InputError:
        """Returns the error that stops the sending. `wait_seconds` is a wait that the server asked for."""
        message = f'{what} "{self.reply}". {self.remedy}.'
        if self.effect is Effect.SLOW_DOWN or (self.effect is Effect.RETRY and wait_seconds):
            return RateLimited(message, wait_seconds)
        return TryAgain(message) if self.effect is Effect.RETRY else InputError(message)


def read_refusal(step: Step, code: int, text: str, secret_name: str = "the secret") -> Refusal:
    """Looks a reply up. `secret_name` is the variable that holds the OAuth secret."""
    reply = " ".join([str(code), *text.split()])[:300]
    # Addresses and links are dropped, so that relay-team@example.org does not read as a refusal to relay.
    words = step + " " + re.sub(r"<[^>]*>|\S+@\S+|https?:\S+", "", reply.lower())
    effect, remedy = next(row[1:] for row in _MEANINGS if re.search(row[0], words))
    return Refusal(reply, effect, remedy.format(secret=secret_name))
