"""Simulate a small portfolio, and run the nightly flow on it."""

import sys
from pathlib import Path
from typing import Annotated

from trialpace.cli.output import print_json
from trialpace.cli.parameters import Json, doc


def command(
    folder: Annotated[
        Path, doc("Where to put it: a new or empty folder, or that of an earlier demo.")
    ] = Path("trialpace-demo"),
    *,
    json: Json = False,
) -> int:
    from trialpace.api import demo
    from trialpace.api.running import run_portfolio
    from trialpace.cli import statuses

    print(f"Simulating {len(demo.STUDIES)} studies and their past reports in {folder} ...", file=sys.stderr)
    portfolio = demo.simulate_portfolio(folder)
    night = run_portfolio(portfolio, on_study=statuses.print_progress)
    faults = {one.status.study: one.status.trouble for one in night.studies if one.status.is_faulty}
    caught = faults.get(demo.BAD_STUDY) == "quarantined"
    if json:
        print_json(statuses.night_json(night))
    else:
        statuses.print_night(night)
        planted = f' The fault in "{demo.BAD_STUDY}" was planted, and was caught.' if caught else ""
        print(f"All of these data are simulated.{planted}\n")
        print(f"Start here: {portfolio.index_page}\nThe mails:  {portfolio.outbox}\n")
        print(f"What the reports in {portfolio.index_page.parent} show:")
        for name, study in demo.STUDIES.items():
            print(f"  {Path(name, 'latest.html')!s:24}{study.shows}")
    statuses.print_problems(night)
    return 0 if caught and len(faults) == 1 and not night.problems else 1
