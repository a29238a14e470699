"""Defines the flags of every command that reads exports."""

import datetime as dt
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from trialpace.records.errors import InputError

if TYPE_CHECKING:
    from trialpace.records.export import ExportSettings


@Parameter(name="*", group="Reading the export")
@dataclass(frozen=True)
class ExportFlags:
    subject: str | None = None
    """Column that identifies the subject."""
    site: str | None = None
    """Column that names the site."""
    country: str | None = None
    """Column that names the country."""
    date: str | None = None
    """Column with the date of enrollment."""
    where: tuple[str, ...] = ()
    """Count only rows with COLUMN=VALUE. May be repeated."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Whether 03/04/2026 is day-first or month-first."""
    date_origin: str | None = None
    """Day 0 of dates that are written as numbers: 1960-01-01 for SAS and Stata."""
    missing: Annotated[tuple[str, ...], Parameter(allow_leading_hyphen=True)] = ()
    """A code that means "no date". May be repeated."""
    count: str | None = None
    """Column with the number enrolled, in a table of daily or monthly counts. 1 if each row is one."""
    cumulative: Annotated[bool | None, Parameter(negative="--no-cumulative")] = None
    """Whether those counts are running totals."""
    table: str | None = None
    """Sheet, or file in an archive, to read."""
    encoding: str | None = None
    """Encoding of a text file, such as cp1250."""
    cohort: str | None = None
    """Column that names the cohort."""
    screened: str | None = None
    """Column with the date on which screening began."""
    screen_outcome: str | None = None
    """Column that says how screening ended."""
    screen_failed: str | None = None
    """Column with the date on which a screen failure was decided."""
    event: tuple[str, ...] = ()
    """Column with the date of the event. Repeat it to take the earliest of several."""
    event_flag: str | None = None
    """Column that says which dates are events, or COLUMN=VALUE with its code for one."""
    days_on_study: str | None = None
    """Column with the day on study of the event or last contact, in place of a date."""
    dropped_out: str | None = None
    """Column with the date on which a subject dropped out, or a yes or no."""
    last_contact: str | None = None
    """Column with the date of the last contact."""
    paramcd: str | None = None
    """The parameter of ADTTE whose events count."""

    def settings(self) -> "ExportSettings":
        from trialpace.records.export import ExportSettings

        for condition in self.where:
            if "=" not in condition:
                raise InputError(f'--where "{condition}" has no "=". Write it as --where COLUMN=VALUE.')
        try:
            origin = dt.date.fromisoformat(self.date_origin) if self.date_origin else None
        except ValueError:
            raise InputError(
                f'--date-origin "{self.date_origin}" is not a date. Write it as YYYY-MM-DD.'
            ) from None
        return ExportSettings.model_validate(asdict(self) | {"date_origin": origin})

    def given(self) -> dict[str, Any]:
        """Gives the keys of [export] whose flags were given."""
        return self.settings().model_dump(exclude_defaults=True)


NO_EXPORT_FLAGS = ExportFlags()
