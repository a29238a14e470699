"""Defines the commands that run the pipeline: for a night, for good, for past exports, or as a demo."""

import datetime as dt
import itertools
import signal
import sys
from collections import Counter
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from threading import Event, Thread
from typing import Annotated

from trialpace.cli.output import print_json, say
from trialpace.cli.parameters import Json, Portfolio, Study, doc
from trialpace.records.base import optional_date
from trialpace.records.errors import InputError
from trialpace.records.outcome import NightOutcome, StudyOutcome
from trialpace.records.wording import one_line
from trialpace.tasks.config import portfolio as on_disk
from trialpace.tasks.config.portfolio import open_portfolio, open_unattended
from trialpace.tasks.files import locked

Workers = Annotated[int, doc("Run this many studies at a time, in local processes.")]
Dask = Annotated[str | None, doc("Run on the Dask cluster at this address, which must share the portfolio.")]


def run(
    portfolio: Portfolio,
    *,
    study: Annotated[str | None, doc("Run only this study, and send no digest.")] = None,
    as_of: Annotated[str | None, doc("Report on the newest export up to this day, with no mail.")] = None,
    workers: Workers = 1,
    dask: Dask = None,
    json: Json = False,
) -> int:
    """Run the nightly flow once: read new exports, forecast, write the reports and mail them."""
    from trialpace.cli.statuses import print_night

    opened, day = open_portfolio(portfolio), optional_date(as_of, "--as-of")
    _check_scale_out(workers, dask)
    if day and day > dt.date.today() + dt.timedelta(1):
        print(f"Warning: --as-of {day} is in the future, so the newest exports are used.", file=sys.stderr)
    night = _run_flow(opened, study, day, workers, dask)
    print_night(night, json, after=[f"Reports: {opened.index_page.parent if day else opened.index_page}"])
    return int(night.is_faulty)


def serve(
    portfolio: Portfolio,
    *,
    port: Annotated[int, doc("Of the Prefect server, on loopback, unless PREFECT_API_URL names one.")] = 4200,
    workers: Workers = 1,
    dask: Dask = None,
    watch_only: Annotated[bool, doc("Only emit drop events and retry mail, for your own workers.")] = False,
) -> int:
    """Stay up: run every night, and whenever an export lands in an inbox."""
    opened = open_portfolio(portfolio)
    _check_scale_out(workers, dask)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.default_int_handler)
    is_well = True
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        from trialpace.flows.runtime import server, serving

        if watch_only and not server.configured_url():
            raise InputError("--watch-only sends its events to your own Prefect server. Set PREFECT_API_URL.")
        schedule = serving.schedule_of(opened)
        stack.enter_context(locked(opened.storage.state_folder / "serve.lock", wait_seconds=0))
        open_unattended(opened.root)  # A typing error that comes before the first run is then alerted too.
        _log("Starting Prefect ...")
        ours = stack.enter_context(server.prefect_api(port, persistent=True))
        runner = None if watch_only else serving.deploy(opened, workers, dask)
        if runner:
            _log(f'Nightly run: "{schedule.cron}" in {schedule.timezone}.')
        for line in server.directions(ours):
            _log(line)
        _log(f"Watching the inboxes in {opened.root}. Ctrl-C or SIGTERM ends it.")
        if runner:
            is_well = serving.serve(runner, opened, _log, lambda: ours is None or ours.is_alive())
        else:
            serving.announce_drops(opened, Event(), _log, lambda: True)
    fault = "Prefect's server or runner has ended. Start trialpace serve again; no export or mail is lost."
    _log("Stopped." if is_well else fault)
    return int(not is_well)


def backfill(
    portfolio: Portfolio,
    study: Study,
    folder: Annotated[Path, doc("The past exports. They are read where they are, and not changed.")],
    *,
    report_every: Annotated[int, doc("Days between the past reports, which make the track record.")] = 7,
    json: Json = False,
) -> int:
    """Load a folder of past exports into a study, oldest first, without sending mail."""
    from trialpace.flows.study import run_backfill

    done: Counter[str] = Counter()

    def print_progress(stage: str) -> None:
        done[stage] += 1
        if stage in ("ingest", "commit") and done[stage] % 10 == 0:
            print(f"Exports read: {done['ingest']}. Reports made: {done['commit']}.", file=sys.stderr)

    opened = open_portfolio(portfolio).study(study)
    if report_every < 1:
        raise InputError(f"--report-every is {report_every}, but must be 1 day or more.")
    outcome = run_backfill(opened, folder, report_every, dt.datetime.now(dt.UTC), print_progress)
    if json:
        print_json(outcome)
    else:
        print(f"Exports accepted: {outcome.accepted}. Reports: {outcome.reports}. No mail was sent.")
        say(*(f"Not used: {reason}" for reason in outcome.not_used))
    return int(bool(outcome.not_used))


def demo(
    folder: Annotated[Path, doc("A new or empty folder, or an earlier demo's.")] = Path("trialpace-demo"),
    *,
    json: Json = False,
) -> int:
    """Simulate a small portfolio, and run the nightly flow on it."""
    from trialpace.cli.statuses import print_night
    from trialpace.flows.study import run_backfill
    from trialpace.tasks.demo import BAD_STUDY, PAST_EXPORTS, STUDIES, write_demo

    print(f"Simulating {len(STUDIES)} studies and their past reports in {folder} ...", file=sys.stderr)
    write_demo(folder, dt.date.today())
    opened = open_portfolio(folder)
    for study in map(opened.study, STUDIES):
        run_backfill(study, study.path / PAST_EXPORTS, 7, dt.datetime.now(dt.UTC), lambda stage: None)
    night = _run_flow(opened)
    faults = {one.status.study: one.status.trouble for one in night.studies if one.status.is_faulty}
    caught = faults.get(BAD_STUDY) == "quarantined"
    planted = f' The fault in "{BAD_STUDY}" was planted, and was caught.' if caught else ""
    guide = [
        f"All of these data are simulated.{planted}\n",
        f"Start here: {opened.index_page}\nThe mails:  {opened.outbox}\n",
        f"What the reports in {opened.index_page.parent} show:",
        *(f"  {Path(name, 'latest.html')!s:24}{study.shows}" for name, study in STUDIES.items()),
        *(f"\nA country's own edition: {page}" for page in opened.editions.glob("*/*.html")),
    ]
    print_night(night, json, after=guide)
    return 0 if caught and len(faults) == 1 and not night.problems else 1


def _check_scale_out(workers: int, dask: str | None) -> None:
    if workers < 1:
        raise InputError(f"--workers is {workers}, but must be 1 or more.")
    if dask and workers > 1:
        raise InputError(
            "--workers starts local processes, and --dask uses a cluster. Give only one of them."
        )


def _run_flow(
    portfolio: on_disk.Portfolio,
    study: str | None = None,
    as_of: dt.date | None = None,
    workers: int = 1,
    dask: str | None = None,
) -> NightOutcome:
    """Runs the nightly flow, and tells of each study with news as it ends."""
    total = len(portfolio.studies() if study is None else [portfolio.study(study)])
    print("Starting Prefect ...", file=sys.stderr)
    from trialpace.flows.runtime.server import prefect_api

    nights: list[NightOutcome] = []
    done = itertools.count(1)

    def listen(outcome: StudyOutcome | NightOutcome) -> None:
        if isinstance(outcome, NightOutcome):
            nights.append(outcome)
            return
        number, status = next(done), outcome.status
        if outcome.reported or status.is_faulty:
            what = status.trouble if status.is_faulty else "new report"
            print(one_line(f"[{number}/{total}] {status.study}: {what}"), file=sys.stderr)

    def load_libraries() -> None:
        from trialpace.flows.runtime.cluster import prepare_workers

        if min(workers, total) > 1:
            Thread(target=prepare_workers, daemon=True).start()
        import_module("trialpace.flows.night")

    with prefect_api(meanwhile=load_libraries):
        from trialpace.flows.night import nightly, outcome_listener

        token = outcome_listener.set(listen)
        try:
            state = nightly(str(portfolio.root), study, as_of, workers, dask, return_state=True)
        finally:
            outcome_listener.reset(token)
        if not nights:
            state.result()
    return nights[0]


def _log(text: str) -> None:
    print(f"{dt.datetime.now():%Y-%m-%d %H:%M:%S} {one_line(text)}", file=sys.stderr, flush=True)
