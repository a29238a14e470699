"""Defines the [[checkpoints]] of study.toml and of a plan."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, StringConstraints, model_validator

from trialpace.records.base import Day, Record

Measure = Literal["subjects", "sites_open", "per_site_month"]


class Limits(Record):
    """Go at `go` or more, stop under `stop`, and amend between."""

    go: float = Field(gt=0, le=1e8)
    stop: float | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.stop is not None and self.stop > self.go:
            raise ValueError(f"stop ({self.stop:g}) is above go ({self.go:g}); swap them")
        return self


class Checkpoint(Record):
    """A day on which a funder decides. A go needs every measure, and one is enough to stop."""

    name: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=80)] = "Checkpoint"
    by: Day
    subjects: Limits | None = None
    sites_open: Limits | None = None
    per_site_month: Limits | None = None

    @property
    def limits(self) -> dict[Measure, Limits]:
        return {name: given for name in get_args(Measure) if (given := getattr(self, name))}

    @model_validator(mode="after")
    def _can_be_judged(self) -> Self:
        if not self.limits:
            raise ValueError(
                "it has no threshold; give subjects, sites_open or per_site_month, "
                "as in subjects = { go = 120, stop = 72 }"
            )
        for name, one in self.limits.items():
            if name != "per_site_month" and (one.go % 1 or (one.stop or 0) % 1):
                raise ValueError(f"the thresholds of {name} are counts, not shares; give whole numbers")
        return self


Checkpoints = Annotated[tuple[Checkpoint, ...], Field(max_length=50)]


def check_within_target(checkpoints: Sequence[Checkpoint], target: int) -> None:
    """Refuses a checkpoint that asks for more subjects than the trial will ever take."""
    for number, one in enumerate(checkpoints, 1):
        if one.subjects and one.subjects.go > target:
            raise ValueError(
                f'"checkpoints[{number}].subjects.go" is {one.subjects.go:.0f}, above the target of '
                f"{target}. Lower it to the subjects that are due by that day"
            )
