"""How unlikely it is that nothing has happened for some time, at the pace that went before.

Of n events at an even pace, all fall into the exposure `before` and none into that `after` with the chance
(before / (before + after))^n, whatever the pace is. This is the exact conditional test of two Poisson rates.
"""

from dataclasses import dataclass

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.recruitment import Recruitment

IMPLAUSIBLE = 1e-3
SHORTEST_DAYS = 7
"""A shorter silence may be a weekend with its holidays, however fast the study."""
_RECENT_DAYS, _FEWEST_BATCHES = 90, 20
_EVENTS_IN_A_PIECE, _MOST_PIECES = 10, 5


@dataclass(frozen=True)
class Gap:
    """Days without a subject or an event: how many were expected, and the chance of none."""

    days: int = 0
    expected: float = 0.0
    chance: float = 1.0

    @property
    def is_implausible(self) -> bool:
        return self.days >= SHORTEST_DAYS and self.chance < IMPLAUSIBLE


def enrollment_gap(record: Recruitment, first_day: int) -> Gap:
    """Compares the exposure from `first_day` on with that of the 90 days, or 20 batches, before it.

    A site's subjects of one day are one batch, and one piece of evidence. Paused days do not count.
    """
    record = record.without_marking_days()
    batches = np.sort(np.unique(np.stack([record.event_site, record.event_day]), axis=1)[1])
    if not len(batches) or first_day >= record.days:
        return Gap()
    exposure, start = record.exposure, max(0, min(first_day - _RECENT_DAYS, batches[-_FEWEST_BATCHES:][0]))
    before, after = exposure.by_period(np.array([start, first_day, record.days])).sum(axis=0)
    running = exposure.calendars[np.unique(exposure.site_calendar), first_day:].any(axis=0)
    return Gap(
        days=int(running.sum()),
        expected=float(np.sum(record.event_day >= start) * after / before),
        chance=float((before / (before + after)) ** np.sum(batches >= start)),
    )


def event_gap(
    days_before: FloatArray, days_now: FloatArray, had_event: BoolArray, event_day: IntArray
) -> Gap:
    """Compares each subject's follow-up until the silence began with that until now, in days on study.

    The hazard may change with the time on study, so the test is stratified by pieces with equally many
    events. `event_day` is the calendar day of each event: those of one day are one piece of evidence.
    """
    times = days_before[had_event]
    if not len(times):
        return Gap()
    pieces = np.clip(len(times) // _EVENTS_IN_A_PIECE, 1, _MOST_PIECES)
    edges = np.unique(np.append(0, np.quantile(times, np.arange(1, pieces) / pieces)))
    piece = (np.searchsorted(edges, times) - 1).clip(0)
    earlier, all_along = (
        (days[:, None] - edges).clip(0, np.diff(edges, append=np.inf)) for days in (days_before, days_now)
    )
    before, silent = earlier.sum(axis=0).clip(1), all_along - earlier
    rates = np.bincount(piece, minlength=len(edges)) / before
    batches = np.bincount(piece[np.unique(event_day, return_index=True)[1]], minlength=len(edges))
    return Gap(
        days=int(np.max(days_now - days_before)),
        expected=float(-np.expm1(-silent @ rates).sum()),
        chance=float(np.prod((before / (before + silent.sum(axis=0))) ** batches)),
    )
