"""Dates the event targets and the last visit, under one prediction of the enrollments."""

import datetime as dt
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trialpace.core.arrays import IntArray
from trialpace.core.forecast.futures import Futures
from trialpace.records.events import EventForecast, Milestone, MoreSubjects
from trialpace.records.forecast import COMPLETION_LEVELS
from trialpace.records.settings.events import LAST_VISIT
from trialpace.records.status import ENDED
from trialpace.tasks.forecast.events import StudyEvents
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.prediction import Prediction, StudyPrediction, fan_days, fan_length


@dataclass(frozen=True)
class Goal:
    """A day that comes `lag_days` after a total of events or of subjects is reached."""

    prediction: Prediction | None
    """Of the total. It is None where there are too few data."""
    total: int
    lag_days: int = 0
    total_reached_on: dt.date | None = None

    def dates(self, levels: Sequence[float]) -> list[dt.date | None]:
        """Finds the day at each probability; None where out of sight."""
        days = [self.total_reached_on] * len(levels)
        if self.prediction and not self.total_reached_on:
            days = self.prediction.completion_dates(self.total, levels)
        return [day and day + dt.timedelta(self.lag_days) for day in days]

    def probability_by(self, day: dt.date) -> float | None:
        """Returns the chance that it comes by `day`; None where there are too few data."""
        day -= dt.timedelta(self.lag_days)
        if self.total_reached_on:
            return float(self.total_reached_on <= day)
        return self.prediction.probability_by(self.total, day) if self.prediction else None

    def milestone(
        self, as_of: dt.date, deadline: dt.date | None, events: int | None = None, observed: int | None = None
    ) -> Milestone:
        """Summarizes it for a report."""
        dates = self.dates(COMPLETION_LEVELS)
        certain = self.total_reached_on and dates[0]
        return Milestone(
            events=events,
            observed=observed,
            completion=dict(zip(map(str, COMPLETION_LEVELS), dates, strict=True)),
            reached_on=certain if certain and certain <= as_of else None,
            deadline=deadline,
            probability_on_time=self.probability_by(deadline) if deadline else None,
            probability_by_horizon=self.probability_by(dt.date.max),
        )


@dataclass(frozen=True)
class Milestones:
    """A study's milestones, as things stand or under a what-if."""

    events: StudyEvents
    enrollment: StudyPrediction | None
    target: int

    @cached_property
    def prediction(self) -> Prediction | None:
        """Predicts the total of events. It is None where there are too few data."""
        if self._problem:
            return None
        recruitment = self.enrollment.further if self.enrollment else None
        further = self.events.model.predict(recruitment, self._to_enroll)
        return Prediction(self._as_of, len(self.events.days), further)

    def goal(self, name: str) -> Goal:
        """Looks up an event target, or the last visit."""
        study = self.events.study
        if name == LAST_VISIT:
            last = study.date(study.enrollment_day[-1]) if study.enrolled and not self._is_enrolling else None
            return Goal(self.enrollment, self.target, self.events.settings.follow_up_days or 0, last)
        total = self.events.declared.targets[name]
        if reached := self.events.reached_on(total):
            return Goal(None, total, total_reached_on=reached)
        if self._needs_no_forecast:
            nothing = Futures.of(np.array([0, HORIZON_DAYS]), np.zeros((2, 1), dtype=np.int64))
            return Goal(Prediction(self._as_of, len(self.events.days), nothing), total)
        return Goal(self.prediction, total)

    @cached_property
    def by_name(self) -> dict[str, Milestone]:
        """Summarizes the event targets from the smallest on, then the last visit."""
        declared, milestones = self.events.declared, {}
        for name in self.events.milestone_names:
            total = declared.targets.get(name)
            observed = total and len(self.events.days)
            deadline = declared.deadlines.get(name)
            milestones[name] = self.goal(name).milestone(self._as_of, deadline, total, observed)
        return milestones

    def with_fixes(self) -> dict[str, Milestone]:
        """Gives each target that may be late, or may never be reached, the subjects that it lacks."""
        confidence, fixed = self.events.settings.confidence, {}
        horizon = self._as_of + dt.timedelta(HORIZON_DAYS)
        for name, one in self.by_name.items():
            is_late = one.probability_on_time is not None and one.probability_on_time < confidence
            if one.events and not one.reached_on and (is_late or one.is_doubtful) and self.prediction:
                by = one.deadline if one.deadline and one.deadline > self._as_of else horizon
                subjects = self._more_subjects(one.events, by)
                fix = MoreSubjects(by=by, confidence=confidence, subjects=subjects)
                fixed[name] = one.model_copy(update={"fix": fix}) if subjects != 0 else one
        return self.by_name | fixed

    def event_forecast(self) -> EventForecast:
        """Gathers what is known and expected of the events."""
        events, prediction = self.events, self.prediction
        return EventForecast(
            observed=len(events.days),
            at_risk=events.at_risk,
            dropped_out=int(events.follow_up.dropped_out.sum()),
            history={day: total for total, day in enumerate(events.days, 1)},
            most=len(events.days) + events.at_risk + int(np.median(self._to_enroll)),
            fan=prediction.fan(self._fan_days()) if prediction else (),
            survival=events.survival() if prediction else (),
            assumptions=tuple(events.assumptions()) if prediction else (),
            problem=None if self._needs_no_forecast else self._problem,
        )

    @property
    def _as_of(self) -> dt.date:
        return self.events.study.as_of.day

    @cached_property
    def _to_enroll(self) -> IntArray | int:
        if self.events.settings.state in ENDED:
            return 0
        if self.enrollment:
            return self.enrollment.to_enroll(self.target)
        return max(self.target - self.events.study.enrolled, 0)

    @property
    def _is_enrolling(self) -> bool:
        return bool(np.any(self._to_enroll))

    @property
    def _problem(self) -> str | None:
        awaits_enrollment = self.enrollment is None and self._is_enrolling
        return self.events.problem or (
            "Events can be forecast once the enrollment can." if awaits_enrollment else None
        )

    @property
    def _needs_no_forecast(self) -> bool:
        """Says whether there are too few events for a forecast, but no further one can come anyway."""
        return self.events.are_too_few and not (self.events.at_risk or self._is_enrolling)

    def _more_subjects(self, total: int, by: dt.date) -> int | None:
        """Finds the fewest further subjects, up to twice the target, that reach `total` events in time.

        Where enrollment is over, it starts again after `start_up_days`, at its average pace.
        """
        study, settings, model = self.events.study, self.events.settings, self.events.model
        if self.enrollment and self._is_enrolling:
            further = self.enrollment.further
        else:
            pace = study.enrolled / (np.ptp(study.enrollment_day) + 1) if study.enrolled else 0
            totals = pace * (model.knots[:, None] - settings.start_up_days).clip(0)
            further = Futures.of(model.knots, totals.astype(np.int64))

        def is_enough(more: int) -> bool:
            counts = model.predict(further, self._to_enroll + more).at([(by - self._as_of).days])
            return bool(np.mean(counts >= total - len(self.events.days)) >= settings.confidence)

        most = 2 * max(self.target, study.enrolled)
        return bisect_left(range(most), True, key=is_enough) if is_enough(most) else None

    def _fan_days(self) -> list[dt.date]:
        lengths = (
            fan_length(self._as_of, one.completion, one.deadline, max(self.events.study.days, 730))
            for one in self.by_name.values()
            if one.events and not one.reached_on
        )
        return fan_days(self._as_of, max([90, *lengths]))
