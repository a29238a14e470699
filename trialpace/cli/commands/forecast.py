"""`trialpace forecast`."""

from pathlib import Path
from typing import Any

from trialpace.cli.export_flags import NO_EXPORT_FLAGS, ExportFlags
from trialpace.cli.output import JsonFlag, print_json, write_file
from trialpace.records.errors import InputError


def command(
    *exports: Path,
    target: int | None = None,
    deadline: str | None = None,
    as_of: str | None = None,
    sites: Path | None = None,
    planned_sites: int | None = None,
    model: str | None = None,
    seed: int | None = None,
    settings: Path | None = None,
    report: Path | None = None,
    reading: ExportFlags = NO_EXPORT_FLAGS,
    json: JsonFlag = False,
) -> int:
    """Forecast one study from its export, with no store and no server.

    Parameters
    ----------
    exports
        The export, or its parts (such as DM and DS).
    target
        The number of subjects to enroll. Required, unless --settings gives it.
    deadline
        The day by which they should be enrolled, as YYYY-MM-DD.
    as_of
        The last day that the export covers. Later rows are ignored.
    sites
        A site list, with activation dates and sites that have enrolled nobody.
    planned_sites
        The final number of sites.
    model
        auto (the default), constant, window, trend, procedure or plateau.
    seed
        Seed of the random draws; 0 by default.
    settings
        A study.toml, for pauses, caps and the rest. Flags override it.
    report
        Write the HTML report to this file.
    """
    from trialpace.api.forecasting import forecast
    from trialpace.tasks.settings_file import read_toml

    values: dict[str, Any] = read_toml(settings) if settings else {}
    flags = {
        "target": target,
        "deadline": deadline,
        "planned_sites": planned_sites,
        "model": model,
        "seed": seed,
    }
    values |= {key: value for key, value in flags.items() if value is not None}
    values["export"] = {**values.get("export", {}), **reading.settings().model_dump(exclude_defaults=True)}
    if not exports or "target" not in values:
        raise InputError("Name the export and the target, as in: trialpace forecast export.csv --target 600")
    result = forecast(exports, **{**values, "as_of": as_of, "sites": sites})
    if report is not None:
        write_file(report, result.to_html(), inputs=[*exports, sites, settings])
    if json:
        print_json(result.to_dict())
    else:
        print(result)
    return 0
