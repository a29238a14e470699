"""The tripwire: when to check the count, and whether it was missed."""

import datetime as dt

import numpy as np
import pandas as pd

from trialpace.core.advice.tripwire import LONGEST_WAIT_DAYS
from trialpace.records.advice import Tripwire, TripwireResult
from trialpace.tasks.forecast.prediction import StudyPrediction

SHORTEST_WAIT_DAYS = 7
_FEWEST_SUBJECTS = 3
"""A wait in which the median future has fewer says next to nothing, as in a pause."""


def wait_days(baseline: StudyPrediction, days_left: int, start_up_days: int | None) -> int:
    """Waits for a third of the time in which a decision on sites can help, or else of all the time.

    `start_up_days` is None where no site can be added.
    """
    useful = days_left - (start_up_days or 0)
    if useful < 3 * SHORTEST_WAIT_DAYS:
        useful = days_left
    (informative,) = baseline.further.completion_days(_FEWEST_SUBJECTS, [0.5])
    wait = max(min(useful // 3, LONGEST_WAIT_DAYS), min(informative or 0, 2 * useful // 3))
    if baseline.study.month_dates:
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
