"""When a study's enrollments first showed in its exports, from which its entry delay is learned."""

import datetime as dt
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Arrivals:
    snapshot_days: tuple[dt.date, ...]
    """As-of dates of the accepted snapshots, ascending, up to and including the one being forecast."""
    subjects: "pd.DataFrame"
    """A line for each subject of that snapshot with a whole date: `enrolled_on`, and `first_seen_on`,
    the as-of date of the earliest accepted snapshot that holds the subject (both datetime64[s])."""
