"""Defines the commands that show what a portfolio has stored. They change nothing."""

import datetime as dt
import sys
from pathlib import Path
from typing import Annotated

from trialpace.cli.output import names_a_format, print_json, say, show, write_file
from trialpace.cli.parameters import Json, Portfolio, ReportFile, Study, doc
from trialpace.records.base import optional_date
from trialpace.records.errors import InputError
from trialpace.records.wording import plural
from trialpace.tasks.config.portfolio import open_portfolio


def status(
    portfolio: Portfolio,
    *,
    study: Annotated[str | None, doc("Show only this study.")] = None,
    check: Annotated[
        bool, doc("Exit with 1 if a study is failed, quarantined or stale, mail is stuck, or a run is late.")
    ] = False,
    json: Json = False,
) -> int:
    """Show each study's last export, forecast, findings and unsent mail, and the last run."""
    from trialpace.cli.statuses import print_status
    from trialpace.tasks.store.status import read_own_status, read_statuses
    from trialpace.tasks.upkeep import health

    opened = open_portfolio(portfolio)
    statuses = read_statuses(opened.studies() if study is None else [opened.study(study)])
    own = read_own_status(opened) if study is None else None
    shown = [*statuses, *filter(None, [own])]
    run, faults = health.last_run(opened), health.faults(opened, shown, dt.datetime.now(dt.UTC))
    if json:
        print_json({"studies": statuses, "mail": own.mail if own else [], "last_run": run, "faults": faults})
        return int(check and bool(faults))
    for one in shown:
        print_status(one)
    if not statuses:
        print("The portfolio has no studies yet. Add one with: trialpace init")
    if run:
        done = f"{plural(run.reports, 'new report')}, {plural(run.sent, 'mail')} sent"
        print(f"\nLast run: {opened.local(run.started_at):%Y-%m-%d %H:%M %Z}; {done}.")
    else:
        print("\nLast run: none on record.")
    if check:
        say(*[f"Check failed: {fault}" for fault in faults] or ["Check passed."])
    return int(check and bool(faults))


def render(
    portfolio: Portfolio,
    study: Study,
    *,
    as_of: Annotated[str | None, doc("The report's as-of date. By default the latest report.")] = None,
    number: Annotated[int | None, doc("The report's number in the store, where a date has several.")] = None,
    refit: Annotated[bool, doc("Fit it again from the store, and exit with 1 if a figure differs.")] = False,
    country: Annotated[str | None, doc("Show this country's own edition, as POL.")] = None,
    report: ReportFile = None,
    json: Json = False,
) -> int:
    """Show a past report again from the study's store. It changes nothing, and sends no mail."""
    from trialpace.api.documents import report_result, study_documents
    from trialpace.tasks.nightly.reproduce import differences, past_report, refit_report

    folder = open_portfolio(portfolio).study(study)
    number, stored = past_report(
        folder, optional_date(as_of, "--as-of"), number, for_page=report is not None and not refit
    )
    shown = refit_report(folder, number) if refit else stored
    own_files = [*folder.path.glob("*"), *folder.inbox.glob("*")]
    documents = study_documents(shown) if country is None else {}
    show(report_result(shown, country), json, report, own_files, documents)
    differing = differences(stored, shown)
    if refit:
        verdict = f"differs in {', '.join(differing)}" if differing else "gives the same figures"
        print(
            f"The refit by version {shown.provenance.version} {verdict}. "
            f"Report {number} was made by version {stored.provenance.version}.",
            file=sys.stderr,
        )
    return int(bool(differing))


def tables(
    portfolio: Portfolio,
    output: Annotated[
        Path, doc("A database (.duckdb), a workbook (.xlsx), slides (.pptx), or a folder for Parquet files.")
    ],
    *,
    json: Json = False,
) -> int:
    """Write the whole portfolio's tables, without subject ids, for other tools or for a meeting."""
    from trialpace.api.documents import OFFICE_SUFFIXES, office_document
    from trialpace.tasks.nightly.overview import digest_of
    from trialpace.tasks.store.tables import QUERIES, write_tables

    opened, suffix = open_portfolio(portfolio), output.suffix.lower()
    if suffix in OFFICE_SUFFIXES:
        if output.resolve().is_relative_to(opened.root / "studies"):
            raise InputError(f"{output} is among the studies' own files. Choose another place.")
        digest = digest_of(opened, dt.datetime.now(dt.UTC))
        write_file(output, office_document(digest, suffix))
        if json:
            print_json({"studies": len(digest.studies), "tables": [], "left_out": {}})
        return 0
    if names_a_format(output) and output.suffix not in (".duckdb", ".parquet") and not output.is_dir():
        raise InputError(
            f"tables cannot write {suffix}. End the name in .duckdb, .xlsx or .pptx, or name a folder."
        )
    studies = write_tables(opened, output)
    left_out = {study: why for study, why in studies.items() if why}
    written = len(studies) - len(left_out)
    if json:
        print_json({"studies": written, "tables": list(QUERIES), "left_out": left_out})
    else:
        what = output if output.suffix == ".duckdb" else f"Parquet files in the folder {output}"
        print(f"Wrote {what}. Studies: {written}. Tables: {', '.join(QUERIES)}.")
        say(*(f"Left out {study}: {why}" for study, why in left_out.items()))
    return int(bool(left_out))
