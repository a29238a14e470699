"""Runs the pipeline: for a night, for past exports, or after a person's decision."""

import datetime as dt
import itertools
import os
import sys
from collections.abc import Callable
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.records.outcome import BackfillOutcome, NightOutcome, StudyOutcome
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder
from trialpace.tasks.failures import explained


def quiet_prefect(level: str = "CRITICAL") -> None:
    """Keeps Prefect's log below `level` off the terminal, where commands speak for themselves.

    Call it before Prefect is imported.
    """
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", level)


def read_block(name: str) -> str | None:
    """Returns the value of a Prefect Secret block outside a run. It starts a server unless one is named."""
    quiet_prefect()
    from trialpace.flows.runtime import blocks

    return blocks.read_block(name)


def check_scale_out(workers: int, dask: str | None) -> None:
    if workers < 1:
        raise InputError(f"--workers is {workers}, but must be 1 or more.")
    if dask and workers > 1:
        raise InputError(
            "--workers starts local processes, and --dask uses a cluster. Give only one of them."
        )


def run_portfolio(
    portfolio: Portfolio,
    study: str | None = None,
    as_of: dt.date | None = None,
    workers: int = 1,
    dask: str | None = None,
    on_study: Callable[[StudyOutcome, int, int], None] = lambda outcome, done, total: None,
) -> NightOutcome:
    """Runs the nightly flow. `on_study` is told of each study as it ends, with the count and the total."""
    check_scale_out(workers, dask)
    total = len(portfolio.studies() if study is None else [portfolio.study(study)])
    if as_of and as_of > dt.date.today() + dt.timedelta(1):
        print(f"Warning: --as-of {as_of} is in the future, so the newest exports are used.", file=sys.stderr)
    print("Starting Prefect ...", file=sys.stderr)
    quiet_prefect()
    from trialpace.flows.night import nightly, outcome_listener
    from trialpace.flows.runtime.server import prefect_api

    nights: list[NightOutcome] = []
    done = itertools.count(1)
    with explained(), prefect_api():
        token = outcome_listener.set(
            lambda one: (
                nights.append(one) if isinstance(one, NightOutcome) else on_study(one, next(done), total)
            )
        )
        try:
            state = nightly(str(portfolio.root), study, as_of, workers, dask, return_state=True)
        finally:
            outcome_listener.reset(token)
        if not nights:
            state.result()
    return nights[0]


def backfill(
    study: StudyFolder, folder: Path, every_days: int, on_stage: Callable[[str], None] = lambda stage: None
) -> BackfillOutcome:
    """Loads a folder of past exports without mail. `on_stage` is told of each "ingest" and "commit"."""
    if every_days < 1:
        raise InputError(f"--report-every is {every_days}, but must be 1 day or more.")
    quiet_prefect()
    from trialpace.flows.study import run_backfill

    with explained():
        return run_backfill(study, folder, every_days, dt.datetime.now(dt.UTC), on_stage)


def accept(
    study: StudyFolder, file: str | None, by: str, reason: str
) -> tuple[tuple[str, ...], NightOutcome]:
    """Accepts a quarantined export and reports on it. Returns the export's files, and the outcome."""
    from trialpace.tasks.nightly.decisions import accept_export

    with explained():
        return accept_export(study, file, by, reason, dt.datetime.now(dt.UTC)).files, _run_unsent(study)


def withdraw(
    study: StudyFolder, file: str | None, by: str, reason: str
) -> tuple[tuple[str, ...], dt.date, NightOutcome]:
    """Withdraws an accepted export. Returns its files and its as-of date, and the outcome."""
    from trialpace.tasks.nightly.decisions import withdraw_export

    with explained():
        head = withdraw_export(study, file, by, reason, dt.datetime.now(dt.UTC))
        return head.files, head.as_of, _run_unsent(study)


def release(study: StudyFolder, number: int | None, by: str) -> tuple[dt.date, NightOutcome]:
    """Releases the report that is held for review. Returns its as-of date, and the outcome."""
    from trialpace.tasks.nightly.decisions import release_report

    with explained():
        return release_report(study, number, by, dt.datetime.now(dt.UTC)).as_of, _run_unsent(study)


def _run_unsent(study: StudyFolder) -> NightOutcome:
    """Brings one study and the portfolio's page up to date. The mail waits for the next run."""
    quiet_prefect()
    from trialpace.flows.night import run_night

    return run_night(study.portfolio, dt.datetime.now(dt.UTC), study.id, send_mail=False, fetch_first=False)
