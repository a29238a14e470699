"""Load a folder of past exports into a study, oldest first, without sending mail."""

import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

from trialpace.cli.output import print_json
from trialpace.cli.parameters import Json, Portfolio, Study, doc


def command(
    portfolio: Portfolio,
    study: Study,
    folder: Annotated[Path, doc("The past exports. They are read where they are, and not changed.")],
    *,
    report_every: Annotated[
        int, doc("Days between the past reports that are made, from which the track record is drawn.")
    ] = 7,
    json: Json = False,
) -> int:
    from trialpace.api.portfolio import open_portfolio
    from trialpace.api.running import backfill
    from trialpace.cli.statuses import say

    done: Counter[str] = Counter()

    def print_progress(stage: str) -> None:
        done[stage] += 1
        if stage in ("ingest", "commit") and done[stage] % 10 == 0:
            print(f"Exports read: {done['ingest']}. Reports made: {done['commit']}.", file=sys.stderr)

    outcome = backfill(open_portfolio(portfolio).study(study), folder, report_every, print_progress)
    if json:
        print_json(outcome.model_dump(mode="json"))
    else:
        print(f"Exports accepted: {outcome.accepted}. Reports: {outcome.reports}. No mail was sent.")
        for reason in outcome.not_used:
            say(f"Not used: {reason}")
    return int(bool(outcome.not_used))
