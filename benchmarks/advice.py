"""The advice: false flags, the sites bought in two steps and in one, and the tripwires of real trials.

python -m benchmarks.advice [flags | sites] [RUNS]
python -m benchmarks.advice [tripwires | seeds] DATA
"""

import datetime as dt
import sys
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from tests.support.real_trials import real_trials
from tests.support.worlds import (
    ORDINARY,
    START,
    YEAR,
    World,
    average_site_of,
    date,
    flags_of,
    with_quiet_site,
    world,
)
from trialpace.core.advice.site_performance import funnel_limit
from trialpace.records.advice import Advice
from trialpace.records.settings.advice import Costs
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.advise.options import two_steps
from trialpace.tasks.advise.packages import NOTHING, Packages
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.backtest.cuts import Cut, cut_study
from trialpace.tasks.load.exports import load_inputs

NOW, START_UP, DEADLINE, RATE, SHAPE = 299, 90, 660, 0.05, 2.0
SITES, SPARE_SITES = 40, 200
ONE_STEP_AIMS = (0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
NO_ADVICE = Advice(status="at_risk")


def flags(runs: int) -> None:
    print("Reports with any flag, where no site is unusual.")
    print("Baseline: any site outside the 95% funnel.")
    for name, options in ORDINARY.items():
        worlds = (world(run, **options) for run in range(runs))
        flagged, outside = np.mean([(any(flags_of(each)), _outside_funnel(each)) for each in worlds], axis=0)
        print(f"  {name:36} {flagged:.3f}   baseline {outside:.3f}")
    print("Three a month for a year, then nobody for four months: flagged.")
    for sites in (20, 100, 400):
        caught = [flags_of(with_quiet_site(run, sites, RATE))[0].get(0) == "quiet" for run in range(runs)]
        print(f"  among {sites} sites: {np.mean(caught):.3f}")


def _outside_funnel(simulated: World) -> bool:
    fit = average_site_of(simulated)
    low, high = (funnel_limit(fit.shape, fit.dispersion, fit.expected, level) for level in (0.025, 0.975))
    return bool(np.any((fit.counts < low) | (fit.counts > high)))


def sites(runs: int) -> None:
    print("Studies whose target asks 15% more than their last half year brings: sites bought, share on time.")
    every = []
    for wander in (0.0, 0.3, 0.6):
        every.append(
            np.array(
                [_follow(np.random.default_rng([run, round(10 * wander)]), wander) for run in range(runs)]
            )
        )
        _show(f"The pace wanders by {wander} a root year", every[-1])
    _show("All", np.concatenate(every))


def _show(title: str, outcomes: np.ndarray) -> None:
    (bought, on_time), *one_step = outcomes.mean(axis=0)
    print(f"{title}\n  two steps          {bought:5.1f}  {on_time:.2f}")
    for aim, (count, share) in zip(ONE_STEP_AIMS, one_step, strict=True):
        print(f"  one step, for {aim:.0%}  {count:5.1f}  {share:.2f}", flush=True)


def _follow(rng: np.random.Generator, wander: float) -> list[tuple[int, bool]]:
    """Buys what is recommended now and on each tripwire's day, and then what one step would have bought."""
    pace = np.exp(np.cumsum(wander / YEAR**0.5 * rng.standard_normal(DEADLINE + 1)))
    study = world(rng, SITES, DEADLINE + 1, RATE, SHAPE, pace=pace, countries=1)
    spare = world(rng, SPARE_SITES, DEADLINE + 1, RATE, SHAPE, opening_days=0, pace=pace).daily
    past = study.daily[:, : NOW + 1]
    target = int(past.sum()) + round(1.15 * past[:, -180:].sum() / 180 * (DEADLINE - NOW))
    room = {"countries": {"DEU": {"most_new_sites": SPARE_SITES}}}

    def having(decided: list[int]) -> World:
        opens = np.array(decided, dtype=int) + START_UP + 1
        daily = spare[: len(opens)] * (np.arange(DEADLINE + 1) >= opens[:, None])
        rates = np.ones(SITES + len(opens))
        return World(rates, np.append(study.opens, opens), np.vstack([study.daily, daily]), countries=1)

    def outcome(decided: list[int]) -> tuple[int, bool]:
        return len(decided), having(decided).daily.sum() >= target

    day, advice, decided, one_step = NOW, NO_ADVICE, [], []
    while day + START_UP < DEADLINE:
        analysis = having(decided).analysis(day, target=target, deadline=date(DEADLINE), costs=room)
        if analysis.forecast.state != "forecast":
            break
        if day == NOW:
            packages = Packages(analysis, analysis.forecast, analysis.settings, ["DEU"] * SPARE_SITES)
            counts = (packages.fewest(aim, SPARE_SITES) for aim in ONE_STEP_AIMS)
            one_step = [outcome([NOW] * (SPARE_SITES if count is None else count)) for count in counts]
        advice = two_steps(analysis, analysis.forecast, analysis.settings, (), (), advice)
        decided += [day] * sum(sum(one.add_sites.values()) for one in advice.options if one.recommended)
        del decided[SPARE_SITES:]
        if advice.tripwire is None:
            break
        day = (advice.tripwire.by - START).days
    return [outcome(decided), *one_step]


def _cuts(rows: pd.DataFrame) -> list[Cut]:
    return cut_study(load_inputs(rows, None, StudySettings(target=1)))


def tripwires(folder: Path) -> None:
    print(
        "Real trials at the backtest's cuts, each due on its likely finish: late after a trip, and otherwise."
    )
    looks = []
    for name, rows in real_trials(folder).items():
        for cut in _cuts(rows):
            analysis = Analysis(cut.inputs)
            if (due := analysis.forecast.completion["0.5"]) is None:
                continue
            forecast = analysis.forecast.model_copy(update={"deadline": due, "probability_on_time": 1.0})
            wire = two_steps(analysis, forecast, analysis.settings, (), (), NO_ADVICE).tripwire
            # A trial that had finished by the tripwire's day leaves nothing to foretell.
            if wire and wire.by < cut.horizons[1]:
                days = cut.inputs.snapshot.export.enrollments["enrolled_on"]
                tripped = (days <= pd.Timestamp(wire.by)).sum() < wire.enrolled
                stated = 1 - (wire.on_time_if_below if tripped else wire.on_time_if_above)
                looks.append((name, tripped, cut.horizons[1] > due, stated))
    groups = pd.DataFrame(looks, columns=["trial", "tripped", "late", "stated"]).groupby("tripped")
    print(groups.agg({"trial": ["size", "nunique"], "late": "mean", "stated": "mean"}).round(2))


def seeds(folder: Path) -> None:
    print("Real trials at their middle cut, due when the chance is 70%: a cost's move between two seeds.")
    moves = []
    for rows in real_trials(folder).values():
        if not (cuts := _cuts(rows)):
            continue
        inputs, costs, due = cuts[len(cuts) // 2].inputs, [], None
        for seed in range(4):
            analysis = Analysis(replace(inputs, settings=inputs.settings.model_copy(update={"seed": seed})))
            if not (prediction := analysis.predict()):
                break
            due = due or prediction.completion_dates(inputs.settings.target, [0.7])[0] or dt.date.max
            prices = Costs(site_month=1500, delay_month=5000 * max(analysis.forecast.sites_open, 1))
            forecast = analysis.forecast.model_copy(update={"deadline": due})
            packages = Packages(
                analysis, forecast, analysis.settings.model_copy(update={"costs": prices}), []
            )
            costs.append(packages.cost(NOTHING))
        moves += [(analysis.study.has_sites, abs(one / other - 1)) for one, other in combinations(costs, 2)]
    table = pd.DataFrame(moves, columns=["has sites", "move"]).groupby("has sites")["move"]
    print(table.agg(["size", "median", "max", lambda move: (move <= 0.03).mean()]).round(3))


if __name__ == "__main__":
    part, *rest = sys.argv[1:]
    with threadpool_limits(1):
        if part in ("flags", "sites"):
            {"flags": flags, "sites": sites}[part](int(rest[0]) if rest else 200)
        else:
            {"tripwires": tripwires, "seeds": seeds}[part](Path(rest[0]))
