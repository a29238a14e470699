"""Says in one word whether a study is on time."""

from typing import Final, Literal, Self

from pydantic import Field, model_validator

from trialpace.records.base import Record
from trialpace.records.forecast import StudyForecast

Status = Literal[
    "on_track", "at_risk", "off_track", "complete", "too_early", "no_deadline", "closed", "terminated"
]
StudyState = Literal["planned", "recruiting", "on_hold", "closed", "terminated"]
ENDED: Final = ("closed", "terminated")
"""States of a study that ended short of its target, and of its final report."""
OUT_OF_ROOM: Final = ("no_open_sites", "caps_below_target")
"""Codes of findings by which no pace reaches the target."""
STANDSTILL: Final = ("enrollment_stopped", "nobody_enrolling")
"""Codes of findings that put a study at risk, whatever its forecast says."""
FINAL: Final = ("complete", "closed", "terminated")


class Thresholds(Record):
    """Chances of meeting the deadline that part the statuses."""

    on_track: float = Field(default=0.7, gt=0, lt=1)
    """On track from this chance up."""
    off_track: float = Field(default=0.3, gt=0, lt=1)
    """Off track below this chance."""
    margin: float = Field(default=0.05, ge=0, lt=0.5)
    """A study keeps its status until its chance is this far past a threshold."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.off_track > self.on_track:
            raise ValueError(f"off_track ({self.off_track}) must not be above on_track ({self.on_track})")
        return self

    def status(self, forecast: StudyForecast, previous: Status | None = None) -> Status:
        """Gives the status that a forecast earns, given that of the report before it."""
        chance = forecast.probability_on_time
        if forecast.state in FINAL:
            return forecast.state
        if forecast.deadline is not None and forecast.deadline <= forecast.as_of:
            return "off_track"
        if forecast.state == "too_few_data":
            return "too_early"
        if chance is None:
            return "no_deadline"
        # Near 0 or 1 the margin shrinks, so that every status can still be reached and left.
        top = min(self.margin, self.on_track / 2, (1 - self.on_track) / 2)
        is_known = previous in ("on_track", "at_risk", "off_track")
        upper = self.on_track + is_known * (-top if previous == "on_track" else top)
        lower = self.off_track_below(previous == "off_track" if is_known else None)
        return "on_track" if chance >= upper else "off_track" if chance < lower else "at_risk"

    def off_track_below(self, was_off_track: bool | None) -> float:
        """Gives `off_track`, moved by the margin in favor of the last verdict, if there was one."""
        margin = min(self.margin, self.off_track / 2, (1 - self.off_track) / 2)
        return self.off_track + (0 if was_off_track is None else margin if was_off_track else -margin)
