"""Puts each note of the log beside its site or country, with the enrollments before and since."""

import calendar
import datetime as dt
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from trialpace.core.arrays import BoolArray
from trialpace.records import wording
from trialpace.records.finding import Finding, finding
from trialpace.records.log import Note, Period
from trialpace.records.names import loose_site_key, names_country, site_key
from trialpace.tasks.forecast.study import Study


def placed_notes(
    study: Study, notes: Sequence[Note], aliases: Mapping[str, str]
) -> tuple[tuple[Note, ...], tuple[Finding, ...]]:
    """Gives the notes the study's own names, and warns of those whose site or country it does not have."""
    sites = _sites_by_key(study, aliases)
    placed, unknown = [], defaultdict(list)
    for note in notes:
        if note.site_id:
            # Excel drops leading zeros. That is mended only where it leaves no doubt.
            found = sites[site_key(note.site_id)] or sites[f"~{loose_site_key(note.site_id)}"]
            if len(found) != 1:
                unknown[note.file, "site"].append(note.row)
                continue
            site, country = study.places[min(found)]
            marked = np.isin(np.arange(len(study.places)), list(found))
        else:
            site = None
            country = next((one for one in study.countries if names_country(note.country or "", one)), None)
            if note.country and not country:
                unknown[note.file, "country"].append(note.row)
                continue
            marked = np.array([country in (None, own) for _, own in study.places], dtype=bool)
        periods = _periods(study, marked, note.date)
        placed.append(note.model_copy(update={"site_id": site, "country": country, **periods}))
    findings = (
        finding(
            "warning",
            "log_unknown_name",
            f"{file}, {wording.rows(at).lower()}: left out, as its {kind} is unknown or could be one of "
            "several. Write it as the report does.",
            at,
        )
        for (file, kind), at in unknown.items()
    )
    return tuple(placed), tuple(findings)


def _sites_by_key(study: Study, aliases: Mapping[str, str]) -> defaultdict[str, set[int]]:
    """Gives the sites' positions by their names' keys and, after a "~", by their loose keys."""
    sites: defaultdict[str, set[int]] = defaultdict(set)
    own = {site: at for site, at in study.positions.items() if site and study.named[at]}
    for name, at in [*own.items(), *((alias, own[site]) for alias, site in aliases.items() if site in own)]:
        sites[site_key(name)].add(at)
        sites[f"~{loose_site_key(name)}"].add(at)
    return sites


def _periods(study: Study, sites: BoolArray, date: dt.date) -> dict[str, Period | None]:
    """Counts the sites' subjects after the date, and in as many days up to it, as far as any was open.

    Where subjects are dated by month, the month's end stands in for the date.
    """
    if study.month_dates:
        date = date.replace(day=calendar.monthrange(date.year, date.month)[1])
    cut, days = study.day(date) + 1, study.enrollment_day[sites[study.enrollment_site]]
    start = max(2 * cut - study.days, int(study.opens[sites].min(initial=cut)))
    edges = {"before": (start, cut), "since": (cut, study.days)}
    return {
        name: Period(days=end - first, enrolled=int(np.sum((first <= days) & (days < end))))
        if first < end
        else None
        for name, (first, end) in edges.items()
    }
