"""Defines `trialpace backtest`."""

import sys
from pathlib import Path

from trialpace.cli.export_flags import NO_EXPORT_FLAGS, ExportFlags
from trialpace.cli.output import JsonFlag, print_result, write_report


def command(
    *exports: Path,
    sites: Path | None = None,
    model: tuple[str, ...] = (),
    known_openings: bool = False,
    events: bool = False,
    seed: int = 0,
    report: Path | None = None,
    reading: ExportFlags = NO_EXPORT_FLAGS,
    json: JsonFlag = False,
) -> int:
    """Replay studies at past dates, and score each model against what came.

    Parameters
    ----------
    exports
        Exports, one for each study; or folders of them, studies or portfolios.
    sites
        The site list, where there is one study.
    model
        Score only this model and the straight line. May be repeated.
    known_openings
        Let each past date know the later activation dates in the site list.
    events
        Score the event milestones too.
    seed
        Seed of the random draws.
    report
        Write the HTML page, with calibration plots, to this file.
    """
    from trialpace.api.backtest import backtest
    from trialpace.records.wording import one_line

    result = backtest(
        exports,
        sites=sites,
        models=model,
        known_openings=known_openings,
        events=events,
        seed=seed,
        export=reading.given(),
        progress=lambda name: print(f"Replaying {one_line(name)} ...", file=sys.stderr),
    )
    if report is not None:
        write_report(report, result.to_html, inputs=[*exports, sites])
    print_result(result, json)
    return 0
