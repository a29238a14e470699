"""Computes the power of the rate tests."""

import pandas as pd

from trialpace.api.frames import power_frames
from trialpace.records.power import PowerQuestion, RatePower
from trialpace.reports.power import power_text
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.plan.power import rate_power


class PowerResult(RatePower):
    """The result of `trialpace.power`. `to_dict()` is what `trialpace power --json` prints."""

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Returns the table tests."""
        return power_frames(self)

    def __str__(self) -> str:
        return power_text(self)

    __repr__ = __str__


def power(
    *,
    ratio: float,
    rate_per_day: float | None = None,
    rate_per_month: float | None = None,
    sites: int | None = None,
    window_days: int = 90,
    rate_cv: float = 1.0,
    level: float = 0.1,
    power: float = 0.8,
    runs: int = 10_000,
    seed: int = 0,
) -> PowerResult:
    """Computes the power of the four rate tests when every site's rate changes by `ratio` between windows.

    It also finds the sites and window that each test needs to reach `power`. Bad input raises InputError.
    """
    values = {
        "ratio": ratio,
        "rate_per_day": rate_per_day,
        "rate_per_month": rate_per_month,
        "sites": sites,
        "window_days": window_days,
        "rate_cv": rate_cv,
        "level": level,
        "power": power,
        "runs": runs,
        "seed": seed,
    }
    return PowerResult(**dict(rate_power(parse_settings(values, PowerQuestion, "power"))))
