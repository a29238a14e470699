"""Holds what the checks share with the night, which need not load Great Expectations for it."""

from collections.abc import Iterable

from trialpace.records.export import Export
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import listed

MOST_NAMED = 5
TARGET_FAR_PASSED = "target_far_passed"
ACCEPTABLE = frozenset(
    {"subjects_vanished", "dates_changed", "sudden_jump", "events_vanished", TARGET_FAR_PASSED}
)
"""The codes of the errors that a sound export can have too."""


def most_allowed(target: int) -> int:
    """Gives the most subjects, or events, that a first report may have without a question."""
    return 3 * target - 1


def is_far_past(export: Export, target: int, event_target: int | None) -> bool:
    """Tells, without running the suite again, whether its question about a target still stands."""
    of_events = event_target is not None and export.events > most_allowed(event_target)
    return of_events or len(export.enrollments) > most_allowed(target)


def last_event_target(settings: StudySettings) -> int | None:
    return max(settings.events.targets.values(), default=None) if settings.events else None


def first_few(items: Iterable[object]) -> str:
    return listed([str(item) for item in items], MOST_NAMED)
