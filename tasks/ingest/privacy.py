"""Decides what may be printed from an export: only what is known to be safe.

Of its cells, only the names of sites, countries and cohorts are printed, and only those that `known_names`
allows. The store keeps the cells as they were written, so a name shows as soon as it is known. Only a date
that may be a birth date is kept out of the store.
"""

import datetime as dt
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import chain

import pandas as pd

from trialpace.records.base import EARLIEST_DAY
from trialpace.records.errors import InputError
from trialpace.records.export import Export, setting
from trialpace.records.finding import Finding, finding
from trialpace.records.names import UNNAMED, is_country, is_unnamed, site_key
from trialpace.records.wording import plural, quoted
from trialpace.tasks.ingest.column_names import role_of, sounds_like_a_site
from trialpace.tasks.ingest.table import translated

_MOST_UNNAMED = 20
_PLACES = ("site_id", "country")

_ENOUGH_ROWS = 10
_BIRTH_GAP = pd.Timedelta(days=11 * 365)
"""More than the ten years of a slip in the decade, which validation deals with."""


def shared_values(cells: "pd.Series[str]", subjects: "pd.Series[str]") -> set[str]:
    """Finds the values that two subjects have. A row without an id is a subject of its own."""
    pairs = zip(cells.tolist(), subjects.to_numpy(object, na_value="").tolist(), strict=True)
    owned = {(cell, subject or row) for row, (cell, subject) in enumerate(pairs) if isinstance(cell, str)}
    return {cell for cell, owners in Counter(cell for cell, _ in owned).items() if owners > 1}


def _code_form(name: str) -> str | None:
    """Gives what codes of one series share: DE-101 and US-205, or Site 9 and Site 10. A word is no code."""
    if not re.search(r"\d|^[A-Z]{1,3}$", name):
        return None
    form = re.sub(r"(?<![^\W\d])[A-Z]{1,3}(?![^\W\d])", lambda letters: "A" * len(letters[0]), name)
    return re.sub(r"\d+", lambda digits: "9" * max(len(digits[0]), 2), form)


def known_names(
    cells: "pd.Series[str]", subjects: "pd.Series[str]", listed: Collection[str] = (), of_sites: bool = False
) -> set[str]:
    """Finds the names that are `listed`, shared by two subjects, or formed like such codes and no one's id.

    Where most subjects have a value of their own, as with surnames, two share one by chance. So that counts
    only in a column `of_sites`, where it is usual in a young study.
    """
    names = set(cells.dropna().unique().tolist())
    if names.issubset(listed):
        return names
    known = {*listed, *shared_values(cells, subjects)}
    if not of_sites and 2 * cells.isin(known).sum() < cells.count():
        return names.intersection(listed)
    forms = set(map(_code_form, known)) - {None}
    if alike := {name for name in names - known if _code_form(name) in forms}:
        ids = set(map(site_key, subjects.dropna().unique()))
        # Where subjects and sites both count from 1, every code is somebody's id, and gives away nobody's.
        if 2 * sum(site_key(name) in ids for name in known) > len(known):
            ids = set(map(site_key, cells[cells == subjects].dropna()))
        known |= {name for name in alike if site_key(name) not in ids}
    return names & known


def printed_names(
    rows: pd.DataFrame, column: str, listed: Collection[str] = (), of_sites: bool = False, first: int = 1
) -> dict[str, str]:
    """Gives each site or cohort its name if that is known, else its number in the order of the rows."""
    known = known_names(rows[column], rows["subject_id"], listed, of_sites)
    return {
        name: name if name in known else f"{UNNAMED} {column.removesuffix('_id')} {number}"
        for number, name in enumerate(rows[column].dropna().unique().tolist(), first)
    }


def counts_by(rows: pd.DataFrame, column: str, of_sites: bool = False) -> dict[str, int]:
    """Counts the subjects of each site or cohort, under the names that may be printed."""
    names = translated(rows[column], printed_names(rows, column, of_sites=of_sites))
    return {str(name): int(count) for name, count in names.groupby(names).size().items()}


def is_named_for_sites(column: str | None) -> bool:
    return column is not None and (role_of(column) == "site" or sounds_like_a_site(column))


def _subjects(export: Export) -> pd.DataFrame:
    """Gives a line for each subject, enrolled or screened, in the order in which they came."""
    rows = export.enrollments.rename(columns={"enrolled_on": "day"})
    if (screened := export.screenings) is not None:
        # A randomized subject without an id would pass for two.
        apart = screened[(screened["outcome"] != "randomized") | screened["subject_id"].notna()]
        rows = pd.concat([rows, apart.rename(columns={"screened_on": "day"})], ignore_index=True)
    return rows.sort_values(["day", "site_id"], ignore_index=True)


def with_safe_names(
    export: Export, sites: Collection[str], countries: Iterable[str], later: Export | None = None
) -> Export:
    """Gives a site that is not known a number for its name, and blanks a country that is not known.

    `sites` and `countries` are those that the user has listed. An export that is compared with a `later` one
    calls the sites as that does. Cohorts stay as they are, since a report has only those of the settings.
    """
    tables = [table for table in (export.enrollments, export.screenings) if table is not None]
    given = {name: {*chain(*(one[name].dropna().unique().tolist() for one in tables))} for name in _PLACES}
    listed = {*countries, *filter(is_country, given["country"])}
    if given["site_id"].issubset(sites) and given["country"] <= listed:
        return export
    names: dict[str, str] = {}
    for one in filter(None, (later, export)):
        rows, of_sites = _subjects(one), is_named_for_sites(one.reading.columns.get("site"))
        names = printed_names(rows, "site_id", sites, of_sites, len(names) + 1) | names
    # Three capitals that are no country's code may be initials, so here a like form is not enough.
    if not (sure := known_names(rows["country"], rows["subject_id"], listed)) <= listed:
        sure &= listed | shared_values(rows["country"], rows["subject_id"])
    places = {name: name for name in sure}

    def safe(table: pd.DataFrame) -> pd.DataFrame:
        site, country = translated(table["site_id"], names), translated(table["country"], places)
        return table.assign(site_id=site, country=country)

    findings = []
    hidden = [name for name in names if names[name] != name]
    if hidden and len(unnamed := rows[rows["site_id"].isin(hidden)]):
        text = (
            f'{plural(unnamed["site_id"].nunique(), "site is", "sites are")} shown as "{UNNAMED} site", '
            "since a name that only one subject has may be a personal detail. Every subject counts. "
            "If it is a site, a site list would name it. If not, correct the cell."
        )
        findings.append(export.finding_at(unnamed["row"], "warning", "unnamed_site", text))
    if len(unknown := rows[rows["country"].notna() & ~rows["country"].isin(list(places))]):
        text = (
            "the country is none that is known, and is taken as blank. Every subject counts. Correct the "
            "cell, or give the country in the site list."
        )
        findings.append(export.finding_at(unknown["row"], "warning", "unknown_country", text))
    return replace(
        export,
        enrollments=safe(export.enrollments),
        screenings=None if export.screenings is None else safe(export.screenings),
        findings=(*export.findings, *findings),
    )


def about_site_column(export: Export) -> list[Finding]:
    """Asks whether a column is the site at all, if `with_safe_names` found few known names in it."""
    column, sites = export.reading.columns.get("site") or "", export.enrollments["site_id"]
    unnamed = sum(map(is_unnamed, sites.dropna().unique().tolist()))
    if is_named_for_sites(column) or unnamed < max(_MOST_UNNAMED, len(sites) / 2):
        return []
    message = (
        f"{', '.join(export.files)}, column {quoted(column)} has another value for most subjects, so it "
        f"seems not to be the site. Name the right column with {setting('site', 'COLUMN')}. If these are "
        "sites, give a site list."
    )
    return [finding("error", "not_the_site", message)]


def personal_column(place: str, role: str) -> InputError:
    return InputError(
        f"{place} seems to hold the subjects' ids or personal details, which as the {role} would be printed "
        f"in reports. Name another column with {setting(role, 'COLUMN')}."
    )


def possible_births(days: "pd.Series[pd.Timestamp]") -> "pd.Series[bool]":
    """Marks the few dates that lie many years before all the rest. 1 January is a system's placeholder."""
    known = days.dropna().sort_values()
    soon = pd.Timestamp(dt.date.today() + dt.timedelta(days=366))
    starts = known[(known.diff() > _BIRTH_GAP) & (known <= soon)]
    starts = starts[[2 * (known < start).sum() <= len(known) for start in starts]]
    if len(known) < _ENOUGH_ROWS:  # A handful of dates have no "rest", so only the last century is suspect.
        days = days.where(days.dt.year < 2000)
    return (days < starts.max()) & (days.dt.year >= 1900) & (days.dt.day_of_year > 1)


def without_birth_dates(place: str, enrolled: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    """Replaces a possible birth date with the middle date of its site, so that it is never stored.

    All other early dates are stored as written, and `validate.early_dates` decides on which day they count.
    """
    days = enrolled["enrolled_on"]
    if not days.max() - days.min() > _BIRTH_GAP:
        return enrolled, []
    if _spread_like_births(days):
        raise personal_column(place, "date")
    births = possible_births(days)
    if not births.any():
        return enrolled, []
    days = days.mask(births)
    middle = days.groupby(enrolled["site_id"], dropna=False).transform("median").fillna(days.median())
    impossible = enrolled.loc[births, "enrolled_on"].min().date() < EARLIEST_DAY
    message = (
        f"{place}, row {enrolled.loc[births, 'row'].iloc[0]}: {plural(int(births.sum()), 'enrollment')} "
        "dated "
        + (f"before {EARLIEST_DAY.year}" if impossible else "over ten years before the rest")
        + ", as when a birth date or a wrong year is entered. "
        + ("" if impossible else "Each counts on the middle date of its site's enrollments. ")
        + "Correct the date at its source."
    )
    code = "impossible_date" if impossible else "stray_date"
    found = finding("error" if impossible else "warning", code, message, enrolled.loc[births, "row"])
    return enrolled.assign(enrolled_on=days.fillna(middle.dt.floor("D")).astype("datetime64[s]")), [found]


def _spread_like_births(days: "pd.Series[pd.Timestamp]") -> bool:
    """Tells whether dates spread over more decades of the last century than any study recruited in."""
    years = days.dropna().dt.year
    return bool(
        len(years) >= _ENOUGH_ROWS
        and years.median() < 2000
        and years.quantile(0.8) - years.quantile(0.2) > 15
    )
