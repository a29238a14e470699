"""The settings that follow a study through its life. They are top-level keys of study.toml."""

import datetime as dt
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PositiveInt, StringConstraints, field_validator, model_validator

from trialpace.records.advice_settings import PlannedTotals
from trialpace.records.base import Record
from trialpace.records.forecast_settings import Cohort
from trialpace.records.plan import Plan
from trialpace.records.status import StudyState


class Amendment(Record):
    """What it leaves out stays as it was."""

    effective: dt.date
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    target: PositiveInt | None = None
    deadline: dt.date | None = None
    plan: Plan | None = None
    """study.toml gives its path."""
    planned_totals: PlannedTotals = Field(default_factory=dict)
    cohorts: dict[str, Cohort] = Field(default_factory=dict, max_length=50)
    """New cohorts, and those that it replaces."""
    changes_pace: bool = False
    """Declares a break on the effective date."""

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not any(value for name, value in self if name not in ("effective", "reason")):
            raise ValueError(
                "it changes nothing; give target, deadline, plan, planned_totals, cohorts or changes_pace"
            )
        return self


def _one_word(state: Any) -> Any:
    return "_".join(state.lower().replace("-", " ").split()) if isinstance(state, str) else state


def _sites_by_subject(given: Any) -> dict[str, str]:
    """Checked as a whole, since an error about one entry would name its subject in a mail."""
    if isinstance(given, dict) and all(
        type(site) in (str, int) and str(site).strip() for site in given.values()
    ):
        return {str(subject).strip(): str(site).strip() for subject, site in given.items()}
    raise ValueError('write one line for each subject under [site_corrections], as "SUBJECT" = "SITE"')


class LifeSettings(Record):
    state: Annotated[StudyState, BeforeValidator(_one_word)] = "recruiting"
    state_reason: str = ""
    amendments: tuple[Amendment, ...] = ()
    """In the order of their effective dates."""
    keep_first_site: bool = True
    """Whether a subject whose site changes stays credited to the one that enrolled them."""
    site_corrections: Annotated[dict[str, str], BeforeValidator(_sites_by_subject)] = Field(
        default_factory=dict, repr=False
    )
    """Subjects' ids, each with the site that really enrolled them."""

    @field_validator("amendments")
    @classmethod
    def _one_a_day(cls, amendments: tuple[Amendment, ...]) -> tuple[Amendment, ...]:
        days = [amendment.effective for amendment in amendments]
        if twice := [day for day in days if days.count(day) > 1]:
            raise ValueError(f"two take effect on {twice[0]}; merge them into one")
        return tuple(sorted(amendments, key=lambda amendment: amendment.effective))
