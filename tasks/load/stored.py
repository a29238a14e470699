"""Loads a portfolio's study as its store last accepted it, for work outside the night.

It reads a copy, since the study may be running, or belong to a portfolio that is not ours to migrate.
"""

from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.records.export import SiteList, Snapshot
from trialpace.records.settings.amendments import settings_on
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.ingest import read_sites, with_listed_sites
from trialpace.tasks.ingest.site_matching import with_own_names
from trialpace.tasks.load.transfers import credited
from trialpace.tasks.store.connection import open_copy
from trialpace.tasks.store.enrollments import load_snapshot
from trialpace.tasks.store.snapshots import accepted, snapshot_heads


class NoExport(InputError):
    """The study has not had an export that was accepted."""


def stored_study(folder: Path, as_history: bool = False) -> tuple[Snapshot, SiteList | None, StudySettings]:
    """Loads the newest accepted snapshot with today's site names, the site list, and its day's settings."""
    if not (folder / "study.toml").is_file() or folder.resolve().parent.name != "studies":
        raise InputError(
            f"{folder} is not a study. Name a folder in a portfolio's studies folder, or an export."
        )
    study = open_portfolio(folder.resolve().parents[1]).study(folder.resolve().name)
    settings = study.settings()
    sites = read_sites(study.site_list, settings.export.date_order) if study.site_list.exists() else None
    if study.storage.store.exists():
        with open_copy(study.storage.store) as store:
            if heads := accepted(snapshot_heads(store)):
                snapshot = load_snapshot(store, heads[-1].id)
                snapshot = credited(store, snapshot, [head.id for head in heads], sites, settings)
                snapshot = (
                    with_own_names(snapshot, sites, settings.export)
                    if as_history
                    else with_listed_sites(snapshot, sites, settings.export, named=settings.named_sites)
                )
                return snapshot, sites, settings_on(settings, snapshot.as_of.day)
    raise NoExport(f"{folder} has no accepted export. Run first: {study.portfolio.command('run')}")
