"""How complete the newest days of an export are, given that subjects are entered late.

A share of subjects is entered on the day, and the rest after a gamma-distributed delay.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit, gammainc

from trialpace.core.arrays import BoolArray, FloatArray, IntArray

LONGEST_DELAY_DAYS = 120
"""A subject who shows later than this is a correction of the data, unless the user expects long delays."""
TYPICAL_DELAY_DAYS = 7.0
LEARNED_FROM_DAYS = 365
"""Sites' habits change, so only the last year's subjects teach the delay."""
OVERDUE_DAYS = 30
BULK_SUBJECTS, BULK_SHARE = 10, 0.1
_POSSIBLE_DAYS = (15, 30, 45, 70, 110)


@dataclass(frozen=True)
class EntryDelay:
    late_share: float
    late_mean_days: float
    shape: float = 1.0
    longest_days: int = LONGEST_DELAY_DAYS
    mean_sd_days: float = 0.0
    """The standard error of `mean_days`, where that was learned."""

    @cached_property
    def mean_days(self) -> float:
        return float(np.sum(1 - self.completeness(np.arange(self.longest_days))))

    def unseen_days(self, last_days: FloatArray) -> FloatArray:
        """Returns how many of the last days are in effect missing from an export: the integral of 1 - F."""
        missing = np.cumsum(np.append(0, 1 - self.completeness(np.arange(self.longest_days))))
        return np.asarray(np.interp(last_days, np.arange(len(missing)), missing))

    def completeness(self, age_days: IntArray) -> FloatArray:
        """Returns the share of a day's subjects that an export shows `age_days` after that day."""
        scale = self.shape / self.late_mean_days
        entered = gammainc(self.shape, scale * np.clip(age_days + 0.5, 0, self.longest_days))
        late = entered / gammainc(self.shape, scale * self.longest_days)
        return np.where(age_days < 0, 0.0, 1 - self.late_share + self.late_share * late)


PROMPT = EntryDelay(0.0, 1.0)


def stated_delay(mean_days: float) -> EntryDelay:
    """Returns an exponential delay, which assumes the least given a mean."""
    return EntryDelay(1.0, mean_days, longest_days=max(LONGEST_DELAY_DAYS, round(8 * mean_days)))


def possible_delays(contact_lag_days: float | None) -> dict[EntryDelay, float]:
    """Gives the prior chances of an unknown delay of events. It is likelier where contacts are late too."""
    late = 0.5 if contact_lag_days is None else float(np.interp(contact_lag_days, (0, 14), (0.25, 0.9)))
    return {PROMPT: 1 - late} | {stated_delay(days): late / len(_POSSIBLE_DAYS) for days in _POSSIBLE_DAYS}


def fit_entry_delay(
    unseen_days: IntArray, seen_days: IntArray, age_days: IntArray, expected_days: float | None = None
) -> EntryDelay:
    """Fits the delay of subjects absent after `unseen_days`, present after `seen_days`, now `age_days` old.

    The delay lies between the first two, and a subject slower than the third would not be in the data at all,
    so each contributes (F(seen) - F(unseen)) / F(age). A weak prior, centered on `expected_days`, settles
    what the first few snapshots cannot.
    """
    longest = stated_delay(expected_days or TYPICAL_DELAY_DAYS).longest_days
    usable = unseen_days < longest - 1
    cases = np.clip([unseen_days[usable], seen_days[usable], age_days[usable]], -1, longest)
    (unseen, seen, age), subjects = np.unique(cases + 1, axis=1, return_counts=True)
    center = np.array([2.0 if expected_days else 0.0, np.log(expected_days or TYPICAL_DELAY_DAYS), 0.0])
    sd = np.array([3.0, 0.7, 0.7])

    def delay(theta: FloatArray) -> EntryDelay:
        return EntryDelay(float(expit(theta[0])), float(np.exp(theta[1])), float(np.exp(theta[2])), longest)

    def cost(theta: FloatArray) -> float:
        entered = delay(theta).completeness(np.arange(-1, longest + 1))
        # The floor keeps a few very late corrections from bending the whole curve.
        chance = (entered[seen] - entered[unseen] + 1e-5) / (entered[age] + 1e-5)
        return float(np.sum(((theta - center) / sd) ** 2) / 2 - subjects @ np.log(chance))

    best = minimize(cost, center, bounds=list(zip(center - 5 * sd, center + 5 * sd, strict=True))).x
    curvature = approx_fprime(best, lambda theta: approx_fprime(theta, cost, 1e-3), 1e-3)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    slopes = approx_fprime(best, lambda theta: delay(theta).mean_days, 1e-5) @ vectors
    variance = np.sum(slopes**2 / np.maximum(values, sd.max() ** -2))
    return replace(delay(best), mean_sd_days=float(np.sqrt(variance)))


def learn_entry_delay(
    snapshots: IntArray,
    enrolled: IntArray,
    seen: IntArray,
    stated_days: float | None,
    usual_days: float | None = None,
) -> EntryDelay | None:
    """Learns the delay from the days of the snapshots, and each subject's enrollment and first sighting.

    It is None where no delay is stated, and no subject was ever missing from a snapshot. `usual_days`
    is what to expect of a delay that shows but is not stated, where that is not a week.
    """
    recent = (enrolled > snapshots[-1] - LEARNED_FROM_DAYS) & (seen >= enrolled)
    enrolled, seen = enrolled[recent], seen[recent]
    before = np.searchsorted(snapshots, seen) - 1
    unseen_days = np.where(before < 0, -1, snapshots[before] - enrolled)
    expected = stated_days or usual_days
    unseen_days[_loaded_in_bulk(snapshots, enrolled, before, max(OVERDUE_DAYS, 3 * (expected or 0)))] = -1
    if not stated_days and not np.any(unseen_days >= 0):
        return None
    return fit_entry_delay(unseen_days, seen - enrolled, snapshots[-1] - enrolled, expected)


def _loaded_in_bulk(
    snapshots: IntArray, enrolled: IntArray, last_without: IntArray, overdue_days: float
) -> BoolArray:
    """Marks the subjects of an export that suddenly shows many old ones, as after a merged database.

    They say nothing of how late the next subjects will be entered.
    """
    old_by = snapshots - overdue_days
    overdue = (last_without >= 0) & (enrolled <= old_by[last_without])
    newcomers = np.bincount(last_without[overdue], minlength=len(snapshots))
    old = np.searchsorted(np.sort(enrolled), old_by, side="right")
    return np.asarray(newcomers > BULK_SUBJECTS + BULK_SHARE * old)[last_without]
