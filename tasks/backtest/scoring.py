"""Forecasts each cut with each model, and scores what they said."""

from collections.abc import Callable, Mapping, Sequence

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
from trialpace.records.settings.forecast import ModelName
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.backtest.cuts import MILESTONE, Cut, EventCut
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.forecaster import one_thread
from trialpace.tasks.forecast.milestones import Milestones
from trialpace.tasks.forecast.prediction import Prediction


@one_thread()
def score_studies(
    studies: Mapping[str, Sequence[Cut]],
    models: Sequence[ModelName],
    notes: Sequence[str] = (),
    progress: Callable[[str], None] = lambda name: None,
) -> BacktestScores:
    """Scores the models. A cut counts only if each has enough data at it, so that all get the same looks."""
    looks: list[Look] = []
    said = list(notes)
    for name, cuts in studies.items():
        progress(name)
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
    )


@one_thread()
def with_milestones(scored: BacktestScores, studies: Mapping[str, Sequence[EventCut]]) -> BacktestScores:
    """Adds the forecasts of the event milestones, at each cut that has enough data, and their score."""
    looks = []
    for name, cuts in studies.items():
        for cut in cuts:
            analysis = Analysis(cut.inputs)
            enrollment = analysis.predict()
            if prediction := Milestones(analysis.events, enrollment, analysis.settings.target).prediction:
                events = analysis.events.declared.targets[MILESTONE]
                days = prediction.further.completion_days(events - prediction.enrolled, scores.SCORED_LEVELS)
                look = EventLook(
                    study=name,
                    as_of=prediction.as_of,
                    observed=prediction.enrolled,
                    events=events,
                    days_quantiles=tuple(HORIZON_DAYS if day is None else max(day, 1) for day in days),
                    days_truth=min(cut.days_truth, HORIZON_DAYS),
                )
                looks.append(look)
    if not looks:
        return scored
    return scored.model_copy(update={"milestones": _days_score(looks), "milestone_looks": tuple(looks)})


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
        looks.append(model_look(name, model, cut, prediction))
    study = analysis.study
    rate = study.enrolled / (study.days - study.enrollment_day[0])
    line = scores.straight_line(rate, cut.horizon_days, cut.further[-1])
    return [*looks, _look(name, STRAIGHT_LINE, cut, study.enrolled, *line)]


def model_look(name: str, model: str, cut: Cut, prediction: Prediction) -> Look:
    """Puts a model's prediction beside what then came."""
    further = prediction.further.count_quantiles(cut.horizon_days, scores.SCORED_LEVELS)
    days = prediction.further.completion_days(cut.further[-1], scores.SCORED_LEVELS)
    return _look(name, model, cut, prediction.enrolled, further, np.array([day or np.inf for day in days]))


def _look(
    name: str, model: str, cut: Cut, enrolled: int, further: IntArray | FloatArray, days: FloatArray
) -> Look:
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
