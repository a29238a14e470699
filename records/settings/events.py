"""Defines the [events] table of study.toml and of a plan."""

from typing import Annotated, Final, Self

from pydantic import Field, StringConstraints, model_validator

from trialpace.records.base import LATEST_DAY, Day, Record, Target

LAST_VISIT: Final = "last_visit"
FollowUpDays = Annotated[int, Field(ge=1, le=36_500)]


class EventSettings(Record):
    targets: dict[Annotated[str, StringConstraints(min_length=1, max_length=60)], Target] = Field(
        default_factory=dict, max_length=20
    )
    """The number of events of each milestone, by name."""
    deadlines: dict[str, Day] = Field(default_factory=dict)
    """The day by which a milestone is wanted: one of the targets, or the last visit."""
    median_days: float | None = Field(default=None, ge=1, le=1_000_000)
    """The protocol's median time to an event, over all arms. The data take over from this first guess."""
    dropout_per_year: float | None = Field(default=None, ge=0, lt=1)
    """The protocol's share of subjects who drop out in a year, as a first guess too."""
    entry_delay_days: float | None = Field(default=None, ge=0, le=365)
    """The mean days from an event to its entry. In a portfolio it is learned."""

    @property
    def asks_for_events(self) -> bool:
        """Says whether the table holds anything but a deadline for the last visit, which needs no events."""
        return self != EventSettings(deadlines={LAST_VISIT: self.deadlines.get(LAST_VISIT, LATEST_DAY)})

    def check_last_visit(self, follow_up_days: int | None) -> None:
        if LAST_VISIT in self.deadlines and follow_up_days is None:
            raise ValueError(
                f'"events.deadlines.{LAST_VISIT}" needs the days from enrollment to the last visit. '
                "Add follow_up_days at the top of the file"
            )

    @model_validator(mode="after")
    def _names_fit(self) -> Self:
        if LAST_VISIT in self.targets:
            raise ValueError(f'"{LAST_VISIT}" follows from follow_up_days; give the target another name')
        if unknown := [name for name in self.deadlines if name not in (*self.targets, LAST_VISIT)]:
            raise ValueError(f'deadlines names "{unknown[0]}", which is not among the targets; add it there')
        return self
