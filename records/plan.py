"""Defines the forecast of a plan."""

import datetime as dt

from pydantic import Field

from trialpace.core.planning.assumptions import Shared, Unshared
from trialpace.records.base import Answer, Record
from trialpace.records.checkpoints import CheckpointForecast
from trialpace.records.events import Milestone
from trialpace.records.forecast import Completion, CountRange, FanPoint

SLOW_SITE_SUBJECTS = 2
REGION_LEVEL = 0.95
PAST_RATES_CAUTION = (
    "Rates from finished trials often do not hold in a new one. On the one real trial tested, the time to "
    "finish at past rates was 29% too short."
)


class Moments(Record):
    """The mean and variance of a count, which is not cut off at the target."""

    mean: float
    variance: float


class Timing(Record):
    completion: Completion
    probability_on_time: float | None


class Simulated(Timing):
    runs: int


class UncertainPace(Timing):
    """The answer that allows for rates unlike the plan's, and for a pace that changes."""

    sites_needed: int | None
    fan: tuple[FanPoint, ...]


class CountryPlan(Record):
    country: str | None
    sites: int
    rate_per_month: float | None
    """At its average site."""
    at_deadline: CountRange | None
    sites_needed: int | None
    cheapest_sites: int | None
    fan: tuple[FanPoint, ...]


class SiteShares(Record):
    """Expected shares on `day`, when the expected total reaches the target or the horizon ends."""

    day: dt.date
    empty_sites: float
    slow_sites: float
    """With at most SLOW_SITE_SUBJECTS subjects, the empty ones included."""
    subjects_by_best_sites: dict[str, float]
    """The share of subjects who come from the best 5%, 10% and so on of sites, keyed "0.05"."""


class OtherRates(Timing):
    """The answer if every rate is `factor` times that planned."""

    factor: float
    sites_needed: int | None


class Cheapest(Record):
    cost: float
    sites: tuple[int, ...]
    """For each [[sites]] table."""
    probability_on_time: float
    proven: bool
    """False where near ties were too many to rule them all out, or the closed form is too rough."""


class RateFit(Record):
    """A fitted spread of rates. Its ellipse at REGION_LEVEL has half-axes of `ellipse_radius` errors."""

    shape: float
    shape_error: float | None
    mean_rate_per_day: float
    mean_rate_error: float
    ellipse_radius: float


class PastFit(Record):
    name: str
    sites: int
    fit: RateFit | None


class Wald(Record):
    """Two-sided p-values for equal parameters."""

    p_shape: float | None
    p_mean: float


class RateLine(Record):
    """The second trial's rates a day on the first's, by least distance."""

    slope: float
    intercept: float
    correlation: float


class TrialComparison(Record):
    first: str
    second: str
    all_sites: Wald | None
    shared_sites: Wald | None
    rates_per_day: dict[str, tuple[float, float]]
    """Of each site that was in both."""
    regression: RateLine | None


class Assumed(Timing):
    """The plan with all its rates from history, under one pair of assumptions."""

    shared: Shared
    unshared: Unshared
    at_deadline: Moments | None
    simulated: Simulated


class Feasibility(Record):
    trials: tuple[PastFit, ...]
    fit: RateFit
    shared_fit: RateFit | None
    shared_sites: int
    """Of the plan's sites, those that were in a past trial."""
    shared: Shared
    unshared: Unshared
    used: bool
    """Whether the main answer takes any rate from here."""
    comparisons: tuple[TrialComparison, ...]
    assumptions: tuple[Assumed, ...]


class PlanForecast(Timing, Answer):
    """A plan's forecast. It takes the rates as known, as the published method does, except where noted.

    Its own timing is `closed_form`, or `simulated` where the two disagree.
    """

    title: str
    target: int
    start: dt.date
    deadline: dt.date | None
    horizon: dt.date
    uncertain_pace: UncertainPace
    sites: int
    at_deadline: Moments | None
    confidence: float
    sites_needed: int | None
    """None without a deadline, or where no number within the limits is enough."""
    cost: float | None
    cheapest: Cheapest | None
    closed_form: Timing
    simulated: Simulated
    performance: SiteShares
    other_rates: tuple[OtherRates, ...]
    countries: tuple[CountryPlan, ...]
    history: Feasibility | None
    warnings: tuple[str, ...]
    """Reasons not to rely on the answer."""
    notes: tuple[str, ...]
    fan: tuple[FanPoint, ...]
    milestones: dict[str, Milestone] = Field(default_factory=dict)
    """Under the uncertain pace, with the assumed median uncertain too."""
    checkpoints: tuple[CheckpointForecast, ...] = ()
    """Under the uncertain pace too."""
