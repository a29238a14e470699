"""Checks each enrollment. A new rule is one entry in RULES, and tests a column of `_measures`."""

import datetime as dt
from collections.abc import Iterable

import numpy as np
import pandas as pd

from trialpace.records.base import EARLIEST_DAY
from trialpace.records.export import Export, SiteList, Snapshot
from trialpace.records.finding import Finding, Severity
from trialpace.records.wording import listed, plural
from trialpace.tasks.validate.early_dates import counted_dates
from trialpace.tasks.validate.expectations import (
    Measures,
    Rule,
    at_least,
    at_most,
    broken_rules,
    days_between,
)

STRAY_DAYS = 730

# A message may use {count}, {sites}, {as_of}, {site_list}, and the first bad row's {date} or, where that may
# be a birth date, its {year}.
RULES = (
    Rule(
        "duplicate_subject",
        "error",
        at_most("rows_of_subject", 1),
        "{count} share a subject id with another, so a subject would count twice. Remove the repeats. "
        "If the file has several rows for each subject, choose the enrollment's row with a filter (where). "
        'If the numbers start again at each site, name both columns as the subject, as in "Site + Number".',
    ),
    Rule(
        "impossible_date",
        "error",
        at_least("days_since_earliest", 0),
        f"{{count}} dated before {EARLIEST_DAY.year} (the first in {{year}}). Correct it at its source.",
    ),
    Rule(
        "future_date",
        "error",
        at_most("days_after_as_of", 1),
        "{count} dated after the as-of date, {as_of} (the first: {date}). Correct the date at its source, "
        "or put the last day that the export covers in the file's name.",
    ),
    Rule(
        "next_day_date",
        "warning",
        at_most("is_next_day", 0),
        "{count} dated {date}, the day after the as-of date, as happens across time zones. "
        "They will count from the next export on.",
    ),
    Rule(
        "stray_date",
        "warning",
        at_most("days_too_early", 0),
        "{count} dated far too early to fit the rest, as after a slip in the year (the first in {year}). "
        "Each counts toward the target, but does not set the start of a site or of the study. Correct the "
        "date at its source or, if it is right, give the site's activated_on in the site list.",
    ),
    Rule(
        "stray_date",
        "warning",
        at_most("days_from_the_rest", STRAY_DAYS),
        "{count} dated years apart from the rest (the first in {year}). A slip in the year makes recruitment "
        "look far slower than it is. Check the date at its source.",
    ),
    Rule(
        "missing_subject",
        "warning",
        at_least("has_subject", 1),
        "{count} without a subject id. Each counts as one subject. Fill in the id, so that repeats show.",
    ),
    Rule("missing_site", "warning", at_least("has_site", 1), "{count} without a site. Fill in the site."),
    Rule(
        "site_in_two_countries",
        "warning",
        at_most("countries_of_site", 1),
        "{count} at sites with more than one country ({sites}). Correct the country, or, if these are "
        "different sites, give them different ids.",
    ),
    Rule(
        "unknown_site",
        "warning",
        at_least("site_is_listed", 1),
        "{count} at sites that are not in {site_list} ({sites}). They are counted, and each such site is "
        "taken to have opened with its first enrollment. Add the sites to the list or, if it has them under "
        "other names, pair those with site_aliases under [export] in study.toml.",
    ),
    Rule(
        "before_activation",
        "warning",
        at_least("days_since_activation", 0),
        "{count} dated before the site's activation in {site_list} ({sites}). They are counted. "
        "Correct the enrollment date or activated_on.",
    ),
    Rule(
        "after_closure",
        "warning",
        at_least("days_until_closure", 0),
        "{count} dated after the site's closure in {site_list} ({sites}). They are counted. "
        "Correct the enrollment date or closed_on.",
    ),
)


def row_findings(snapshot: Snapshot, sites: SiteList | None) -> list[Finding]:
    """Returns one finding for each rule that some enrollments break."""
    enrollments = snapshot.export.enrollments.reset_index(drop=True)
    if snapshot.as_of.source == "given":
        enrollments = enrollments[~(enrollments["enrolled_on"] > pd.Timestamp(snapshot.as_of.day))]
    if enrollments.empty:
        return []
    measures = _measures(enrollments, snapshot.as_of.day, sites)
    return [
        _finding(rule, enrollments[at_fault], snapshot, sites)
        for rule, at_fault in broken_rules(RULES, measures)
    ]


def _measures(enrollments: pd.DataFrame, as_of: dt.date, sites: SiteList | None) -> Measures:
    """Builds the columns that the rules test."""
    day, subject, site = enrollments["enrolled_on"], enrollments["subject_id"], enrollments["site_id"]
    ahead, since_earliest = days_between(as_of, day), days_between(EARLIEST_DAY, day)
    too_early = days_between(day, counted_dates(enrollments, sites, as_of))
    measures: Measures = {
        "days_since_earliest": since_earliest,
        "days_after_as_of": ahead,
        "is_next_day": ahead == 1,
        "days_too_early": np.where(since_earliest >= 0, too_early, np.nan),
    }
    if len(day) >= 10:
        # The bulk is all but the first and last twentieth, and a stray is further off than the bulk is long.
        first, last = (
            np.nanquantile(ahead, 0.05, method="higher"),
            np.nanquantile(ahead, 0.95, method="lower"),
        )
        apart = np.abs(ahead - ahead.clip(first, last))
        is_stray = (apart > last - first) & (ahead <= 0) & (too_early == 0)
        measures["days_from_the_rest"] = np.where(is_stray, apart, np.nan)
    if (has_subject := subject.notna().to_numpy()).any():
        number = subject.factorize()[0] + 1
        measures["has_subject"] = has_subject
        measures["rows_of_subject"] = np.where(has_subject, np.bincount(number)[number], np.nan)
    if (has_site := site.notna().to_numpy()).any():
        measures["has_site"] = has_site
        if enrollments["country"].nunique() > 1:
            measures["countries_of_site"] = enrollments.groupby("site_id")["country"].transform("nunique")
        if sites is not None:
            own = sites.sites.drop_duplicates("site_id").set_index("site_id").reindex(site)
            # A date that is only a month is at fault when no day of that month would do.
            month_ends = (day.to_numpy().astype("datetime64[M]") + 1).astype("datetime64[D]") - 1
            latest = np.where(enrollments["month_only"], month_ends, day)
            measures["site_is_listed"] = np.where(has_site, site.isin(sites.sites["site_id"]), np.nan)
            measures["days_since_activation"] = days_between(own["activated_on"], latest)
            measures["days_until_closure"] = days_between(day, own["closed_on"])
    return measures


def _finding(rule: Rule, at_fault: pd.DataFrame, snapshot: Snapshot, sites: SiteList | None) -> Finding:
    text = rule.text.format(
        count=plural(len(at_fault), "enrollment"),
        date=at_fault["enrolled_on"].to_numpy().astype("datetime64[D]")[0],
        year=at_fault["enrolled_on"].iloc[0].year,
        sites=_first_few(at_fault["site_id"].dropna().unique()),
        as_of=snapshot.as_of.day,
        site_list=sites.file if sites else "",
    )
    return finding_at(snapshot.export, at_fault["row"], rule.severity, rule.code, text)


MOST_NAMED = 5


def _first_few(items: Iterable[object]) -> str:
    return listed([str(item) for item in items], MOST_NAMED)


def finding_at(export: Export, rows: Iterable[int], severity: Severity, code: str, text: str) -> Finding:
    """Makes a finding whose message opens with the file and the rows.

    Row 0 marks an enrollment from an earlier increment, which is not in this file, and is left out.
    """
    numbers = tuple(sorted({int(row) for row in rows if row}))
    place = ", ".join(export.files)
    if numbers:
        place += f", {'row' if len(numbers) == 1 else 'rows'} {_first_few(numbers)}"
    return Finding(severity=severity, code=code, message=f"{place}: {text}", rows=numbers)
