"""Say how the likely finish moved between two reports of a study, and why."""

from pathlib import Path
from typing import Annotated

from trialpace.cli.output import print_result, write_report
from trialpace.cli.parameters import Json, PageFile, doc


def command(
    before: Annotated[
        Path,
        doc("The earlier report: reports/STUDY/DATE.json, or saved output of `trialpace forecast --json`."),
    ],
    after: Annotated[Path, doc("The later report, such as reports/STUDY/latest.json.")],
    /,
    *,
    report: PageFile = None,
    json: Json = False,
) -> int:
    from trialpace.api.compare import compare, json_of

    result = compare(before, after)
    if report is not None:
        write_report(report, result.to_html, inputs=[before, after, json_of(before), json_of(after)])
    print_result(result, json)
    return 0
