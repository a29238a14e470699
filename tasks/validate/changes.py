"""Compares a snapshot with the accepted one before it. A person can accept each error found here."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from trialpace.core import anomalies
from trialpace.core.arrays import IntArray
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

    pairs = _pair_subjects(now, before)
    named = int(before["subject_id"].dropna().nunique()) if now["subject_id"].notna().any() else 0
    # A row without an id cannot be followed, so only the fall in the total shows its loss.
    unnamed_now = int(now["subject_id"].isna().sum())
    vanished = max(named - len(pairs) - unnamed_now, len(before) - len(now), 0)
    lost, new = _lost_and_new(now, before, pairs)
    unexplained = lost & ~before["subject_id"].isin(snapshot.export.excluded)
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

    dated_alike = (pairs["enrolled_on"] == pairs["enrolled_on_before"]) | (
        (pairs["month_only"] | pairs["month_only_before"])
        & (_months(pairs["enrolled_on"]) == _months(pairs["enrolled_on_before"]))
    )
    if redated := _redated(now, before, pairs[~dated_alike], len(pairs)):
        text = (
            f"{redated:,} of the {plural(len(before), 'enrollment date')} in {since} have changed. {_WHOSE} "
            "Check the file, and the job that wrote it."
        )
        yield found("dates_changed", text, severity="error")
    else:
        moved = pairs["site_id_before"].notna() & (pairs["site_id"] != pairs["site_id_before"])
        respelled = pairs["subject_id"] != pairs["subject_id_before"]
        for code, changed, what in (
            ("dates_changed", ~dated_alike, "another enrollment date than in {}. The new date counts."),
            ("sites_changed", moved, "another site than in {}. The new site counts."),
            (
                "ids_respelled",
                respelled,
                "an id that differs from {} only in zeros or case. Each counts once.",
            ),
        ):
            if changed.any():
                text = f"{plural(int(changed.sum()), 'subject')} with {what.format(since)}"
                yield found(code, text, pairs.loc[changed, "row"])

    gained, days = len(now) - len(before), max((snapshot.as_of.day - previous.as_of.day).days, 1)
    ages = _ages(before, previous)
    expected = anomalies.expected_gain(ages, days)
    if anomalies.is_jump(gained, expected):
        # A real surge is dated since the last export. Another study's subjects are spread over the past.
        backdated = np.count_nonzero(_ages(now, previous) > 31) - np.count_nonzero(ages > 31)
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
    if len(gone := had[~_loose_ids(had).isin(_loose_ids(has))]):
        text = (
            f"{len(gone):,} of the {plural(len(had), 'event')} in the export of {previous.as_of.day} "
            f"{'is' if len(gone) == 1 else 'are'} gone. Unless a review took events back, check that "
            "the export is whole, and of the same endpoint."
        )
        grave = len(gone) > max(VANISHED_COUNT, VANISHED_SHARE * len(had))
        lines = now["row"][now["subject_id"].isin(gone)]
        yield snapshot.export.finding_at(lines, "error" if grave else "warning", "events_vanished", text)


def _loose_ids(ids: "pd.Series[str]") -> "pd.Series[str]":
    """Spells ids so that those which differ only in leading zeros or case are the same."""
    return ids.str.lower().str.replace(r"(^|\D)0+(\d)", r"\1\2", regex=True)


def _pair_subjects(now: pd.DataFrame, before: pd.DataFrame) -> pd.DataFrame:
    """Joins the two exports by subject. Ids without an exact match pair up if only zeros or case differ."""
    now, before = (
        table.dropna(subset="subject_id").drop_duplicates("subject_id").astype({"subject_id": "str"})
        for table in (now, before)
    )

    def keyed(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
        ids = table["subject_id"]
        exact = pd.Index(other["subject_id"]).get_indexer(pd.Index(ids)) >= 0  # `isin` is slow on text.
        loose = _loose_ids(ids[~exact])
        table = table.assign(exact=exact, key=ids.where(exact, loose), line=table.index)
        return table.drop_duplicates(["exact", "key"])

    return keyed(now, before).merge(keyed(before, now), on=["exact", "key"], suffixes=("", "_before"))


def _lost_and_new(
    now: pd.DataFrame, before: pd.DataFrame, pairs: pd.DataFrame
) -> tuple["pd.Series[bool]", "pd.Series[bool]"]:
    """Marks the subjects that only `before` has, and those that only `now` has.

    Those whom no id pairs are known by their site and date.
    """
    old, new = _unmatched(before.drop(pairs["line_before"]), now.drop(pairs["line"]), by_site=True)
    return old.reindex(before.index, fill_value=False), new.reindex(now.index, fill_value=False)


def _unmatched(
    one: pd.DataFrame, other: pd.DataFrame, by_site: bool
) -> tuple["pd.Series[bool]", "pd.Series[bool]"]:
    """Matches the rows of two tables one to one by date, and marks those that are left over in each."""
    by_month = one["month_only"].any() or other["month_only"].any()
    both = pd.concat([one, other])
    keys = [_months(both["enrolled_on"]) if by_month else both["enrolled_on"]]
    keys += [both["site_id"]] if by_site else []
    group = both.groupby([key.to_numpy() for key in keys], dropna=False).ngroup()
    groups = group.iloc[: len(one)], group.iloc[len(one) :]
    first, second = (
        own.groupby(own).cumcount() >= own.map(theirs.value_counts()).fillna(0)
        for own, theirs in (groups, groups[::-1])
    )
    return first, second


def _lost_ending(before: pd.DataFrame, lost: "pd.Series[bool]", new: "pd.Series[bool]") -> str | None:
    """Words the loss if it is of the last rows or of the newest subjects, and nothing new follows them."""
    # A row of a table of counts that only fell was corrected.
    lost = lost & ~before["row"].isin(before["row"][~lost])
    last = int(lost.iloc[::-1].cummin().sum())
    if last > 1 and not new.iloc[-1:].any():
        return f"the last {last:,}"
    if not new.any() and anomalies.lost_the_newest(before["enrolled_on"].to_numpy(np.int64), lost.to_numpy()):
        return f"the newest {lost.sum():,}"
    return None


def _lost_sites(
    now: pd.DataFrame, before: pd.DataFrame, lost: "pd.Series[bool]", new: "pd.Series[bool]"
) -> list[str]:
    """Words each site that the export no longer names, and most of whose subjects have gone with it.

    A subject of a renamed or corrected site is still there under the same id, or else on the same date.
    """
    of_unnamed = before[before["site_id"].notna() & ~before["site_id"].isin(now["site_id"])]
    if not lost[of_unnamed.index].any():
        return []
    gone, _ = _unmatched(of_unnamed[lost[of_unnamed.index]], now[new], by_site=False)
    sites = (
        of_unnamed.assign(gone=gone.reindex(of_unnamed.index, fill_value=False))
        .groupby("site_id")
        .agg(subjects=("row", "size"), gone=("gone", "sum"), row=("row", "first"))
    )
    # What stood in one subject's cell alone may be no site's name, and so is not repeated.
    return [
        f"{name} ({subjects:,} subjects)" if subjects > 1 else f"one whose only subject was in row {row}"
        for name, subjects, _, row in sites[2 * sites["gone"] > sites["subjects"]].itertuples()
    ]


def _redated(now: pd.DataFrame, before: pd.DataFrame, changed: pd.DataFrame, paired: int) -> int:
    """Counts the changed dates if they are too many to be corrections, and returns 0 otherwise."""
    if paired:
        # A day's difference is a time zone. Row numbers that serve as ids shift, while the enrollments stay.
        count = int(((changed["enrolled_on"] - changed["enrolled_on_before"]).dt.days.abs() > 1).sum())
        if count <= max(VANISHED_COUNT, paired / 2):
            return 0
        return count if _unmatched(before, now, by_site=True)[0].mean() > VANISHED_SHARE else 0
    # Without ids another study's dates match many of ours by chance, so far fewer than half may differ.
    count = int(min(left.sum() for left in _unmatched(before, now, by_site=False)))
    return count if count > max(2 * VANISHED_COUNT, len(before) / 5) else 0


def _months(days: "pd.Series[pd.Timestamp]") -> "pd.Series[int]":
    return days.dt.year * 12 + days.dt.month


def _ages(enrollments: pd.DataFrame, snapshot: Snapshot) -> IntArray:
    return np.asarray((pd.Timestamp(snapshot.as_of.day) - enrollments["enrolled_on"]).dt.days, np.int64)
