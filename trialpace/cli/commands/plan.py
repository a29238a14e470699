"""Before the first subject: when a plan finishes, the sites that it needs, and the cheapest."""

from pathlib import Path
from typing import Annotated

from trialpace.cli.export_flags import ExportFlags, export_keys
from trialpace.cli.output import print_result, write_report
from trialpace.cli.parameters import Json, PageFile, Seed, doc
from trialpace.records.errors import InputError


def command(
    plan: Annotated[Path, doc("The plan, a TOML file.")],
    /,
    *,
    confidence: Annotated[
        float | None, doc("The chance of finishing on time that the sites are counted for; 0.9 by default.")
    ] = None,
    history: Annotated[
        tuple[Path, ...], doc("A finished trial: its export, or its folder in a portfolio. May be repeated.")
    ] = (),
    seed: Seed = None,
    report: PageFile = None,
    reading: ExportFlags | None = None,
    json: Json = False,
) -> int:
    from trialpace.api import plan as api

    trials = [api.history_table(path) for path in history]
    exports = [trial for trial in trials if "files" in trial]
    if reading and not exports:
        raise InputError("The flags for reading an export apply to --history EXPORT. Add that, or drop them.")
    for trial in exports:
        trial["export"] = export_keys(reading)
    result = api.plan(plan, confidence, history=trials, seed=seed)
    if report is not None:
        write_report(report, result.to_html, inputs=[plan, *history])
    print_result(result, json)
    return 0
