"""A what-if: changes to the future, forecast on the same random draws as the baseline."""

import datetime as dt

from pydantic import Field, PositiveFloat, PositiveInt

from trialpace.records.base import Record
from trialpace.records.forecast_settings import Pause, SiteGroup


class Scenario(Record):
    add_sites: tuple[SiteGroup, ...] = ()
    close_sites: dict[str, dt.date] = Field(default_factory=dict)
    """Each site's last day."""
    pauses: tuple[Pause, ...] = ()
    pace: PositiveFloat = 1.0
    """Multiplies every site's rate from the day after the as-of date."""
    target: PositiveInt | None = None
    deadline: dt.date | None = None
