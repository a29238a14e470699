"""Defines the [calls] and [costs] tables of study.toml."""

from typing import Annotated

from pydantic import Field, StringConstraints

from trialpace.records.base import Record

_Days = Annotated[int, Field(ge=1, le=3650)]
_Money = Annotated[float, Field(ge=0, le=1e13)]


class CallRules(Record):
    """When a site is to be called. Days in a pause or an off season do not count."""

    never_enrolled_days: _Days = 90
    """It has been open for this long without a subject."""
    silent_days: _Days = 28
    silent_gaps: float = Field(default=5, ge=0)
    """It has had nobody for `silent_days`, and for this many times its usual gap between subjects."""
    overdue_days: int = Field(default=30, ge=0, le=3650)
    """It is not open, more than this long after its planned date."""
    below_share: float = Field(default=0.25, ge=0, lt=1)
    """It has under this share of an average site's subjects or, in `silent_days`, of its own pace."""
    close_days: _Days = 180
    """After this long without a subject, it may be worth closing."""
    name_column: str | None = None
    contact_column: str | None = None
    """Columns of the site list to show beside a site to call. No other column reaches a report."""


class CountryCosts(Record):
    """One country's costs. What it leaves out is as for the whole study."""

    site_opening: _Money | None = None
    site_month: _Money | None = None
    subject_cost: _Money | None = None
    most_new_sites: int | None = Field(default=None, ge=0, le=2000)


class Costs(Record):
    currency: Annotated[str, StringConstraints(strip_whitespace=True, max_length=12)] = ""
    site_opening: _Money = 0
    site_month: _Money = 0
    """Of keeping one site open for a month."""
    delay_month: _Money = 0
    """Of each month past the deadline."""
    subject_cost: _Money | None = None
    """Of each subject. With it, even as 0, the report gives the cost to come."""
    countries: dict[str, CountryCosts] = Field(default_factory=dict)

    @property
    def has_prices(self) -> bool:
        return bool(self.delay_month) or any(any(self.of_site(name)) for name in (None, *self.countries))

    @property
    def prices_subjects(self) -> bool:
        return any(self.of_subject(name) is not None for name in (None, *self.countries))

    def of_subject(self, country: str | None) -> float | None:
        own = self.countries.get(country or "", CountryCosts())
        return self.subject_cost if own.subject_cost is None else own.subject_cost

    def of_site(self, country: str | None) -> tuple[float, float]:
        """Returns what a site in this country costs to open, and for each month."""
        own = self.countries.get(country or "", CountryCosts())
        return (
            self.site_opening if own.site_opening is None else own.site_opening,
            self.site_month if own.site_month is None else own.site_month,
        )
