"""Warns of dates that stand apart from the rest, as after a slip in the year."""

from collections.abc import Iterator

import numpy as np

from trialpace.records.base import EARLIEST_DAY
from trialpace.records.export import SiteList, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.wording import plural
from trialpace.tasks.validate.early_dates import counted_activations, counted_dates, day_numbers
from trialpace.tasks.validate.findings import finding_at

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
            yield Finding(severity="warning", code="stray_date", message=message)
    if (rows := export.screenings) is not None:
        lone = rows[rows["screened_on"] < counted_dates(rows, sites, as_of, "screened_on")]
        if len(lone):
            text = (
                f"{plural(len(lone), 'screening')} {_TOO_EARLY} (the first in "
                f"{lone['screened_on'].iloc[0].year}). Each counts, but does not set the start of a site or "
                "of the study. Correct the date at its source."
            )
            yield finding_at(export, lone["row"], "warning", "stray_date", text)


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
    for at_fault, text in (
        (
            rows[is_early],
            f"{_TOO_EARLY} (the first in {{}}). Each counts toward the target, but does not set the start of "
            "a site or of the study. Correct the date at its source or, if it is right, give the site's "
            "activated_on in the site list.",
        ),
        (
            rows[is_apart],
            "dated years apart from the rest (the first in {}). A slip in the year makes recruitment look "
            "far slower than it is. Check the date at its source.",
        ),
    ):
        if len(at_fault):
            text = (
                f"{plural(len(at_fault), 'enrollment')} {text.format(at_fault['enrolled_on'].iloc[0].year)}"
            )
            yield finding_at(snapshot.export, at_fault["row"], "warning", "stray_date", text)
