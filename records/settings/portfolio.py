"""Defines the keys of portfolio.toml."""

import re
from email.utils import getaddresses, parseaddr
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from trialpace.records.base import Record, one_or_more
from trialpace.records.settings.source import is_loopback

DEFAULT_SENDER = "trialpace@localhost"
GRAPH_HOST = "graph.microsoft.com"
FULL_HOST_NAME = r"[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)+"
_MAILBOX = re.compile(r"[A-Za-z0-9.!#$%&'*+/=?^_`{|}~-]+@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*")


def checked_address(text: str) -> str:
    found = getaddresses([text])
    if not text.isprintable() or len(found) != 1 or not _MAILBOX.fullmatch(found[0][1]):
        raise ValueError(f'{text!r} is not one mail address. Write it like "lead@example.org"')
    return text.strip()


def _host_name(name: str) -> str:
    if not re.fullmatch(FULL_HOST_NAME, name):
        raise ValueError(f'{name!r} is not a full host name. Write it like "reports.example.org"')
    return name


def _token_url(url: str) -> str:
    parts = re.fullmatch(r"(https?)://(\[[0-9a-f:]+\]|[\w.-]+)(:\d+)?(/\S*)?", url)
    if not parts or (parts[1] == "http" and not is_loopback(parts[2].strip("[]"))):
        raise ValueError('write it like "https://login.microsoftonline.com/TENANT/oauth2/v2.0/token"')
    return url


def _secret_name(name: str) -> str:
    if not re.fullmatch(r"[\w-]+", name):
        raise ValueError('put the client secret in an environment variable, and name that, as "M365_SECRET"')
    return name


def _time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a time zone. Use a name like "Europe/Berlin"') from None
    return name


Address = Annotated[str, AfterValidator(checked_address)]
Recipients = Annotated[tuple[Address, ...], BeforeValidator(one_or_more)]


class OAuthSettings(Record):
    token_url: Annotated[str, AfterValidator(_token_url)]
    client_id: str = Field(min_length=1)
    secret: Annotated[str, AfterValidator(_secret_name)]
    """The name of an environment variable, else of a Prefect Secret block, with a secret or certificate."""
    scope: str | None = None
    """By default that of Microsoft's global cloud for the transport."""


class EmailSettings(Record):
    host: str = Field(min_length=1)
    port: int | None = Field(default=None, ge=1, le=65535)
    """By default the usual port for `security`."""
    security: Literal["starttls", "ssl", "none"] = "starttls"
    sender: Address = DEFAULT_SENDER
    username: str | None = None
    password_secret: str | None = None
    """The name of a Prefect Secret block, read when TRIALPACE_SMTP_PASSWORD is not set."""
    ca_file: str | None = None
    """Certificates to trust in place of the system's, relative to the portfolio."""
    ehlo_name: Annotated[str, AfterValidator(_host_name)] | None = None
    """What this machine calls itself to the server. By default its name if that is full, else its address."""
    per_minute: float | None = Field(default=None, ge=0.1, allow_inf_nan=False)
    """Mails are spaced evenly, so that no minute holds more than this many."""
    transport: Literal["smtp", "graph"] = "smtp"
    oauth: OAuthSettings | None = None

    @property
    def login(self) -> str:
        """Names the account that sends, or nothing where the server wants no login."""
        return self.username or (parseaddr(self.sender)[1] if self.oauth else "")

    @model_validator(mode="before")
    @classmethod
    def _with_usual_host(cls, given: Any) -> Any:
        is_graph = isinstance(given, dict) and given.get("transport") == "graph"
        return {"host": GRAPH_HOST, **given} if is_graph else given

    @model_validator(mode="after")
    def _fits_oauth(self) -> Self:
        if self.transport == "graph":
            if not self.oauth:
                raise ValueError(
                    'Graph needs oauth = { token_url = "...", client_id = "...", secret = "NAME" }'
                )
            if self.port in (25, 465, 587) or re.search(r"^smtp|/|\.(office365|outlook)\.com$", self.host):
                raise ValueError(f"leave out host and port, so that Graph is reached at {GRAPH_HOST}")
        if self.oauth and self.sender == DEFAULT_SENDER:
            raise ValueError("with oauth, set sender to the mailbox that the application may send from")
        if self.oauth and self.security == "none" and not is_loopback(self.host):
            raise ValueError(
                'with security = "none" the token would cross the network unencrypted. Leave it out'
            )
        return self


Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]


class DigestSettings(Record):
    recipients: Recipients = ()
    every: Literal["run"] | Weekday = "run"


class AlertSettings(Record):
    recipients: Recipients = ()
    """Who hears of bad, missing or unread exports, in the place of each study's recipients."""


def _base_url(url: str) -> str:
    if not re.fullmatch(r"https?://[^\s\"'<>?#]+", url):
        raise ValueError(
            'write the address of the reports folder, as in "https://trials.example.org/reports/"'
        )
    return url.rstrip("/") + "/"


class ScheduleSettings(Record):
    cron: str = "0 2 * * *"
    timezone: Annotated[str, AfterValidator(_time_zone)] | None = None
    """Of the schedule, of "today" and of modification times. By default the machine's."""


class InboxSettings(Record):
    settle_seconds: float = Field(default=5, ge=0, le=3600)
    """A file is read once it has not changed for this long."""
    poll: bool = False
    """Look for new files in place of waiting for the system's notice, which network shares do not give."""


class KeepSettings(Record):
    reports_days: int | None = Field(default=None, ge=1, le=36500, strict=True)
    """Dated pages that are older are removed; the store can render them again. By default all are kept."""


class PortfolioSettings(Record):
    title: str = "Recruitment portfolio"
    base_url: Annotated[str, AfterValidator(_base_url)] | None = None
    """Where the reports folder is served, for the digest's links."""
    email: EmailSettings | None = None
    alerts: AlertSettings = Field(default_factory=AlertSettings)
    digest: DigestSettings = Field(default_factory=DigestSettings)
    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings)
    inbox: InboxSettings = Field(default_factory=InboxSettings)
    keep: KeepSettings = Field(default_factory=KeepSettings)
    defaults: dict[str, Any] = Field(default_factory=dict)
    """Keys of study.toml, for the studies that leave them out."""
