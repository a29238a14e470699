"""Defines `trialpace check`."""

from pathlib import Path

from trialpace.cli.export_flags import NO_EXPORT_FLAGS, ExportFlags
from trialpace.cli.output import JsonFlag, print_json, print_result
from trialpace.records.errors import InputError


def command(
    *exports: Path,
    as_of: str | None = None,
    sites: Path | None = None,
    settings: Path | None = None,
    reading: ExportFlags = NO_EXPORT_FLAGS,
    json: JsonFlag = False,
) -> int:
    """Read and validate an export: how many are enrolled, by what rule, and what is wrong.

    Exits with 1 if the export would be quarantined, and with 2 if it cannot be read.

    Parameters
    ----------
    exports
        The export, or its parts (such as DM and DS).
    as_of
        The last day that the export covers. Later rows are ignored.
    sites
        A site list to check the export against.
    settings
        A study.toml that says how to read the export. Flags override it.
    """
    from trialpace.api.check import UnclearDate, check, export_settings, without_a_date
    from trialpace.records.base import optional_date
    from trialpace.records.finding import blocking

    if not exports:
        raise InputError("Name the export, as in: trialpace check export.csv")
    try:
        result = check(
            exports,
            export_settings(settings, reading.given()),
            sites,
            optional_date(as_of, "--as-of"),
        )
    except UnclearDate as error:
        if json:
            print_json(without_a_date(error))
        raise
    print_result(result, json)
    return 1 if blocking(result.findings) else 0
