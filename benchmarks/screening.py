"""Simulated studies with a 35-day lag and 45% screen failures: is the advice to stop screening as sure as it
says, and do the screening data improve the forecast of the next 60 days?

    python -m benchmarks.screening [--studies 100] [--world NAME ...] [--model auto]
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from tests.support.screening import (
    AHEAD_DAYS,
    AS_OF_DAY,
    DAYS,
    SITES,
    START,
    WORLDS,
    World,
    export_on,
    simulate,
)
from trialpace.core.forecast.scores import SCORED_LEVELS, coverage, interval_score
from trialpace.records.screening import StopAdvice
from trialpace.records.settings.forecast import ForecastSettings
from trialpace.tasks.forecast.forecaster import Forecaster, prepare
from trialpace.tasks.forecast.stopping import stop_advice
from trialpace.tasks.forecast.summary import summarize

STILL_NEEDED = 100


def one_study(seed: int, world: World, model: str) -> dict[str, float]:
    people = simulate(np.random.default_rng([seed, 2026]), world)
    snapshot = export_on(people, AS_OF_DAY, world.marks)
    enrolled = len(snapshot.export.enrollments)
    target, passes = enrolled + STILL_NEEDED, people["passes"].to_numpy()
    truth = int(np.sum(passes & (people["decided"] <= AS_OF_DAY + AHEAD_DAYS))) - enrolled
    result: dict[str, float] = {}
    settings = ForecastSettings.model_validate({"target": target, "planned_sites": SITES, "model": model})
    study = prepare(snapshot, None, settings)
    for name, seen in (("without", replace(study, screenings=None)), ("with", study)):
        prediction = (forecaster := Forecaster(seen)).predict()
        quantiles = prediction.further.count_quantiles([AHEAD_DAYS], SCORED_LEVELS)
        result[f"score {name}"] = interval_score(1 + quantiles, np.array([1 + truth]))
        result[f"90% coverage {name}"] = coverage(quantiles, np.array([truth]))
    if advice := stop_advice(forecaster, prediction).get(None):
        rules = {"count": (people.index < advice.at_screened, advice.probability, advice.overshoot)}
        final = _follow_tripwires(people, world, settings, forecaster)
        if final.on_date and (last := (final.on_date - START).days) < DAYS:
            rules["date"] = (people["day"] <= last, final.probability_on_date, final.overshoot_on_date)
        for rule, (screened, probability, overshoot) in rules.items():
            surplus = passes[screened].sum() - target
            if rule == "date" or advice.at_screened <= len(people):
                result[f"{rule} rule: stated"], result[f"{rule} rule: reached"] = probability, surplus >= 0
                result[f"{rule} rule: overshoot stated"] = overshoot
                result[f"{rule} rule: overshoot"] = max(0, surplus)
    return result


def _follow_tripwires(
    people: pd.DataFrame, world: World, settings: ForecastSettings, first: Forecaster
) -> StopAdvice:
    """Asks again on each tripwire's day, until the date is final."""
    forecast = summarize(first)
    stop = forecast.screening.stop
    while stop.tripwire:
        snapshot = export_on(people, (stop.tripwire.by - START).days, world.marks)
        forecast = summarize(Forecaster(prepare(snapshot, None, settings)), forecast)
        if forecast.screening.stop is None:
            break
        stop = forecast.screening.stop
    return stop


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--world", nargs="+", choices=WORLDS, default=list(WORLDS))
    parser.add_argument("--model", default="auto")
    options = parser.parse_args()
    every: list[dict[str, float]] = []
    for name in options.world:
        # Each world has studies of its own.
        first = list(WORLDS).index(name) * 10**6
        with threadpool_limits(1):
            rows = [one_study(first + at, WORLDS[name], options.model) for at in range(options.studies)]
        _show(f"{name}, model {options.model}", rows)
        every += rows
    _show("all together", every)


def _show(title: str, rows: list[dict[str, float]]) -> None:
    table = pd.DataFrame(rows).astype(float).agg(["mean", "sem", "count"]).T
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
