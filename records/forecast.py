"""Defines a forecast as it is stored, and as reports show it."""

import datetime as dt
from typing import Literal

from pydantic import Field

from trialpace.records.base import Record
from trialpace.records.homogeneity import Homogeneity, Period, RateRatio
from trialpace.records.screening import Screening, StopAdvice

SITES_UNKNOWN = "The final number of sites is not given"
"""Starts the assumption of a forecast that had to guess how many sites are still to open."""


class CohortForecast(Record):
    name: str
    state: Literal["planned", "recruiting", "complete"]
    enrolled: int
    target: int
    cap: int | None
    opens_on: dt.date | None
    completion: dict[str, dt.date | None]
    """As the study's."""
    probability_on_time: float | None
    probability_last: float | None
    """That the study ends up waiting for this cohort. None without a forecast."""
    rate_assumed: bool = False
    """It has too few subjects and no planned rate, so it is taken to enroll as the average cohort does."""
    stop: StopAdvice | None = None


COMPLETION_LEVELS = (0.05, 0.1, 0.5, 0.9, 0.95)
FAN_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
NEAR_DAYS = 90

Completion = dict[str, dt.date | None]
"""A date for each of COMPLETION_LEVELS, keyed "0.05" and so on. None lies beyond the horizon."""


class ModelSummary(Record):
    requested: str
    name: str
    reason: str
    parameters: dict[str, float | str | None] = Field(default_factory=dict)
    assumptions: tuple[str, ...] = ()


class HistoryPoint(Record):
    """The total at the end of a day on which it changed."""

    day: dt.date
    enrolled: int


class FanPoint(Record):
    """The total by the end of `day`, for each of FAN_LEVELS. It is not cut off at the target."""

    day: dt.date
    quantiles: dict[str, int]


class CountRange(Record):
    """The 5%, 50% and 95% quantiles of a count."""

    low: int
    median: int
    high: int


CommitmentKind = Literal["study", "cohort", "country", "site"]


class Commitment(Record):
    """So many subjects by a day. A target is a promise, and unlike a cap it stops nobody."""

    kind: CommitmentKind
    name: str
    """A country's code, a site's id, a cohort's name, or "Study"."""
    country: str | None = None
    target: int
    by: dt.date | None
    enrolled: int
    due: int | None
    """By the as-of date."""
    needed_per_month: float | None
    """None unless `by` is ahead, and it can still enroll."""
    probability: float | None
    likely: CountRange | None = None
    """The total by then."""
    is_slipping: bool = False
    """It is still open, and its chance would put a study off track. The study's own has a status instead."""

    @property
    def lacking(self) -> int:
        return max(self.target - self.enrolled, 0)

    @property
    def gap(self) -> int | None:
        """Counts the subjects that it is behind today; negative where it is ahead."""
        return None if self.due is None else self.due - self.enrolled

    @property
    def shortfall(self) -> int:
        """Counts the subjects that it is likely to lack on its day."""
        return max(self.target - (self.likely.median if self.likely else self.enrolled), 0)


class CountryForecast(Record):
    country: str
    enrolled: int
    sites_open: int
    further: CountRange | None
    """Enrollments in the next NEAR_DAYS days."""
    homogeneity: Homogeneity
    target: int | None = None
    completion: Completion | None = None
    probability_on_time: float | None = None
    """These three are of its commitment. Only one from `country_targets` has a completion."""
    history: tuple[HistoryPoint, ...] = ()
    """At the ends of the periods of the study's `pace`."""
    fan: tuple[FanPoint, ...] = ()


class SiteForecast(Record):
    site_id: str
    country: str | None
    enrolled: int
    opened_on: dt.date | None
    closed_on: dt.date | None
    last_enrolled_on: dt.date | None
    further: CountRange | None
    """Enrollments in the next NEAR_DAYS days."""
    expected_further: float | None
    name: str | None = None
    by_month: tuple[int, ...] = ()
    """Its enrollments in each of the forecast's `months`."""

    def has_opened(self, day: dt.date) -> bool:
        return bool(self.enrolled) or (self.opened_on or dt.date.max) <= day


class OccupancyRow(Record):
    """Goodness of fit: how many sites have from `fewest` to `most` subjects. None has no upper end."""

    fewest: int
    most: int | None
    observed: int
    expected: float


class Alternative(Record):
    """Another model's answer, to show beside the main one."""

    model: ModelSummary
    completion: Completion
    probability_on_time: float | None
    fan: tuple[FanPoint, ...]


class HoldForecast(Record):
    """A pause whose end is not known. It is of the whole study unless countries or sites are named."""

    start: dt.date
    countries: tuple[str, ...]
    sites: tuple[str, ...]
    reason: str
    earliest_restart: dt.date
    latest_restart: dt.date
    assumed: bool
    """The range is the product's assumption, not the user's."""
    days_per_month: int | None
    """How much later the likely finish is if the hold lasts 30 days longer. None beyond the horizon."""


class BreakCheck(Record):
    """Whether the pace jumped at a declared break, each site compared with itself."""

    day: dt.date
    verdict: Literal["rose", "fell", "no_clear_change", "too_few_data", "to_come"]
    rate_ratio: RateRatio | None = None
    before: Period | None = None
    after: Period | None = None


class SeasonSummary(Record):
    """How the pace follows the time of year, as multiples of the year's mean."""

    declared: bool
    factors: tuple[float, ...]
    """For each month from January on."""
    turn_of_year: float
    """A further factor for the two weeks from 21 December."""
    clear: bool = True
    """Whether it was declared, or the record leaves little doubt that there is one."""
    log_sds: tuple[float, ...] = (0.0,) * 12
    """The standard error of each factor's logarithm."""

    @property
    def is_marked(self) -> bool:
        """Says whether the months clearly differ, and by enough to be worth a reader's attention."""
        return self.clear and max(self.factors) >= 1.3 * min(self.factors)


class StudyForecast(Record):
    as_of: dt.date
    enrolled: int
    target: int
    deadline: dt.date | None
    sites_open: int
    """0 where the export names no sites."""
    planned_sites: int | None
    state: Literal["forecast", "complete", "too_few_data", "closed", "terminated"]
    homogeneity: Homogeneity
    horizon: dt.date
    model: ModelSummary
    completion: Completion
    probability_on_time: float | None
    """None without a deadline or without a forecast."""
    probability_by_horizon: float | None
    history: tuple[HistoryPoint, ...]
    pace: tuple[Period, ...]
    """The past in at most about 60 periods."""
    fan: tuple[FanPoint, ...] = ()
    """From the as-of date to past both the deadline and the likely finish."""
    if_pace_holds: Alternative | None = None
    countries: tuple[CountryForecast, ...] = ()
    sites: tuple[SiteForecast, ...] = ()
    months: tuple[dt.date, ...] = ()
    """The first days of the latest calendar months, up to that of the as-of date."""
    commitments: tuple[Commitment, ...] = ()
    """The study's, then those of its cohorts, countries and sites."""
    occupancy: tuple[OccupancyRow, ...] = ()
    screening: Screening | None = None
    cohorts: tuple[CohortForecast, ...] = ()
    last_cohort: str | None = None
    """The cohort that holds the study up: the likeliest to finish last, or the one that did."""
    holds: tuple[HoldForecast, ...] = ()
    breaks: tuple[BreakCheck, ...] = ()
    seasons: tuple[SeasonSummary, ...] = ()
    """Those allowed for. With two, the second is that of the sites in the southern hemisphere."""

    @property
    def guesses_sites(self) -> bool:
        return any(note.startswith(SITES_UNKNOWN) for note in self.model.assumptions)

    @property
    def slipping(self) -> list[Commitment]:
        """Lists the commitments that are slipping, the largest shortfall first."""
        return sorted((one for one in self.commitments if one.is_slipping), key=lambda one: -one.shortfall)

    @property
    def has_season(self) -> bool:
        return any(season.is_marked for season in self.seasons)
