"""How many kits to make, and where to put them, for a stated risk of running out."""

from pathlib import Path
from typing import Annotated

from trialpace.cli.output import print_result, write_report
from trialpace.cli.parameters import Json, PageFile, Seed, doc


def command(
    plan: Annotated[Path, doc("The plan, a TOML file with a supply table.")],
    /,
    *,
    risk: Annotated[
        float | None,
        doc("The chance that any subject finds the right kit missing, such as 0.05. Overrides the plan's."),
    ] = None,
    runs: Annotated[
        int | None, doc("Simulated studies that check the answer; up to 10,000 by default, and 0 for none.")
    ] = None,
    seed: Seed = None,
    report: PageFile = None,
    json: Json = False,
) -> int:
    from trialpace.api.supply import supply

    result = supply(plan, runs=runs, seed=seed, **({} if risk is None else {"risk": risk}))
    if report is not None:
        write_report(report, result.to_html, inputs=[plan])
    print_result(result, json)
    return 0
