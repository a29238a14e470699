"""Opens a study for a run: its settings, its site list, its stock and its store."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.records.export import SiteList
from trialpace.records.finding import blocking
from trialpace.records.log import Log
from trialpace.records.settings.study import StudySettings
from trialpace.records.status import ENDED
from trialpace.records.supply import Stock
from trialpace.tasks.config.portfolio import StudyFolder
from trialpace.tasks.config.settings import located
from trialpace.tasks.deliver.queueing import Series
from trialpace.tasks.files import key_of, list_inbox, locked
from trialpace.tasks.ingest import group_drops
from trialpace.tasks.ingest.exports import digest_of_files
from trialpace.tasks.ingest.log import log_files, read_log
from trialpace.tasks.ingest.stock import read_stock
from trialpace.tasks.ingest.upgrade import as_open_question
from trialpace.tasks.load.exports import read_site_list
from trialpace.tasks.load.past_trials import with_plan_history
from trialpace.tasks.nightly.inbox import Drop, Inbox
from trialpace.tasks.sources.state import read_state
from trialpace.tasks.store import results
from trialpace.tasks.store.connection import Store, open_copy, open_store
from trialpace.tasks.store.snapshots import SnapshotHead, seen_drops, snapshot_heads


@dataclass(frozen=True)
class Backfill:
    """A folder of past exports, and the days between the past reports to make of them."""

    folder: Path
    every_days: int


@dataclass(frozen=True)
class StudyRun:
    """One study, locked and with its store open."""

    study: StudyFolder
    settings: StudySettings
    sites: SiteList | None
    stock: Stock | None
    store: Store
    now: dt.datetime
    as_of: dt.date | None = None
    """The past day to look back to. Such a run mails nothing, and leaves the latest report alone."""
    backfill: Backfill | None = None
    """Past exports to load instead of the inbox, without mail."""
    new_reports: list[int] = field(default_factory=list)

    @cached_property
    def inbox(self) -> Inbox:
        """Lists the files that this run works on, when they are first asked for."""
        return Inbox(list_inbox(self.backfill.folder if self.backfill else self.study.inbox))

    @cached_property
    def log(self) -> Log | None:
        return read_log(log_files(self.study.path), self.settings.export.date_order, self.today)

    @property
    def heads(self) -> list[SnapshotHead]:
        return snapshot_heads(self.store)

    @property
    def in_inbox(self) -> set[int]:
        """Finds the snapshots that the inbox's files last became."""
        seen = seen_drops(self.store)
        return {seen[drop.files].snapshot_id for drop in self.inbox.drops if drop.files in seen}

    @property
    def today(self) -> dt.date:
        return self.day_of(self.now)

    @property
    def title(self) -> str:
        return self.settings.title or self.study.id

    @property
    def alerted(self) -> tuple[str, ...]:
        return self.settings.alerted(self.study.portfolio.settings)

    @property
    def follows_events(self) -> bool:
        """Says whether the study has an event target that its latest report does not show as reached.

        Such a study is reported on after its enrollment is over, unless it is terminated.
        """
        if not (self.settings.events and self.settings.awaits_events):
            return False
        if (report := results.latest_report(self.store)) is None:
            return True
        reported = {name: one.events for name, one in report.milestones.items() if one.events}
        return bool(report.open_milestones) or reported != self.settings.events.targets

    @property
    def has_ended(self) -> bool:
        """Says whether the study is closed or terminated, with no event target left to report on."""
        return self.settings.state in ENDED and not self.follows_events

    @property
    def export_key(self) -> str:
        """Changes with the settings that bear on how a file is read."""
        return key_of(self.settings.export.model_dump(exclude_defaults=True, exclude={"site_aliases"}))

    @property
    def last_asked(self) -> dt.datetime | None:
        """Says when the study's EDC system last gave what it holds, whether or not that was anything new."""
        if self.settings.source is None or self.settings.source.kind == "files":
            return None
        state = read_state(self.study)
        return None if state.failed else state.tried_at

    def mail(self, country: str | None = None) -> Series:
        return Series(self.store, self.study.portfolio, self.now, self.study.id, country)

    def day_of(self, moment: dt.datetime) -> dt.date:
        return self.study.portfolio.local(moment).date()

    def command(self, name: str, *arguments: object) -> str:
        """Writes a command on this study as a remedy gives it."""
        return self.study.portfolio.command(name, self.study.id, *arguments)

    def likely_day(self, drop: Drop) -> dt.date:
        """Guesses a drop's as-of date without reading it."""
        return drop.named_day or self.day_of(drop.modified_at)


def learned_from(study: StudyFolder) -> list[StudyFolder]:
    """Lists the studies of its portfolio that this one names in `learn_from` or in a plan's history.

    Faulty settings are left for its run to report.
    """
    try:
        settings = study.settings()
        plans = [settings.plan, *(amendment.plan for amendment in settings.amendments)]
        trials = [*settings.learn_from, *(trial for plan in plans if plan for trial in plan.history)]
        folders = {folder.resolve() for trial in trials if (folder := located(trial).study)}
        return [one for one in study.portfolio.studies() if one.path.resolve() in folders] if folders else []
    except (InputError, OSError):
        return []


@contextmanager
def opened(
    study: StudyFolder, now: dt.datetime, as_of: dt.date | None = None, backfill: Backfill | None = None
) -> Iterator[StudyRun]:
    """Takes the study's lock, reads its files and opens its store."""
    with locked(study.storage.lock):
        settings = with_plan_history(study.settings())
        sites = read_site_list(study.site_list if study.site_list.exists() else None, settings.export)
        stock = read_stock(study.stock_file, settings.export.date_order) if settings.supply else None
        with own_store(study, settings) as store:
            yield StudyRun(study, settings, _usable_sites(store, sites), stock, store, now, as_of, backfill)


@contextmanager
def own_store(study: StudyFolder, settings: StudySettings) -> Iterator[Store]:
    """Opens the study's store. The caller holds the study's lock.

    One whose reports bear another id came with a folder that was either renamed or copied. The copy of a
    store that another study still has is set aside, and one that may be a copy is refused.
    """
    with open_store(study.storage.store) as store:
        if (owner := results.owner_of(store)) is None or owner == study.id:
            yield store
            return
        heads = snapshot_heads(store)
        then = results.stored_inputs(store, study.id, results.report_heads(store)[-1].id).settings
    if _still_has(StudyFolder(study.portfolio, owner), study, heads[0]):
        study.held_page.unlink(missing_ok=True)
        study.storage.store.replace(study.storage.state_folder / f"copied-from-{owner}.duckdb")
    elif _identity(then) != _identity(settings) and not _holds_one_of(study, heads):
        raise InputError(
            f'studies/{study.id}/study.duckdb holds the data of study "{owner}", and none of its exports is '
            "in the inbox. If the folder was copied to start a new study, delete that file. If the study "
            "was only renamed, put one of its past exports back into the inbox for one run."
        )
    with open_store(study.storage.store) as store:
        yield store


def _still_has(original: StudyFolder, copy: StudyFolder, first: SnapshotHead) -> bool:
    """Says whether the original's store began with the very same snapshot, at the same moment."""
    path = original.storage.store
    # Where names ignore case, a study that was renamed from "a" to "A" would find itself.
    if not path.exists() or path.samefile(copy.storage.store):
        return False
    with open_copy(path) as store:
        heads = snapshot_heads(store)
    return any((head.sha256, head.stored_at) == (first.sha256, first.stored_at) for head in heads)


def _identity(settings: StudySettings) -> tuple[object, ...]:
    return settings.title, settings.target, settings.addressees


def _holds_one_of(study: StudyFolder, heads: list[SnapshotHead]) -> bool:
    digests = {head.sha256 for head in heads}
    for paths in group_drops(list(list_inbox(study.inbox))):
        with suppress(OSError):
            if digest_of_files(paths) in digests:
                return True
    return False


def _usable_sites(store: Store, sites: SiteList | None) -> SiteList | None:
    """Raises the list's questions, except those that the study has been reported on in spite of.

    A list that is only read in a new way must not hold its study.
    """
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
