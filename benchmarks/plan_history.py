"""Forecasts the International Stroke Trial from 1994 on, with the years before as history.

python -m benchmarks.plan_history TRIALS/ist.csv

The plan holds the sites that enrolled after 1993. Those already open start on day 1. Each of the others opens
in the month of its first enrollment, and that subject, who only marks the opening, is left out of the truth.
"""

import datetime as dt
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.learning import misplaced
from tests.support.real_trials import split_plan
from trialpace.core.planning.groups import all_groups, total_moments
from trialpace.records.plan import Feasibility
from trialpace.records.settings.plan import Plan
from trialpace.tasks.load.past_trials import read_history
from trialpace.tasks.plan.forecast import count_range, plan_forecast
from trialpace.tasks.plan.groups import plan_clock, plan_groups
from trialpace.tasks.plan.history import History, plan_history


def country_ranges(plan: Plan, history: History, truth: "pd.Series[int]") -> pd.DataFrame:
    """Gives each country's median and 90% interval at the deadline."""
    assert plan.deadline is not None
    tables, clock, ranges = plan_groups(plan, history), plan_clock(plan), []
    for country in truth.index:
        groups = all_groups(
            one for one, table in zip(tables, plan.sites, strict=True) if table.country == country
        )
        ranges.append(dict(count_range(plan, total_moments(groups, clock), plan.deadline)))
    return pd.DataFrame(ranges, index=truth.index)


def days_of(plan: Plan, completion: Mapping[str, dt.date | None]) -> list[int]:
    """Returns the median days to the finish, and their 90% interval."""
    return [plan.day(completion[level] or dt.date.max) for level in ("0.5", "0.05", "0.95")]


def print_scores(plan: Plan, found: Feasibility, truth: "pd.Series[int]") -> None:
    assert plan.deadline is not None
    days = plan.day(plan.deadline)
    print(f"Truth: {plan.target:,} subjects in {days} days, in {len(truth)} countries.")
    for each in found.assumptions:
        median, low, high = days_of(plan, each.completion)
        holds = "holds" if low <= days <= high else "misses"
        print(f"{each.shared:5} {each.unshared:5} {median} ({low}-{high}) days: {holds} the truth")


def main(path: str) -> None:
    rows = pd.read_csv(path, dtype=str)
    with TemporaryDirectory() as folder:
        plan, truth = split_plan(rows, Path(folder))
        trials = read_history(plan.history)
    history, forecast = plan_history(plan, trials), plan_forecast(plan, trials)
    assert history is not None
    found = forecast.history
    print(f"Plan: {sum(table.sites for table in plan.sites)} sites, of which {found.shared_sites} return.")
    print_scores(plan, found, truth)
    print("The leading answer: {} ({}-{}) days".format(*days_of(plan, forecast.uncertain_pace.completion)))
    for name, each in (("alike", history.as_published()), ("pooled", history)):
        ranges = country_ranges(plan, each, truth)
        covered, share = (
            truth.between(ranges["low"], ranges["high"]).sum(),
            misplaced(ranges["median"], truth),
        )
        print(f"Countries {name}: {covered} covered, {share:.0%} misplaced")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
