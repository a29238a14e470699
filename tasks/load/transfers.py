"""Credits each subject to the site that enrolled them, whatever site later exports give."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd

from trialpace.records.export import Export, SiteList, Snapshot
from trialpace.records.finding import Finding, finding
from trialpace.records.names import site_key
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import plural
from trialpace.tasks.store.connection import Store
from trialpace.tasks.store.snapshots import load_stays


def credited(
    store: Store,
    snapshot: Snapshot,
    chain_ids: Sequence[int],
    sites: SiteList | None,
    settings: StudySettings,
) -> Snapshot:
    """Applies transfers and corrections. `chain_ids` are the accepted snapshots up to this one."""
    export = snapshot.export
    aliases = {site_key(name): site for name, site in settings.export.site_aliases.items()}
    if settings.keep_first_site and (stays := load_stays(store, chain_ids)) is not None:
        listed = set(map(site_key, sites.sites["site_id"])) if sites else set()
        places = _first_places(
            export, stays, listed, lambda site: site_key(aliases.get(site_key(site), site))
        )
        places = places.drop(list(settings.site_corrections), errors="ignore")
        if len(places):
            text = (
                f"{plural(len(places), 'subject')} moved to another site after enrollment. "
                "The site that enrolled a subject keeps the credit."
            )
            export = _moved(export, places, "subjects_transferred", text)
    if settings.site_corrections:
        export = _corrected(export, settings.site_corrections)
    return Snapshot(export, snapshot.as_of)


def as_transfer(found: Finding) -> Finding:
    """Rewords a finding of changed sites for a study in which the first site counts."""
    if found.code != "sites_changed":
        return found
    message = (
        f"{found.message.removesuffix(' The new site counts.')} A subject who moved stays credited to the "
        "site that enrolled them, as long as the export names that site. If it was a mistake, give the right "
        "one under [site_corrections] in study.toml."
    )
    return found.model_copy(update={"message": message})


def _first_places(
    export: Export, stays: pd.DataFrame, listed: set[str], key: Callable[[str], str]
) -> pd.DataFrame:
    """Finds the site and country of enrollment, for each subject whom the export has elsewhere."""
    rows = export.enrollments.dropna(subset=["subject_id", "site_id"])
    keys = {site: key(site) for site in pd.concat([rows["site_id"], stays["site_id"]]).unique()}
    rows, stays = (table.assign(key=table["site_id"].map(keys)) for table in (rows, stays))
    now = rows.drop_duplicates("subject_id", keep=False).set_index("subject_id")
    # A site that the export no longer names was renamed or a mistake, unless the site list shows a handover.
    handed_over = stays["key"].isin(listed) & stays["subject_id"].map(now["key"]).isin(listed)
    stays = stays[(stays["key"].isin(rows["key"]) | handed_over) & ~stays["shared_id"]]
    first = stays.sort_values("first_seen_on", kind="stable").drop_duplicates("subject_id")
    first = first[first["subject_id"].isin(now.index)].set_index("subject_id")
    first = first[first["key"] != now.loc[first.index, "key"]]
    spelling = rows.drop_duplicates("key").set_index("key")["site_id"]
    return pd.DataFrame(
        {"site_id": first["key"].map(spelling).fillna(first["site_id"]), "country": first["country"]}
    )


def _corrected(export: Export, corrections: dict[str, str]) -> Export:
    rows = export.enrollments
    spelling = {site_key(site): site for site in rows["site_id"].dropna().unique()}
    places = pd.DataFrame(
        {"site_id": [spelling.get(site_key(site), site) for site in corrections.values()]}, list(corrections)
    )
    others = rows[~rows["subject_id"].isin(places.index)]
    places["country"] = places["site_id"].map(others.groupby("site_id")["country"].first())
    named = places.index.isin(rows["subject_id"].drop_duplicates(keep=False))
    if not named.all():
        message = (
            f"site_corrections in study.toml: {plural(int((~named).sum()), 'line')} of {len(named)} "
            "cannot be used. Give the id of exactly one enrolled subject, spelled as in the export."
        )
        export = export.with_findings(finding("warning", "correction_unused", message))
    text = f"site_corrections in study.toml gives the site of {plural(int(named.sum()), 'subject')}."
    return _moved(export, places[named], "sites_corrected", text) if named.any() else export


def _moved(export: Export, places: pd.DataFrame, code: str, text: str) -> Export:
    """Moves subjects to the site and country that `places` has for their ids."""

    def placed(table: pd.DataFrame) -> pd.DataFrame:
        table, ids = table.copy(), table["subject_id"]
        for name in ("site_id", "country"):
            table[name] = table[name].mask(ids.isin(places.index), ids.map(places[name]).astype("str"))
        return table

    rows = export.enrollments.loc[export.enrollments["subject_id"].isin(places.index), "row"]
    return replace(
        export,
        enrollments=placed(export.enrollments),
        screenings=None if export.screenings is None else placed(export.screenings),
        findings=(*export.findings, export.finding_at(rows, "info", code, text)),
    )
