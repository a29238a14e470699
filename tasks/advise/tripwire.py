"""The second step: a count to check on a fixed day, and what to decide if it is missed."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd

from trialpace.core.advice.tripwire import LONGEST_WAIT_DAYS, threshold
from trialpace.records.advice import Tripwire, TripwireResult
from trialpace.tasks.advise.packages import Package, Packages
from trialpace.tasks.forecast.prediction import StudyPrediction

_LEAST_DOUBT = 0.05
_SHORTEST_WAIT_DAYS = 7
_FEWEST_SUBJECTS = 3
"""A wait in which the median future has fewer says next to nothing, as in a pause."""


def set_tripwire(packages: Packages, first: Package) -> Tripwire | None:
    """Sets a tripwire for a study that takes the `first` step. It is None where the outcome is not in doubt.

    Its chances are those of the study as it stands, like every other figure of the report.
    """
    none, forecast = Package(), packages.forecast
    if packages.chance(first) < _LEAST_DOUBT or packages.chance(none) > 1 - _LEAST_DOUBT:
        return None
    baseline = packages.predict(none)
    wait = _wait_days(packages, baseline)
    if not _SHORTEST_WAIT_DAYS <= wait < packages.days_left:
        return None
    (counts,), (advised,) = baseline.further.at([wait]), packages.further(first).at([wait])
    if (count := threshold(advised, 1 - packages.chance(first))) is None:
        return None
    below, trips = counts < count, advised < count
    second = replace(first, wait_days=wait)
    later = packages.worth_buying(lambda sites: replace(second, later=sites), packages.aim_after_trip, trips)
    return Tripwire(
        by=forecast.as_of + dt.timedelta(wait),
        enrolled=forecast.enrolled + count,
        on_time_if_below=packages.chance(none, below if below.any() else trips),
        on_time_if_above=packages.chance(none, ~trips if below.all() else ~below),
        set_on=forecast.as_of,
        advised_if_below=packages.chance(first, trips),
        add_sites=later,
    )


def _wait_days(packages: Packages, baseline: StudyPrediction) -> int:
    """Waits for a third of the time in which a decision on sites can help, or else of all the time."""
    study = baseline.study
    useful = packages.days_left - packages.settings.start_up_days
    if not packages.possible or useful < 3 * _SHORTEST_WAIT_DAYS:
        useful = packages.days_left
    (informative,) = baseline.further.completion_days(_FEWEST_SUBJECTS, [0.5])
    wait = max(min(useful // 3, LONGEST_WAIT_DAYS), min(informative or 0, 2 * useful // 3))
    if study.month_dates:
        month_end = pd.Timestamp(baseline.as_of + dt.timedelta(wait)) + pd.offsets.MonthEnd(0)
        return int((month_end.date() - baseline.as_of).days)
    return wait


def check_tripwire(tripwire: Tripwire, baseline: StudyPrediction) -> TripwireResult:
    """Judges a tripwire whose day has come. Those who enrolled in time but are not yet entered count."""
    study = baseline.study
    day, unseen = study.day(tripwire.by), 1 - study.seen
    counted = int(np.sum(study.enrollment_day <= day))
    unentered = round(np.median(baseline.further.at([0])) * unseen[: day + 1].sum() / max(unseen.sum(), 1e-9))
    return TripwireResult(
        by=tripwire.by,
        enrolled=tripwire.enrolled,
        checked_on=baseline.as_of,
        counted=counted,
        unentered=unentered,
        tripped=counted + unentered < tripwire.enrolled,
    )
