"""Tells which studies have a drop that no run has seen.

It compares each inbox with what the study's last run saw, so a notice that is lost, or a drop made while
nothing was watching, is only late.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

import watchfiles

from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.files import key_of, list_inbox
from trialpace.tasks.nightly.inbox import is_at_rest, listing_key, seconds_to_settle
from trialpace.tasks.store.status import read_record

TICK_SECONDS = 1
POLL_SECONDS = 5
SWEEP_SECONDS = 30
"""How often every inbox is looked at although the system gives notice of changes."""
REPEAT_SECONDS = 300
"""A drop that no run has taken by then is announced again."""


@dataclass
class Watcher:
    """Remembers which inboxes need no run, which are still changing, and which drops were announced when."""

    taken: dict[str, str] = field(default_factory=dict)
    unsettled: set[str] = field(default_factory=set)
    announced: dict[str, tuple[str, float]] = field(default_factory=dict)

    def ready(self, studies: Iterable[StudyFolder]) -> list[str]:
        """Picks those of these studies for which a run should start now."""
        found = []
        for study in studies:
            self.unsettled.discard(study.id)
            # An inbox that cannot be read is the nightly run's to report.
            with suppress(OSError):
                if self._is_ready(study):
                    found.append(study.id)
        return found

    def _is_ready(self, study: StudyFolder) -> bool:
        listing = list_inbox(study.inbox)
        key = listing_key(study.inbox, listing)
        if self.taken.get(study.id) == key:
            return False
        self.taken.pop(study.id, None)
        record = read_record(study)
        if key == (record.inbox_key or key_of([])) or record.ignores_inbox:
            self.taken[study.id] = key
            self.announced.pop(study.id, None)
            return False
        last_key, when = self.announced.get(study.id, ("", 0.0))
        if key == last_key and time.monotonic() < when + REPEAT_SECONDS:
            return False
        settling = seconds_to_settle(listing, study.portfolio.settings.inbox)
        if settling or not all(is_at_rest(path, listing) for path in listing):
            self.unsettled.add(study.id)
            return False
        self.announced[study.id] = key, time.monotonic()
        return True


def watch(portfolio: Portfolio, stop: Event) -> Iterator[list[str]]:
    """Yields about once a second, until `stop` is set: the studies that are ready, if any."""
    watcher, next_sweep = Watcher(), 0.0
    for changed in _notices(portfolio, stop):
        started = time.monotonic()
        if started < next_sweep:
            names = sorted(watcher.unsettled.union(changed or ()))
            yield watcher.ready(StudyFolder(portfolio, name) for name in names)
            continue
        ready = []
        with suppress(OSError):
            ready = watcher.ready(portfolio.studies())
        # A slow share is looked at for at most a fifth of the time.
        pause = max(POLL_SECONDS if changed is None else SWEEP_SECONDS, 4 * (time.monotonic() - started))
        next_sweep = time.monotonic() + pause
        yield ready


def _notices(portfolio: Portfolio, stop: Event) -> Iterator[set[str] | None]:
    """Yields the studies in whose inbox something changed, or None where the system does not tell."""
    studies = portfolio.root / "studies"
    if not portfolio.settings.inbox.poll:
        # Such as too many folders for the system's limit on watches, or a share that went away.
        with suppress(OSError, RuntimeError):
            for changes in watchfiles.watch(
                studies,
                watch_filter=None,
                stop_event=stop,
                rust_timeout=1000 * TICK_SECONDS,
                yield_on_timeout=True,
                ignore_permission_denied=True,
            ):
                paths = [Path(path) for _, path in changes]
                yield {path.parents[1].name for path in paths if path.parent.match("studies/*/inbox")}
    while not stop.wait(TICK_SECONDS):
        yield None
