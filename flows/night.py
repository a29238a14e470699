"""Defines the pipeline, and the two flows that run it: every night, and whenever an export is dropped.

Only the flows need a Prefect server. `run_night` and `run_backfill` do the same work without one.
"""

import datetime as dt
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from prefect import State, flow, get_run_logger, task
from prefect.states import Completed, Failed

from trialpace.flows import announcing
from trialpace.flows.runtime import tune_process
from trialpace.flows.runtime.cluster import on_dask
from trialpace.flows.runtime.guard import marked_alive
from trialpace.flows.runtime.internals import result_of
from trialpace.flows.stage import QUARANTINED, UNSTORED, in_flow_run
from trialpace.flows.tasks import (
    advise,
    commit,
    fetch,
    ingest,
    load,
    prune,
    publish,
    publish_overview,
    refit,
    send,
    store,
    test_homogeneity,
    validate,
)
from trialpace.records.errors import InputError
from trialpace.records.outcome import BackfillOutcome, MailOutcome, NightOutcome, StudyOutcome, StudyStatus
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder, open_unattended
from trialpace.tasks.deliver.sender import unsent_mail
from trialpace.tasks.failures import StudyFailed, describe_failure
from trialpace.tasks.files import list_inbox, locked
from trialpace.tasks.load.past_trials import read_learn_from
from trialpace.tasks.nightly.intake import due_drops, passing_over_faults
from trialpace.tasks.nightly.overview import failed_status, note_failure
from trialpace.tasks.nightly.publishing import backfill_outcome
from trialpace.tasks.nightly.reporting import due_reports
from trialpace.tasks.nightly.study import Backfill, StudyRun, learns_from_others, opened
from trialpace.tasks.sources.scheduling import Ready, fetch_all
from trialpace.tasks.store.status import last_record, read_status, read_statuses
from trialpace.tasks.upkeep.health import record_run

ALL_STUDIES = "*"

outcome_listener: ContextVar[Callable[[StudyOutcome | NightOutcome], None]] = ContextVar(
    "outcome_listener", default=lambda outcome: None
)
"""Is told of each study as it ends, and then of the night. Prefect would store a parameter or a result."""


def pipeline(run: StudyRun) -> StudyStatus:
    """Takes one study from its inbox to its published report. `run_night` fetches first, and sends last."""
    for drop in due_drops(run):
        with passing_over_faults(run, drop):
            if incoming := ingest(run, drop):
                checks = validate(run, incoming) if incoming.snapshot else ()
                store(run, incoming, checks)
    for request in due_reports(run):
        inputs = load(run, request)
        analysis = Analysis(inputs)
        test_homogeneity(analysis)
        refit(analysis)
        report = advise(analysis)
        commit(run, request, inputs, report)
    return publish(run)


@flow(name="trialpace-nightly", flow_run_name=lambda: f"run of {dt.date.today()}", persist_result=False)
def nightly(
    portfolio: str,
    study: str | None = None,
    as_of: dt.date | None = None,
    workers: int = 1,
    dask: str | None = None,
) -> State[Any]:
    """Brings every study of a portfolio up to date, and sends the reports, the alerts and the digest."""
    return _night(portfolio, study, as_of=as_of, workers=workers, dask=dask, send_digest=study is None)


@flow(name="trialpace-drop", flow_run_name="drop in {study}", persist_result=False)
def drop(portfolio: str, study: str = ALL_STUDIES, workers: int = 1, dask: str | None = None) -> State[Any]:
    """Reports on a study in whose inbox a file has landed. The study "*" stands for all that have one."""
    if study == ALL_STUDIES:
        return _night(portfolio, None, workers=workers, dask=dask, fetch_first=False)
    return _night(portfolio, study, fetch_first=False)


def run_night(
    portfolio: Portfolio,
    now: dt.datetime,
    study: str | None = None,
    *,
    as_of: dt.date | None = None,
    workers: int = 1,
    dask: str | None = None,
    send_digest: bool = False,
    send_mail: bool = True,
    fetch_first: bool = True,
) -> NightOutcome:
    """Fetches, runs the pipeline for one study or all, publishes the portfolio's page and sends the mail."""
    studies = portfolio.studies() if study is None else [portfolio.study(study)]
    outcomes, tell, sent_early = [], outcome_listener.get(), 0
    for ready in fetch_all(studies, fetch) if fetch_first and as_of is None else [Ready(studies)]:
        for outcome in _run_studies(ready, now, as_of, workers, dask):
            outcomes.append(outcome)
            tell(outcome)
        if ready.more_follow and send_mail:
            # A slow source holds up nobody's mail. What goes wrong here is met again below.
            with suppress(Exception):
                sent_early += send(portfolio).sent
    outcomes.sort(key=lambda outcome: outcome.status.study)

    mail, problems = MailOutcome(), []
    if as_of is None:
        tonight = {outcome.status.study: outcome.status for outcome in outcomes}
        try:
            publish_overview(portfolio, now, list(tonight.values()), send_digest)
        except Exception as error:
            problems.append(f"The portfolio's page and digest were not made: {describe_failure(error)}")
        try:
            mail = send(portfolio) if send_mail else MailOutcome(unsent=sum(unsent_mail(portfolio).values()))
        except Exception as error:
            problems.append(f"No mail was sent: {describe_failure(error)}")
        others = read_statuses([one for one in portfolio.studies() if one.id not in tonight])
        announcing.night_ended(portfolio, sorted([*tonight.values(), *others], key=lambda one: one.study))
    mail = mail.model_copy(update={"sent": mail.sent + sent_early})
    night = NightOutcome(studies=tuple(outcomes), mail=mail, problems=tuple(problems))
    if send_digest and as_of is None:
        night = _closed(portfolio, now, night)
    tell(night)
    return night


def run_study(study: StudyFolder, now: dt.datetime, as_of: dt.date | None = None) -> StudyOutcome:
    """Runs the pipeline under the study's lock. A failure is an outcome, never an exception."""
    try:
        # Read with no lock held, or two studies that learn from each other would wait for each other.
        learned = read_learn_from(study.settings())
        with locked(study.storage.lock), opened(study, now, as_of, learned=learned) as run:
            before = last_record(run.store, study).status
            status = pipeline(run)
        if as_of:
            return StudyOutcome(status=status, reported=status.forecast is not None)
    except Exception as error:
        return _failed(study, describe_failure(error), as_of)
    not_used = tuple(error for error in run.inbox.errors if error not in (status.message or ""))
    outcome = StudyOutcome(status=status, reported=bool(run.new_reports), not_used=not_used)
    announcing.study_ended(study, before, outcome)
    return outcome


def run_backfill(study: StudyFolder, folder: Path, every_days: int, now: dt.datetime) -> BackfillOutcome:
    """Runs the pipeline on a folder of past exports, with a report every `every_days` and no mail."""
    if not (folder.is_dir() and list_inbox(folder)):
        raise InputError(f"{folder} is not a folder with exports in it. Check the path.")
    with locked(study.storage.lock), opened(study, now, backfill=Backfill(folder, every_days)) as run:
        pipeline(run)
        outcome = backfill_outcome(run)
    publish_overview(study.portfolio, now, (), False)
    return outcome


@task(name="study", task_run_name="{study}", **UNSTORED)
def study_task(portfolio: str, study: str, now: dt.datetime, as_of: dt.date | None) -> State[Any]:
    """Runs the pipeline for one study, here or on a Dask worker. The state's data is the outcome."""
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


def _run_studies(
    ready: Ready, now: dt.datetime, as_of: dt.date | None, workers: int, dask: str | None
) -> Iterator[StudyOutcome]:
    """Yields each study's outcome as it ends."""
    due = {}
    for study in sorted(ready.studies, key=learns_from_others):
        if study.id in ready.unnoted:
            yield _failed(study, ready.unnoted[study.id], as_of)
        elif not in_flow_run():
            yield run_study(study, now, as_of)
        else:
            due[study.id] = study
    calls = {
        name: {"portfolio": str(study.portfolio.root), "study": name, "now": now, "as_of": as_of}
        for name, study in due.items()
    }
    if calls and (dask or min(workers, len(calls)) > 1):
        ended = on_dask(study_task, calls, min(workers, len(calls)), dask)
    else:
        ended = ((name, study_task(**call, return_state=True)) for name, call in calls.items())
    for name, state in ended:
        outcome = result_of(state)
        if not isinstance(outcome, StudyOutcome):
            outcome = _failed(due[name], state.message or "The run was cut short.", as_of)
        yield outcome


def _closed(portfolio: Portfolio, now: dt.datetime, night: NightOutcome) -> NightOutcome:
    """Ends a night of the whole portfolio: prunes its pages, and records it as the last run."""
    if portfolio.settings.keep.reports_days is not None:
        night = night.model_copy(update={"problems": (*night.problems, *prune(portfolio, now))})
    try:
        record_run(portfolio, now, night)
    except (OSError, InputError) as error:
        problem = f"The run was not recorded: {describe_failure(error)}"
        return night.model_copy(update={"problems": (*night.problems, problem)})
    return night


def _failed(study: StudyFolder, message: str, as_of: dt.date | None) -> StudyOutcome:
    before = read_status(study)
    if as_of is None:
        # On a full disk even this fails; the outcome still reaches the digest and the exit status.
        with suppress(OSError, InputError):
            note_failure(study, message)
    outcome = StudyOutcome(status=failed_status(study, message))
    if as_of is None:
        announcing.study_ended(study, before, outcome)
    return outcome


def _night(portfolio: str, study: str | None, **options: Any) -> State[Any]:
    """Runs a night, which fails when a study lacks a report that it should have, or mail is stuck."""
    tune_process()
    with marked_alive():
        night = run_night(open_unattended(portfolio), dt.datetime.now(dt.UTC), study, **options)
    for problem in (*night.problems, *night.mail.problems):
        get_run_logger().error(problem)
    reports = sum(outcome.reported for outcome in night.studies)
    summary = f"Studies: {len(night.studies)}. New reports: {reports}. Mails sent: {night.mail.sent}."
    faults = [f"{one.status.study} {one.status.trouble}" for one in night.studies if one.status.is_faulty]
    if faults or night.problems or night.mail.problems:
        details = [", ".join(faults[:20]) + ("..." if len(faults) > 20 else "."), *night.problems]
        message = " ".join([summary, *details[not faults :], *night.mail.problems[:3]])
        return Failed(message=message, data=StudyFailed(message))
    return Completed(message=summary)
