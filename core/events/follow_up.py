"""How long each subject was followed, how that ended, and who is overdue."""

from dataclasses import dataclass

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray

_OVERDUE_DAYS = (90, 550)
_FEWEST_CONTACTS = 20


@dataclass(frozen=True)
class FollowUp:
    """What is known of each enrolled subject, in days on study."""

    free_days: FloatArray
    """Until the event or the dropout, or for as long as the export shows the subject free of both."""
    had_event: BoolArray
    dropped_out: BoolArray
    at_risk: BoolArray
    unobserved_days: FloatArray
    """From `free_days` to now."""
    lateness: FloatArray
    """An overdue subject's days without contact, over `overdue_days`. It is 0 for the others."""
    overdue_days: float
    contact_lag_days: float | None
    """How late contacts seem to be entered. It is None where the export has too few."""

    @property
    def chance_lost(self) -> FloatArray:
        """Averages, over a uniform u, the chance 1 - u^lateness that a subject is never seen again."""
        return self.dropped_out + self.lateness / (1 + self.lateness)


def follow_up_of(
    on_study: FloatArray,
    event: FloatArray,
    dropout: FloatArray,
    contact: FloatArray,
    longest_days: float,
) -> FollowUp:
    """Sorts subjects by their days from enrollment to now, an event, dropout and last contact; NaN for none.

    A subject who is seen as often as the others is free of an event up to now.
    One who is overdue, by about one and a half visits' spacing, is so only up to the last contact.
    Where most of those followed have no last contact, a blank does not make anyone overdue.
    """
    planned = np.minimum(on_study, longest_days)
    had_event = event <= planned
    dropped_out = ~had_event & (dropout <= on_study) & (dropout < longest_days)
    followed = ~had_event & ~dropped_out & ~(event <= on_study)
    # Looking back from a later export, whoever has a later date was still being followed.
    latest = np.nan_to_num(np.fmax(contact, np.fmax(event, dropout)))
    dated = np.isfinite(contact)
    is_kept_up = 2 * np.sum(dated & followed) > np.sum(followed)
    seen = np.where(dated | is_kept_up, latest.clip(0, planned), planned)
    gaps = (on_study - seen)[followed & (on_study < longest_days) & (dated | is_kept_up)]
    overdue_days = float(np.clip(3 * np.median(gaps) if len(gaps) else 0, *_OVERDUE_DAYS))
    overdue = followed & (planned - seen > overdue_days)
    # The days since a last visit are spread evenly from the lag on, so two quantiles point back to it.
    lag = float(np.quantile(gaps, (0.1, 0.5)) @ (1.25, -0.25)) if len(gaps) >= _FEWEST_CONTACTS else None
    ends = [event, dropout, planned, seen]
    free = np.select([had_event, dropped_out, ~followed, overdue], ends, on_study)
    free = free.clip(0, longest_days)
    lateness = np.where(overdue, (on_study - seen) / overdue_days, 0)
    # A last visit that passed unseen long ago will bring no event.
    at_risk = followed & (free < longest_days) & (on_study < longest_days + overdue_days)
    return FollowUp(free, had_event, dropped_out, at_risk, on_study - free, lateness, overdue_days, lag)
