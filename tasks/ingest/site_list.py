"""Reads a site list, under our column names or a CTMS's own, and matches an export's sites to it."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from trialpace.records.errors import InputError
from trialpace.records.export import DateOrder, Export, SiteList, Snapshot
from trialpace.records.finding import Finding
from trialpace.records.names import key, loose_site_key, site_key
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import did_you_mean, listed, plural, quoted
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.counts import read_counts
from trialpace.tasks.ingest.date_text import is_date
from trialpace.tasks.ingest.dates import DateColumn, evident_order, read_dates
from trialpace.tasks.ingest.exports import digest_of_files, digest_of_frame
from trialpace.tasks.ingest.formats import open_tables
from trialpace.tasks.ingest.formats.typed import frame_table
from trialpace.tasks.ingest.identities import blank_as_missing, country_codes
from trialpace.tasks.ingest.table import Table, translated
from trialpace.tasks.ingest.wording import finding

_ACTIVATION = r"activat(?:ed|ion)"
_OPENING = rf"(?:{_ACTIVATION}|active|open(?:ed|ing)?|start(?:ed)?|greenlight|readytoenrol+)"
_INITIATION = r"(?:initiat(?:ed|ion)|siv)"
_CLOSING = r"(?:clos(?:ed|ure|ing|e|eout)|terminat(?:ed|ion)|deactivat(?:ed|ion)|end)"
_PLAN = r"(?:planned|plan|expected|projected|target|estimated|forecast)"
_NOISE = re.compile(
    r"^(?:dateof|date)|site|study|actual|enrol+ment|recruitment|(?:date|dt|on|at)(?=(?:actual)?$)"
)
# For each column, its names without the noise, in order of preference.
_NAMES = {
    "activated_on": (_ACTIVATION, _OPENING, _INITIATION),
    "planned_on": (
        rf"{_PLAN}{_OPENING}?|{_OPENING}(?:date)?{_PLAN}",
        rf"{_PLAN}{_INITIATION}|{_INITIATION}(?:date)?{_PLAN}",
    ),
    "closed_on": (_CLOSING,),
    "cap": (r"cap|max(?:imum)?(?:subjects|patients|participants)?|(?:subject|patient)cap",),
}
_DATES = ("activated_on", "planned_on", "closed_on")
_NO_END = r"(?i)ongoing|open|active|recruiting|none|no (?:cap|limit)|unlimited|uncapped|inf|tbd|tbc"
_OVER = (
    r"(?i)clos(?:ed|e[- ]?out).*|terminated|withdrawn|dropped|cancell?ed|retired|deactivated|declined"
    r"|not selected|(?:enroll?ment|recruitment) (?:closed|completed?)"
)
_DAY_ZERO = pd.Timestamp("1970-01-01")
"""Systems write this day, or 1900-01-01, for a date that they do not have."""


def read_sites(source: Path | pd.DataFrame, date_order: DateOrder | None = None) -> SiteList:
    """Reads a site list. `date_order` is used where the list's own dates do not show theirs."""
    if isinstance(source, pd.DataFrame):
        tables, file, digest = [frame_table(source, "the site list")], "DataFrame", digest_of_frame(source)
    else:
        path = Path(source)
        tables, file, digest = open_tables(path), path.name, digest_of_files([path])
    table, columns = max(
        ((table, _columns(table)) for table in tables), key=lambda pair: ("site_id" in pair[1], len(pair[1]))
    )
    if "site_id" not in columns:
        close = get_close_matches("siteid", {key(name): name for name in table.header}, n=1)
        hint = f" Did you mean {quoted(table.find(close[0]) or '')} as site_id?" if close else ""
        raise InputError(f"{table.name} has no column that names the site.{hint} Call that column site_id.")
    if subject := table.find("usubjid", "subjid", "subject id", "patient id", "participant id") or next(
        filter(column_names.is_birth_date, table.header), None
    ):
        raise InputError(
            f"{table.name} has the column {quoted(subject)}, so it lists subjects. Give a list with one row "
            "for each site."
        )
    cells = table.load(table.header)
    cells.refuse_fused(columns["site_id"], columns.get("country"))
    text = cells.text[(cells.text != "").any(axis="columns")]

    def of(role: str) -> "pd.Series[str]":
        if role not in columns:
            return pd.Series("", text.index, "str")
        given = text[columns[role]]
        return given.mask(given.str.fullmatch(_NO_END), "") if role in ("closed_on", "cap") else given

    def place(role: str) -> str:
        return f"{table.name}, column {quoted(columns.get(role, role))}"

    sites = pd.DataFrame(
        {
            "row": text.index,
            "site_id": blank_as_missing(of("site_id"), na_is_blank=False),
            "country": country_codes(of("country")),
        }
    )
    findings = [*cells.findings, *_unused_columns(table, columns)]
    given = {role: of(role) for role in _DATES}
    order = evident_order(DateColumn(pd.concat(given.values()), table.name, table.date_origin)) or date_order
    for role in _DATES:
        if role not in columns:
            sites[role] = np.full(len(sites), "NaT", "datetime64[s]")
            continue
        dates = read_dates(DateColumn(given[role], place(role), table.date_origin), order)
        sites[role] = dates["day"].mask(unreal := dates["day"] <= _DAY_ZERO)
        if unreal.any():
            message = (
                f"{place(role)} has a date of {_DAY_ZERO.date()} or earlier for "
                f"{plural(int(unreal.sum()), 'site')}, which is read as unknown. Correct or clear it."
            )
            findings.append(finding("warning", "site_date_placeholder", message, text.index[unreal]))
        month = dates["kind"] == "month"
        if role == "closed_on":
            sites[role] = (
                sites[role].mask(month, sites[role] + pd.offsets.MonthEnd(0)).astype("datetime64[s]")
            )
        if (vague := month | (dates["kind"] == "partial")).any():
            message = (
                f"{place(role)} has no whole date for {plural(int(vague.sum()), 'site')}. A month is read "
                f"as its {'last' if role == 'closed_on' else 'first'} day, and a bare year as unknown."
            )
            findings.append(finding("warning", "site_date_partial", message, text.index[vague]))
    sites["cap"] = read_counts(place("cap"), of("cap")) if "cap" in columns else np.nan
    for column in table.header:
        if column not in columns.values() and column not in sites:
            sites[column] = text[column].mask(text[column] == "")
    findings += _doubts(table, text, sites)
    if sites.empty:
        message = (
            f"{table.name} has a header but lists no site, so sites without a subject are not known. Export "
            "the list again, or remove it."
        )
        findings.append(finding("warning", "site_list_empty", message))
    sites, repeats = _one_line_for_each_site(table.name, sites)
    return SiteList(file, digest, sites.reset_index(drop=True), (*findings, *repeats))


def _doubts(table: Table, text: pd.DataFrame, sites: pd.DataFrame) -> list[Finding]:
    status = table.find("site status", "status")
    over = text[status].str.fullmatch(_OVER) if status else False
    doubts = {
        "site_closed_without_date": (
            sites["closed_on"].isna() & over,
            "whose status says closed or dropped, but with no closing date. The status is not used, so the "
            "forecast may count on them. Give each a closed_on, or take it off the list if it never opened.",
        ),
        "site_closed_before_opening": (
            sites["closed_on"] < sites["activated_on"],
            "with a closing date before the activation date. Correct one of the two.",
        ),
    }
    return [
        finding(
            "warning", code, f"{table.name}: {plural(int(marked.sum()), 'site')} {what}", text.index[marked]
        )
        for code, (marked, what) in doubts.items()
        if marked.any()
    ]


def _columns(table: Table) -> dict[str, str]:
    found = {
        "site_id": table.find(*column_names.SITE, "id", "name"),
        "country": table.find(*column_names.COUNTRY),
    }
    first = table.peek()
    for role, patterns in _NAMES.items():
        found[role] = table.find(role)
        for pattern in () if found[role] else patterns:
            matches = [
                column
                for column in table.header
                if re.fullmatch(pattern, _NOISE.sub("", key(column)))
                # "Active" may hold yes or no, and "Target" a number of subjects.
                and (role == "cap" or re.search("date|dt$", key(column)) or any(map(is_date, first[column])))
            ]
            if len(matches) > 1:
                raise InputError(
                    f"{table.name}: {listed([quoted(column) for column in matches])} could each be {role}. "
                    f"Rename the right one to {role}."
                )
            if matches:
                found[role] = matches[0]
                break
    return {role: column for role, column in found.items() if column}


def _unused_columns(table: Table, columns: Mapping[str, str]) -> list[Finding]:
    """Says what a CTMS's columns were taken for, and catches a slip that would make a date a covariate."""
    findings = []
    if renamed := [f"{role} from {quoted(name)}" for role, name in columns.items() if key(name) != key(role)]:
        findings.append(finding("info", "site_list_columns", f"{table.name}: read {listed(renamed)}."))
    absent = {key(role): role for role in ("country", *_NAMES) if role not in columns}
    first = table.peek()
    for column in table.header:
        if column in columns.values():
            continue
        close = [absent[name] for name in get_close_matches(key(column), absent, n=1, cutoff=0.8)]
        if not close and "activated_on" not in columns and any(map(is_date, first[column])):
            close = ["activated_on"]
        if close:
            message = (
                f"{table.name}: the column {quoted(column)} is not one that trialpace knows. "
                f'Did you mean "{close[0]}"? If so, rename it.'
            )
            findings.append(finding("warning", "site_list_unknown_column", message))
    return findings


def _one_line_for_each_site(name: str, sites: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    findings = []
    if (nameless := sites["site_id"].isna()).any():
        message = f"{name}: left out {plural(int(nameless.sum()), 'row')} with no site. Fill in the site."
        findings.append(finding("warning", "site_list_blank_site", message, sites.loc[nameless, "row"]))
        sites = sites[~nameless]
    keys = list(map(site_key, sites["site_id"].tolist()))
    if len(set(keys)) == len(keys):
        return sites, findings
    facts = sites[["country", *_NAMES]].assign(site=keys)
    if (repeated := facts.duplicated()).any():
        message = f"{name}: skipped {plural(int(repeated.sum()), 'row')} that repeat a site."
        findings.append(finding("info", "site_list_repeats", message, sites.loc[repeated, "row"]))
        sites, facts = sites[~repeated], facts[~repeated]
    if (torn := facts.duplicated("site")).any():
        same = sites[facts["site"] == facts.loc[torn, "site"].iloc[0]]
        raise InputError(
            f"{name}, rows {listed([str(row) for row in same['row']])}: the site "
            f"{quoted(same['site_id'].iloc[0])} is listed more than once, with different details. Keep one "
            "row for each site."
        )
    return sites, findings


def match_sites(
    export: Export, site_list: SiteList | None, aliases: Mapping[str, str] | None = None
) -> Export:
    """Renames sites by the aliases and to the list's spelling, and fills in countries from the list."""
    enrollments = export.enrollments
    by_alias = {site_key(name): column_names.tidy(site) for name, site in (aliases or {}).items()}
    given = pd.concat([enrollments, export.screenings])["site_id"].dropna().unique().tolist()
    renamed = {site: by_alias.get(site_key(site), site) for site in given}
    findings = []
    countries = enrollments["country"]
    if site_list is not None:
        listed_sites = site_list.sites["site_id"].tolist()
        spelling, loosely = _spellings(list(dict.fromkeys(renamed.values())), site_list)
        for site, alias in renamed.items():
            if alias not in spelling and site_key(site) in by_alias:
                message = (
                    f"site_aliases calls {quoted(site)} {quoted(alias)}, which {site_list.file} does not "
                    f"have.{did_you_mean(alias, listed_sites)} Correct the alias in study.toml."
                )
                findings.append(finding("warning", "alias_not_listed", message))
        renamed = {site: spelling.get(alias, alias) for site, alias in renamed.items()}
        if loosely:
            pairs = listed([f"{quoted(site)} as {quoted(spelling[site])}" for site in loosely], 3)
            findings.append(finding("info", "sites_matched", f"To match {site_list.file}, read {pairs}."))
    sites = translated(enrollments["site_id"], renamed)
    listed_countries = {}
    if site_list is not None:
        listed_countries = dict(zip(listed_sites, site_list.sites["country"].tolist(), strict=True))
        in_list = translated(sites, listed_countries)
        if (differs := countries.notna() & in_list.notna() & (countries != in_list)).any():
            message = (
                f"The export and {site_list.file} give different countries for "
                f"{listed([quoted(site) for site in sites[differs].unique()], 3)}. The list's are used."
            )
            findings.append(finding("warning", "country_differs", message, enrollments.loc[differs, "row"]))
        countries = in_list.fillna(countries)
    if (screenings := export.screenings) is not None:
        screened_at = translated(screenings["site_id"], renamed)
        screened_in = translated(screened_at, listed_countries).fillna(screenings["country"])
        screenings = screenings.assign(site_id=screened_at, country=screened_in)
    return replace(
        export,
        screenings=screenings,
        enrollments=enrollments.assign(site_id=sites, country=countries),
        findings=(*export.findings, *(new for new in findings if new not in export.findings)),
    )


def _spellings(sites: Sequence[str], site_list: SiteList) -> tuple[dict[str, str], list[str]]:
    """Gives the list's name for each site, and the sites that differ in more than case and spacing.

    A loose match must be one to one, among sites that have no closer match.
    """
    table = site_list.sites
    ids = table["site_id"].tolist()
    by_key = {site_key(site): site for site in ids}
    spelling = {site: by_key[site_key(site)] for site in sites if site_key(site) in by_key}
    close = set(spelling)
    other_names = [
        column for column in table if column_names.role_of(str(column)) == "site" or column == "pi_number"
    ]
    for column in other_names:
        taken = set(spelling.values())
        free = [(name, site) for name, site in zip(table[column], ids, strict=True) if site not in taken]
        theirs = _grouped([pair for pair in free if isinstance(pair[0], str)], loose_site_key)
        ours = _grouped([(site, site) for site in sites if site not in spelling], loose_site_key)
        found = {
            group[0]: theirs[key][0]
            for key, group in ours.items()
            if len(group) == len(theirs.get(key, ())) == 1
        }
        # Another of the list's identifiers is the export's only if none of its sites goes by the first.
        if column == "site_id" or not spelling:
            spelling |= found
    return spelling, [site for site in spelling if site not in close]


def _grouped(pairs: Iterable[tuple[str, str]], key: Callable[[str], str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name, site in pairs:
        groups[key(name)].append(site)
    return groups


def with_listed_sites(snapshot: Snapshot, sites: SiteList | None, settings: StudySettings) -> Snapshot:
    """Matches a stored snapshot, which keeps the export's own site names, to today's site list."""
    return Snapshot(match_sites(snapshot.export, sites, settings.export.site_aliases), snapshot.as_of)
