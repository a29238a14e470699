"""Cleans the columns of subjects, sites and countries.

All stay text: 001017 and 1017 are two subjects, while "Site 1" and "SITE  1" are one site.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import setting
from trialpace.records.finding import Finding, finding
from trialpace.records.names import as_typed, country_code, key, loose_site_key, site_key
from trialpace.records.wording import plural, quoted
from trialpace.tasks.ingest.column_names import sounds_like_a_site
from trialpace.tasks.ingest.columns import Columns
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.layout import Layout
from trialpace.tasks.ingest.table import Cells, Table, cells_where, translated
from trialpace.tasks.ingest.vocabulary import NO_COUNTRY, blank_as_missing

_SITE_THEN_NUMBER = r"^(.+)[-_/. ][^-_/. ]+$"


def one_spelling(name: str, sites: "pd.Series[str]") -> tuple["pd.Series[str]", list[Finding]]:
    """Gives each site its commonest spelling."""
    usual: dict[str, str] = {}
    counts = Counter(sites.dropna().tolist())
    spelling = {site: usual.setdefault(site_key(site), site) for site, _ in counts.most_common()}
    if not (changed := [site for site, other in spelling.items() if site != other]):
        return sites, []
    message = (
        f"{name}: names that differ only in case, spacing or typography are one, in their usual spelling."
    )
    rows = sites.index[sites.isin(changed)]
    return translated(sites, spelling), [finding("info", "site_spelling", message, rows)]


def sites_in_subjects(place: str, subjects: "pd.Series[str]") -> "pd.Series[str]":
    """Takes each subject's site from the start of its id: the site of 701-1015 is 701."""
    sites = subjects.str.extract(_SITE_THEN_NUMBER, expand=False)
    if (without := sites.isna() & subjects.notna()).any():
        raise InputError(
            f"{place} is given as both subject and site, so each id must be a site, a hyphen and a number. "
            f"Row {subjects.index[without][0]} is not. Correct it, or name another column as the site."
        )
    return sites


def _seem_to_hold_sites(subjects: "pd.Series[str]") -> bool:
    prefixes = subjects.dropna().str.extract(_SITE_THEN_NUMBER, expand=False)
    return bool(prefixes.notna().all()) and 1 < prefixes.nunique() <= len(prefixes) / 2


_REGIONS = {"oth", "row", "eu", "eur", "apac", "emea", "latam", "asia", "europe"}


def country_codes(values: "pd.Series[str]") -> "pd.Series[str]":
    """Turns countries into three-letter ISO codes. NA is Namibia, except beside regions such as EU."""
    names = [name for name in values.unique().tolist() if name.lower() not in NO_COUNTRY]
    regions = any(key(name) in _REGIONS for name in names)
    codes = {
        name: name if regions and key(name) in ("na", "sa", "as", "af") else country_code(name)
        for name in names
    }
    return translated(values, codes)


def identities_of(layout: Layout, columns: Columns, cells: Cells) -> tuple[pd.DataFrame, list[Finding]]:
    """Reads the `row`, `subject_id`, `site_id`, `country` and `cohort` of every row."""
    text, name = cells.text, layout.table.name
    subjects = blank_as_missing(cells.of(columns["subject"]))
    if (site := columns["site"]) and site == columns["subject"]:
        sites = sites_in_subjects(layout.table.place(site), subjects)
    else:
        # NA may be a site's initials, unless the file writes its missing dates that way, as R does.
        sites = blank_as_missing(cells.of(site), na_is_blank=bool((cells.of(columns["date"]) == "NA").any()))
    sites, findings = one_spelling(name, sites)
    rows = pd.DataFrame(
        {
            "row": text.index,
            "subject_id": subjects.array,
            "site_id": sites.array,
            "country": country_codes(cells.of(columns["country"])).array,
            "cohort": one_spelling(name, blank_as_missing(cells.of(columns.get("cohort"))))[0].array,
        }
    )
    if layout.several_rows and columns["subject"]:
        for column in ("site_id", "country", "cohort"):
            rows[column] = rows[column].fillna(rows.groupby("subject_id")[column].transform("first"))
    return rows, findings


def without_entry_number(ids: "pd.Series[str]") -> "pd.Series[str]":
    return ids.str.replace(r"(?<=.)--[12]$", "", regex=True)


def without_double_entry(name: str, cells: Cells, subject: str | None, date: str | None) -> Cells:
    """Keeps one of the records 7, 7--1 and 7--2 that double data entry makes, and calls it 7.

    The merged record comes before the first entry, and that before the second, unless it has no date.
    """
    if not subject or not cells.text[subject].str.contains("--", regex=False).any():
        return cells
    ids = cells.text[subject].reset_index(drop=True)
    entry = ids.str.extract(r".--(\d+)$", expand=False).fillna("0")
    if (entry == "0").all() or not entry.isin(["0", "1", "2"]).all():
        return cells
    own, dates = without_entry_number(ids), cells.of(date).reset_index(drop=True)
    dated = cells_where(dates, is_date)
    rank = entry.astype(int) + 3 * ~dated.groupby(ids).transform("any")
    keep = (rank == rank.groupby(own).transform("min")).to_numpy()
    message = f"{name} has double data entry (ids that end in --1 and --2). Each subject counts once."
    findings = [finding("info", "double_entry", message, cells.text.index[~keep])]
    unmerged = dated & ~own.isin(own[dated & (entry == "0")])
    if (differ := unmerged & (dates.where(unmerged).groupby(own).transform("nunique") > 1)).any():
        message = (
            f"{name}: the two entries of {plural(own[differ].nunique(), 'subject')} have different dates. "
            "The first entry's is used. Merge the entries in the source system."
        )
        findings.append(finding("warning", "conflicting_dates", message, cells.text.index[differ]))
    text = cells.text.assign(**{subject: own.to_numpy()})[keep]
    return replace(cells, text=text, findings=(*cells.findings, *findings))


def about_identities(table: Table, columns: Columns, enrolled: pd.DataFrame) -> Iterator[Finding]:
    """Asks about subjects and sites that may stand twice, and tells of a column for them that is not used."""
    name, subject, site = table.name, columns["subject"], columns["site"]
    ids = enrolled["subject_id"].dropna().drop_duplicates()
    spelled = [as_typed(one).lower() for one in ids.tolist()]
    if len(set(spelled)) < len(spelled):
        first = enrolled.dropna(subset="subject_id").drop_duplicates("subject_id")
        twice = first["row"][pd.Index(spelled).duplicated(keep=False)]
        message = (
            f"{name} has ids that differ only in case or typography, first in row {twice.iloc[0]}, so a "
            "subject may count twice. Remove the repeats, or give each subject an id of its own."
        )
        yield finding("error", "subject_twice", message, twice)
    forms = {one: loose_site_key(one) for one in enrolled["site_id"].dropna().unique().tolist()}
    counts = Counter(forms.values())
    if alike := [one for one, form in forms.items() if counts[form] > 1]:
        message = (
            f"{name} has sites that differ only in leading zeros, accents or punctuation, and they are "
            "counted apart. If they are the same, write them alike."
        )
        yield finding("warning", "near_match", message, enrolled["row"][enrolled["site_id"].isin(alike)])
    if subject and len(enrolled) and ids.empty:
        message = (
            f"{name}: the subject column {quoted(subject)} is empty, so each row counts as one. If another "
            f"column has the subject, name it with {setting('subject', 'COLUMN')}."
        )
        yield finding("warning", "empty_column", message)

    alike = [column for column in table.header if sounds_like_a_site(column) and column != subject]
    if site and len(enrolled) and enrolled["site_id"].isna().all():
        likely, named = "another column", "COLUMN"
    elif not site and alike:
        likely, named = quoted(alike[0]), "COLUMN"
    elif not site and subject and _seem_to_hold_sites(enrolled["subject_id"]):
        likely, named = "the start of each subject's id", subject
    else:
        return
    message = (
        f"{name} gives no site that is clear, so the study is one series. If it is {likely}, say so "
        f"with {setting('site', named)}."
    )
    yield finding("warning" if site or alike else "info", "site_not_chosen", message)
