"""Compares a snapshot with the accepted one before it. A person can accept each error found here."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from trialpace.core import anomalies
from trialpace.core.arrays import BoolArray, IntArray
from trialpace.records.export import Snapshot
from trialpace.records.finding import Finding, Severity
from trialpace.records.wording import plural
from trialpace.tasks.validate.findings import first_few

VANISHED_SHARE = 0.05
VANISHED_COUNT = 2
"""Losing more subjects than both of these is an error."""
BACKDATED_SHARE = 0.25
BACKDATED_COUNT = 30
"""A jump is an error if more than both of these are dated over a month before the last export."""
_WHOSE = "It may be another study's export."


def compare(snapshot: Snapshot, previous: Snapshot) -> Iterator[Finding]:
    """Yields a finding for each way in which an export differs from the last by more than new subjects."""
    now, before = (
        one.export.enrollments.sort_values("row", kind="stable", ignore_index=True)
        for one in (snapshot, previous)
    )
    since = f"the export of {previous.as_of.day}"

    def found(code: str, text: str, rows: Iterable[int] = (), severity: Severity = "warning") -> Finding:
        return snapshot.export.finding_at(rows, severity, code, text)

    if before.empty:
        return

    lines = _pair_subjects(now, before)
    ours, theirs = now.take(list(lines)), before.take(list(lines.values()))
    unnamed = int(now["subject_id"].isna().sum())
    named = before["subject_id"].nunique() if unnamed < len(now) else 0
    # A row without an id cannot be followed, so only the fall in the total shows its loss.
    vanished = max(named - len(lines) - unnamed, len(before) - len(now), 0)
    # Those whom no id pairs are known by their site and date.
    lost, new = ~before.index.isin(theirs.index), ~now.index.isin(ours.index)
    lost[lost], new[new] = _unmatched(before[lost], now[new], by_site=True)
    unexplained = lost & ~before["subject_id"].isin(snapshot.export.excluded).to_numpy()
    if ending := _lost_ending(before, unexplained, new):
        yield found(
            "subjects_vanished",
            f"{ending} of the {plural(len(before), 'subject')} in {since} are gone, so this looks like a "
            "file that was cut off, or an older copy. Export it again.",
            severity="error",
        )
    elif sites := _lost_sites(now, before, unexplained, new):
        yield found(
            "subjects_vanished",
            f"{'a whole site is' if len(sites) == 1 else f'{len(sites):,} whole sites are'} gone since "
            f"{since}: {first_few(sites)}. Check that the export is whole and has no filter on, and that "
            "its user may still see every site. Then export it again.",
            severity="error",
        )
    elif vanished:
        grave = vanished > VANISHED_COUNT and vanished > VANISHED_SHARE * len(before)
        yield found(
            "subjects_vanished",
            f"{vanished:,} of the {plural(len(before), 'subject')} in {since} "
            f"{'is' if vanished == 1 else 'are'} gone. Check that the export is whole and has no filter on.",
            severity="error" if grave else "warning",
        )

    def differ(column: str) -> BoolArray:
        return np.asarray(ours[column].array != theirs[column].array)

    by_month = ours["month_only"].to_numpy() | theirs["month_only"].to_numpy()
    shifted = np.where(by_month, _days(ours, "M") != _days(theirs, "M"), differ("enrolled_on"))
    if redated := _redated(now, before, (_days(ours) - _days(theirs))[shifted], len(lines)):
        text = (
            f"{redated:,} of the {plural(len(before), 'enrollment date')} in {since} have changed. {_WHOSE} "
            "Check the file, and the job that wrote it."
        )
        yield found("dates_changed", text, severity="error")
    else:
        moved, respelled = theirs["site_id"].notna().to_numpy() & differ("site_id"), differ("subject_id")
        for code, changed, what in (
            ("dates_changed", shifted, "another enrollment date than in {}. The new date counts."),
            ("sites_changed", moved, "another site than in {}. The new site counts."),
            (
                "ids_respelled",
                respelled,
                "an id that differs from {} only in zeros or case. Each counts once.",
            ),
        ):
            if changed.any():
                text = f"{plural(int(changed.sum()), 'subject')} with {what.format(since)}"
                yield found(code, text, ours["row"][changed])

    gained, days = len(now) - len(before), max((snapshot.as_of.day - previous.as_of.day).days, 1)
    last_day = np.datetime64(previous.as_of.day).astype(np.int64)
    ages = last_day - _days(before)
    expected = anomalies.expected_gain(ages, days)
    if anomalies.is_jump(gained, expected):
        # A real surge is dated since the last export. Another study's subjects are spread over the past.
        backdated = np.count_nonzero(last_day - _days(now) > 31) - np.count_nonzero(ages > 31)
        grave = bool(backdated > max(BACKDATED_COUNT, BACKDATED_SHARE * len(before)))
        grave |= anomalies.is_flood(gained, ages, days)
        yield found(
            "sudden_jump",
            f"{gained:,} more subjects than in {since}, where the recent pace would bring about "
            f"{expected:,.0f}. Check that no screened or test subjects have slipped in."
            + (f" {_WHOSE}" if grave else ""),
            severity="error" if grave else "warning",
        )


def compare_events(snapshot: Snapshot, previous: Snapshot) -> Iterator[Finding]:
    """Yields a finding if events of the last export are gone."""
    now, before = snapshot.export.follow_up, previous.export.follow_up
    if now is None or before is None:
        return
    had, has = (rows["subject_id"][rows["event_on"].notna()] for rows in (before, now))
    remaining = set(map(_loose_id, has.tolist()))
    if gone := [subject for subject in had.tolist() if _loose_id(subject) not in remaining]:
        text = (
            f"{len(gone):,} of the {plural(len(had), 'event')} in the export of {previous.as_of.day} "
            f"{'is' if len(gone) == 1 else 'are'} gone. Unless a review took events back, check that "
            "the export is whole, and of the same endpoint."
        )
        grave = len(gone) > max(VANISHED_COUNT, VANISHED_SHARE * len(had))
        lines = now["row"][now["subject_id"].isin(gone)]
        yield snapshot.export.finding_at(lines, "error" if grave else "warning", "events_vanished", text)


def _loose_id(subject: str) -> str:
    """Spells an id so that those which differ only in leading zeros or case are the same."""
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", subject.lower())


def _pair_subjects(now: pd.DataFrame, before: pd.DataFrame) -> dict[int, int]:
    """Gives each subject's position before, by its position now. A repeated id has its first.

    Ids without an exact match pair up if only zeros or case differ.
    """
    ours, theirs = (
        {subject: line for line, subject in reversed([*enumerate(ids)]) if subject}
        for ids in (table["subject_id"].to_numpy(object, na_value="") for table in (now, before))
    )
    lines = {ours.pop(subject): theirs.pop(subject) for subject in ours.keys() & theirs.keys()}
    ours, theirs = (
        {_loose_id(subject): line for subject, line in sorted(rest.items(), key=lambda pair: -pair[1])}
        for rest in (ours, theirs)
    )
    return lines | {ours[subject]: theirs[subject] for subject in ours.keys() & theirs.keys()}


def _unmatched(one: pd.DataFrame, other: pd.DataFrame, by_site: bool) -> tuple[BoolArray, BoolArray]:
    """Matches the rows of two tables one to one by date, and marks those that are left over in each."""
    unit = "M" if one["month_only"].any() or other["month_only"].any() else "D"

    def keys(rows: pd.DataFrame) -> list[tuple[int, str]]:
        sites = rows["site_id"].to_numpy(object, na_value="") if by_site else [""] * len(rows)
        return list(zip(_days(rows, unit).tolist(), sites, strict=True))

    def left_over(own: list[tuple[int, str]], theirs: list[tuple[int, str]]) -> BoolArray:
        free, left = Counter(theirs), np.zeros(len(own), bool)
        for line, key in enumerate(own):
            free[key] -= 1
            left[line] = free[key] < 0
        return left

    first, second = keys(one), keys(other)
    return left_over(first, second), left_over(second, first)


def _lost_ending(before: pd.DataFrame, lost: BoolArray, new: BoolArray) -> str | None:
    """Words the loss if it is of the last rows or of the newest subjects, and nothing new follows them."""
    # A row of a table of counts that only fell was corrected.
    rows = before["row"].to_numpy()
    lost = lost & ~np.isin(rows, rows[~lost])
    last = int(np.cumprod(lost[::-1]).sum())
    if last > 1 and not new[-1:].any():
        return f"the last {last:,}"
    if not new.any() and anomalies.lost_the_newest(_days(before), lost):
        return f"the newest {lost.sum():,}"
    return None


def _lost_sites(now: pd.DataFrame, before: pd.DataFrame, lost: BoolArray, new: BoolArray) -> list[str]:
    """Words each site that the export no longer names, and most of whose subjects have gone with it.

    A subject of a renamed or corrected site is still there under the same id, or else on the same date.
    """
    unnamed = set(before["site_id"][lost].dropna()) - set(now["site_id"].unique())
    if not unnamed:
        return []
    gone = lost & before["site_id"].isin(unnamed).to_numpy()
    gone[gone] = _unmatched(before[gone], now[new], by_site=False)[0]
    sites = (
        before.assign(gone=gone)
        .groupby("site_id")
        .agg(subjects=("row", "size"), gone=("gone", "sum"), row=("row", "first"))
    )
    # What stood in one subject's cell alone may be no site's name, and so is not repeated.
    return [
        f"{name} ({subjects:,} subjects)" if subjects > 1 else f"one whose only subject was in row {row}"
        for name, subjects, _, row in sites[2 * sites["gone"] > sites["subjects"]].itertuples()
    ]


def _redated(now: pd.DataFrame, before: pd.DataFrame, shifts: IntArray, paired: int) -> int:
    """Counts the changed dates if they are too many to be corrections, and returns 0 otherwise."""
    if paired:
        # A day's difference is a time zone. Row numbers that serve as ids shift, while the enrollments stay.
        count = int((abs(shifts) > 1).sum())
        if count <= max(VANISHED_COUNT, paired / 2):
            return 0
        return count if _unmatched(before, now, by_site=True)[0].mean() > VANISHED_SHARE else 0
    # Without ids another study's dates match many of ours by chance, so far fewer than half may differ.
    count = int(min(left.sum() for left in _unmatched(before, now, by_site=False)))
    return count if count > max(2 * VANISHED_COUNT, len(before) / 5) else 0


def _days(rows: pd.DataFrame, unit: str = "D") -> IntArray:
    """Numbers the days of enrollment or, with the unit "M", their months."""
    return np.asarray(rows["enrolled_on"], f"datetime64[{unit}]").astype(np.int64)
