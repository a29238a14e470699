"""Finds the as-of date, the last day that an export covers."""

import datetime as dt
import re
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import AsOf, DateOrder, Export
from trialpace.records.finding import Finding, finding
from trialpace.tasks.ingest.date_text import possible_days, read_date
from trialpace.tasks.ingest.dates import ORDER_IN_WORDS

_YEAR = r"(?:19[5-9]|20\d)\d"
_YEAR_FIRST = (
    rf"{_YEAR}(?P<mark>[-_. ]?)\d\d(?P=mark)\d\d|{_YEAR}-\d\d?-\d\d?|{_YEAR}[-_. ]?[a-z]{{3,9}}[-_. ]?\d\d"
)
_BEFORE_YEAR = (
    r"\d\d?[-_.]\d\d?[-_.]|\d\d?[-_. ]?[a-z]{3,9}[-_. ]?|(?<![a-z])(?:\d{4}|[a-z]{3,9}[-_. ]?\d\d?,?[-_. ])"
)
# In DEC-01_2026-03-31 the year starts a date, and does not end one.
_STARTS_A_DATE = r"(?P<between>[-_.]?)(?:0[1-9]|1[0-2])(?P=between)[0-3]\d(?![-_.:]?\d\d(?!\d))"
_DATE_IN_NAME = re.compile(
    rf"(?<!\d)(?P<date>{_YEAR_FIRST}|(?:{_BEFORE_YEAR}){_YEAR}(?!{_STARTS_A_DATE}))"
    r"(?:[-_t ]?(?P<hour>[01]\d|2[0-3])[-_.:h]?(?P<minute>[0-5]\d)(?:[-_.:]?(?P<second>[0-5]\d)(?:\d{3})?)?)?"
    r"(?!\d)",
    re.IGNORECASE,
)


def as_of_in_name(name: str, order: DateOrder | None = None) -> AsOf | None:
    """Finds the latest date in a file's name, with its time. 03-04-2026 gives none without an `order`."""
    found = []
    position = 0
    while match := _DATE_IN_NAME.search(name, position):
        written = read_date(match["date"].replace("_", "-"))
        days = possible_days(written, order if len(possible_days(written)) > 1 else None)
        day = days.pop() if len(days) == 1 else None
        position = match.end("date") if day else match.start() + 1
        if day is None:
            continue
        # In 20260301_20260331 or 2026-03-01_2026-03-31, a second date follows and not a time.
        second_date = _DATE_IN_NAME.match(name, position + 1)
        if match["hour"] and not (second_date and read_date(second_date["date"].replace("_", "-")).year):
            time = dt.time(int(match["hour"]), int(match["minute"]), int(match["second"] or 0))
            found.append(_at(dt.datetime.combine(day, time), "file name"))
        else:
            found.append(AsOf(day=day, source="file name"))
    return max(found, key=_moment, default=None)


def as_of_of_file(
    name: str, export: Export, order: DateOrder | None
) -> tuple[AsOf | None, tuple[Finding, ...]]:
    """Dates a file by its name, and says how a date such as 03-12-2026 was settled, or that it was not.

    The setting `order` decides. Else the one reading does that lies between the last enrollment and tomorrow,
    and else the order of the file's own dates.
    """
    if clear := as_of_in_name(name):
        return clear, ()
    readings = {one: as_of for one in ORDER_IN_WORDS if (as_of := as_of_in_name(name, one))}
    days = export.enrollments["enrolled_on"]
    last = days.max().date() if len(days) else dt.date.min
    slack = dt.timedelta(days=1)
    possible = [
        one
        for one, as_of in readings.items()
        if last <= as_of.day + slack and as_of.day <= dt.date.today() + slack
    ]
    order = order or (possible[0] if len(possible) == 1 else export.reading.date_order)
    if order in readings:
        message = f"The date in the name {name} is read {ORDER_IN_WORDS[order]}, as {readings[order].day}."
        return readings[order], (finding("info", "date_in_name", message),)
    stated = export.stated_as_of
    if not readings or (stated and stated.day >= last):
        return None, ()
    message = (
        f"The date in the name {name} could be {' or '.join(str(one.day) for one in readings.values())}, so "
        "it is not used as the as-of date. Write it as YYYY-MM-DD, or set date_order under [export]."
    )
    return None, (finding("warning", "unclear_date_in_name", message),)


def as_of_in_metadata(stamp: object) -> AsOf | None:
    """Reads a time stamp on the clock that wrote it. Midnight stands for the whole day."""
    try:
        moment = dt.datetime.fromisoformat(str(stamp))
    except ValueError:
        stated = as_of_in_name(str(stamp))
        return stated and stated.model_copy(update={"source": "file metadata"})
    if moment.time() == dt.time():
        return AsOf(day=moment.date(), source="file metadata")
    return _at(moment, "file metadata")


def earliest(dates: Iterable[AsOf | None]) -> AsOf | None:
    return min((date for date in dates if date), key=_moment, default=None)


def resolve_as_of(export: Export, given: dt.date | None = None, modified: dt.datetime | None = None) -> AsOf:
    """Takes the given day, else the file's name, metadata, modification time or last enrollment."""
    if given is not None:
        return AsOf(day=given.date() if isinstance(given, dt.datetime) else given, source="given")
    enrollments = export.enrollments
    last = None if enrollments.empty else enrollments["enrolled_on"].max().date()
    stated = export.stated_as_of
    if stated and (stated.source != "file metadata" or last is None or stated.day >= last):
        return stated
    if modified is not None:
        return _at(modified.astimezone() if modified.tzinfo else modified, "modification time")
    if last is None:
        raise InputError(
            f"{', '.join(export.files)} has no enrollments and no date of its own. "
            "Give the as-of date (--as-of, or as_of in Python), or put the date in the file's name."
        )
    months = enrollments.loc[enrollments["month_only"], "enrolled_on"]
    if not months.empty:
        # An enrollment that is known to the month may lie on any of its days that have passed.
        month_end = (months.max() + pd.offsets.MonthEnd(0)).date()
        last = max(last, min(month_end, dt.date.today()))
    if export.follow_up is not None:
        dates = export.follow_up.filter(like="_on").to_numpy("datetime64[D]")
        last = max([last, *dates[dates <= np.datetime64("today")].tolist()])
    return AsOf(day=last, source="last enrollment")


def _at(moment: dt.datetime, source: Literal["file name", "file metadata", "modification time"]) -> AsOf:
    seconds = moment.hour * 3600 + moment.minute * 60 + moment.second
    return AsOf(day=moment.date(), source=source, day_fraction=seconds / 86400)


def _moment(as_of: AsOf) -> tuple[dt.date, float]:
    return as_of.day, as_of.day_fraction
