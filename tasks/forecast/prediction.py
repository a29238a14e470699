"""What a fitted model expects of the future, in dates and totals."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.enrollment import Enrollment
from trialpace.core.forecast.futures import Futures, day_quantiles, quantiles
from trialpace.records.forecast import COMPLETION_LEVELS, FAN_LEVELS, Completion, FanPoint, ModelSummary
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.study import Study

FAN_POINTS = 25


@dataclass(frozen=True)
class Prediction:
    """The futures of a total, such as the enrollment of a study, a country or a cohort, by calendar dates."""

    as_of: dt.date
    enrolled: int
    further: Futures

    def totals(self, days: Sequence[dt.date], levels: Sequence[float]) -> list[list[int]]:
        """Returns the quantiles of the total by the end of each day."""
        counts = self.further.count_quantiles([(day - self.as_of).days for day in days], levels)
        return [[self.enrolled + int(count) for count in row] for row in counts]

    def finish_days(self, target: int) -> FloatArray:
        """Returns each draw's days until `target` is reached; infinite past the horizon."""
        return self.further.days_to(target - self.enrolled)

    def to_enroll(self, target: int) -> IntArray:
        """Returns each draw's subjects until recruitment ends."""
        return np.full(self.further.draws, max(target - self.enrolled, 0))

    def completion_dates(self, target: int, levels: Sequence[float]) -> list[dt.date | None]:
        """Finds the day by which `target` is reached with each probability; None past the horizon."""
        days = day_quantiles(self.finish_days(target), levels)
        return [None if day is None else self.as_of + dt.timedelta(day) for day in days]

    def completion(self, target: int) -> Completion:
        return dict(
            zip(map(str, COMPLETION_LEVELS), self.completion_dates(target, COMPLETION_LEVELS), strict=True)
        )

    def probability_by(self, target: int, day: dt.date | None) -> float | None:
        """Returns the probability of reaching `target` by `day`, which is read at the horizon if past it."""
        if day is None:
            return None
        return round(float(np.mean(self.finish_days(target) <= (day - self.as_of).days)), 4)

    def fan(self, days: Sequence[dt.date]) -> tuple[FanPoint, ...]:
        return tuple(
            FanPoint(day=day, quantiles=dict(zip(map(str, FAN_LEVELS), totals, strict=True)))
            for day, totals in zip(days, self.totals(days, FAN_LEVELS), strict=True)
        )


@dataclass(frozen=True, kw_only=True)
class StudyPrediction(Prediction):
    """The futures of a whole study, with those of its parts."""

    study: Study
    enrollment: Enrollment
    model: ModelSummary
    """The fit behind it, which is that of the screenings where they are used, with its assumptions."""
    open_cohorts: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The position in `enrollment` of each cohort short of its target, and the subjects that it lacks."""

    def finish_days(self, target: int) -> FloatArray:
        """Returns each draw's days until the total reaches `target` and every cohort its own."""
        return np.asarray(np.max([super().finish_days(target), *self.cohort_days.values()], axis=0))

    @cached_property
    def cohort_days(self) -> dict[str, FloatArray]:
        """Gives each draw's days until each open cohort reaches its target."""
        return {
            name: self.enrollment.cohort(at).days_to(lacks) for name, (at, lacks) in self.open_cohorts.items()
        }

    def cohort(self, name: str) -> Prediction:
        at, lacks = self.open_cohorts[name]
        return Prediction(
            self.as_of, self.study.settings.cohorts[name].target - lacks, self.enrollment.cohort(at)
        )

    def country(self, name: str) -> Prediction:
        return Prediction(
            self.as_of, self.study.enrolled_by_country().get(name, 0), self.enrollment.country(name)
        )

    def to_enroll(self, target: int) -> IntArray:
        """Returns each draw's subjects until recruitment ends. Cohorts go on until the last one is full."""
        if not self.open_cohorts:
            return super().to_enroll(target)
        lacking = max(target - self.enrolled, sum(lacks for _, lacks in self.open_cohorts.values()))
        return np.asarray(np.maximum(self.further.on(np.max([*self.cohort_days.values()], axis=0)), lacking))

    def unentered_by(self, day: dt.date, level: float) -> int:
        """Gives a quantile of those who had enrolled by a past day, but whom the export does not yet show."""
        unseen, late = 1 - self.study.seen, self.further.count_quantiles([0], [level]).item()
        return round(float(late * unseen[: max(self.study.day(day) + 1, 0)].sum() / max(unseen.sum(), 1e-9)))

    def frame(self, days: Sequence[dt.date]) -> pd.DataFrame:
        """Lists each country's total in each draw on these days, of which none is before the as-of date."""
        ahead = self.enrollment.by_country([(day - self.as_of).days for day in days])
        enrolled = self.study.enrolled_by_country()
        totals = {name: enrolled.get(name, 0) + counts for name, counts in ahead.items()}
        return futures_frame(days, {name: own for name, own in totals.items() if name or own.any()} or totals)


def futures_frame(days: Sequence[dt.date], totals: Mapping[str | None, IntArray]) -> pd.DataFrame:
    """Lays out each country's `totals[day, draw]` as one long table."""
    names = sorted(totals, key=lambda name: (name is None, name))
    counts = np.transpose([totals[name] for name in names])
    draw, day, country = np.indices(counts.shape).reshape(3, -1)
    columns = {"day": pd.to_datetime(list(days))[day], "country": pd.array(names, dtype="str")[country]}
    return pd.DataFrame({"draw": draw, **columns, "enrolled": counts.ravel()})


def by_level(drawn: FloatArray, levels: Sequence[float], digits: int) -> dict[str, float]:
    """Gives the rounded quantiles of the draws, by their levels as a record names them."""
    return dict(zip(map(str, levels), quantiles(drawn, levels).round(digits).tolist(), strict=True))


def fan_length(as_of: dt.date, completion: Completion, deadline: dt.date | None, usual_days: float) -> float:
    """Counts the days that a fan must cover: past the deadline and the likely finish, but no remote bound.

    With no likely finish in sight, `usual_days` stand in for it.
    """
    likely, late = ((day - as_of).days if day else None for day in map(completion.get, ("0.5", "0.9")))
    end = usual_days if likely is None else min(late or HORIZON_DAYS, 2.5 * likely)
    return max(end, (deadline - as_of).days if deadline else 0)


def fan_days(as_of: dt.date, length_days: float, points: int = FAN_POINTS) -> list[dt.date]:
    """Spreads a fan's days evenly, to a little past its length."""
    days = np.linspace(0, min(1.08 * length_days, HORIZON_DAYS), points).round()
    return [as_of + dt.timedelta(int(day)) for day in np.unique(days)]
