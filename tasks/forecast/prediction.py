"""What a fitted model expects of the future, in dates and totals."""

import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.forecast.cohorts import CohortCompletion
from trialpace.core.forecast.combining import RegionCounts, ScreeningPipeline
from trialpace.core.forecast.counts import CountDistribution
from trialpace.core.forecast.regions import Future, Openings, predict_regions, predict_sites, share_drift
from trialpace.core.models.model import RateDraws
from trialpace.core.random import Stream
from trialpace.core.recruitment import NEVER, Exposure
from trialpace.records.forecast import (
    COMPLETION_LEVELS,
    FAN_LEVELS,
    NEAR_DAYS,
    Completion,
    FanPoint,
    ModelSummary,
)
from trialpace.records.settings.forecast import Pause, Scenario
from trialpace.tasks.forecast.calendars import build_calendars
from trialpace.tasks.forecast.fitting import HORIZON_DAYS, Fitted
from trialpace.tasks.forecast.openings import coming_sites, group_openings

FAN_POINTS = 25


@dataclass(frozen=True)
class Prediction:
    """The distribution of the total enrollment of a study, a country or a cohort, from the as-of date on."""

    as_of: dt.date
    enrolled: int
    further: CountDistribution
    open_cohorts: CohortCompletion | None = None
    """A study's cohorts that are not yet full. Its target counts as reached only when they all are."""
    pipeline: ScreeningPipeline | None = None
    """Where the forecast starts from screenings."""

    def totals(self, days: Sequence[dt.date], levels: Sequence[float]) -> list[list[int]]:
        """Returns the quantiles of the total by the end of each day."""
        counts = self.further.count_quantiles([(day - self.as_of).days for day in days], levels)
        return [[self.enrolled + int(count) for count in row] for row in counts]

    def completion_dates(self, target: int, levels: Sequence[float]) -> list[dt.date | None]:
        """Finds the day by which `target` is reached with each probability; None past the horizon."""
        waits = [] if self.open_cohorts is None else [self.open_cohorts.last_days(levels)]
        if self._total_matters(target):
            waits.append(self.further.completion_days(target - self.enrolled, levels))
        return [
            None if None in days else self.as_of + dt.timedelta(days=max(days))
            for days in zip(*waits, strict=True)
        ]

    def completion(self, target: int) -> Completion:
        return dict(
            zip(map(str, COMPLETION_LEVELS), self.completion_dates(target, COMPLETION_LEVELS), strict=True)
        )

    def probability_by(self, target: int, day: dt.date | None) -> float | None:
        """Returns the probability of reaching `target` by `day`, which is read at the horizon if past it."""
        if day is None:
            return None
        if day < self.as_of:
            return 0.0
        ahead = np.array([(day - self.as_of).days])
        chances = [] if self.open_cohorts is None else [self.open_cohorts.probability(ahead)]
        if self._total_matters(target):
            chances.append(self.further.probability_of(target - self.enrolled, ahead))
        return round(float(np.min(chances)), 4)

    def fan(self, days: Sequence[dt.date]) -> tuple[FanPoint, ...]:
        return tuple(
            FanPoint(day=day, quantiles=dict(zip(map(str, FAN_LEVELS), totals, strict=True)))
            for day, totals in zip(days, self.totals(days, FAN_LEVELS), strict=True)
        )

    def _total_matters(self, target: int) -> bool:
        """Says whether the total can fall short of `target` although every cohort is full."""
        return self.open_cohorts is None or target - self.enrolled > sum(self.open_cohorts.needed)


@dataclass(frozen=True, kw_only=True)
class StudyPrediction(Prediction):
    """The prediction of a whole study, with those of its parts."""

    countries: dict[str, Prediction]
    """With the sites whose country is unknown, these add up to the study in every draw."""
    cohorts: dict[str, Prediction]
    """Those not yet at their target, before their caps, in the order of `open_cohorts`."""
    sites: Callable[[], FloatArray]
    """Computes the mean and the variance of each site's count in the next NEAR_DAYS days, before caps."""
    future: Future
    model: ModelSummary
    """The fit behind it, which is that of the screenings where they are used, with its assumptions."""


def fan_length(as_of: dt.date, completion: Completion, deadline: dt.date | None, usual_days: float) -> float:
    """Counts the days that a fan must cover: past the deadline and the likely finish, but no remote bound.

    With no likely finish in sight, `usual_days` stand in for it.
    """
    likely, late = ((day - as_of).days if day else None for day in map(completion.get, ("0.5", "0.9")))
    end = usual_days if likely is None else min(late or HORIZON_DAYS, 2.5 * likely)
    return max(end, (deadline - as_of).days if deadline else 0)


def fan_days(as_of: dt.date, length_days: float, points: int = FAN_POINTS) -> list[dt.date]:
    """Spreads a fan's days evenly, to a little past its length."""
    days = np.linspace(0, min(1.08 * length_days, HORIZON_DAYS), points).round()
    return [as_of + dt.timedelta(int(day)) for day in np.unique(days)]


def future_of(fitted: Fitted, scenario: Scenario, pauses: Sequence[Pause]) -> Future:
    """Gathers the calendars, closings and caps ahead. `pauses` replace those of the settings and scenario."""
    study, settings, countries = fitted.study, fitted.study.settings, _countries(fitted, scenario)
    regions = [(None, country) for country in (*countries, None)]
    calendars, followed = build_calendars(
        [*study.places, *regions],
        pauses,
        study.curves,
        study.first_day,
        study.days + HORIZON_DAYS,
        study.seasons,
    )
    calendars *= np.append(1 - study.seen, np.full(HORIZON_DAYS, scenario.pace))
    closes = study.closes.copy()
    for site_id, last_day in scenario.close_sites.items():
        if (site := study.positions.get(site_id)) is not None:
            closes[site] = min(closes[site], max(study.days, study.day(last_day) + 1))
    site_region = np.where(study.site_country == len(study.countries), len(countries), study.site_country)
    enrolled = np.bincount(site_region[study.enrollment_site], minlength=len(regions))
    caps = np.array([settings.country_caps.get(country or "", np.inf) for _, country in regions])
    return Future(
        now=study.days,
        knots=fitted.knots,
        exposure=Exposure(study.opens, closes, calendars, followed[: len(study.sites)]),
        site_region=site_region,
        region_calendar=followed[len(study.sites) :],
        site_room=study.site_room,
        region_room=(caps - enrolled).clip(0),
    )


def predict_counts(
    fitted: Fitted, rates: RateDraws, scenario: Scenario, future: Future
) -> tuple[RegionCounts, list[str]]:
    """Predicts the events of the open sites and of those to come, and says what was assumed of the latter."""
    study, countries = fitted.study, _countries(fitted, scenario)
    openings, notes = sites_to_come(fitted, rates, future)
    if len(countries) > (unknown := len(study.countries)):
        openings = [
            replace(group, regions=np.where(group.regions == unknown, len(countries), group.regions))
            for group in openings
        ]
    openings = openings + group_openings(study, rates, scenario.add_sites, countries, Stream.ADDED_SITES)
    if len(countries) not in fitted.drifts:
        fitted.drifts[len(countries)] = share_drift(rates, future, study.own_seed)
    counts = predict_regions(rates, future, openings, study.own_seed, fitted.drifts[len(countries)])
    regions = dict(zip([*countries, None], counts, strict=True))
    return RegionCounts(regions, lambda: np.array(predict_sites(rates, future, NEAR_DAYS))), notes


def sites_to_come(fitted: Fitted, rates: RateDraws, future: Future) -> tuple[list[Openings], list[str]]:
    """Returns `coming_sites`. It draws anew only if a waiting site's region, cap or closing has changed."""
    waiting = fitted.study.opens == NEVER
    key = np.array([future.site_region, future.site_room, future.exposure.closes])[:, waiting].tobytes()
    if key not in fitted.openings:
        fitted.openings.clear()
        fitted.openings[key] = coming_sites(fitted.study, rates, future)
    return fitted.openings[key]


def _countries(fitted: Fitted, scenario: Scenario) -> list[str]:
    added = {group.country for group in scenario.add_sites if group.country and not fitted.total_only}
    return fitted.study.countries + sorted(added - set(fitted.study.countries))
