"""Finds what recruitment is unlikely to produce: lone early dates, lost recent subjects, a sudden gain."""

import math

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray

_YEAR = 365.25
_MOST_STRAYS = 5
"""More early subjects than this are a phase of the study, and not typing errors."""
_SLACK_DAYS = 60
"""Ids are often given at screening, so they follow the dates only to within this."""
_JUMP_FACTOR, _JUMP_MARGIN = 3, 10
_FLOOD_FACTOR, _FLOOD_MARGIN = 5, 50
_RECENT_DAYS = 90


def counted_days(
    day: IntArray, site: IntArray, series: IntArray, in_january: BoolArray, opens: FloatArray, as_of: int
) -> IntArray:
    """Returns the day on which each subject counts: `day`, unless that is a lone early date.

    Subjects come in the order of their ids, and `series` marks each run of ids that one site numbers in turn.
    `opens` is each site's activation, or NaN. An early date is a stray when it lies
    - whole years before the place that its id gives it: it then counts in that year;
    - long before its site's activation, or before an unlikely gap at the start of the study or of its site:
      it then counts on the day on which the site opens without it.
    """
    behind, before, after = _neighbors(day, series)
    years = np.maximum(np.ceil((np.fmax(before, day) - _SLACK_DAYS - day) / _YEAR), 1)
    corrected = day + np.round(years * _YEAR).astype(np.int64)
    could_be_wrong_year = corrected <= np.fmin(after + _SLACK_DAYS, as_of)
    counted = np.where(behind & could_be_wrong_year, corrected, day)

    # A date on or after the site's activation is not in doubt.
    doubtful = ~(opens[site] <= day)
    in_turn = ~np.isnan(after) & ~behind
    least_gap = np.where(could_be_wrong_year, np.where(in_january, 1, 3) * _SLACK_DAYS, _YEAR)

    def strays(members: IntArray, least: FloatArray, level: float) -> IntArray:
        """Returns those of the earliest `members` who stand before an unlikely gap."""
        members = members[np.argsort(counted[members], kind="stable")]
        days = counted[members]
        for count in range(min(_MOST_STRAYS, len(days) // 3), 0, -1):
            early, gap = members[:count], days[count] - days[count - 1]
            if gap < _SLACK_DAYS:
                continue
            # Several subjects in the order of their ids, and then a gap, are a study that was put on hold.
            needed = 5 * _YEAR if count > 1 and in_turn[early].all() else least[early].max()
            is_long = gap >= needed and doubtful[early].all()
            if is_long and chance_of_gap(gap, days[count:], as_of) < level:
                return early
        return members[:0]

    stray = np.zeros(len(day), dtype=bool)
    stray[strays(np.arange(len(day)), least_gap, 0.01)] = True
    sizes, active = np.bincount(site), (opens <= as_of)[site]
    few_early = np.bincount(site, counted < opens[site]) <= (sizes // 3).clip(1, _MOST_STRAYS)
    stray |= active & few_early[site] & (counted <= opens[site] - _SLACK_DAYS)
    # Single sites often stall after their first subject, so there only a mistyped year is suspected.
    least_gap = np.where(could_be_wrong_year & (in_january | in_turn), 3 * _SLACK_DAYS, np.inf)
    by_site, ends = np.argsort(site, kind="stable"), np.cumsum(sizes)
    for at in np.unique(site[~active]):
        stray[strays(by_site[ends[at] - sizes[at] : ends[at]], least_gap, 0.01 / len(sizes))] = True

    first = np.where(opens <= as_of, opens, np.nan)
    np.fmin.at(first, site[~stray], counted[~stray])
    # A stray who is alone at a site with no activation gets the latest year that the export allows.
    latest = day + np.round((as_of - day) // _YEAR * _YEAR).astype(np.int64)
    alone = np.maximum(latest, counted[~stray].min(initial=as_of))
    return np.where(stray, np.where(np.isnan(first[site]), alone, first[site]), counted).astype(np.int64)


def _neighbors(day: IntArray, series: IntArray) -> tuple[BoolArray, FloatArray, FloatArray]:
    """Returns who is dated well before the ids that precede theirs, and the latest day on each side.

    The days are NaN where there is no neighbor, and everywhere if the study's ids do not follow its dates.
    """

    def shifted(by: int) -> FloatArray:
        other = np.arange(len(day)) + by
        inside = other.clip(0, len(day) - 1)
        return np.where((other == inside) & (series[inside] == series), day[inside], np.nan)

    earlier, later = (np.array([shifted(way * by) for by in range(1, _MOST_STRAYS + 1)]) for way in (-1, 1))
    pairs, reversals = np.sum(~np.isnan(earlier[0])), np.sum(earlier[0] - day >= _SLACK_DAYS)
    if reversals > pairs / 10:
        earlier[:], later[:] = np.nan, np.nan
    before = np.fmax.reduce(earlier)
    behind = (np.sum(earlier - day >= _SLACK_DAYS, axis=0) >= 2) | (before - day >= _YEAR - _SLACK_DAYS)
    return behind, before, np.fmax.reduce(later)


def chance_of_gap(gap_days: float, following: IntArray, as_of: int) -> float:
    """Returns the chance of so long a gap, at the pace of the ascending days that follow it.

    If m more arrivals of a Poisson process take T days, a gap of g or more has the chance (T / (T + g))^m,
    whatever the rate. A day counts once, since subjects come in batches, and only the next 20 count, since
    the pace changes.
    """
    days = np.unique(following)[:21]
    span = (days[-1] if len(days) == 21 else as_of) - days[0]
    return float((span / (span + gap_days)) ** (len(days) - 1))


def is_lone_activation(opens: FloatArray, first_enrollment: float) -> BoolArray:
    """Marks a site that opens a year or more before any subject and before all of three or more others."""
    known = np.sort(opens[~np.isnan(opens)])
    return opens <= (min(known[1], first_enrollment) if len(known) > 3 else -np.inf) - _YEAR


def lost_the_newest(day: IntArray, lost: BoolArray) -> bool:
    """Says whether the subjects that an export lost are its newest, as they are in an older copy.

    One subject may have been withdrawn. Two or more are the newest if all the others are older. Since
    subjects are entered late, three or more also are if their dates are as recent as chance would make them
    once in 10,000 times: k lost among the newest m of n has the chance C(m, k) / C(n, k).
    """
    count = int(lost.sum())
    if count < 2:
        return False
    recent = int(np.sum(day >= day[lost].min()))
    log_chance = np.log((recent - np.arange(count)) / (len(day) - np.arange(count))).sum()
    return recent == count or (count > 2 and bool(log_chance < math.log(1e-4)))


def expected_gain(age_days: IntArray, days: int) -> float:
    """Returns what `days` would bring at the pace of the last 90 days, or of all if there are fewer."""
    return float(days * np.sum(age_days < _RECENT_DAYS) / np.clip(age_days.max() + 1, 1, _RECENT_DAYS))


def is_jump(gain: int, expected: float) -> bool:
    """Says whether a gain is well above the recent pace, as real surges also are."""
    return gain > _JUMP_FACTOR * expected + _JUMP_MARGIN


def is_flood(gain: int, age_days: IntArray, days: int) -> bool:
    """Says whether a gain in `days` is far above the most that the study ever enrolled in so many days.

    A study that has enrolled on fewer than ten days has shown no pace yet, and may be about to take off.
    """
    ages = np.sort(age_days)
    if len(np.unique(ages)) < 10:
        return False
    busiest = np.max(np.searchsorted(ages, ages + days) - np.arange(len(ages)))
    return bool(gain > _FLOOD_FACTOR * busiest * max(1, days / (ages[-1] - ages[0] + 1)) + _FLOOD_MARGIN)
