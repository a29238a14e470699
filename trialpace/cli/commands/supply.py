"""Defines `trialpace supply`."""

from pathlib import Path

from trialpace.cli.output import JsonFlag, print_result, write_report


def command(
    plan: Path,
    /,
    *,
    risk: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    report: Path | None = None,
    json: JsonFlag = False,
) -> int:
    """How many kits to make, and where to put them, for a stated risk of running out.

    Parameters
    ----------
    plan
        The plan, a TOML file with a supply table.
    risk
        The chance that any subject finds the right kit missing, such as 0.05. Overrides the plan's.
    runs
        Simulated studies that check the answer; up to 10,000 by default, and 0 for none.
    seed
        Seed of the simulation; 0 by default.
    report
        Write the HTML report to this file.
    """
    from trialpace.api.supply import supply

    result = supply(plan, runs=runs, seed=seed, **({} if risk is None else {"risk": risk}))
    if report is not None:
        write_report(report, result.to_html, inputs=[plan])
    print_result(result, json)
    return 0
