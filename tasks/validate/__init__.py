"""Decides whether an export is fit to forecast from."""

import datetime as dt

import pandas as pd

from trialpace.records.export import SiteList, Snapshot
from trialpace.records.finding import Finding, finding, worst_first
from trialpace.records.wording import plural
from trialpace.tasks.validate.changes import compare, compare_events
from trialpace.tasks.validate.early_dates import stray_date_findings

_SILENCE_DAYS, _SILENCE_GAPS = 14, 10


def validate(
    snapshot: Snapshot,
    sites: SiteList | None = None,
    previous: Snapshot | None = None,
    today: dt.date | None = None,
    target: int | None = None,
    event_target: int | None = None,
) -> tuple[Finding, ...]:
    """Checks a snapshot by itself, against the site list and against the snapshot before it.

    The findings that came from reading the export and the site list are not repeated. Without `today`
    no date is compared with the clock. Rows after an as-of date that the user gave are not looked at.
    The targets are given for a study's first report, which should not be far past them.
    """
    # Importing Great Expectations takes seconds.
    from trialpace.tasks.validate.suite import suite_findings

    findings = [
        *_as_of_findings(snapshot, today),
        *_saving_date_findings(snapshot),
        *suite_findings(snapshot, sites, target, event_target),
        *stray_date_findings(snapshot, sites),
        *((*compare(snapshot, previous), *compare_events(snapshot, previous)) if previous else ()),
    ]
    return worst_first(findings)


def _as_of_findings(snapshot: Snapshot, today: dt.date | None) -> list[Finding]:
    """Refuses an as-of date after tomorrow, and says where it came from. One that was given is a warning."""
    as_of = snapshot.as_of
    if today is None or as_of.day <= today + dt.timedelta(days=1):
        return []
    if as_of.source == "last enrollment":
        enrollments = snapshot.export.enrollments
        ahead = enrollments[enrollments["enrolled_on"] > pd.Timestamp(today + dt.timedelta(days=1))]
        text = (
            f"{plural(len(ahead), 'enrollment')} dated in the future (the latest: {as_of.day}). "
            "Correct the date at its source."
        )
        return [snapshot.export.finding_at(ahead["row"], "error", "future_date", text)]
    if as_of.source == "given":
        message = (
            f"The as-of date {as_of.day} is in the future, so every day until then without a row counts as "
            "one on which nobody enrolled. Give the last day that the export covers."
        )
        return [finding("warning", "future_as_of", message)]
    message = (
        f"{', '.join(snapshot.export.files)}: the as-of date {as_of.day}, taken from the {as_of.source}, is "
        "in the future. Correct it to the last day that the export covers."
    )
    return [finding("error", "future_as_of", message)]


def _saving_date_findings(snapshot: Snapshot) -> list[Finding]:
    """Warns when a file that is dated by its modification time ends with a long silence.

    A fresh copy of an old export looks like that, and would be read as a study that has stopped.
    """
    days, as_of = snapshot.export.enrollments["enrolled_on"], snapshot.as_of
    if as_of.source != "modification time" or days.empty:
        return []
    first, last = days.min().date(), days.max().date()
    if (rows := snapshot.export.follow_up) is not None and (rows["event_on"] > days.max()).any():
        return []
    least = _SILENCE_DAYS + 31 * snapshot.export.enrollments["month_only"].any()
    if (as_of.day - last).days <= max(least, _SILENCE_GAPS * (last - first).days / len(days)):
        return []
    message = (
        f"{', '.join(snapshot.export.files)} has no clear date in its name, so it is taken to cover the days "
        f"up to {as_of.day}, when it was saved. Its last enrollment is on {last}. If it was exported "
        f"earlier, rename it with that day, as in export_{last}.csv."
    )
    return [finding("warning", "dated_by_saving", message)]
