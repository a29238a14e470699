"""Says how a stored median course depends on its site-days, so that a change in them can be put in days.

Nothing is fitted or simulated. Capacity is the site-days, weighed by the sites' rates and their calendars.
Other facts change the capacity, and leave the pace for each unit of it as the futures had it.
"""

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.recruitment import Exposure


def daily_capacity(sites: Exposure, weights: FloatArray) -> FloatArray:
    """Sums the weights of the sites that are open, each times its calendar, [day]."""
    calendars, days = sites.calendars.shape
    changes = np.zeros((calendars, days + 1))
    np.add.at(changes, (sites.site_calendar, sites.opens.clip(0, days)), weights)
    np.add.at(changes, (sites.site_calendar, np.maximum(sites.closes, sites.opens).clip(0, days)), -weights)
    return np.asarray(np.sum(np.cumsum(changes, axis=1)[:, :-1].clip(0) * sites.calendars, axis=0))


def pace_per_capacity(edges: IntArray, totals: FloatArray, capacity: FloatArray) -> FloatArray:
    """Finds each day's enrollments for a unit of capacity, given the median totals on the days `edges`."""
    used = np.diff(np.append(0, np.cumsum(capacity))[edges])
    # Where nothing was open, the forecast says nothing of the pace, and its neighbors stand in.
    known, pace = used > 1e-9, np.zeros(len(capacity))
    if known.any():
        middles = (edges[1:] + edges[:-1]) / 2
        in_step = np.interp(middles, middles[known], np.diff(totals)[known] / used[known])
        pace[:] = in_step[-max(len(in_step) // 4, 1) :].mean()
        pace[edges[0] : edges[-1]] = np.repeat(in_step, np.diff(edges))
    return pace


def cohort_pace(pace: FloatArray, opens: int, finish: int) -> FloatArray:
    """Levels the pace from a cohort's opening on. The total's jumps as other cohorts open or fill."""
    first = min(opens, finish - 1)
    return np.where(np.arange(len(pace)) < first, 0, pace[first:finish].mean())
