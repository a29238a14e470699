"""Defines the two flows: one runs every night, and one whenever an export is dropped.

Only the flows need a Prefect server. `run_night` does the same work without one.
"""

import datetime as dt
import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

from prefect import State, flow, get_run_logger
from prefect.exceptions import FailedRun
from prefect.states import Completed, Failed

from trialpace.flows import announcing
from trialpace.flows.runtime import tune_process
from trialpace.flows.runtime.cluster import in_turn, on_dask
from trialpace.flows.stage import in_flow_run
from trialpace.flows.study import record_failure, run_study, study_task
from trialpace.flows.tasks import fetch, publish_overview, send
from trialpace.records.errors import InputError
from trialpace.records.outcome import MailOutcome, NightOutcome, StudyOutcome
from trialpace.tasks.config.portfolio import Portfolio, open_unattended
from trialpace.tasks.deliver.sender import unsent_mail
from trialpace.tasks.failures import describe_failure, explained
from trialpace.tasks.nightly.study import learned_from
from trialpace.tasks.sources.scheduling import Ready, fetch_all
from trialpace.tasks.store.status import read_statuses
from trialpace.tasks.upkeep.health import record_run
from trialpace.tasks.upkeep.pruning import prune_pages

ALL_STUDIES = "*"
_SERVED = "TRIALPACE_SERVED"

outcome_listener: ContextVar[Callable[[StudyOutcome | NightOutcome], None]] = ContextVar(
    "outcome_listener", default=lambda outcome: None
)
"""Is told of each study as it ends, and then of the night. Prefect would store a parameter or a result."""

# A night that returns Failed has logged why. A deployment's process would add 50 lines of Prefect's frames.
logging.getLogger("prefect.flow_runs").addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], FailedRun))
)


@flow(name="trialpace-nightly", flow_run_name=lambda: f"run of {dt.date.today()}", persist_result=False)
def nightly(
    portfolio: str,
    study: str | None = None,
    as_of: dt.date | None = None,
    workers: int = 1,
    dask: str | None = None,
) -> State[Any]:
    """Brings every study of a portfolio up to date, and sends the reports, the alerts and the digest."""
    return _night(portfolio, study, dask, as_of=as_of, workers=workers, send_digest=study is None)


@flow(name="trialpace-drop", flow_run_name="drop in {study}", persist_result=False)
def drop(portfolio: str, study: str = ALL_STUDIES, workers: int = 1, dask: str | None = None) -> State[Any]:
    """Reports on a study in whose inbox a file has landed. The study "*" stands for all that have one."""
    if study == ALL_STUDIES:
        return _night(portfolio, None, dask, workers=workers, fetch_first=False)
    return _night(portfolio, study, None, fetch_first=False)


def serve_only(portfolio: str, dask: str | None) -> None:
    """Makes the flow runs that this process starts refuse any other portfolio, and any other cluster."""
    os.environ[_SERVED] = json.dumps([portfolio, dask])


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
    outcomes, tell, sends = [], outcome_listener.get(), list[MailOutcome]()
    for ready in fetch_all(studies, fetch, learned_from) if fetch_first and not as_of else [Ready(studies)]:
        for outcome in _run_studies(ready, now, as_of, workers, dask):
            outcomes.append(outcome)
            tell(outcome)
        if ready.more_follow and send_mail:
            # A slow source holds up nobody's mail. What goes wrong here is met again below.
            sends.append(MailOutcome())
            with suppress(Exception):
                sends[-1] = send(portfolio, repeat_doubtful=len(sends) == 1)
    outcomes.sort(key=lambda outcome: outcome.status.study)

    mail, problems = MailOutcome(), []
    if as_of is None:
        tonight = {outcome.status.study: outcome.status for outcome in outcomes}
        try:
            publish_overview(portfolio, now, list(tonight.values()), send_digest)
        except Exception as error:
            problems.append(f"The portfolio's page and digest were not made: {describe_failure(error)}")
        try:
            if send_mail:
                mail = send(portfolio, repeat_doubtful=not sends)
            else:
                mail = MailOutcome(unsent=sum(unsent_mail(portfolio).values()))
        except Exception as error:
            problems.append(f"No mail was sent: {describe_failure(error)}")
        others = read_statuses([one for one in portfolio.studies() if one.id not in tonight])
        announcing.night_ended(portfolio, sorted([*tonight.values(), *others], key=lambda one: one.study))
    mail = _in_all(sends, mail)
    if send_digest and as_of is None:
        problems += prune_pages(portfolio, now)
        try:
            record_run(portfolio, now, outcomes, mail, problems)
        except (OSError, InputError) as error:
            problems.append(f"The run was not recorded: {describe_failure(error)}")
    night = NightOutcome(studies=tuple(outcomes), mail=mail, problems=tuple(problems))
    tell(night)
    return night


def _night(portfolio: str, study: str | None, dask: str | None, **options: Any) -> State[Any]:
    """Runs a night, which fails when a study lacks a report that it should have, or mail is stuck."""
    served, cluster = json.loads(os.environ[_SERVED]) if _SERVED in os.environ else (portfolio, dask)
    if portfolio != served or dask not in (cluster, None):
        return Failed(message=f"This deployment runs only {served}, and only where `serve` was told to.")
    tune_process()
    with explained():
        night = run_night(open_unattended(portfolio), dt.datetime.now(dt.UTC), study, dask=dask, **options)
    for problem in night.problems:
        get_run_logger().error(problem)
    reports = sum(outcome.reported for outcome in night.studies)
    summary = f"Studies: {len(night.studies)}. New reports: {reports}. Mails sent: {night.mail.sent}."
    if not night.is_faulty:
        return Completed(message=summary)
    faults = [f"{one.status.study} {one.status.trouble}." for one in night.studies if one.status.is_faulty]
    return Failed(message=" ".join([summary, *faults[:20], *night.problems, *night.mail.problems[:3]]))


def _run_studies(
    ready: Ready, now: dt.datetime, as_of: dt.date | None, workers: int, dask: str | None
) -> Iterator[StudyOutcome]:
    """Yields each study's outcome as it ends."""
    due = {}
    for study in sorted(ready.studies, key=lambda study: bool(learned_from(study))):
        if study.id in ready.unnoted:
            yield record_failure(study, ready.unnoted[study.id], as_of)
        elif not in_flow_run():
            yield run_study(study, now, as_of)
        else:
            due[study.id] = study
    calls: dict[str, dict[str, Any]] = {
        name: {"portfolio": str(study.portfolio.root), "study": name, "now": now, "as_of": as_of}
        for name, study in due.items()
    }
    if calls and (dask or min(workers, len(calls)) > 1):
        ended = on_dask(study_task, calls, min(workers, len(calls)), dask)
    else:
        ended = in_turn(study_task, calls)
    for name, result in ended:
        yield result if isinstance(result, StudyOutcome) else record_failure(due[name], str(result), as_of)


def _in_all(earlier: Sequence[MailOutcome], last: MailOutcome) -> MailOutcome:
    """Adds up a night's sends. The last has met again whatever an earlier one left unsent."""
    refusals = [problem for one in earlier if not one.unsent for problem in one.problems]
    sent = last.sent + sum(one.sent for one in earlier)
    return MailOutcome(sent=sent, unsent=last.unsent, problems=(*refusals, *last.problems))
