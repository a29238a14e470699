"""Defines the power of the rate tests, as it is reported."""

from typing import Any

from trialpace.core.pace.rate_tests import TestName
from trialpace.records.base import Record
from trialpace.records.settings.power import PowerQuestion
from trialpace.records.version import JSON_SCHEMA


class RateTestPower(Record):
    name: TestName
    power: float
    false_alarms: float
    """How often the test fires when nothing has changed."""
    critical_value: float
    """The bound on the p-value that brings false alarms as near to the level as they can be, from below."""
    calibrated_power: float
    mean_p_unchanged: float
    mean_p_changed: float
    sites_needed: int | None
    window_days_needed: int | None


class RatePower(Record):
    question: PowerQuestion
    tests: tuple[RateTestPower, ...]

    def to_dict(self) -> dict[str, Any]:
        values = self.model_dump(mode="json")
        return {"schema": JSON_SCHEMA, **values.pop("question"), **values}
