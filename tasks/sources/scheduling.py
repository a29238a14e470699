"""Decides when each study fetches, and runs fetches side by side, so that a slow one delays no other."""

import contextvars
import datetime as dt
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Event, Semaphore, Thread
from typing import NamedTuple

from trialpace.tasks.config.portfolio import StudyFolder, open_portfolio
from trialpace.tasks.config.secrets import ReadBlock
from trialpace.tasks.failures import describe_failure
from trialpace.tasks.sources import fetching
from trialpace.tasks.sources.fetching import Fetched, settings_key
from trialpace.tasks.sources.kinds import kind_of
from trialpace.tasks.sources.state import active_source, read_state

AT_ONCE = 4
"""Fetches from one host. When this many in a row get no answer, those that are waiting are not tried."""
GATHER_SECONDS = 10
"""How long a run waits for more fetches to end, since each batch of studies may start its own workers."""
TICK_SECONDS = 10
AFTER_FAILURE_MINUTES = 60
"""A failed fetch is repeated by then, also for a source that is polled less often."""

Fetch = Callable[[StudyFolder, bool], Fetched]
"""Fetches for a study, or only notes a failure if it is told that the host is down."""


class Ready(NamedTuple):
    """Studies that have nothing more to fetch in this run."""

    studies: list[StudyFolder]
    unnoted: Mapping[str, str] = {}
    """By study, each failure that could not be written down for the study's run to find."""
    more_follow: bool = False


class Fetches:
    """The fetches that are under way. Their threads do not keep the process from ending."""

    def __init__(self, fetch: Fetch) -> None:
        self.running: set[str] = set()
        self._fetch = fetch
        self._ended: SimpleQueue[tuple[StudyFolder, Fetched]] = SimpleQueue()
        self._slots: dict[str, Semaphore] = defaultdict(lambda: Semaphore(AT_ONCE))
        self._unanswered: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=AT_ONCE))

    def start(self, study: StudyFolder, host: str) -> None:
        slots, unanswered, queued = self._slots[host], self._unanswered[host], time.monotonic()

        def run() -> None:
            with slots:
                is_down = len(times := list(unanswered)) == AT_ONCE and times[0] >= queued
                try:
                    fetched = self._fetch(study, is_down)
                except Exception as error:
                    fetched = Fetched(problem=describe_failure(error), is_noted=False)
                if not fetched.no_answer:
                    unanswered.clear()
                elif not is_down:
                    unanswered.append(time.monotonic())
            self._ended.put((study, fetched))

        self.running.add(study.id)
        Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()

    def ended(self, wait_seconds: float | None = None) -> list[tuple[StudyFolder, Fetched]]:
        """Gives those that have ended since the last call, after waiting at most this long for a first."""
        found = []
        with suppress(Empty):
            found.append(self._ended.get(timeout=wait_seconds))
            while True:
                found.append(self._ended.get_nowait())
        self.running -= {study.id for study, _ in found}
        return found


def server_of(study: StudyFolder) -> str | None:
    """Names the server of a study's source. None without a source, or if the study's run will fail anyway."""
    with suppress(Exception):
        if source := active_source(study.settings()):
            endpoint = source.options.get("endpoint_url", "")
            return f"{source.location.protocol} {source.location.host} {source.location.port} {endpoint}"
    return None


def fetch_all(
    studies: Sequence[StudyFolder],
    fetch: Fetch,
    needs: Callable[[StudyFolder], Sequence[StudyFolder]] = lambda study: (),
) -> Iterator[Ready]:
    """Fetches for all studies, and yields them in batches. Each also waits for those that it `needs`."""
    fetches, left, unnoted = Fetches(fetch), list(studies), dict[str, str]()
    awaited = {study.id: {one.id for one in (study, *needs(study))} for study in studies}
    for study in studies:
        if server := server_of(study):
            fetches.start(study, server)
    while left:
        deadline = time.monotonic() + GATHER_SECONDS
        while fetches.running and (ended := fetches.ended(max(deadline - time.monotonic(), 0))):
            unnoted |= {study.id: one.problem for study, one in ended if one.problem and not one.is_noted}
        if ready := [study for study in left if not awaited[study.id] & fetches.running]:
            left = [study for study in left if awaited[study.id] & fetches.running]
            yield Ready(ready, unnoted, bool(left))


def is_due(study: StudyFolder, now: dt.datetime) -> bool:
    """Tells whether `serve` should fetch for this study now."""
    settings, state = study.settings(), read_state(study)
    if not (source := active_source(settings)) or source.poll_minutes == 0:
        return False
    if state.tried_at is None or state.tried_with != settings_key(settings):
        return True
    minutes = source.poll_minutes or kind_of(source).POLL_MINUTES
    if state.failed:
        minutes = min(minutes, AFTER_FAILURE_MINUTES)
    return not state.login_refused and abs(now - state.tried_at) >= dt.timedelta(minutes=minutes)


def poll(root: str, read_block: ReadBlock | None, stop: Event) -> Iterator[list[tuple[StudyFolder, Fetched]]]:
    """Fetches for each study whenever it is due, and yields those that have ended, until `stop` is set."""
    fetches = Fetches(lambda study, down: fetching.fetch(study, read_block, polling=True, host_is_down=down))
    while not stop.is_set():
        started = time.monotonic()
        # Settings that cannot be read are the nightly run's to report.
        with suppress(Exception):
            for study in open_portfolio(root).studies():
                with suppress(Exception):
                    is_free = study.id not in fetches.running
                    if is_free and is_due(study, dt.datetime.now(dt.UTC)) and (server := server_of(study)):
                        fetches.start(study, server)
        # A large portfolio's settings are read for at most a twentieth of the time.
        stop.wait(max(TICK_SECONDS, 19 * (time.monotonic() - started)))
        yield fetches.ended(0)
