"""A what-if: changes to the future, forecast on the same random draws as the baseline."""

from pydantic import Field, PositiveFloat

from trialpace.records.base import Day, Record, Target
from trialpace.records.forecast_settings import Pause, SiteGroup


class Scenario(Record):
    add_sites: tuple[SiteGroup, ...] = ()
    close_sites: dict[str, Day] = Field(default_factory=dict)
    """Each site's last day."""
    pauses: tuple[Pause, ...] = ()
    pace: PositiveFloat = 1.0
    """Multiplies every site's rate from the day after the as-of date."""
    target: Target | None = None
    deadline: Day | None = None
