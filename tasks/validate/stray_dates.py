"""Warns of dates that stand apart from the rest, as after a slip in the year."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from trialpace.core.arrays import BoolArray
from trialpace.records.base import EARLIEST_DAY
from trialpace.records.export import Export, SiteList, Snapshot
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import plural
from trialpace.tasks.validate.early_dates import counted_activations, counted_dates, day_numbers

STRAY_DAYS = 730
_TOO_EARLY = "dated far too early to fit the rest, as after a slip in the year"


def stray_date_findings(snapshot: Snapshot, sites: SiteList | None) -> Iterator[Finding]:
    yield from _enrollments(snapshot, sites)
    export, as_of = snapshot.export, snapshot.as_of.day
    if sites is not None:
        opens = counted_activations(sites, export.enrollments["enrolled_on"])
        lone = sites.sites[sites.sites["activated_on"] < opens]
        for row, day in zip(lone["row"], lone["activated_on"], strict=True):
            message = (
                f"{sites.file}, row {row}: activated_on is {day:%Y-%m-%d}, a year or more before any other "
                "site or subject. The site is taken to have opened with the next one. Check the year."
            )
            yield finding("warning", "stray_date", message)
    if (rows := export.screenings) is not None:
        lone = (rows["screened_on"] < counted_dates(rows, sites, as_of, "screened_on")).to_numpy()
        remedy = (
            "Each counts, but does not set the start of a site or of the study. Correct it at its source."
        )
        yield from _warning(export, rows, lone, _TOO_EARLY, remedy)


def _enrollments(snapshot: Snapshot, sites: SiteList | None) -> Iterator[Finding]:
    """Leaves impossible and future dates to the suite."""
    rows, as_of = snapshot.export.enrollments, snapshot.as_of.day
    days = day_numbers(rows["enrolled_on"])
    is_past = days <= day_numbers(as_of)
    is_possible = is_past & (days >= day_numbers(EARLIEST_DAY))
    is_early = is_possible & (days < day_numbers(counted_dates(rows, sites, as_of)))
    is_apart = np.zeros(len(rows), bool)
    if is_past.sum() >= 10:
        # The bulk is all but the first and last twentieth, and a stray is further off than the bulk is long.
        first = np.quantile(days[is_past], 0.05, method="higher")
        last = np.quantile(days[is_past], 0.95, method="lower")
        is_apart = (
            is_possible & ~is_early & (abs(days - days.clip(first, last)) > max(last - first, STRAY_DAYS))
        )
    remedy = (
        "Each counts toward the target, but does not set the start of a site or of the study. Correct the "
        "date at its source or, if it is right, give the site's activated_on in the site list."
    )
    yield from _warning(snapshot.export, rows, is_early, _TOO_EARLY, remedy)
    remedy = "A slip in the year makes recruitment look far slower than it is. Check the date at its source."
    yield from _warning(snapshot.export, rows, is_apart, "dated years apart from the rest", remedy)


def _warning(
    export: Export, rows: pd.DataFrame, marked: BoolArray, fault: str, remedy: str
) -> Iterator[Finding]:
    """Gives only the year, since the date may be a birth date."""
    if marked.any():
        noun, column = (
            ("screening", "screened_on") if "screened_on" in rows else ("enrollment", "enrolled_on")
        )
        rows = rows[marked]
        text = f"{plural(len(rows), noun)} {fault} (the first in {rows[column].iloc[0].year}). {remedy}"
        yield export.finding_at(rows["row"], "warning", "stray_date", text)
