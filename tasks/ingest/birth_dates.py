"""Keeps a birth date that was entered for an enrollment date out of the store, and so out of print."""

import datetime as dt

import pandas as pd

from trialpace.records.base import EARLIEST_DAY
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import plural
from trialpace.tasks.ingest.privacy import personal_column

_ENOUGH_ROWS = 10
_BIRTH_GAP = pd.Timedelta(days=11 * 365)
"""More than the ten years of a slip in the decade, which validation deals with."""


def possible_births(days: "pd.Series[pd.Timestamp]") -> "pd.Series[bool]":
    """Marks the few dates that lie many years before all the rest. 1 January is a system's placeholder."""
    known = days.dropna().sort_values()
    soon = pd.Timestamp(dt.date.today() + dt.timedelta(days=366))
    starts = known[(known.diff() > _BIRTH_GAP) & (known <= soon)]
    starts = starts[[2 * (known < start).sum() <= len(known) for start in starts]]
    if len(known) < _ENOUGH_ROWS:  # A handful of dates have no "rest", so only the last century is suspect.
        days = days.where(days.dt.year < 2000)
    return (days < starts.max()) & (days.dt.year >= 1900) & (days.dt.day_of_year > 1)


def without_birth_dates(place: str, enrolled: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    """Replaces a possible birth date with the middle date of its site, so that it is never stored.

    All other early dates are stored as written, and `validate.early_dates` decides on which day they count.
    """
    days = enrolled["enrolled_on"]
    if not days.max() - days.min() > _BIRTH_GAP:
        return enrolled, []
    if _spread_like_births(days):
        raise personal_column(place, "date")
    births = possible_births(days)
    if not births.any():
        return enrolled, []
    days = days.mask(births)
    middle = days.groupby(enrolled["site_id"], dropna=False).transform("median").fillna(days.median())
    impossible = enrolled.loc[births, "enrolled_on"].min().date() < EARLIEST_DAY
    message = (
        f"{place}, row {enrolled.loc[births, 'row'].iloc[0]}: {plural(int(births.sum()), 'enrollment')} "
        "dated "
        + (f"before {EARLIEST_DAY.year}" if impossible else "over ten years before the rest")
        + ", as when a birth date or a wrong year is entered. "
        + ("" if impossible else "Each counts on the middle date of its site's enrollments. ")
        + "Correct the date at its source."
    )
    code = "impossible_date" if impossible else "stray_date"
    found = finding("error" if impossible else "warning", code, message, enrolled.loc[births, "row"])
    return enrolled.assign(enrolled_on=days.fillna(middle.dt.floor("D")).astype("datetime64[s]")), [found]


def _spread_like_births(days: "pd.Series[pd.Timestamp]") -> bool:
    """Tells whether dates spread over more decades of the last century than any study recruited in."""
    years = days.dropna().dt.year
    return bool(
        len(years) >= _ENOUGH_ROWS
        and years.median() < 2000
        and years.quantile(0.8) - years.quantile(0.2) > 15
    )
