"""Turns a stored median forecast back into a fit, so that it can be run again with one input swapped.

Capacity is what the sites expect at a level pace. Other facts change the capacity, and leave the pace for
each unit of it as it was forecast.
"""

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.expected import Openings, Schedule, expected_subjects
from trialpace.core.models.model import RateDraws


def daily_capacity(schedule: Schedule, weights: FloatArray, opened: FloatArray) -> FloatArray:
    """Returns what sites of these weights expect on each day, with `opened[knot]` new sites of weight 1."""
    knots, one, nowhere = schedule.knots, np.ones(1), np.zeros(1, dtype=np.int64)
    rates = RateDraws(one, one, weights[None], np.ones((1, len(knots))))
    middles = np.append(0, (knots[1:] + knots[:-1]) / 2)
    to_come = Openings(nowhere, middles[None], np.diff(opened, prepend=0)[None])
    expected = expected_subjects(rates, schedule, np.arange(len(weights)), [to_come], nowhere)
    in_steps = sum((steps[1:, 0] for steps in expected.values()), np.zeros(len(knots) - 1))
    return np.repeat(in_steps / np.diff(knots), np.diff(knots))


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


def running_totals(start: float, pace: FloatArray, capacity: FloatArray) -> FloatArray:
    """Returns the total today and on each day after it."""
    return np.asarray(start + np.append(0, np.cumsum(pace * capacity)))
