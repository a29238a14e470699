"""What each forecaster says at a cut, beside what then came."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import gamma, poisson

from trialpace.core.arrays import FloatArray
from trialpace.core.outlook import Outlook
from trialpace.core.scores import SCORED_LEVELS
from trialpace.tasks.project.fitting import Fitted
from trialpace.tasks.project.prospects import foresee
from trialpace.tasks.replay.cuts import Cut


@dataclass(frozen=True)
class Answer:
    """Quantiles at SCORED_LEVELS."""

    further: FloatArray
    """[horizon, level]: enrollments after the cut."""
    days: FloatArray
    """Until the target; at least 1, and at most the cut's longest."""


def model_answer(cut: Cut, fitted: Fitted) -> Answer | None:
    return None if fitted.rates is None else _read(cut, foresee(fitted).study.outlook)


def straight_line(cut: Cut) -> Answer:
    """The mean daily total since the first enrollment goes on, with Poisson noise alone."""
    study = cut.study
    rate = study.enrolled / (study.days - study.enrollment_day[0])
    further = poisson.ppf(SCORED_LEVELS, rate * np.array(cut.horizon_days)[:, None])
    days = np.ceil(gamma.ppf(SCORED_LEVELS, cut.further[-1], scale=1 / rate))
    return Answer(further, days.clip(1, cut.longest_days))


def _read(cut: Cut, outlook: Outlook) -> Answer:
    days = outlook.completion_days(cut.further[-1], SCORED_LEVELS)
    return Answer(
        outlook.count_quantiles(cut.horizon_days, SCORED_LEVELS).astype(float),
        np.clip([cut.longest_days if day is None else day for day in days], 1.0, cut.longest_days),
    )
