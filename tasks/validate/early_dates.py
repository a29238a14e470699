"""Finds dates that stand apart from the rest, as after a slip in the year.

Validation warns of them, and the forecast keeps a lone early one from opening a site.
"""

import datetime as dt
from collections.abc import Iterator
from dataclasses import replace
from string import digits
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from trialpace.core.anomalies import counted_days, is_lone_activation
from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.records.base import EARLIEST_DAY
from trialpace.records.export import Export, SiteList, Snapshot
from trialpace.records.finding import Finding, finding
from trialpace.records.wording import plural

STRAY_DAYS = 730
_TOO_EARLY = "dated far too early to fit the rest, as after a slip in the year"


def as_counted(snapshot: Snapshot, sites: SiteList | None) -> tuple[Snapshot, SiteList | None]:
    """Gives each enrollment, screening and activation the date on which it counts.

    The site list loses the sites that `where` takes out of the study.
    """
    export, as_of = snapshot.export, snapshot.as_of.day
    rows, screenings = export.enrollments, export.screenings
    if screenings is not None:
        screenings = screenings.assign(screened_on=counted_dates(screenings, sites, as_of, "screened_on"))
    enrollments = rows.assign(enrolled_on=counted_dates(rows, sites, as_of))
    if sites is not None:
        if export.unselected_sites:
            sites = replace(sites, sites=sites.sites[~sites.sites["site_id"].isin(export.unselected_sites)])
        opens = counted_activations(sites, rows["enrolled_on"])
        if not opens.equals(sites.sites["activated_on"]):
            sites = replace(sites, sites=sites.sites.assign(activated_on=opens))
    return Snapshot(replace(export, enrollments=enrollments, screenings=screenings), snapshot.as_of), sites


def counted_dates(
    rows: pd.DataFrame, sites: SiteList | None, as_of: dt.date, column: str = "enrolled_on"
) -> "pd.Series[pd.Timestamp]":
    """Returns the date on which each row counts: its own, unless that is a lone early date."""
    dates = rows[column].to_numpy().astype("datetime64[D]")
    seen = np.flatnonzero(dates <= np.datetime64(as_of))
    if not len(seen):
        return rows[column]
    ids = rows["subject_id"].astype("str").array.take(seen)
    site, site_ids = rows["site_id"].array.take(seen).factorize(use_na_sentinel=False)
    # Ids that differ only in their last three digits are one series. A row without an id is in none.
    names = ids.to_numpy(object, na_value="").tolist()
    stems = [name[:-3] + name[-3:].rstrip(digits) for name in names]
    stem = pd.factorize(np.array(stems, object))[0]
    series = np.where(ids.isna(), -1 - np.arange(len(seen)), stem * len(site_ids) + site)
    order = np.lexsort((ids.argsort(kind="stable").argsort(), np.fromiter(map(len, names), int), series))
    own = dates[seen[order]]
    opens = np.full(len(site_ids), np.nan)
    if sites is not None:
        activations = day_numbers(counted_activations(sites, rows[column]))
        opens = np.append(activations, np.nan)[lines_of(sites, site_ids)]
    in_january = own.astype("datetime64[M]").astype(np.int64) % 12 == 0
    days = counted_days(
        own.astype(np.int64),
        site[order],
        series[order],
        in_january,
        opens,
        (as_of - dt.date(1970, 1, 1)).days,
    )
    dates[seen[order]] = days.astype("datetime64[D]")
    return pd.Series(dates.astype("datetime64[s]"), rows.index)


def counted_activations(sites: SiteList, dates: "pd.Series[pd.Timestamp]") -> "pd.Series[pd.Timestamp]":
    """Returns the sites' activations, given the subjects' dates. A lone early one gets the next site's."""
    opens = sites.sites["activated_on"]
    lone = is_lone_activation(day_numbers(opens), np.fmin.reduce(day_numbers(dates), initial=np.inf))
    return opens.mask(lone, opens[~lone].min()) if lone.any() else opens


def lines_of(sites: SiteList, site_ids: Any) -> IntArray:
    """Gives each site's position in the list, or -1 if it is not listed."""
    lines = {site: line for line, site in enumerate(sites.sites["site_id"].tolist())}
    return np.array([lines.get(site, -1) for site in site_ids.tolist()], np.int64)


def day_numbers(dates: ArrayLike | dt.date) -> FloatArray:
    """Turns dates into day numbers, with NaN where a date is missing."""
    days = np.asarray(dates, "datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.int64))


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
        early = (rows["screened_on"] < counted_dates(rows, sites, as_of, "screened_on")).to_numpy()
        remedy = (
            "Each counts, but does not set the start of a site or of the study. Correct it at its source."
        )
        yield from _warning(export, rows, early, _TOO_EARLY, remedy)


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
