"""Defines the keys of study.toml, beyond those that bear on the forecast."""

import datetime as dt
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    StringConstraints,
    ValidationInfo,
    field_validator,
    model_validator,
)

from trialpace.records.base import Record, Target
from trialpace.records.export import DETECTED_EVENT, ExportSettings
from trialpace.records.names import names_country
from trialpace.records.settings.advice import CallRules, Costs
from trialpace.records.settings.checkpoints import Checkpoint, Checkpoints, check_within_target
from trialpace.records.settings.events import EventSettings, FollowUpDays
from trialpace.records.settings.forecast import NO_END, Cohort, ForecastSettings, Pause, Scenario
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.portfolio import Address, PortfolioSettings, Recipients
from trialpace.records.settings.source import SourceSettings
from trialpace.records.settings.supply import SupplySettings
from trialpace.records.status import ENDED, StudyState, Thresholds


def _never_falls(totals: dict[dt.date, float]) -> dict[dt.date, float]:
    for before, day in pairwise(sorted(totals)):
        if totals[day] < totals[before]:
            raise ValueError(f"the total falls on {day}; give running totals, not each period's number")
    return totals


PlannedTotals = Annotated[dict[dt.date, NonNegativeFloat], AfterValidator(_never_falls)]


class AdviceSettings(Record, use_attribute_docstrings=True):
    status: Thresholds = Field(default_factory=Thresholds)
    confidence: float = Field(default=0.8, ge=0.5, le=0.99)
    """The chance of meeting the deadline that a fix must give, and that makes a deadline safe."""
    start_up_days: int = Field(default=90, ge=0, le=1000)
    """Days from deciding on a new site to its opening."""
    scenarios: dict[str, Scenario] = Field(default_factory=dict)
    """What-ifs by name, each shown beside the baseline."""
    calls: CallRules = Field(default_factory=CallRules)
    costs: Costs = Field(default_factory=Costs)
    planned_totals: PlannedTotals = Field(default_factory=dict)
    """The plan, as the total enrolled by each date. It is shown, and never informs the forecast."""
    checkpoints: Checkpoints = ()
    """By default those of the plan."""

    def new_sites_open_on(self, as_of: dt.date) -> dt.date:
        """Gives the first day of a site that is decided on the day after `as_of`."""
        return as_of + dt.timedelta(self.start_up_days + 1)


class Amendment(Record):
    """A change to the study from a day on. What it leaves out stays as it was."""

    effective: dt.date
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    target: Target | None = None
    deadline: dt.date | None = None
    plan: Plan | None = None
    """study.toml gives its path."""
    planned_totals: PlannedTotals = Field(default_factory=dict)
    cohorts: dict[str, Cohort] = Field(default_factory=dict, max_length=50)
    """New cohorts, and those that it replaces."""
    changes_pace: bool = False
    """Declares a break on the effective date."""

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not any(value for name, value in self if name not in ("effective", "reason")):
            raise ValueError(
                "it changes nothing; give target, deadline, plan, planned_totals, cohorts or changes_pace"
            )
        return self


def _one_word(state: Any) -> Any:
    return "_".join(state.lower().replace("-", " ").split()) if isinstance(state, str) else state


def _sites_by_subject(given: Any) -> dict[str, str]:
    """Checks the corrections as a whole, since an error about one entry would name its subject in a mail."""
    if isinstance(given, dict) and all(
        type(site) in (str, int) and str(site).strip() for site in given.values()
    ):
        return {str(subject).strip(): str(site).strip() for subject, site in given.items()}
    raise ValueError('write one line for each subject under [site_corrections], as "SUBJECT" = "SITE"')


class LifeSettings(Record):
    state: Annotated[StudyState, BeforeValidator(_one_word)] = "recruiting"
    state_reason: str = ""
    amendments: tuple[Amendment, ...] = ()
    """In the order of their effective dates."""
    keep_first_site: bool = True
    """Whether a subject whose site changes stays credited to the one that enrolled them."""
    site_corrections: Annotated[dict[str, str], BeforeValidator(_sites_by_subject)] = Field(
        default_factory=dict, repr=False
    )
    """Subjects' ids, each with the site that really enrolled them."""

    @field_validator("amendments")
    @classmethod
    def _one_a_day(cls, amendments: tuple[Amendment, ...]) -> tuple[Amendment, ...]:
        days = [amendment.effective for amendment in amendments]
        if twice := [day for day in days if days.count(day) > 1]:
            raise ValueError(f"two take effect on {twice[0]}; merge them into one")
        return tuple(sorted(amendments, key=lambda amendment: amendment.effective))


class StudySettings(ForecastSettings, AdviceSettings, LifeSettings, use_attribute_docstrings=True):
    title: str | None = None
    """The study's name in reports and mail."""
    recipients: Recipients = ()
    """Who gets the report."""
    country_recipients: dict[str, Recipients] = Field(default_factory=dict, exclude=True)
    """Who gets each country's own edition. It bears on no report, so it is in no key and no store."""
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
    plan: Plan | None = None
    """study.toml gives its path. The plan itself stands here, so that a change to it changes the settings."""
    supply: SupplySettings | None = None
    source: SourceSettings | None = Field(default=None, exclude=True)
    """It bears on no report, so it is in no key and no store."""
    events: EventSettings | None = None
    follow_up_days: FollowUpDays | None = None
    """From enrollment to the last visit. No event counts after it."""
    export: ExportSettings = Field(default_factory=ExportSettings, validate_default=True)

    @field_validator("export")
    @classmethod
    def _reads_events(cls, export: ExportSettings, info: ValidationInfo) -> ExportSettings:
        events = info.data.get("events")
        detect = events and events.asks_for_events and not export.reads_events
        return export.model_copy(update={"event": DETECTED_EVENT}) if detect else export

    @property
    def named_sites(self) -> set[str]:
        """Lists the sites that pauses and scenarios name."""
        scenarios = self.scenarios.values()
        pauses = [*self.pauses, *(pause for one in scenarios for pause in one.pauses)]
        return set().union(*(pause.sites for pause in pauses), *(one.close_sites for one in scenarios))

    @property
    def own_or_planned_checkpoints(self) -> tuple[Checkpoint, ...]:
        return self.checkpoints or (self.plan.checkpoints if self.plan else ())

    @property
    def has_events(self) -> bool:
        return self.events is not None and self.events.asks_for_events

    @property
    def awaits_events(self) -> bool:
        """Says whether event targets keep the study going once its enrollment is over."""
        return bool(self.events and self.events.targets) and self.state != "terminated"

    @property
    def needs_exports(self) -> bool:
        return self.state not in ENDED or self.awaits_events

    @property
    def addressees(self) -> tuple[str, ...]:
        """Lists who gets the reports."""
        return self.owners if self.shadow else self.recipients

    def recipients_in(self, country: str) -> tuple[str, ...]:
        named = (own for name, own in self.country_recipients.items() if names_country(name, country))
        return tuple(one for own in named for one in own)

    def addressees_of(self, country: str | None) -> tuple[str, ...]:
        """Lists who gets a country's edition or, for None, the study's own."""
        if country is None:
            return self.addressees
        return () if self.shadow else self.recipients_in(country)

    def mailed(self, portfolio: PortfolioSettings, country: str | None) -> tuple[str, ...]:
        """Lists all who may get any mail of that edition. A country's has no alerts."""
        return *self.addressees_of(country), *(() if country else (*self.owners, *self.alerted(portfolio)))

    def alerted(self, portfolio: PortfolioSettings) -> tuple[str, ...]:
        """Lists who gets the alerts about the study's data."""
        return self.owners if self.shadow else portfolio.alerts.recipients or self.recipients

    @property
    def owners(self) -> tuple[str, ...]:
        return (self.owner,) if self.owner else ()

    @property
    def stale_after(self) -> dt.timedelta:
        """Gives `stale_days`, but at most a century, since people write a huge number for "never"."""
        return dt.timedelta(min(self.stale_days, 36_500))

    @property
    def study_pauses(self) -> list[Pause]:
        return [pause for pause in self.pauses if pause.stops_the_study]

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        if self.shadow and not self.owner:
            raise ValueError('shadow = true sends mail to the owner alone. Add owner = "you@example.org"')
        if self.state == "on_hold" and all(pause.end != NO_END for pause in self.study_pauses):
            raise ValueError(
                'state = "on_hold" needs the day on which the hold began. Add a [[pauses]] table with '
                "start = DATE and no end, or remove the state if the hold is over"
            )
        terms: list[Self | Amendment] = [self, *self.amendments]
        in_cohorts = sum(cohort.target for one in terms for cohort in one.cohorts.values())
        check_within_target(self.checkpoints, max(in_cohorts, *(one.target or 0 for one in terms)))
        if self.events:
            self.events.check_last_visit(self.follow_up_days)
        return self
