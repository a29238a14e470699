"""Cuts an export off at an as-of date that the user gave, so that nothing later is seen."""

import datetime as dt
from collections.abc import Collection

import numpy as np
import pandas as pd

from trialpace.core.arrays import BoolArray
from trialpace.records.export import DateOrder
from trialpace.tasks.ingest.date_text import ParsedDate
from trialpace.tasks.ingest.dates import DateColumn, in_order


def later_rows(
    column: DateColumn, order: DateOrder | None, until: dt.date | None, subjects: "pd.Series[str] | None"
) -> BoolArray:
    """Marks the rows dated after `until`, in either order if none is known.

    `subjects` is given where a subject spans rows. One with later dates alone goes with all its rows.
    """
    if until is None:
        return np.zeros(len(column.values), dtype=bool)
    orders: tuple[DateOrder, ...] = (order,) if order else ("dmy", "mdy")

    def is_later(written: ParsedDate) -> bool:
        readings = (in_order(written, one) for one in orders)
        return all(
            (date.year, date.month, date.day) > (until.year, until.month, until.day) for date in readings
        )

    later = column.values.isin([text for text, date in column.written.items() if is_later(date)]).to_numpy()
    if subjects is None:
        return later
    earlier = ~later & column.values.str.contains(r"\d").to_numpy()
    gone = set(subjects[later]) - set(subjects[earlier]) - {""}
    return np.asarray(later | subjects.isin(gone).to_numpy())


def screenings_on(day: dt.date, rows: pd.DataFrame, enrolled_later: Collection[str]) -> pd.DataFrame:
    """Drops the subjects who were screened after this day, and the outcomes that came after it."""
    screened_later = rows["screened_on"] > pd.Timestamp(day)
    known = rows.loc[rows["screened_on"].notna() & ~screened_later, "subject_id"]
    only_later = rows["subject_id"].isin(set(rows.loc[screened_later, "subject_id"].dropna()) - set(known))
    rows = rows[~screened_later & ~only_later]
    undecided = (rows["failed_on"] > pd.Timestamp(day)) | rows["subject_id"].isin(enrolled_later)
    return rows.assign(
        failed=rows["failed"] & ~undecided,
        failed_on=rows["failed_on"].mask(undecided),
        called_randomized=rows["called_randomized"] & ~undecided,
        unknown=rows["unknown"].mask(undecided),
    )
