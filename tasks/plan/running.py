"""Gives a running study its plan's prior, sites to come, and curve to be judged against."""

import datetime as dt
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.planning.groups import Group, Opening, all_groups, mean_rate, rate_variance, total_moments
from trialpace.core.planning.timing import day_of_target, spaced_days
from trialpace.core.whole_numbers import apportion
from trialpace.records.export import SiteList, Snapshot
from trialpace.records.settings.forecast import DAYS_PER_MONTH, SiteGroup
from trialpace.records.settings.history import FinishedTrial
from trialpace.records.settings.plan import LEAST_RATE, Plan, PlannedSites
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.forecast.sites import NO_SITE, place_enrollments
from trialpace.tasks.plan.groups import plan_clock, plan_groups
from trialpace.tasks.plan.history import plan_history
from trialpace.tasks.validate.early_dates import as_counted

CURVE_POINTS = 60
BETA_SLICES = 4
"""The forecaster opens sites uniformly, so a Beta's window is cut into this many equally likely parts."""


def with_past_rates(plan: Plan, trials: Sequence[FinishedTrial]) -> Plan:
    """Writes the past trials' rates into the plan, which then needs no history.

    Their countries are not told apart here, since the running study learns that from the trials themselves.
    """
    history = plan_history(plan, trials)
    sites = tuple(map(_with_rates, plan.sites, plan_groups(plan, history and history.as_published())))
    return plan.model_copy(update={"sites": sites, "history": ()})


def _with_rates(table: PlannedSites, groups: list[Group]) -> PlannedSites:
    if table.mean_rate_per_day is not None:
        return table
    rate = max(mean_rate(groups), LEAST_RATE)
    cv = min(rate_variance(groups) ** 0.5 / rate, 10)
    return table.model_copy(update={"rate_per_day": rate, "rate_cv": cv})


def planned_totals(plan: Plan) -> dict[dt.date, float]:
    """Returns the expected total by the end of each of about 60 days, from the start to the plan's target."""
    curve = total_moments(all_groups(plan_groups(plan)), plan_clock(plan))
    days = spaced_days(day_of_target(plan.target, curve), CURVE_POINTS).tolist()
    return {plan.date(day): round(min(float(curve[0][day]), plan.target), 2) for day in days}


def planned_settings(
    settings: StudySettings, snapshot: Snapshot, site_list: SiteList | None
) -> StudySettings:
    """Fills in what the study's own settings leave out. Exported and listed sites are not added again."""
    plan = settings.plan
    if plan is None:
        return settings
    sites = place_enrollments(*as_counted(snapshot, site_list))[0]
    is_one_series = list(sites.index) == [NO_SITE]
    countries = [name if isinstance(name, str) else None for name in sites["country"][sites.index != NO_SITE]]
    planned = np.array([table.sites for table in plan.sites])
    rates = np.array([max(mean_rate(groups), LEAST_RATE) for groups in plan_groups(plan)])
    total = settings.planned_sites or max(int(planned.sum()), len(countries))
    to_come = _sites_to_come(plan, countries, max(total - len(countries), 0))
    # The data will be of the known sites, so the prior is too, and the others are measured against them.
    known = planned - to_come
    usual = float(np.average(rates, weights=known if countries and known.any() else planned))
    by_country = {
        name: _mean_rate(rates, planned, [table.country == name for table in plan.sites]) / usual
        for name in {table.country for table in plan.sites if table.country}
    }
    changes: dict[str, Any] = {
        "planned_sites": total,
        "planned_paces": by_country,
        "planned_totals": settings.planned_totals or planned_totals(plan),
        "planned_rate_per_month": settings.planned_rate_per_month or usual * DAYS_PER_MONTH,
    }
    if not (settings.coming_sites or is_one_series):
        changes["coming_sites"] = tuple(
            group
            for table, count, rate in zip(plan.sites, to_come.tolist(), rates, strict=True)
            for group in _coming(
                plan, table, count, rate / usual / by_country.get(table.country or "", 1), snapshot.as_of.day
            )
        )
    if settings.model in ("auto", "trend") and plan.rate_curve and not settings.rate_curves:
        changes["rate_curves"] = (plan.rate_curve,)
    return settings.model_copy(update=changes)


def _mean_rate(rates: FloatArray, sites: IntArray, chosen: list[bool]) -> float:
    return float(np.average(rates[chosen], weights=sites[chosen] if sites[chosen].any() else None))


def _sites_to_come(plan: Plan, countries: list[str | None], most: int) -> IntArray:
    """Counts each table's unopened sites. Known sites fill their country's tables first, earliest first."""
    unplaced = Counter(countries)
    left = np.array([table.sites for table in plan.sites])
    order = sorted(range(len(left)), key=lambda index: plan.sites[index].opening_days)
    for index in order:
        country = plan.sites[index].country
        placed = min(unplaced[country], left[index])
        unplaced[country] -= placed
        left[index] -= placed
    others = unplaced.total()
    for index in order:
        placed = min(others, left[index])
        others -= placed
        left[index] -= placed
    return apportion(most, left.astype(float), 0 * left, left) if left.sum() > most else left


def _coming(plan: Plan, table: PlannedSites, count: int, pace: float, as_of: dt.date) -> Iterator[SiteGroup]:
    """Schedules the rest of a table's openings, as late as its next one already is.

    Once the window has closed, the plan says no more: `planned_sites` opens them at the study's own pace.
    """
    opening, now = Opening(*table.opening_days, *table.opening_shape), plan.day(as_of)
    if count == 0 or opening.last < now:
        return
    slices = 1 if table.opening_shape == (1, 1) else min(BETA_SLICES, count)
    done = table.sites - count + np.linspace(0, count, slices + 1).round()
    times = opening.quantiles(done / table.sites)
    times += max(now - times[0], 0)
    for sites, (start, end) in zip(np.diff(done), pairwise(times), strict=True):
        opens, until = plan.date(round(start) + 1), plan.date(round(end) + 1)
        yield SiteGroup(
            count=int(sites), opens_from=opens, opens_until=until, country=table.country, pace=pace
        )
