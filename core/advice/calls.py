"""How long each site has gone without a subject, and how many days of the finish hang on it."""

from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.recruitment import Exposure, Recruitment


@dataclass(frozen=True)
class Silences:
    """Each site's time since its last subject, or since it opened. Days count by their exposure."""

    days: FloatArray
    usual_gap_days: FloatArray
    """Between the days on which it enrolled, so a batch counts once. Infinite where it has shown no gap."""
    gaps: IntArray
    own_rate_per_day: FloatArray
    """Over all its time, the silence included, so that a short burst does not pass for its pace."""


def silences(record: Recruitment, site: IntArray, day: IntArray) -> Silences:
    """Measures the silences, given the `site` and `day` of every enrollment.

    A day of a peak season weighs more than 1, but a silence is never longer than its calendar days.
    """
    exposure, whole = record.exposure, np.array([0, record.days])
    began = exposure.opens.copy()
    np.maximum.at(began, site, day + record.resolution_days)
    open_days = exposure.by_period(whole)[:, 0]
    silent_days = replace(exposure, opens=began).by_period(whole)[:, 0]
    gaps = np.bincount(np.unique(site * record.days + day) // record.days, minlength=record.sites)
    gaps = np.maximum(gaps - record.marked, 0)
    return Silences(
        days=np.minimum(silent_days, np.maximum(record.days - began, 0)),
        usual_gap_days=np.where(gaps > 0, (open_days - silent_days) / np.maximum(gaps, 1), np.inf),
        gaps=gaps,
        own_rate_per_day=np.bincount(site, minlength=record.sites) / np.maximum(open_days, 1),
    )


def lately(record: Recruitment, days: int) -> tuple[IntArray, FloatArray]:
    """Returns each site's subjects in the last `days`, and what its own earlier pace would have brought.

    Nothing is expected of a site whose earlier record is shorter than twice those days.
    """
    edges = np.array([0, max(record.days - days, 0), record.days])
    (before, now), (days_before, days_now) = record.counts(edges).T, record.exposure.by_period(edges).T
    return now, np.where(days_before >= 2 * days, before * days_now / np.maximum(days_before, 1), 0)


def days_open(exposure: Exposure, now: int, days: IntArray) -> FloatArray:
    """Returns each site's exposure in the `days[k]` days from `now`, were it open today, [site, k]."""
    opened = replace(exposure, opens=np.minimum(exposure.opens, now))
    return np.cumsum(opened.by_period(now + np.append(0, days)), axis=1)


def days_to_reach(total: float, days: IntArray, totals: FloatArray) -> FloatArray:
    """Finds when each rising curve `totals[curve, k]` reaches `total`, or returns the last of `days`."""
    rising = np.maximum.accumulate(totals, axis=1) + 1e-9 * days
    return np.array([np.interp(total, curve, days) for curve in rising])
