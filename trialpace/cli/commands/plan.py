"""Defines `trialpace plan`."""

from pathlib import Path

from trialpace.cli.export_flags import NO_EXPORT_FLAGS, ExportFlags
from trialpace.cli.output import JsonFlag, print_result, write_report
from trialpace.records.errors import InputError


def command(
    plan: Path,
    /,
    *,
    confidence: float | None = None,
    history: tuple[Path, ...] = (),
    seed: int | None = None,
    report: Path | None = None,
    reading: ExportFlags = NO_EXPORT_FLAGS,
    json: JsonFlag = False,
) -> int:
    """Before the first subject: when a plan finishes, the sites that it needs, and the cheapest.

    Parameters
    ----------
    plan
        The plan, a TOML file.
    confidence
        The chance of finishing on time that the sites are counted for; 0.9 by default.
    history
        A finished trial: its export, or its folder in a portfolio. May be repeated.
    seed
        Seed of the simulation; 0 by default.
    report
        Write the HTML report to this file.
    """
    from trialpace.api import plan as api

    trials = [api.history_table(path) for path in history]
    exports = [trial for trial in trials if "files" in trial]
    if reading != NO_EXPORT_FLAGS and not exports:
        raise InputError("The flags for reading an export apply to --history EXPORT. Add that, or drop them.")
    for trial in exports:
        trial["export"] = reading.settings()
    result = api.plan(plan, confidence, history=trials, seed=seed)
    if report is not None:
        write_report(report, result.to_html, inputs=[plan, *history])
    print_result(result, json)
    return 0
