"""Defines how the settings name an earlier study, and what is kept of it."""

import datetime as dt
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from trialpace.records.base import Record, one_or_more
from trialpace.records.export import ExportSettings
from trialpace.records.names import site_key


class PastTrial(Record):
    """Where to find an earlier study: one [[history]] table of a plan, or one entry of `learn_from`."""

    name: str | None = None
    files: Annotated[tuple[Path, ...], BeforeValidator(one_or_more)] = ()
    """Its export, in one file or several."""
    study: Path | None = None
    """Or its folder in a portfolio."""
    sites: Path | None = None
    as_of: dt.date | None = None
    """The last day of its recruitment. By default that of its last enrollment."""
    export: ExportSettings = Field(default_factory=ExportSettings)
    folder: Path = Field(default=Path(), exclude=True)
    """Where its paths start. It is in no key, so that a portfolio can move without making news."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if bool(self.files) == (self.study is not None):
            raise ValueError('give either files = "export.csv" or study = "studies/ID"')
        if self.study is not None and (self.sites or self.export != ExportSettings()):
            raise ValueError("a study brings its own site list and export settings. Remove sites and export")
        return self


def _entries(value: Any) -> Any:
    entries = one_or_more(value)
    if not isinstance(entries, list | tuple) or not all(
        isinstance(entry, str | Path | Mapping | PastTrial) for entry in entries
    ):
        raise ValueError('list studies of the portfolio or paths of exports, as in ["ALPHA", "old.csv"]')
    return [{"files": entry} if isinstance(entry, str | Path) else entry for entry in entries]


LearnFrom = Annotated[tuple[PastTrial, ...], BeforeValidator(_entries)]


class PastSite(Record):
    """A site of an earlier study. Days count from 1970-01-01."""

    site_id: str
    country: str | None
    opens: int
    closes: int
    """Its first day without exposure."""
    planned: int | None
    exposure_days: float
    enrollments: tuple[int, ...]
    """Each one's days since the opening, less a subject who only marks the opening."""
    pauses: tuple[tuple[int, int, float], ...] = ()
    """Each one's first day, the day after its last, and the share of the pace that it left."""

    @property
    def count(self) -> int:
        return len(self.enrollments)

    def could_be_in(self, country: str | None) -> bool:
        """Tells a site from its namesakes: trials reuse numbers, and 101 in Spain is not 101 in Peru."""
        return country is None or self.country is None or country == self.country


class FinishedTrial(Record):
    """An earlier study as it was read. One that could not be read has no sites, and a warning."""

    name: str
    enrolled: int
    as_of: dt.date
    sites: dict[str, PastSite]
    """By `site_key`."""
    warnings: tuple[str, ...]

    def site(self, site_id: str, country: str | None) -> PastSite | None:
        found = self.sites.get(site_key(site_id))
        return found if found and found.could_be_in(country) else None
