"""Defines one study's pipeline, and the Prefect task that runs it."""

import datetime as dt
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from prefect import State, get_run_logger, task
from prefect.states import Completed, Failed
from prefect.transactions import CommitMode, transaction

from trialpace.flows import announcing
from trialpace.flows.stage import TASK_OPTIONS
from trialpace.flows.tasks import (
    QUARANTINED,
    ingest,
    publish,
    publish_overview,
    refit,
    test_homogeneity,
    validate,
)
from trialpace.records.errors import InputError
from trialpace.records.outcome import BackfillOutcome, StudyOutcome, StudyStatus
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.config.portfolio import StudyFolder, open_unattended
from trialpace.tasks.failures import describe_failure, explained
from trialpace.tasks.files import list_inbox
from trialpace.tasks.nightly.intake import due_drops, passing_over_faults
from trialpace.tasks.nightly.overview import note_failure
from trialpace.tasks.nightly.publishing import backfill_outcome
from trialpace.tasks.nightly.reporting import commit_report, due_reports, load_inputs
from trialpace.tasks.nightly.study import Backfill, StudyRun, learned_from, opened
from trialpace.tasks.store.status import last_record, read_record

Progress = Callable[[str], None]


def pipeline(run: StudyRun, progress: Progress = lambda step: None) -> StudyStatus:
    """Takes one study from its inbox to its published report. `run_night` fetches first, and sends last."""
    take_in_exports(run, progress)
    for request in due_reports(run):
        analysis = Analysis(load_inputs(run, request))
        # Prefect keeps a task's arguments until its whole batch ends, and the futures take much memory.
        lent = weakref.proxy(analysis)
        test_homogeneity(lent)
        report = refit(lent, with_levers=request.occasion != "backfill")
        commit_report(run, request.occasion, analysis.inputs, report)
        progress("commit")
    return publish(run)


def take_in_exports(run: StudyRun, progress: Progress = lambda step: None) -> None:
    """Brings the study's store up to date with its inbox."""
    for drop in due_drops(run):
        with passing_over_faults(run, drop):
            if incoming := ingest(run, drop):
                validate(run, incoming)
        progress("ingest")


@task(name="study", task_run_name="{study}", **TASK_OPTIONS)
def study_task(portfolio: str, study: str, now: dt.datetime, as_of: dt.date | None) -> State[Any]:
    """Runs the pipeline for one study, here or on a Dask worker. The state's data is the outcome."""
    # Each stage's work stands. By default Prefect would show all as rolled back when the study fails.
    with explained(), transaction(commit_mode=CommitMode.EAGER):
        outcome = run_study(open_unattended(portfolio).study(study), now, as_of)
    status = outcome.status
    for reason in outcome.not_used:
        get_run_logger().warning("%s: an export was not used. %s", study, reason)
    if status.is_faulty:
        name = QUARANTINED if status.trouble == "quarantined" else "Failed"
        return Failed(name=name, message=status.message, data=outcome)
    if status.trouble:
        get_run_logger().warning("%s is %s: %s", study, status.trouble, status.message)
    return Completed(message=study, data=outcome)


def run_study(study: StudyFolder, now: dt.datetime, as_of: dt.date | None = None) -> StudyOutcome:
    """Runs the pipeline under the study's lock. A failure is an outcome, never an exception.

    It first takes in the new exports of the studies that this one learns from, so that the order of the
    studies does not matter. Only one lock is held at a time, or two such studies would wait for each other.
    """
    try:
        for other in learned_from(study):
            # What goes wrong is for that study's own run to report.
            with suppress(Exception), opened(other, now, as_of) as run:
                take_in_exports(run)
        with opened(study, now, as_of) as run:
            before = last_record(run.store, study).status
            status = pipeline(run)
        if as_of:
            return StudyOutcome(status=status, reported=status.forecast is not None)
    except Exception as error:
        return record_failure(study, describe_failure(error), as_of)
    not_used = tuple(error for error in run.inbox.errors if error not in (status.message or ""))
    outcome = StudyOutcome(status=status, reported=bool(run.new_reports), not_used=not_used)
    announcing.study_ended(study, before, outcome)
    return outcome


def run_backfill(
    study: StudyFolder, folder: Path, every_days: int, now: dt.datetime, progress: Progress
) -> BackfillOutcome:
    """Runs the pipeline on a folder of past exports, with a report every `every_days` and no mail."""
    if not (folder.is_dir() and list_inbox(folder)):
        raise InputError(f"{folder} is not a folder with exports in it. Check the path.")
    with opened(study, now, backfill=Backfill(folder, every_days)) as run:
        pipeline(run, progress)
        outcome = backfill_outcome(run)
    publish_overview(study.portfolio, now, (), False)
    return outcome


def record_failure(study: StudyFolder, message: str, as_of: dt.date | None) -> StudyOutcome:
    """Notes and announces that a study has failed, unless the run only looks back."""
    before = read_record(study)
    if as_of:
        return StudyOutcome(status=before.with_status(trouble="failed", message=message).status)
    # On a full disk even this fails; the outcome still reaches the digest and the exit status.
    with suppress(OSError, InputError):
        note_failure(study, message, before.next_failure_id())
    outcome = StudyOutcome(status=read_record(study).with_status(trouble="failed", message=message).status)
    announcing.study_ended(study, before.status, outcome)
    return outcome
