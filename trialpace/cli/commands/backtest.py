"""Replay studies at past dates, and score each model against what came."""

import sys
from pathlib import Path
from typing import Annotated

from trialpace.cli.export_flags import ExportFlags, export_keys
from trialpace.cli.output import print_result, write_report
from trialpace.cli.parameters import Json, PageFile, doc


def command(
    *exports: Annotated[Path, doc("Exports, one for each study; or folders of them, studies or portfolios.")],
    sites: Annotated[Path | None, doc("The site list, where there is one study.")] = None,
    model: Annotated[
        tuple[str, ...], doc("Score only this model and the straight line. May be repeated.")
    ] = (),
    known_openings: Annotated[
        bool, doc("Let each past date know the later activation dates in the site list.")
    ] = False,
    events: Annotated[bool, doc("Score the event milestones too.")] = False,
    seed: Annotated[int, doc("Seed of the random draws.")] = 0,
    report: PageFile = None,
    reading: ExportFlags | None = None,
    json: Json = False,
) -> int:
    from trialpace.api.backtest import backtest
    from trialpace.records.wording import one_line

    result = backtest(
        exports,
        sites=sites,
        models=model,
        known_openings=known_openings,
        events=events,
        seed=seed,
        export=export_keys(reading),
        progress=lambda name: print(f"Replaying {one_line(name)} ...", file=sys.stderr),
    )
    if report is not None:
        write_report(report, result.to_html, inputs=[*exports, sites])
    print_result(result, json)
    return 0
