"""study.toml and portfolio.toml."""

import re
from email.utils import getaddresses
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, PositiveInt, model_validator

from trialpace.records.advice_settings import AdviceSettings
from trialpace.records.base import Record
from trialpace.records.export import ExportSettings
from trialpace.records.forecast_settings import NO_END, ForecastSettings, Pause
from trialpace.records.life_settings import LifeSettings
from trialpace.records.plan import Plan
from trialpace.records.supply_settings import SupplySettings

DEFAULT_SENDER = "trialpace@localhost"
_MAILBOX = re.compile(r"[A-Za-z0-9.!#$%&'*+/=?^_`{|}~-]+@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*")


def _address(text: str) -> str:
    found = getaddresses([text])
    if not text.isprintable() or len(found) != 1 or not _MAILBOX.fullmatch(found[0][1]):
        raise ValueError(f'{text!r} is not one mail address. Write it like "lead@example.org"')
    return text.strip()


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _time_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a time zone. Use a name like "Europe/Berlin"') from None
    return name


Address = Annotated[str, AfterValidator(_address)]
Recipients = Annotated[tuple[Address, ...], BeforeValidator(_listed)]


class StudySettings(ForecastSettings, AdviceSettings, LifeSettings):
    title: str | None = None
    recipients: Recipients = ()
    mail: Literal["every", "weekly", "change"] = "every"
    """Which reports are mailed: each one, one a week, or those with a material change."""
    material_days: PositiveInt = 14
    """A likely finish that has moved by this many days since the last mail is a material change."""
    stale_days: PositiveInt = 7
    owner: Address | None = None
    shadow: bool = False
    """The study's mail goes to its owner alone, and the digest leaves the study out."""
    review_days: NonNegativeInt | None = None
    """A report whose likely finish has moved by more days than this is held until it is released."""
    export: ExportSettings = Field(default_factory=ExportSettings)
    plan: Plan | None = None
    """study.toml gives its path. The plan itself stands here, so that a change to it changes the settings."""
    supply: SupplySettings | None = None

    @property
    def addressees(self) -> tuple[str, ...]:
        """Who gets reports and alerts."""
        return self.owners if self.shadow else self.recipients

    @property
    def owners(self) -> tuple[str, ...]:
        return (self.owner,) if self.owner else ()

    @property
    def study_pauses(self) -> list[Pause]:
        return [pause for pause in self.pauses if not (pause.countries or pause.sites)]

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        if self.shadow and not self.owner:
            raise ValueError('shadow = true sends mail to the owner alone. Add owner = "you@example.org"')
        if self.state == "on_hold" and all(pause.end != NO_END for pause in self.study_pauses):
            raise ValueError(
                'state = "on_hold" needs the day on which the hold began. Add a [[pauses]] table with '
                "start = DATE and no end, or remove the state if the hold is over"
            )
        return self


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


class DigestSettings(Record):
    recipients: Recipients = ()


class ScheduleSettings(Record):
    cron: str = "0 2 * * *"
    timezone: Annotated[str, AfterValidator(_time_zone)] | None = None
    """Of the schedule, of "today" and of modification times. By default the machine's."""


class InboxSettings(Record):
    settle_seconds: float = Field(default=5, ge=0, le=3600)
    """A file is read once it has not changed for this long."""
    poll: bool = False
    """Look for new files in place of waiting for the system's notice, which network shares do not give."""


class PortfolioSettings(Record):
    title: str = "Recruitment portfolio"
    email: EmailSettings | None = None
    digest: DigestSettings = Field(default_factory=DigestSettings)
    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings)
    inbox: InboxSettings = Field(default_factory=InboxSettings)
    defaults: dict[str, Any] = Field(default_factory=dict)
    """Keys of study.toml, for the studies that leave them out."""
