"""Pauses whose end is not known. The restart is taken to fall evenly within a range."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.expected import off_hold
from trialpace.records.forecast import HoldForecast
from trialpace.records.settings.forecast import NO_END, Pause
from trialpace.tasks.forecast.calendars import Place, covers

ASSUMED_RESTART_DAYS = (30, 150)
"""After the as-of date, or after the start of a hold that is still to come."""

_DAY = dt.timedelta(days=1)
_MONTH = dt.timedelta(days=30)
_LONGEST = dt.timedelta(days=36_500)


@dataclass(frozen=True)
class Hold:
    """A pause without an end, and the range in which recruitment restarts."""

    declared: Pause
    earliest: dt.date
    latest: dt.date
    """The first day of recruitment lies between these two."""
    assumed: bool

    def pause(self, position: float = 0.5) -> Pause:
        """Returns the pause with its restart at this point of the range."""
        restart = self.earliest + round(position * (self.latest - self.earliest).days) * _DAY
        return self.declared.model_copy(update={"end": restart - _DAY, "restart_between": None})


def with_ends(pauses: Sequence[Pause], as_of: dt.date) -> tuple[tuple[Pause, ...], tuple[Hold, ...]]:
    """Gives each pause an end, and returns the holds among them, which end in the middle of their range."""
    holds = {pause: _hold(pause, as_of) for pause in pauses if pause.is_hold}
    return tuple(holds[pause].pause() if pause in holds else pause for pause in pauses), tuple(holds.values())


def _hold(pause: Pause, as_of: dt.date) -> Hold:
    """Finds a hold's range. One that is still declared has not ended, so only the days ahead count."""
    if pause.restart_between is not None and pause.restart_between[1] > as_of:
        earliest, latest = pause.restart_between
        return Hold(pause, max(earliest, as_of + _DAY), latest, assumed=False)
    since = min(max(as_of, pause.start), as_of + _LONGEST)
    earliest, latest = (since + days * _DAY for days in ASSUMED_RESTART_DAYS)
    return Hold(pause, earliest, latest, assumed=True)


def hold_shares(
    holds: Sequence[Hold], calendars: Mapping[int, Place], as_of: dt.date, knots: IntArray, levels: FloatArray
) -> dict[int, FloatArray]:
    """Gives each calendar on hold the share of each step that follows the restart, [step, draw].

    `levels` place each draw's restart in its range. Holds end early or late together, which errs on the wide
    side.
    """
    running: dict[int, FloatArray] = {}
    for hold in holds:
        first_day = (hold.earliest - as_of).days - 1
        share = off_hold(knots, first_day, first_day + levels * (hold.latest - hold.earliest).days)
        for calendar, place in calendars.items():
            if covers(hold.declared, place):
                running[calendar] = np.minimum(running[calendar], share) if calendar in running else share
    return running


def hold_forecasts(
    holds: Sequence[Hold], likely_finish: Callable[[Sequence[Hold]], dt.date | None]
) -> list[HoldForecast]:
    """Works out what each further month of a hold costs. `likely_finish` forecasts with other holds."""
    usual, forecasts = likely_finish(holds) if holds else None, []
    for hold in holds:
        longer = replace(hold, earliest=hold.earliest + _MONTH, latest=hold.latest + _MONTH)
        later = usual and likely_finish([longer if one is hold else one for one in holds])
        forecasts.append(
            HoldForecast(
                **hold.declared.model_dump(include={"start", "countries", "sites", "reason"}),
                earliest_restart=hold.earliest,
                latest_restart=hold.latest,
                assumed=hold.assumed,
                days_per_month=max(0, (later - usual).days) if later and usual else None,
            )
        )
    return forecasts


def pause_assumptions(pauses: Sequence[Pause], holds: Sequence[Hold]) -> list[str]:
    """Says in a sentence each when the forecast expects no recruitment, or another pace."""
    by_pause, notes = {hold.pause(): hold for hold in holds}, []
    for pause in pauses:
        who = ", ".join(pause.countries + pause.sites) or "the whole study"
        until = "on" if pause.end == NO_END else f"to {pause.end}{', and so every year' * pause.yearly}"
        if hold := by_pause.get(pause):
            kind = "an assumed" if hold.assumed else "a"
            until = f"until {kind} restart between {hold.earliest} and {hold.latest}"
        what = f"{pause.pace:.0%} of the usual pace" if pause.pace else "No recruitment"
        notes.append(f"{what} from {pause.start} {until}: {who}.")
    return notes
