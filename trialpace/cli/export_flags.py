"""Defines the flags of every command that reads exports."""

from typing import Any

from trialpace.cli.flags import flags_of, given
from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings

_ONLY_IN_A_FILE = ("screen_outcome_codes", "site_aliases", "incremental", "accept")


@flags_of(ExportSettings, but=_ONLY_IN_A_FILE, group="Reading the export")
class ExportFlags:
    pass


def export_keys(flags: ExportFlags | None) -> dict[str, Any]:
    """Gives the keys of [export] whose flags were given, as study.toml would have them."""
    keys = given(flags)
    for condition in keys.get("where", ()):
        if "=" not in condition:
            raise InputError(f'--where "{condition}" has no "=". Write it as --where COLUMN=VALUE.')
    return ExportSettings.model_validate(keys).model_dump(exclude_defaults=True)
