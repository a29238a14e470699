"""Show a past report again from the study's store. It changes nothing, and sends no mail."""

import sys
from typing import Annotated

from trialpace.cli.output import print_json, write_report
from trialpace.cli.parameters import Json, Portfolio, ReportFile, Study, doc


def command(
    portfolio: Portfolio,
    study: Study,
    *,
    as_of: Annotated[
        str | None, doc("The report's as-of date (YYYY-MM-DD). By default the latest report.")
    ] = None,
    number: Annotated[int | None, doc("The report's number in the store, where a date has several.")] = None,
    refit: Annotated[
        bool,
        doc(
            "Fit it again from its stored snapshot and settings. The exit status is 1 if any figure differs."
        ),
    ] = False,
    report: ReportFile = None,
    json: Json = False,
) -> int:
    from trialpace.api.documents import study_documents
    from trialpace.api.portfolio import open_portfolio, reproduce
    from trialpace.records.base import optional_date
    from trialpace.reports import study_page, study_text

    folder = open_portfolio(portfolio).study(study)
    number, stored, shown, differing = reproduce(folder, optional_date(as_of, "--as-of"), number, refit)
    if report is not None:
        write_report(
            report,
            lambda: study_page(shown),
            [*folder.path.glob("*"), *folder.inbox.glob("*")],
            study_documents(shown),
        )
    if json:
        print_json(shown.to_dict())
    else:
        print(study_text(shown))
    if refit:
        verdict = f"differs in {', '.join(differing)}" if differing else "gives the same figures"
        print(
            f"The refit by version {shown.provenance.version} {verdict}. "
            f"Report {number} was made by version {stored.provenance.version}.",
            file=sys.stderr,
        )
    return int(bool(differing))
