"""The settings that bear on a report's status and advice. They are top-level keys of study.toml."""

from pydantic import Field

from trialpace.records.base import Record
from trialpace.records.scenario import Scenario
from trialpace.records.status import Thresholds


class AdviceSettings(Record):
    status: Thresholds = Field(default_factory=Thresholds)
    confidence: float = Field(default=0.8, ge=0.5, le=0.99)
    """The chance of meeting the deadline that a fix must give, and with which a date is promised."""
    start_up_days: int = Field(default=90, ge=0, le=1000)
    """From deciding on a new site to its opening."""
    scenarios: dict[str, Scenario] = Field(default_factory=dict)
    """What-ifs by name, each shown beside the baseline."""
