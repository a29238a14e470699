"""A plan as the groups and the clock that core works with."""

import numpy as np

from trialpace.core.planning.groups import Clock, Group, Opening, Rates
from trialpace.core.rate_curve import daily_pace
from trialpace.records.plan import Plan

HORIZON_DAYS = 3653


def plan_clock(plan: Plan) -> Clock:
    """It runs for ten years, or to half as far again as the deadline."""
    days = max(HORIZON_DAYS, 3 * plan.day(plan.deadline or plan.start) // 2)
    if plan.rate_curve is None:
        return Clock(np.ones(days))
    points = np.array(sorted((plan.day(date) - 1, pace) for date, pace in plan.rate_curve.points.items()))
    return Clock(
        daily_pace(points[:, 0], points[:, 1], days, exponential=plan.rate_curve.form == "exponential")
    )


def plan_groups(plan: Plan) -> list[list[Group]]:
    """For each [[sites]] table its groups: one, unless its rates come from history."""
    return [
        [Group(t.sites, Rates(t.mean_rate_per_day or 0, t.cv), Opening(*t.opening_days, *t.opening_shape))]
        for t in plan.sites
    ]
