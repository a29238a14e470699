"""Matches an export's sites to those of the site list."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from trialpace.records.export import Export, ExportSettings, SiteList, Snapshot
from trialpace.records.finding import finding
from trialpace.records.names import country_code, key, loose_site_key, site_key
from trialpace.records.wording import did_you_mean, listed, plural, quoted, quoted_list
from trialpace.tasks.ingest import column_names
from trialpace.tasks.ingest.privacy import with_safe_names
from trialpace.tasks.ingest.selection import holds, place_role
from trialpace.tasks.ingest.table import translated


def match_sites(
    export: Export, site_list: SiteList | None, aliases: Mapping[str, str] | None = None
) -> Export:
    """Renames sites by the aliases and to the list's spelling, and fills in countries from the list."""
    if site_list is None and not aliases:
        return export
    by_alias = {site_key(name): column_names.tidy(site) for name, site in (aliases or {}).items()}
    tables = [table for table in (export.enrollments, export.screenings) if table is not None]
    given = [site for table in tables for site in table["site_id"].dropna().unique().tolist()]
    renamed = {site: by_alias.get(site_key(site), site) for site in given}
    findings, countries = [], {}
    if site_list is not None:
        countries = dict(
            zip(*(site_list.sites[name].tolist() for name in ("site_id", "country")), strict=True)
        )
        spelling, loosely = _spellings(list(dict.fromkeys(renamed.values())), site_list)
        for site, alias in renamed.items():
            if alias not in spelling and site_key(site) in by_alias:
                message = (
                    f"site_aliases calls {quoted(site)} {quoted(alias)}, which {site_list.file} does not "
                    f"have.{did_you_mean(alias, list(countries))} Correct the alias in study.toml."
                )
                findings.append(finding("warning", "alias_not_listed", message))
        renamed = {site: spelling.get(alias, alias) for site, alias in renamed.items()}
        if loosely:
            pairs = listed([f"{quoted(site)} as {quoted(spelling[site])}" for site in loosely], 3)
            findings.append(finding("info", "sites_matched", f"To match {site_list.file}, read {pairs}."))

    def matched(table: pd.DataFrame) -> pd.DataFrame:
        sites = translated(table["site_id"], renamed)
        return table.assign(site_id=sites, country=translated(sites, countries).fillna(table["country"]))

    own, enrollments = export.enrollments["country"], matched(export.enrollments)
    if site_list and (differs := own.notna() & (own != enrollments["country"])).any():
        differ = enrollments[differs]
        message = (
            f"The export and {site_list.file} give different countries for "
            f"{quoted_list(differ['site_id'].unique(), 3)}. The list's are used."
        )
        findings.append(finding("warning", "country_differs", message, differ["row"]))
    return replace(
        export.with_findings(*findings),
        enrollments=enrollments,
        screenings=None if export.screenings is None else matched(export.screenings),
    )


def _with_selection(export: Export, site_list: SiteList, settings: ExportSettings) -> Export:
    """Finds the listed sites that `where` takes out of a matched export, also those without any row.

    The list itself stays whole, since the keys of stored reports are made from it.
    """
    table, by_alias = site_list.sites, {site_key(name): site for name, site in settings.site_aliases.items()}
    counted = pd.concat([export.enrollments, export.screenings])["site_id"].dropna().unique().tolist()
    inside, countries = table["site_id"].isin(counted), table["country"]

    def among(sites: Iterable[str]) -> "pd.Series[bool]":
        names = [by_alias.get(site_key(site), site) for site in sites]
        spelling, _ = _spellings(list(dict.fromkeys([*counted, *names])), site_list)
        return table["site_id"].isin([spelling.get(name) for name in names])

    outside = among(export.unselected_sites) & ~inside
    if set(gone := countries[outside].dropna()).isdisjoint(countries[inside]):
        outside |= countries.isin(gone)
    columns = {key(str(column)): str(column) for column in table.columns}
    for name, wanted in settings.where.items():
        role, column = place_role(name, export.reading.columns), columns.get(key(name))
        if role == "country":
            outside |= _failing(countries, (*wanted, *map(country_code, wanted)))
        elif role == "site" and column in (None, "site_id"):
            outside |= ~among(wanted)
        # A site's status is not its subjects', and nor is any column with which the counted rows disagree.
        elif column and "status" not in key(name):
            failing = _failing(table[column].astype("str"), wanted)
            outside |= failing & (not (failing & inside).any())
    names = tuple(table["site_id"][outside & ~inside])
    message = f"The where condition leaves out {plural(len(names), 'site')} of {site_list.file}."
    findings = [finding("info", "sites_unselected", message)] if names else []
    return replace(export.with_findings(*findings), unselected_sites=names)


def _failing(cells: "pd.Series[str]", wanted: Sequence[str]) -> "pd.Series[bool]":
    """Marks the cells with another value. If none has a wanted one, the list has codes of its own."""
    met = holds(cells.fillna(""), wanted)
    return cells.notna() & ~met & bool(met.any())


def with_own_names(snapshot: Snapshot, sites: SiteList | None, settings: ExportSettings) -> Snapshot:
    """Gives a past study's snapshot, whose sites are only matched with others, without withholding any."""
    return with_listed_sites(
        snapshot, sites, settings, named=snapshot.export.enrollments["site_id"].dropna().unique()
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
    for column in other_names if len(close) < len(sites) else ():
        taken = set(spelling.values())
        free = [(name, site) for name, site in zip(table[column], ids, strict=True) if site not in taken]
        theirs = _by_unique_loose_key((name, site) for name, site in free if isinstance(name, str))
        ours = _by_unique_loose_key((site, site) for site in sites if site not in spelling)
        # Another of the list's identifiers is the export's only if none of its sites goes by the first.
        if column == "site_id" or not spelling:
            spelling |= {site: theirs[key] for key, site in ours.items() if key in theirs}
    return spelling, [site for site in spelling if site not in close]


def _by_unique_loose_key(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Gives the sites by the loose forms of their names, less those that share a form."""
    groups = defaultdict(list)
    for name, site in pairs:
        groups[loose_site_key(name)].append(site)
    return {form: sites[0] for form, sites in groups.items() if len(sites) == 1}


def with_listed_sites(
    snapshot: Snapshot,
    sites: SiteList | None,
    settings: ExportSettings,
    later: Snapshot | None = None,
    named: Iterable[str] = (),
) -> Snapshot:
    """Gives a snapshot, which keeps the export's own cells, today's site list's names or other safe ones.

    Every snapshot passes through here before anything is printed from it. `later` is one, not yet matched,
    that it will be compared with. Sites that the user has `named` elsewhere are as good as listed.
    """
    aliases = settings.site_aliases
    export = match_sites(snapshot.export, sites, aliases)
    if sites and settings.where:
        export = _with_selection(export, sites, settings)
    listed_sites = {
        *map(column_names.tidy, aliases.values()),
        *(sites.sites["site_id"].tolist() if sites else ()),
    }
    if keys := set(map(site_key, named)):
        listed_sites |= {
            one for one in export.enrollments["site_id"].dropna().unique() if site_key(one) in keys
        }
    export = with_safe_names(
        export,
        listed_sites,
        sites.sites["country"].dropna().tolist() if sites else (),
        match_sites(later.export, sites, aliases) if later else None,
    )
    return Snapshot(export, snapshot.as_of)
