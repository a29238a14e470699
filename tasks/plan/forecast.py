"""Forecasts a plan: its finish, the sites that it needs, and what past trials say of it."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import get_args

import numpy as np
import pandas as pd

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.events.follow_up import follow_up_of
from trialpace.core.forecast.enrollment import Enrollment
from trialpace.core.forecast.expected import knot_days
from trialpace.core.forecast.futures import Futures
from trialpace.core.forecast.open_sites import OpenSites
from trialpace.core.planning import sizing
from trialpace.core.planning.allocation import cheapest_allocation
from trialpace.core.planning.assumptions import Shared, Unshared
from trialpace.core.planning.futures import PlanFutures
from trialpace.core.planning.groups import (
    Clock,
    Group,
    all_groups,
    concentration,
    count_sites,
    mean_rate,
    site_shares,
    total_moments,
)
from trialpace.core.planning.history import FEWEST_SITES
from trialpace.core.planning.timing import (
    Curve,
    closed_chances,
    closed_quantiles,
    day_of_target,
    disagree,
    runs_for,
    simulated_chances,
    spaced_days,
)
from trialpace.records.checkpoints import CheckpointForecast
from trialpace.records.events import Milestone
from trialpace.records.forecast import COMPLETION_LEVELS, FAN_LEVELS, CountRange, FanPoint
from trialpace.records.plan import (
    PAST_RATES_CAUTION,
    SLOW_SITE_SUBJECTS,
    Assumed,
    Cheapest,
    CountryPlan,
    Feasibility,
    Moments,
    OtherRates,
    PlanForecast,
    Simulated,
    SiteShares,
    Timing,
    UncertainPace,
)
from trialpace.records.settings.events import LAST_VISIT
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.settings.history import FinishedTrial
from trialpace.records.settings.plan import DEFAULT_CV, MOST_SITES, RATE_KEYS, Plan
from trialpace.tasks.forecast.checkpoints import Course, forecast_checkpoint
from trialpace.tasks.forecast.events import event_model
from trialpace.tasks.forecast.fitting import MOST_DRAWS
from trialpace.tasks.forecast.milestones import Goal
from trialpace.tasks.forecast.prediction import Prediction, futures_frame
from trialpace.tasks.plan.groups import plan_clock, plan_groups
from trialpace.tasks.plan.history import History, compare_trials, past_fit, plan_history, rate_fit

RATE_FACTORS = (0.5, 0.67, 0.8, 0.9, 1.0, 1.1, 1.25)
FAN_POINTS, COUNTRY_FAN_POINTS = 60, 24
COUNTRY_LEVELS = (0.05, 0.5, 0.95)


def plan_forecast(plan: Plan, trials: Sequence[FinishedTrial]) -> PlanForecast:
    """Works in closed form, unless a simulation shows that to be too rough for this plan."""
    history, clock = plan_history(plan, trials), plan_clock(plan)
    tables = plan_groups(plan, history)
    groups, sites = all_groups(tables), sum(table.sites for table in plan.sites)
    curve, runs = total_moments(groups, clock), runs_for(sites)
    known = plan_futures(plan, tables, runs)

    @cache
    def simulate(factor: float) -> FloatArray:
        return simulated_chances(plan.target, known.known_rates(factor).total)

    closed, simulated = closed_chances(plan.target, curve), simulate(1.0)
    is_rough = disagree(closed, simulated, runs)
    chances = simulate if is_rough else partial(closed_chances, plan.target, curve)
    timings = {factor: timing(plan, chances(factor)) for factor in RATE_FACTORS}
    yields = sizing.site_yields(tables, clock, plan.day(plan.deadline)) if plan.deadline else None
    if yields and is_rough:
        yields = replace(yields, drawn=known.expected_by_sites())
    needed = {factor: _sites_needed(plan, yields, factor) for factor in RATE_FACTORS}
    cost, cheapest = _costs(plan, yields, needed[1]) if yields and plan.has_costs else (None, None)
    totals = {factor: None if each is None else int(each.sum()) for factor, each in needed.items()}
    last = _last_day(plan, timings[1], len(clock.pace))
    futures = plan_futures(plan, tables)
    forecast = PlanForecast(
        **dict(timings[1]),
        title=plan.title or "Recruitment plan",
        target=plan.target,
        start=plan.start,
        deadline=plan.deadline,
        horizon=plan.date(len(clock.pace)),
        uncertain_pace=_uncertain_pace(plan, futures, yields),
        milestones=_milestones(plan, futures.uncertain_pace.total),
        checkpoints=plan_checkpoints(plan, futures.uncertain_pace),
        sites=sites,
        at_deadline=at_deadline(plan, curve),
        confidence=plan.confidence,
        sites_needed=totals[1],
        cost=cost,
        cheapest=cheapest,
        closed_form=timing(plan, closed),
        simulated=Simulated(**dict(timing(plan, simulated)), runs=runs),
        performance=_performance(plan, groups, clock, curve),
        other_rates=tuple(
            OtherRates(**dict(timings[factor]), factor=factor, sites_needed=total)
            for factor, total in totals.items()
        ),
        countries=tuple(
            _countries(plan, tables, clock, last, needed[1], cheapest.sites if cheapest else None)
        ),
        history=feasibility(plan, history) if history else None,
        warnings=(PAST_RATES_CAUTION,) if plan.takes_past_rates else (),
        notes=(),
        fan=fan(plan, curve, spaced_days(last, FAN_POINTS), FAN_LEVELS),
    )
    notes = (*_notes(plan, forecast, is_rough), *(_history_notes(plan, history) if history else ()))
    return forecast.model_copy(update={"notes": notes})


def plan_futures(plan: Plan, tables: list[list[Group]], draws: int = MOST_DRAWS) -> PlanFutures:
    """Prepares the simulation of a plan whose [[sites]] have these groups. A vast one gets fewer draws."""
    deadline = plan.day(plan.deadline) if plan.deadline else 0
    draws = min(draws, runs_for(sum(table.sites for table in plan.sites)))
    return PlanFutures(
        tables, [table.country for table in plan.sites], plan_clock(plan), deadline, draws, plan.seed
    )


def plan_frame(plan: Plan, trials: Sequence[FinishedTrial], days: Sequence[dt.date]) -> pd.DataFrame:
    """Lists each country's total in each draw of the uncertain pace, on these days."""
    futures = plan_futures(plan, plan_groups(plan, plan_history(plan, trials)))
    totals = futures.uncertain_pace.by_country([plan.day(day) for day in days])
    return futures_frame(days, {name: totals[name] for name in futures.countries})


def plan_checkpoints(plan: Plan, enrollment: Enrollment) -> tuple[CheckpointForecast, ...]:
    if not plan.checkpoints:
        return ()
    none, openings = np.zeros(0), enrollment.cohorts[0][0].openings
    course = Course(plan.date(0), 0, OpenSites.of(none, none, none.astype(np.int64), openings))
    prediction = Prediction(plan.date(0), 0, enrollment.total)
    return tuple(
        forecast_checkpoint(one, course, prediction, plan.target, plan.deadline)
        for one in sorted(plan.checkpoints, key=lambda one: one.by)
    )


def _sites_needed(plan: Plan, yields: sizing.Yields | None, factor: float | FloatArray) -> IntArray | None:
    limits = _limits(plan, sizing.MOST_SITES)
    return sizing.sites_needed(plan.target, plan.confidence, yields, limits, factor) if yields else None


def _uncertain_pace(plan: Plan, futures: PlanFutures, yields: sizing.Yields | None) -> UncertainPace:
    counts = futures.uncertain_pace.total
    finish = timing(plan, simulated_chances(plan.target, counts))
    needed = _sites_needed(plan, yields, futures.pace_factors())
    days = spaced_days(_last_day(plan, finish, len(futures.clock.pace), "0.9"), FAN_POINTS).tolist()
    return UncertainPace(
        **dict(finish),
        sites_needed=None if needed is None else int(needed.sum()),
        fan=Prediction(plan.date(0), 0, counts).fan([plan.date(day) for day in days]),
    )


def _milestones(plan: Plan, counts: Futures) -> dict[str, Milestone]:
    """Dates the event targets, as a study's first forecast would, and then the last visit."""
    enrollment, milestones = Prediction(plan.date(0), 0, counts), {}
    if (events := plan.events) and events.asks_for_events:
        nobody = np.zeros(0)
        subjects = follow_up_of(nobody, nobody, nobody, nobody, np.inf)
        model = event_model(subjects, events, plan.follow_up_days, plan.seed, knot_days(counts.knots[-1]))
        prediction = Prediction(plan.date(0), 0, model.predict(counts, plan.target))
        for name, target in sorted(events.targets.items(), key=lambda item: item[1]):
            milestones[name] = Goal(prediction, target).milestone(
                plan.date(0), events.deadlines.get(name), target
            )
    if days := plan.follow_up_days:
        deadline = events.deadlines.get(LAST_VISIT) if events else None
        milestones[LAST_VISIT] = Goal(enrollment, plan.target, days).milestone(plan.date(0), deadline)
    return milestones


def _limits(plan: Plan, most: int) -> IntArray:
    return np.array([(one.min_sites, most if one.max_sites is None else one.max_sites) for one in plan.sites])


def _costs(plan: Plan, yields: sizing.Yields, needed: IntArray | None) -> tuple[float, Cheapest | None]:
    """Prices the plan, and searches for the cheapest allocation, starting from the sites `needed`."""
    costs = np.array([(table.site_cost or 0.0, table.subject_cost or 0.0) for table in plan.sites])
    problem = yields.problem(plan.target, plan.confidence, costs, _limits(plan, MOST_SITES))
    cost = float(problem.cost(yields.split(yields.planned)))
    found = cheapest_allocation(problem, None if needed is None else yields.split(needed))
    proven = bool(found and found.proven and not yields.drawn)

    def priced(sites: IntArray) -> Cheapest:
        split = yields.split(sites)
        chance = yields.chance(plan.target, sites) if yields.drawn else problem.chance(split)
        return Cheapest(
            cost=problem.cost(split).item(),
            sites=sites.tolist(),
            probability_on_time=float(chance),
            proven=proven,
        )

    candidates = [priced(found.sites.reshape(2, -1).sum(axis=0))] if found else []
    if yields.drawn:
        # The search is in closed form, so the draws judge its result, and the planned proportions beside it.
        candidates += [] if needed is None else [priced(np.maximum(needed, yields.returning))]
        candidates = [one for one in candidates if one.probability_on_time >= plan.confidence]
    return cost, min(candidates, key=lambda one: one.cost, default=None)


def _last_day(plan: Plan, finish: Timing, horizon: int, level: str = "0.95") -> int:
    """Ends the curves a little past the deadline, and past the latest finish in sight up to this level."""
    dates = [date for key, date in finish.completion.items() if date and float(key) <= float(level)]
    dates += [plan.deadline] if plan.deadline else []
    return min(int(1.05 * plan.day(max(dates))) + 1, horizon) if dates else horizon


def _performance(plan: Plan, groups: list[Group], clock: Clock, curve: Curve) -> SiteShares:
    day = day_of_target(plan.target, curve)
    counts, shares = site_shares(groups, clock, day, 4 * int(max(curve[0][day], 60)))
    best = np.arange(1, 21) / 20
    subjects = np.interp(best, *concentration(counts, shares))
    return SiteShares(
        day=plan.date(day),
        empty_sites=shares[0],
        slow_sites=min(shares[: SLOW_SITE_SUBJECTS + 1].sum(), 1),
        subjects_by_best_sites=dict(zip(map(str, best.tolist()), subjects.tolist(), strict=True)),
    )


def _countries(
    plan: Plan,
    tables: list[list[Group]],
    clock: Clock,
    last: int,
    needed: IntArray | None,
    cheapest: Sequence[int] | None,
) -> Iterator[CountryPlan]:
    members = defaultdict(list)
    for index, table in enumerate(plan.sites):
        members[table.country].append(index)
    for country, indices in members.items():
        groups = all_groups(tables[index] for index in indices)
        curve = total_moments(groups, Clock(clock.pace[:last]))
        yield CountryPlan(
            country=country,
            sites=count_sites(groups),
            rate_per_month=mean_rate(groups) * DAYS_PER_MONTH,
            at_deadline=count_range(plan, curve, plan.deadline) if plan.deadline else None,
            sites_needed=None if needed is None else int(needed[indices].sum()),
            cheapest_sites=None if cheapest is None else sum(cheapest[index] for index in indices),
            fan=fan(plan, curve, spaced_days(last, COUNTRY_FAN_POINTS), COUNTRY_LEVELS),
        )


def _notes(plan: Plan, forecast: PlanForecast, is_rough: bool) -> Iterator[str]:
    if plan.deadline is None:
        yield "The plan has no deadline. Add one for the chance on time, the sites needed and the costs."
    if any(table.assumes_cv for table in plan.sites):
        yield f"Where rate_cv is not given it is {DEFAULT_CV:g}: sites' rates spread as widely as their mean."
    if is_rough:
        yield (
            "A few sites decide this plan's result, which the closed form does not capture. So the finish, "
            "the chances and the sites needed are simulated. Counts over time are rough, and a cheaper "
            "allocation than any shown may exist."
        )
    chosen = zip(plan.sites, forecast.cheapest.sites, strict=True) if forecast.cheapest else ()
    if len(plan.sites) > 1 and any(one.max_sites is None and sites > 2 * one.sites for one, sites in chosen):
        yield "The cheapest allocation more than doubles a group that has no max_sites. Set real limits."
    if forecast.cheapest and not (forecast.cheapest.proven or is_rough):
        yield "Many allocations cost nearly the same, so the one shown is the cheapest found, without proof."


def _history_notes(plan: Plan, history: History) -> Iterator[str]:
    shared = sum(map(len, history.own_rates))
    if not plan.takes_past_rates:
        yield "The main answer uses the plan's own rates. To take them from history, leave them out."
        yield PAST_RATES_CAUTION
    elif history.learned and history.learned.country_paces:
        yield (
            "Each country's rate lies between its own past rate and that of all countries, nearer its own "
            "the more sites it had. The table of assumptions takes all countries alike, as published."
        )
    if shared == 0:
        yield "No site of the plan is in the history, so all count as new. Name returning sites in site_ids."
    elif history.evidence.shared_fit is None:
        yield f"With under {FEWEST_SITES} returning sites to fit, those are taken to be like all past sites."
    for trial in history.trials:
        yield from trial.warnings


def feasibility(plan: Plan, history: History) -> Feasibility:
    """Fits the past trials, and forecasts the plan from them under each assumption of Minois and others."""
    evidence = history.evidence
    return Feasibility(
        trials=tuple(map(past_fit, history.trials)),
        fit=rate_fit(evidence.fit),
        shared_fit=rate_fit(evidence.shared_fit) if evidence.shared_fit else None,
        shared_sites=sum(map(len, history.own_rates)),
        shared=plan.shared,
        unshared=plan.unshared,
        used=plan.takes_past_rates,
        comparisons=compare_trials(history.trials),
        assumptions=tuple(
            _assumed(plan, shared, unshared, history.as_published())
            for shared, unshared in product(get_args(Shared), get_args(Unshared))
        ),
    )


def _assumed(plan: Plan, shared: Shared, unshared: Unshared, history: History) -> Assumed:
    """Forecasts the plan under a pair of assumptions, without its own rates: history gives them all."""
    blank = dict.fromkeys([*RATE_KEYS, "rate_cv"])
    sites = tuple(table.model_copy(update={**blank, "count": table.sites}) for table in plan.sites)
    plan = plan.model_copy(update={"sites": sites, "shared": shared, "unshared": unshared})
    tables = plan_groups(plan, history)
    futures = plan_futures(plan, tables)
    curve = total_moments(all_groups(tables), futures.clock)
    simulated, runs = simulated_chances(plan.target, futures.known_rates().total), futures.draws
    return Assumed(
        **dict(timing(plan, closed_chances(plan.target, curve))),
        shared=shared,
        unshared=unshared,
        at_deadline=at_deadline(plan, curve),
        simulated=Simulated(**dict(timing(plan, simulated)), runs=runs),
    )


def timing(plan: Plan, chances: FloatArray) -> Timing:
    days = np.searchsorted(chances, COMPLETION_LEVELS)
    return Timing(
        completion={
            str(level): plan.date(int(day)) if day < len(chances) else None
            for level, day in zip(COMPLETION_LEVELS, days, strict=True)
        },
        probability_on_time=float(chances[plan.day(plan.deadline)]) if plan.deadline else None,
    )


def at_deadline(plan: Plan, curve: Curve) -> Moments | None:
    if plan.deadline is None:
        return None
    mean, excess = (moment[plan.day(plan.deadline)] for moment in curve)
    return Moments(mean=mean, variance=mean + excess)


def fan(plan: Plan, curve: Curve, days: IntArray, levels: Sequence[float]) -> tuple[FanPoint, ...]:
    counts = closed_quantiles(curve, days, levels)
    return tuple(
        FanPoint(day=plan.date(day), quantiles=dict(zip(map(str, levels), row, strict=True)))
        for day, row in zip(days.tolist(), counts.tolist(), strict=True)
    )


def count_range(plan: Plan, curve: Curve, date: dt.date) -> CountRange:
    day = np.clip([plan.day(date)], 0, len(curve[0]) - 1)
    low, median, high = closed_quantiles(curve, day, COUNTRY_LEVELS)[0].tolist()
    return CountRange(low=low, median=median, high=high)
