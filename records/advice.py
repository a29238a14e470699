"""Defines what a report adds to its forecast: what changed, whom to call, what to buy, and a track record."""

import datetime as dt
from typing import Literal

from pydantic import Field

from trialpace.records.base import Record
from trialpace.records.events import Milestone
from trialpace.records.forecast import Alternative, Completion
from trialpace.records.log import Note
from trialpace.records.settings.forecast import Pause, Scenario
from trialpace.records.status import Status, Thresholds


class Cause(Record):
    kind: str
    """Such as "target", "hold", "sites_opened", "sites_closed", "data" or "pace". The list is open."""
    label: str
    """Such as "higher target"."""
    days: int
    """Positive where it makes the finish later."""


class Change(Record):
    """The earlier report's figures, and how the likely finish has moved since."""

    since: dt.date
    status: Status
    enrolled: int
    target: int
    deadline: dt.date | None
    finish: dt.date | None
    days: int | None
    """None unless both reports have a likely finish. The days of the causes add up to it."""
    causes: tuple[Cause, ...] = ()
    expected: int | None = None
    """The new subjects that the earlier forecast's median had by now."""
    status_on_old_terms: Status | None = None
    """What today's forecast would earn against the earlier target and deadline, where those have changed."""


class Assumptions(Record):
    """What a forecast took for granted, kept so that a later report can say what turned out otherwise."""

    site_weights: dict[str, float]
    """Each site's rate, as a multiple of a new site's."""
    sites_to_come: dict[dt.date, float]
    """How many sites without a certain date were expected to have opened by each day."""
    pauses: tuple[Pause, ...] = ()


Flag = Literal["quiet", "late", "slow", "fast"]


class Performance(Record):
    """One site or country against expectation. The counts leave out a day that only marks an opening."""

    name: str
    counted: int
    expected: float
    """What average sites would have enrolled on the same days."""
    flag: Flag | None = None


class FunnelPoint(Record):
    """A point of the funnel: 95% of sites that expect this many enroll `low` to `high` times as many."""

    expected: float
    low: float
    high: float


class EmptySites(Record):
    """The sites without a subject, among those whose activation date is known."""

    sites: int
    observed: int
    expected: float
    most_by_chance: int
    """The 95% quantile."""


class BestSites(Record):
    """The share of subjects from the best share of sites, as observed and under the model."""

    sites: float
    observed: float
    expected: float


class SitePerformance(Record):
    sites: tuple[Performance, ...] = ()
    countries: tuple[Performance, ...] = ()
    funnel: tuple[FunnelPoint, ...] = ()
    empty: EmptySites | None = None
    best: tuple[BestSites, ...] = ()
    month_dates: bool = False
    """Whether the export gives only months, so that the day of a site's last enrollment means nothing."""


class PlanToDate(Record):
    source: Literal["straight line", "plan"]
    due: int
    """By the as-of date."""
    curve: dict[dt.date, float]


class PacePerMonth(Record):
    """The pace in subjects a month: lately, as forecast, and as needed."""

    recent: float
    """In the last four weeks."""
    forecast: float | None
    """The median of the next 90 days."""
    needed: float | None
    """Subjects to go over months to the deadline. None unless there is a deadline ahead."""


class NextDays(Record):
    """The 10%, 50% and 90% quantiles of the enrollments in the next 90 days."""

    low: int
    median: int
    high: int


Rule = Literal["never_enrolled", "silent", "slumped", "overdue", "far_below", "behind", "unseen"]
NEW_DAYS = 7
"""An action is new for this long, so that a weekly mail has it in full once."""


class Action(Record):
    """Something to do about one site."""

    kind: Literal["call", "close", "chase_opening", "chase_follow_up"]
    site_id: str
    rule: Rule
    reason: str
    days: int
    """How much sooner the study finishes if the site gets going. For "close", the days lost by closing."""
    saving: float | None = None
    """For "close", the site's monthly cost up to the likely finish."""
    country: str | None = None
    name: str | None = None
    contact: str | None = None
    since: dt.date | None = None
    """The as-of date of the first report that named it."""
    until: dt.date | None = None
    """The day to which the log sets it aside."""
    back_on: dt.date | None = None
    """The as-of date of the first report after it was set aside."""
    is_slipping: bool = False
    """Whether the commitment of its site or country is."""

    @property
    def key(self) -> tuple[str, bool]:
        """Is the same for as long as the site's recruitment, or its follow-up, is what is wrong."""
        return self.site_id, self.rule == "unseen"

    def is_new(self, today: dt.date) -> bool:
        return (today - (self.back_on or self.since or today)).days < NEW_DAYS


class PastAction(Action):
    """An action of the last month that is no longer due, as it was last named."""

    last_named: dt.date
    recovered: bool = False
    enrolled: int = 0
    """At the site, after `since`."""


ANY_COUNTRY = "any"
"""The key of `add_sites` in a study whose sites have no countries."""


class Option(Record):
    """A rescue package or an extension. The one that changes nothing is the study as it stands."""

    add_sites: dict[str, int] = Field(default_factory=dict)
    close_sites: tuple[str, ...] = ()
    extend_months: int = 0
    deadline: dt.date | None = None
    """That of an extension."""
    completion: Completion
    probability_on_time: float
    """Of meeting today's deadline, or that of the extension."""
    safe_deadline: dt.date | None
    """The deadline that it would meet with the study's `confidence`."""
    cost: float | None = None
    """Expected, from now on: opening the new sites, running all sites, and the delay."""
    opening_cost: float | None = None
    delay_cost: float | None = None
    extension_cost: float | None = None
    """Of the sites and the delay in an extension's months, were they all used."""
    recommended: bool = False

    @property
    def changes_sites(self) -> bool:
        return bool(self.add_sites or self.close_sites)


ChangeReason = Literal["funded", "tripped", "better", "not_worth_it", "not_possible"]


class Decision(Record):
    """The recommended option, which each report hands on to the next."""

    option: Option
    since: dt.date
    planned_sites: int
    """All that the study has had or plans. A rise shows that advised sites were funded."""
    funded: int = 0
    """The advised sites that have been planned since the last tripwire's day."""
    reason: ChangeReason | None = None
    replaced: Option | None = None
    """The advice before `since`."""


class Tripwire(Record):
    """It trips if fewer than `enrolled` have enrolled `by` its day. Nothing in it changes until then."""

    by: dt.date
    enrolled: int
    on_time_if_below: float
    on_time_if_above: float
    set_on: dt.date
    advised_if_below: float
    """The chance on time if it trips, with the option that was recommended on `set_on`."""
    add_sites: int
    """The further sites that a trip would call for."""


class TripwireResult(Record):
    by: dt.date
    enrolled: int
    checked_on: dt.date
    counted: int
    unentered: int
    """Those who are thought to have enrolled by the day, but whom the export does not yet show."""
    tripped: bool


class ExtraSites(Record):
    count: int
    probability_on_time: float


class Fix(Record):
    """Ways to meet the deadline with `confidence`, each of which does so alone."""

    confidence: float
    safe_deadline: dt.date | None
    """The first day by which the target is reached with that chance."""
    needed: bool = False
    sites_open_on: dt.date | None = None
    """When a site decided on now would open. None where the export names no sites."""
    sites: ExtraSites | None = None
    pace: float | None = None
    """The multiple of the forecast pace that would do; None if five times would not."""


class PastForecast(Record):
    """An earlier forecast and, once enough time has passed, its 80% range for a total against what came."""

    as_of: dt.date
    replayed: bool
    """Made today from the data up to that date, rather than reported at the time."""
    target: int
    """The one in force on `as_of`."""
    completion: Completion
    checked_on: dt.date | None = None
    low: int | None = None
    median: int | None = None
    high: int | None = None
    actual: int | None = None
    within: bool | None = None
    reached_on: dt.date | None = None
    """When the target that was then in force was reached."""


class WhatIf(Record):
    name: str
    scenario: Scenario
    completion: Completion = Field(default_factory=dict)
    probability_on_time: float | None = None
    days_later: int | None = None
    """Its likely finish against the baseline's."""
    problem: str | None = None
    """Why it could not be forecast."""
    milestones: dict[str, Milestone] = Field(default_factory=dict)


AT_TOP_OF_JSON = ("pace_per_month", "actions", "options", "tripwire")


class Advice(Record):
    status: Status
    status_held: bool = False
    """Whether the chance has crossed a threshold, but by less than the margin."""
    level: float = 0.1
    """Of the verdicts on the pace."""
    thresholds: Thresholds = Field(default_factory=Thresholds)
    plan: PlanToDate | None = None
    original_plan: PlanToDate | None = None
    """Where an amendment or an edit has replaced it."""
    pace_per_month: PacePerMonth | None = None
    """None once recruitment is over."""
    next_90_days: NextDays | None = None
    actions: tuple[Action, ...] = ()
    """The new ones first, and then the most valuable."""
    set_aside: tuple[Action, ...] = ()
    past_actions: tuple[PastAction, ...] = ()
    notes: tuple[Note, ...] = ()
    """The oldest first."""
    options: tuple[Option, ...] = ()
    decision: Decision | None = None
    tripwire: Tripwire | None = None
    last_tripwire: TripwireResult | None = None
    on_time_with_open_sites: float | None = None
    """The chance if no further site opens, where a study that is on track counts on some."""
    currency: str = ""
    since_last: Change | None = None
    since_month: Change | None = None
    fix: Fix | None = None
    site_performance: SitePerformance = Field(default_factory=SitePerformance)
    track_record: tuple[PastForecast, ...] = ()
    other_models: tuple[Alternative, ...] = ()
    scenarios: tuple[WhatIf, ...] = ()
    assumptions: Assumptions | None = None
