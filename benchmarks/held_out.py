"""Scores `auto` by the rolling protocol, and chooses its taper by cross-validation."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from trialpace.core.arrays import FloatArray
from trialpace.core.forecast import scores
from trialpace.core.forecast.futures import Futures
from trialpace.core.models.pace_prior import effective_sites, taper_shape
from trialpace.core.models.priors import PacePriors
from trialpace.records.inputs import ReportInputs
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.backtest.cuts import cut_study
from trialpace.tasks.forecast.fitting import Grid
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.study import Study

FRACTIONS = (0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85)
AHEAD_DAYS = (30, 90, 180, 365)
FEWEST_SUBJECTS = 10
TAPERS = (0.0, 0.1, 0.2, 0.3, 0.4)

Outcomes = dict[str, FloatArray]
"""For the counts and for the dates: rows of the scored quantiles and then the truth."""


@dataclass(frozen=True)
class Look:
    """A study at one cut, prepared once to be forecast many times, and what then came."""

    study: Study
    further: dict[int, int]
    """The subjects after the cut, by the days ahead. The last entry is the end."""
    longest_days: int


def rolling_looks(inputs: ReportInputs) -> list[Look]:
    looks, dates = [], inputs.snapshot.export.enrollments["enrolled_on"]
    for cut in cut_study(inputs, FRACTIONS):
        study, last = Analysis(cut.inputs).study, pd.Timestamp(cut.horizons[-1])
        today = pd.Timestamp(study.as_of.day)
        ends = [
            today + (pd.offsets.MonthEnd(days // 30) if study.month_dates else dt.timedelta(days))
            for days in AHEAD_DAYS
        ]
        further = {
            (end - today).days: int(((dates > today) & (dates <= end)).sum())
            for end in [*ends, last]
            if end <= last
        }
        if study.enrolled >= FEWEST_SUBJECTS:
            looks.append(Look(study, further, cut.longest_days))
    return looks


def futures_by_taper(study: Study, tapers: Sequence[float], draws: int) -> list[Futures]:
    """Forecasts as a report does. A taper only rescales the future pace, so one fit serves them all."""
    forecaster = Forecaster(study, explained=False, grid=replace(Grid.of(study), draws=draws))
    sources, fitted, found = forecaster.sources(), forecaster.fit(), []
    if fitted.rates is None:
        return []
    middles = np.append(0, (fitted.knots[1:] + fitted.knots[:-1]) / 2)
    shape = taper_shape(middles, study.days, effective_sites(study.recruitment.without_marking_days()))
    for taper in tapers:
        rates = replace(fitted.rates, pace=fitted.rates.pace * np.exp((PacePriors.taper - taper) * shape))
        sources[0] = replace(sources[0], fitted=replace(fitted, rates=rates))
        found.append(forecaster.predict(holds=()).further)
    return found


def outcomes(looks: Sequence[Look], tapers: Sequence[float], draws: int) -> list[Outcomes]:
    """Forecasts one study's looks under each taper, and puts the truth beside each forecast."""
    rows: list[dict[str, list[FloatArray]]] = [{"count": [], "date": []} for _ in tapers]
    for look in looks:
        days, truths = list(look.further), list(look.further.values())
        for own, futures in zip(rows, futures_by_taper(look.study, tapers, draws), strict=False):
            counts = futures.count_quantiles(days, scores.SCORED_LEVELS)
            own["count"] += list(1.0 + np.column_stack([counts, truths]))
            waits = [day or np.inf for day in futures.completion_days(truths[-1], scores.SCORED_LEVELS)]
            own["date"].append(np.clip([*waits, days[-1]], 1.0, look.longest_days))
    columns = len(scores.SCORED_LEVELS) + 1
    return [{name: np.reshape(own[name], (-1, columns)) for name in own} for own in rows]


def pooled(studies: Sequence[Outcomes]) -> Outcomes:
    return {name: np.concatenate([study[name] for study in studies]) for name in studies[0]}


def loss(scored: Outcomes) -> float:
    """Sums the WIS of the counts and of the dates."""
    return sum(scores.interval_score(rows[:, :-1], rows[:, -1]) for rows in scored.values())


def best_taper(tried: Mapping[str, Sequence[Outcomes]], left_out: str | None = None) -> int:
    """Finds the position of the taper with the least loss in all the studies but one."""
    others = [by_taper for name, by_taper in tried.items() if name != left_out]
    return int(np.argmin([loss(pooled(studies)) for studies in zip(*others, strict=True)]))


def show_outcomes(title: str, scored: Outcomes) -> None:
    """Prints the shares finished by the 50, 70 and 90% dates, then coverage and WIS for count/date."""
    count, date = ((scored[name][:, :-1], scored[name][:, -1]) for name in ("count", "date"))
    finished = dict(zip(scores.SCORED_LEVELS, scores.share_below(*date), strict=True))
    print(
        f"  {title:24} {len(date[1]):3} looks  finished",
        *(f"{finished[level]:.2f}" for level in (0.5, 0.7, 0.9)),
        *(
            f" {level:.0%} covers {scores.coverage(*count, level):.2f}/{scores.coverage(*date, level):.2f}"
            for level in (0.8, 0.9)
        ),
        f" WIS {scores.interval_score(*count):.4f}/{scores.interval_score(*date):.4f}",
        flush=True,
    )
