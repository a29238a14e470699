"""Defines `trialpace compare`."""

from pathlib import Path

from trialpace.cli.output import JsonFlag, print_result, write_report


def command(before: Path, after: Path, /, *, report: Path | None = None, json: JsonFlag = False) -> int:
    """Say how the likely finish moved between two reports of a study, and why.

    Parameters
    ----------
    before
        The earlier report: reports/STUDY/DATE.json, or saved output of `trialpace forecast --json`.
    after
        The later report, such as reports/STUDY/latest.json.
    report
        Write the comparison to this file, as a page for a steering committee.
    """
    from trialpace.api.compare import compare, json_of

    result = compare(before, after)
    if report is not None:
        write_report(report, result.to_html, inputs=[before, after, json_of(before), json_of(after)])
    print_result(result, json)
    return 0
