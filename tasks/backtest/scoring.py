"""Forecasts each cut with each model, and scores what they said."""

from collections.abc import Callable, Mapping, Sequence
from typing import get_args

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast import scores
from trialpace.records.backtest import (
    STRAIGHT_LINE,
    BacktestScores,
    CountCheck,
    EventLook,
    Look,
    ModelScore,
    Score,
)
from trialpace.records.errors import InputError
from trialpace.records.inputs import ReportInputs
from trialpace.records.settings.backtest import BacktestSettings
from trialpace.records.settings.forecast import ModelName
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.backtest.cuts import MILESTONE, Cut, cut_events, cut_study
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.forecaster import one_thread
from trialpace.tasks.forecast.milestones import Milestones


@one_thread()
def score_studies(
    studies: Mapping[str, ReportInputs],
    asked: BacktestSettings,
    notes: Sequence[str],
    progress: Callable[[str], None],
) -> BacktestScores:
    """Scores the models. A cut counts only if each has enough data at it, so that all get the same looks."""
    looks: list[Look] = []
    milestones: list[EventLook] = []
    models = list(dict.fromkeys(asked.models or get_args(ModelName)))
    said = [*notes, *["Each cut knew the later activation dates of the site list."] * asked.known_openings]
    for name, inputs in studies.items():
        progress(name)
        milestones += filter(None, (_event_look(name, *cut) for cut in cut_events(inputs)))
        cuts = cut_study(inputs, known_openings=asked.known_openings)
        answered = [found for cut in cuts if (found := _looks_at(name, cut, models))]
        looks += [look for found in answered for look in found]
        if not answered:
            said.append(f"{name} is left out: it has too few enrollments, or too few days, to replay.")
        elif len(answered) < len(cuts):
            said.append(f"{name} had too few data at {len(cuts) - len(answered)} of its {len(cuts)} cuts.")
    if not looks:
        raise InputError(" ".join([*said, "Give a study that has recruited for longer."]))
    names = [*models, STRAIGHT_LINE]
    return BacktestScores(
        levels=scores.SCORED_LEVELS,
        models=tuple(score([look for look in looks if look.model == model]) for model in names),
        by_study=tuple(
            score([look for look in looks if (look.study, look.model) == (study, model)], study)
            for study in dict.fromkeys(look.study for look in looks)
            for model in names
        ),
        looks=tuple(looks),
        notes=tuple(said),
        milestones=_days_score(milestones) if milestones else None,
        milestone_looks=tuple(milestones),
    )


def _event_look(name: str, inputs: ReportInputs, days_truth: int) -> EventLook | None:
    """Forecasts the event milestone at a cut, if that has enough data."""
    analysis = Analysis(inputs)
    prediction = Milestones(analysis.events, analysis.predict(), analysis.settings.target).prediction
    if prediction is None:
        return None
    events = analysis.events.declared.targets[MILESTONE]
    days = prediction.further.completion_days(events - prediction.enrolled, scores.SCORED_LEVELS)
    return EventLook(
        study=name,
        as_of=prediction.as_of,
        observed=prediction.enrolled,
        events=events,
        days_quantiles=tuple(HORIZON_DAYS if day is None else max(day, 1) for day in days),
        days_truth=min(days_truth, HORIZON_DAYS),
    )


def score(looks: Sequence[Look], study: str | None = None) -> ModelScore:
    """Scores one model's looks.

    Counts are scored as 1 + further enrollments, which always has a logarithm.
    """
    counts = [count for look in looks for count in look.counts]
    return ModelScore(
        model=looks[0].model,
        study=study,
        looks=len(looks),
        count=_score(
            1.0 + np.array([count.quantiles for count in counts]),
            1.0 + np.array([count.truth for count in counts]),
        ),
        date=_days_score(looks),
    )


def _days_score(looks: Sequence[Look | EventLook]) -> Score:
    return _score(
        np.array([look.days_quantiles for look in looks], dtype=float),
        np.array([look.days_truth for look in looks], dtype=float),
    )


def _looks_at(name: str, cut: Cut, models: Sequence[ModelName]) -> list[Look]:
    """Gathers what each model and the straight line say at a cut. It is empty if any has too few data."""
    analysis, looks = Analysis(cut.inputs), []
    for model in models:
        if (prediction := analysis.predict(model=model)) is None:
            return []
        further = prediction.further.count_quantiles(cut.horizon_days, scores.SCORED_LEVELS)
        days = prediction.further.completion_days(cut.further[-1], scores.SCORED_LEVELS)
        until = np.array([day or np.inf for day in days])
        looks.append(_look(name, model, cut, prediction.enrolled, further, until))
    study = analysis.study
    rate = study.enrolled / (study.days - study.enrollment_day[0])
    line = scores.straight_line(rate, cut.horizon_days, cut.further[-1])
    return [*looks, _look(name, STRAIGHT_LINE, cut, study.enrolled, *line)]


def _look(
    name: str, model: str, cut: Cut, enrolled: int, further: IntArray | FloatArray, days: FloatArray
) -> Look:
    """Puts a model's quantiles beside what then came."""
    return Look(
        study=name,
        model=model,
        as_of=cut.inputs.snapshot.as_of.day,
        enrolled=enrolled,
        counts=tuple(
            CountCheck(by=by, quantiles=quantiles.tolist(), truth=truth)
            for by, quantiles, truth in zip(cut.horizons, further, cut.further, strict=True)
        ),
        days_quantiles=days.clip(1, cut.longest_days).tolist(),
        days_truth=cut.horizon_days[-1],
    )


def _score(quantiles: FloatArray, truths: FloatArray) -> Score:
    return Score(
        coverage=round(scores.coverage(quantiles, truths), 4),
        wis=round(scores.interval_score(quantiles, truths), 4),
        width=round(scores.width(quantiles), 3),
        below=tuple(scores.share_below(quantiles, truths).round(4)),
    )
