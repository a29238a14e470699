"""Keeps a site list that is only read in a new way from holding its study, or mailing it again."""

from dataclasses import replace

from trialpace.records.errors import InputError
from trialpace.records.export import TARGETS, SiteList
from trialpace.records.finding import blocking, finding
from trialpace.tasks.files import key_of
from trialpace.tasks.ingest.upgrade import as_open_question
from trialpace.tasks.store import results
from trialpace.tasks.store.connection import Store


def usable_sites(store: Store, sites: SiteList | None) -> SiteList | None:
    """Raises the list's questions, except those that the study has been reported on in spite of."""
    if sites is None or not (questions := blocking(sites.findings)):
        return sites
    head = results.newest_head(store)
    last = head and results.load_site_list(store, head.site_list_sha256)
    known = {one.code for one in last.findings} if last else set()
    new = [one.message for one in questions if one.code not in known]
    if new and results.load_site_list(store, sites.sha256) is None:
        raise InputError(" ".join(new))
    findings = (as_open_question(one) if one in questions else one for one in sites.findings)
    return replace(sites, findings=tuple(findings))


def sites_for_report(store: Store, sites: SiteList | None, snapshot_id: int) -> SiteList | None:
    """Gives a list that is now read otherwise as it was read before, until the next export comes."""
    stored = results.load_site_list(store, sites.sha256) if sites else None
    if sites is None or stored is None or stored.content == sites.content:
        return sites
    last = results.newest_head(store)
    # Earlier reports keep the earlier reading, so the new one is stored under a key of its own.
    sites = replace(sites, sha256=key_of(sites.sha256, sites.content))
    if last is None or last.site_list_sha256 != stored.sha256:
        return sites
    if last.snapshot_id == snapshot_id:
        return stored
    # Targets, which earlier releases did not read, move no forecast.
    before, now = (
        replace(one, sites=one.sites.drop(columns=list(TARGETS), errors="ignore")) for one in (stored, sites)
    )
    if before.content == now.content:
        return sites
    message = (
        f"{sites.file} is unchanged, but its dates or statuses are now read otherwise than for the last "
        "report, after an upgrade of trialpace or a change of date_order. That may move the forecast."
    )
    return replace(sites, findings=(finding("warning", "site_list_reread", message), *sites.findings))
