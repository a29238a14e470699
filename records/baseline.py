"""What a study set out to do, at its start and after each change."""

import datetime as dt

from pydantic import Field

from trialpace.records.base import Record


class Terms(Record):
    target: int
    deadline: dt.date | None = None
    cohort_targets: dict[str, int] = Field(default_factory=dict)
    planned_totals: dict[dt.date, int] = Field(default_factory=dict)


class Baseline(Record):
    terms: Terms
    effective: dt.date | None = None
    """None for the original. For an edit, the as-of date of the first report that had it."""
    reason: str | None = None
    """None for the original, and where a number was edited without an amendment."""


def terms_on(baselines: tuple[Baseline, ...], day: dt.date) -> Terms:
    return next(one.terms for one in reversed(baselines) if (one.effective or dt.date.min) <= day)
