"""Computes the power of the rate tests."""

import pandas as pd

from trialpace.api.frames import power_frames
from trialpace.api.questions import with_keywords_of
from trialpace.records.power import RatePower
from trialpace.records.settings.power import PowerQuestion
from trialpace.reports.power import power_text
from trialpace.tasks.plan.power import rate_power


class PowerResult(RatePower):
    """The result of `trialpace.power`. `to_dict()` is what `trialpace power --json` prints."""

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Returns the table tests."""
        return power_frames(self)

    def __str__(self) -> str:
        return power_text(self)

    __repr__ = __str__


@with_keywords_of(PowerQuestion)
def power(question: PowerQuestion) -> PowerResult:
    """Computes the power of the four rate tests when every site's rate changes by `ratio` between windows.

    It also finds the sites and window that each test needs to reach `power`. Bad input raises InputError.
    """
    return PowerResult(**dict(rate_power(question)))
