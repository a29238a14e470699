"""The flags of every command that reads exports."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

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

    def settings(self) -> "ExportSettings":
        from trialpace.records.export import ExportSettings

        conditions: dict[str, tuple[str, ...]] = {}
        for condition in self.where:
            column, equals, value = condition.partition("=")
            if not equals:
                raise InputError(f'--where "{condition}" has no "=". Write it as --where COLUMN=VALUE.')
            conditions[column] = (*conditions.get(column, ()), value)
        return ExportSettings(
            subject=self.subject,
            site=self.site,
            country=self.country,
            date=self.date,
            where=conditions,
            date_order=self.date_order,
        )


NO_EXPORT_FLAGS = ExportFlags()
