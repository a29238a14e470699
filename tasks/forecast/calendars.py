"""The forecast's calendar: dates as day numbers, and the weight of each day at each site."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.calendars import daily_pace
from trialpace.core.models.season import Season
from trialpace.records.settings.forecast import Pause, RateCurve

_EPOCH = dt.date(1970, 1, 1)
SOUTHERN = frozenset(
    {"ARG", "BOL", "BRA", "CHL", "PER", "PRY", "URY", "AUS", "NCL", "NZL"}
    | {"BWA", "LSO", "MDG", "MOZ", "MUS", "MWI", "NAM", "REU", "SWZ", "ZAF", "ZMB", "ZWE"}
)
"""The countries whose people mostly live far enough south to have their winter in July."""


def day_number(date: dt.date) -> int:
    """Counts the days since 1970-01-01."""
    return date.toordinal() - _EPOCH.toordinal()


def date_of(number: float) -> dt.date:
    """Turns a day number back into its date."""
    return _EPOCH + dt.timedelta(days=int(number))


Place = tuple[str | None, str | None]
"""A site id and its country. Either may be unknown."""


def build_calendars(
    places: Sequence[Place],
    pauses: Sequence[Pause],
    curves: Sequence[RateCurve],
    first_day: int,
    days: int,
    seasons: Sequence[Season] = (),
) -> tuple[FloatArray, IntArray]:
    """Returns the distinct calendars, [calendar, day], and the one that each place follows.

    A second season is that of the southern hemisphere.
    """
    keys: dict[tuple[tuple[int, ...], int | None, bool], int] = {}
    followed = [
        keys.setdefault(
            (
                tuple(at for at, pause in enumerate(pauses) if covers(pause, place)) if pauses else (),
                _curve_of(place[1], curves) if curves else None,
                len(seasons) > 1 and place[1] in SOUTHERN,
            ),
            len(keys),
        )
        for place in places
    ]
    by_season = [season.on(first_day + np.arange(days)) for season in seasons] or [np.ones(days)]
    calendars = np.array([by_season[southern] for _, _, southern in keys])
    for calendar, (paused, curve, _) in zip(calendars, keys, strict=True):
        if curve is not None:
            points = sorted(curves[curve].points.items())
            point_days = np.array([day_number(day) - first_day for day, _ in points], dtype=float)
            values = np.array([value for _, value in points])
            calendar *= daily_pace(point_days, values, days, exponential=curves[curve].form == "exponential")
        for index in paused:
            for span in pauses[index].spans(date_of(first_day), date_of(first_day + days - 1)):
                start, end = (day_number(day) - first_day for day in span)
                calendar[max(0, start) : end + 1] *= pauses[index].pace
    return calendars, np.array(followed, dtype=np.int64)


def covers(pause: Pause, place: Place) -> bool:
    """Says whether a pause holds for a place."""
    site_id, country = place
    return site_id in pause.sites or country in pause.countries or not (pause.sites or pause.countries)


def _curve_of(country: str | None, curves: Sequence[RateCurve]) -> int | None:
    own = [index for index, curve in enumerate(curves) if country in curve.countries]
    general = [index for index, curve in enumerate(curves) if not curve.countries]
    return next(iter(own + general), None)
