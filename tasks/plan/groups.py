"""Translates a plan into the groups and the clock that core works with."""

from collections import Counter

import numpy as np

from trialpace.core.calendars import daily_pace
from trialpace.core.planning.groups import Clock, Group, Opening, Rates
from trialpace.records.settings.plan import Plan
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.plan.history import History


def plan_clock(plan: Plan) -> Clock:
    """Makes a clock that runs for ten years, or half as far again as the deadline."""
    days = max(HORIZON_DAYS, 3 * plan.day(plan.deadline or plan.start) // 2)
    if plan.rate_curve is None:
        return Clock(np.ones(days))
    points = np.array(sorted((plan.day(date) - 1, pace) for date, pace in plan.rate_curve.points.items()))
    return Clock(
        daily_pace(points[:, 0], points[:, 1], days, exponential=plan.rate_curve.form == "exponential")
    )


def plan_groups(plan: Plan, history: History | None = None) -> list[list[Group]]:
    """Gives each [[sites]] table its groups. The last, which can be empty, is what a further site joins.

    `history` is needed only where a table gives no rate.
    """
    tables = []
    for index, table in enumerate(plan.sites):
        opening = Opening(*table.opening_days, *table.opening_shape)
        if table.mean_rate_per_day is not None:
            tables.append([Group(table.sites, Rates(table.mean_rate_per_day, table.cv), opening)])
            continue
        assert history is not None
        own, evidence = history.own_rates[index], history.evidence
        returning = [evidence.shared_rates(plan.shared, rate) for rate in own]
        if plan.shared != "S1":
            alone = plan.shared == "S2(s)" and evidence.shared_fit is not None
            returning = [history.in_country(rates, table.country, of_returning=alone) for rates in returning]
        shared, usual = Counter(returning), evidence.unshared_rates(plan.unshared)
        new = Group(table.sites - len(own), history.in_country(usual, table.country), opening)
        tables.append([*(Group(count, rates, opening) for rates, count in shared.items()), new])
    return tables
