"""Scores `auto` under other constants, quickly, and cross-validates their choice by trial."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd

from trialpace.core.arrays import FloatArray
from trialpace.core.forecast import scores
from trialpace.core.forecast.futures import Futures
from trialpace.core.models.priors import PacePriors
from trialpace.records.homogeneity import Homogeneity
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.backtest.cuts import Cut
from trialpace.tasks.forecast import fitting
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.study import Study

DRAWS = 800
NEAR_DAYS = (30, 90)
GRID = {"surprise_sd": (0.35, 0.55, 0.75), "level_sd": (0.25, 0.4), "lull_share": (0.0, 0.5)}

Outcomes = dict[str, FloatArray]
"""For the count, the date and the next 30 and 90 days: rows of the scored quantiles and then the truth."""


@dataclass(frozen=True)
class Case:
    """A cut whose study is prepared once, to be forecast many times."""

    cut: Cut
    study: Study
    near: dict[int, tuple[int, int]]
    """For each of NEAR_DAYS that the trial outlasted: the days (to a month's end, if need be), the count."""

    @classmethod
    def of(cls, cut: Cut) -> "Case":
        study, dates = Analysis(cut.inputs).study, cut.inputs.snapshot.export.enrollments["enrolled_on"]
        today, near = pd.Timestamp(study.as_of.day), {}
        for days in NEAR_DAYS:
            end = today + (pd.offsets.MonthEnd(days // 30) if study.month_dates else dt.timedelta(days))
            if end.date() <= cut.horizons[-1]:
                near[days] = (end - today).days, int(((dates > today) & (dates <= end)).sum())
        return cls(cut, study, near)


def further(study: Study, constants: PacePriors, draws: int = DRAWS) -> Futures | None:
    """Predicts the total as a report does, but without the rate tests, which only name the form."""
    forecaster, priors_of = (
        Forecaster(study, grid=replace(fitting.Grid.of(study), draws=draws)),
        fitting.priors_of,
    )
    forecaster.homogeneity = Homogeneity(verdict="steady")
    with patch.object(fitting, "priors_of", lambda *given: replace(priors_of(*given), pace=constants)):
        prediction = forecaster.predict()
    return prediction and prediction.further


def outcomes(cases: Sequence[Case], constants: PacePriors, draws: int = DRAWS) -> Outcomes:
    """Forecasts one study's cuts, and puts the truth beside each forecast."""
    rows: dict[str, list[FloatArray]] = {
        "count": [],
        "date": [],
        **{f"{days} days": [] for days in NEAR_DAYS},
    }
    for case in cases:
        cut, counts = case.cut, further(case.study, constants, draws)
        if counts is None:
            continue
        names = ["count", "count", *(f"{days} days" for days in case.near)]
        days, truths = np.transpose([*zip(cut.horizon_days, cut.further, strict=True), *case.near.values()])
        for name, row, truth in zip(
            names, counts.count_quantiles(days, scores.SCORED_LEVELS), truths, strict=True
        ):
            rows[name].append(1.0 + np.append(row, truth))
        waits = [day or np.inf for day in counts.completion_days(cut.further[-1], scores.SCORED_LEVELS)]
        rows["date"].append(np.clip([*waits, cut.horizon_days[-1]], 1.0, cut.longest_days))
    return {name: np.reshape(own, (-1, len(scores.SCORED_LEVELS) + 1)) for name, own in rows.items()}


def pooled(studies: Sequence[Outcomes]) -> Outcomes:
    return {name: np.concatenate([study[name] for study in studies]) for name in studies[0]}


def loss(scored: Outcomes) -> float:
    """Sums the WIS of the counts and of the dates."""
    return sum(scores.interval_score(scored[name][:, :-1], scored[name][:, -1]) for name in ("count", "date"))


def coverage(scored: Outcomes) -> float:
    """Returns the lesser 90% coverage, of the counts or of the dates."""
    return min(scores.coverage(scored[name][:, :-1], scored[name][:, -1]) for name in ("count", "date"))


def cross_validated(studies: Mapping[str, Sequence[Case]]) -> tuple[Outcomes, PacePriors]:
    """Scores each study with the point of GRID that the others choose, and gives the choice of all.

    The choice is the least loss among the points that cover 0.88, or else the best coverage.
    """
    grid = [replace(PacePriors(), **dict(zip(GRID, point, strict=True))) for point in product(*GRID.values())]
    tried = [{name: outcomes(cases, constants) for name, cases in studies.items()} for constants in grid]

    def best_without(left_out: str | None) -> int:
        others = [pooled([one for name, one in point.items() if name != left_out]) for point in tried]
        return min(range(len(grid)), key=lambda at: (-min(coverage(others[at]), 0.88), loss(others[at])))

    return pooled([tried[best_without(name)][name] for name in studies]), grid[best_without(None)]


def show_outcomes(title: str, scored: Outcomes) -> None:
    print(f"{title}: forecasts; 90% and 80% coverage; WIS; width")
    for name, rows in scored.items():
        quantiles, truths = rows[:, :-1], rows[:, -1]
        covered = (f"{scores.coverage(quantiles, truths, level):.2f}" for level in (0.9, 0.8))
        wis, width = scores.interval_score(quantiles, truths), scores.width(quantiles)
        print(f"  {name:8} {len(rows):4} ", *covered, f" {wis:.3f}  {width:.1f}", flush=True)
