"""Read and validate an export: how many are enrolled, by what rule, and what is wrong.

Exits with 1 if the export would be quarantined, and with 2 if it cannot be read.
"""

from trialpace.cli.export_flags import ExportFlags, export_keys
from trialpace.cli.output import print_json, print_result
from trialpace.cli.parameters import AsOf, Exports, Json, SettingsFile, SiteList
from trialpace.records.errors import InputError


def command(
    *exports: Exports,
    as_of: AsOf = None,
    sites: SiteList = None,
    settings: SettingsFile = None,
    reading: ExportFlags | None = None,
    json: Json = False,
) -> int:
    from trialpace.api.check import UnclearDate, check, export_settings, without_a_date
    from trialpace.records.base import optional_date
    from trialpace.records.finding import blocking

    if not exports:
        raise InputError("Name the export, as in: trialpace check export.csv")
    try:
        result = check(
            exports,
            export_settings(settings, export_keys(reading)),
            sites,
            optional_date(as_of, "--as-of"),
        )
    except UnclearDate as error:
        if json:
            print_json(without_a_date(error))
        raise
    print_result(result, json)
    return 1 if blocking(result.findings) else 0
