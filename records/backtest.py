"""Defines a backtest's past forecasts, their outcomes and their scores."""

import datetime as dt

from trialpace.records.base import Answer, Record

STRAIGHT_LINE = "straight_line"


class CountCheck(Record):
    """Enrollments after the cut, by one day."""

    by: dt.date
    quantiles: tuple[int, ...]
    truth: int


class Look(Record):
    """One model's forecast at one cut. Quantiles are at `BacktestScores.levels`."""

    study: str
    model: str
    as_of: dt.date
    enrolled: int
    counts: tuple[CountCheck, ...]
    days_quantiles: tuple[int, ...]
    """Until the final total is reached."""
    days_truth: int


class Score(Record):
    coverage: float
    """The share of truths within the central 90% interval."""
    wis: float
    width: float
    below: tuple[float, ...]
    """The share of truths below each quantile."""


class ModelScore(Record):
    model: str
    study: str | None
    """None for all studies together."""
    looks: int
    count: Score
    date: Score


class EventLook(Record):
    """The forecast of an event milestone at one cut."""

    study: str
    as_of: dt.date
    observed: int
    events: int
    days_quantiles: tuple[int, ...]
    days_truth: int


class BacktestScores(Answer):
    levels: tuple[float, ...]
    models: tuple[ModelScore, ...]
    by_study: tuple[ModelScore, ...]
    looks: tuple[Look, ...]
    notes: tuple[str, ...]
    milestones: Score | None = None
    """Of the days to an event milestone, over all studies that have events."""
    milestone_looks: tuple[EventLook, ...] = ()
