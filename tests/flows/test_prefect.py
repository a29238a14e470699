"""The flows against one real Prefect server."""

import csv
import errno
import json
import os
import re
import shutil
import sqlite3
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path
from threading import Event
from unittest.mock import ANY, patch

import pytest
from prefect import settings
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker

from tests.flows.machines import logged_in, save_secret, with_database
from tests.flows.processes import PATIENCE_SECONDS, started, wait_for
from tests.plan.plans import PLAN_FILE
from tests.product.manual import TUTORIAL, run_commands, write_files
from tests.sources.conftest import Sourced
from tests.sources.servers import SECRET, sftp_server
from tests.support.mailbox import authenticator, free_port, mail_server
from tests.support.nights import with_few_draws
from tests.support.portfolios import (
    DIGEST,
    HEAD,
    LEAD,
    MARKER,
    UNMAPPED_MARKER,
    Study,
    configure,
    export_text,
    night,
    report_files,
    stored_rows,
)
from trialpace.tasks import analysis
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.nightly import intake

pytestmark = pytest.mark.processes

WATCHED = {
    "PREFECT_SERVER_EVENTS_STREAM_OUT_ENABLED": "true",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}


@pytest.fixture(scope="module")
def server(tmp_path_factory, prefect_database):
    """A client of a server that this process and its children use."""
    home = tmp_path_factory.mktemp("prefect")
    with pytest.MonkeyPatch.context() as environment:
        environment.setenv("PREFECT_HOME", str(home))
        for name, value in with_database(prefect_database, home / "shared.db").items():
            environment.setenv(name, value)
        from trialpace.flows.runtime.server import TEMPORARY, start_server

        own = {
            settings.PREFECT_HOME: home,
            settings.PREFECT_API_URL: None,
            settings.PREFECT_API_DATABASE_CONNECTION_URL: f"sqlite+aiosqlite:///{home}/shared.db",
        }
        with settings.temporary_settings(own):
            started = start_server(overrides=TEMPORARY | WATCHED)
        assert not (home / "trialpace.db").exists(), "the user has chosen a database"
        own |= {settings.PREFECT_API_URL: started.url, settings.PREFECT_API_AUTH_STRING: started.login}
        with settings.temporary_settings(own), logged_in(started.url, started.login) as client:
            environment.setenv("PREFECT_API_URL", started.url)
            environment.setenv("PREFECT_API_AUTH_STRING", started.login)
            client.home = home
            yield client
            # As in Prefect's own test harness. Its clients would otherwise look for the server at exit.
            APILogWorker.drain_all()
            EventsWorker.drain_all()
        started.stop()


def task_states(server, study):
    query = {"task_runs": {"name": {"like_": study}}}
    return {run["name"]: run["state_name"] for run in server.post("/task_runs/filter", json=query).json()}


def events_of(server, root):
    query = {"event": {"prefix": ["trialpace."]}, "resource": {"labels": {"trialpace.portfolio": str(root)}}}
    events = server.post("/events/filter", json={"filter": query}).json()["events"]
    return {(one["event"], one["payload"]["study"]) for one in events}


def test_nine_real_trials_are_delivered(server, shared, tmp_path, mailbox, cli):
    root, enrolled = configure(tmp_path, mailbox.toml()), {"pilot": 254}
    pilot = Study(root, "pilot").configure(target=300, model="auto")
    shutil.copy(shared / "exports/sdtm/pilot_dm.xpt", pilot.path / "inbox/pilot_dm_2014-09-02.xpt")
    for trial in sorted((shared / "trials").glob("*.csv")):
        header, *rows = csv.reader(trial.read_text().splitlines())
        dates = sorted(row[-1] for row in rows)
        cut, last = (day if len(day) == 10 else f"{day}-28" for day in (dates[len(dates) // 2], dates[-1]))
        kept = [row for row in rows if row[-1] <= cut]
        study = Study(root, trial.stem).configure(f"deadline = {last}", target=len(rows), model="auto")
        study.drop(name=f"{trial.stem}_{cut}.csv", text="\n".join(map(",".join, [header, *kept])))
        enrolled[trial.stem] = len(kept)

    outcome = cli("run", root, "--json")
    assert outcome.status == 0, outcome.out
    assert {one["study"]: one["forecast"]["enrolled"] for one in outcome.json["studies"]} == enrolled
    assert {one["forecast"]["state"] for one in outcome.json["studies"]} == {"forecast"}
    assert pilot.report()["sites_open"] == 17
    attached = [name.rpartition("_")[0] for letter in mailbox.letters for name in letter.attachments]
    assert (attached, len(attached)) == (sorted(enrolled), 9)


def test_a_failure_shows_in_prefect_and_no_marker_gets_out(
    server, tmp_path, mailbox, cli, monkeypatch, caplog
):
    root = configure(tmp_path, mailbox.toml() + DIGEST)
    Study(root, "sound").configure().drop(text=export_text().replace("-3,A,", f"-3,{MARKER} Doe,"))
    (root / "studies/sound/log.csv").write_text(
        "date,site_id,note\n2020-01-01,A,NOTED\nNOTED,A,NOTED\n2020-01-01,NOTED,NOTED\n"
    )
    Study(root, "sound").drop(3, text="An older export, which holds nothing up")
    Study(root, "crashing").configure(target=666).drop()
    Study(root, "doubled").configure().drop(text=export_text() + f"{MARKER}-0,B,2020-01-01,\n")
    Study(root, "shifted").configure().drop(text=export_text() + f"x,A,{MARKER}-9,{UNMAPPED_MARKER}\n")

    def refit(forecaster, *more, refit=analysis.summarize):
        if forecaster.settings.target == 666:
            raise KeyError(f"{MARKER}-1") from ValueError(UNMAPPED_MARKER)
        return refit(forecaster, *more)

    monkeypatch.setattr(analysis, "summarize", refit)
    # In this mode Prefect also logs each task's result.
    with settings.temporary_settings({settings.PREFECT_DEBUG_MODE: True}):
        outcome = cli("run", root)
    assert outcome.status == 1
    troubles = [one["trouble"] for one in cli("status", root, "--json").json["studies"]]
    assert troubles == ["failed", "quarantined", "quarantined", None]
    assert (len(mailbox.to(LEAD)), len(mailbox.to(HEAD))) == (4, 1)
    wait_for(lambda: task_states(server, "crashing").get("crashing") == "Failed")
    wait_for(lambda: task_states(server, "sound").get("sound") == "Completed")
    not_green = {run for run, state in task_states(server, "crashing").items() if state != "Completed"}
    assert not_green == {"crashing", "crashing: refit"}
    stages = ["ingest", "validate", "test homogeneity", "refit", "publish"]
    assert task_states(server, "sound") == {"sound": "Completed"} | {
        f"sound: {stage}": ANY if stage == "validate" else "Completed" for stage in stages
    }
    for name in ("doubled", "shifted"):
        wait_for(lambda name=name: task_states(server, name).get(name) == "Quarantined")
        not_green = {run: state for run, state in task_states(server, name).items() if state != "Completed"}
        assert not_green == {name: "Quarantined", f"{name}: validate": "Quarantined"}

    artifacts = {
        one["key"].rpartition("-")[0]: one["data"] for one in server.post("/artifacts/filter").json()
    }
    assert "30 of 100" in artifacts["sound"]
    assert "QUARANTINED" in artifacts["doubled"]
    expected = {
        ("trialpace.report.published", "sound"),
        *(("trialpace.export.quarantined", name) for name in ("doubled", "shifted", "sound")),
        *(("trialpace.status.changed", name) for name in ("sound", "crashing", "doubled", "shifted")),
    }
    wait_for(lambda: events_of(server, root) == expected)
    tables = server.post("/artifacts/filter", json={"artifacts": {"type": {"any_": ["table"]}}}).json()
    rows = json.loads(max(tables, key=lambda one: one["created"])["data"])
    assert [row["Trouble"] for row in rows] == ["failed", "quarantined", "quarantined", ""]

    def recorded():
        with closing(sqlite3.connect(server.home / "shared.db")) as database:
            tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            return {name: str(database.execute(f'SELECT * FROM "{name}"').fetchall()) for (name,) in tables}

    wait_for(lambda: "crashing failed" in recorded()["log"])
    assert "Incoming(" in recorded()["log"]
    assert not re.search("Traceback|NoneType", recorded()["log"])
    parts = [part for letter in mailbox.letters for part in letter.message.walk()]
    files = [path for path in root.rglob("*") if path.suffix in (".html", ".json")]
    outputs = {
        "mail": [
            (part.items(), part.get_content_maintype() == "text" and part.get_content()) for part in parts
        ],
        "files": [path.read_text() for path in files],
        "logs": [outcome.out, outcome.err, caplog.text],
        "prefect": recorded(),
    }
    for place, content in outputs.items():
        assert MARKER not in str(content), place
        assert UNMAPPED_MARKER not in str(content), place
    assert UNMAPPED_MARKER not in str(stored_rows(root))
    assert "NOTED" in str(outputs["files"])
    assert "NOTED" not in str([outputs["logs"], outputs["prefect"]])


def test_a_stage_is_tried_again_after_a_fault_that_passes(server, tmp_path, cli, monkeypatch):
    study, faults = (
        Study(configure(tmp_path), "stumbling").configure(),
        [OSError(errno.ESTALE, "Stale handle")],
    )
    study.drop()

    def store_drop(*arguments, real=intake.store_drop):
        if faults:
            raise faults.pop()
        real(*arguments)

    monkeypatch.setattr(intake, "store_drop", store_drop)
    assert cli("run", tmp_path).status == 0
    assert (faults, study.report()["enrolled"]) == ([], 30)


def test_the_mail_password_can_come_from_a_secret(server, tmp_path, cli, monkeypatch):
    from prefect.blocks.system import Secret

    monkeypatch.delenv("TRIALPACE_SMTP_PASSWORD", raising=False)
    with mail_server(authenticator=authenticator, auth_require_tls=False) as mailbox:
        root = configure(tmp_path, mailbox.toml() + 'username = "bot"\npassword_secret = "smtp"\n')
        Study(root).configure().drop(text="unreadable")
        assert 'create the Prefect Secret block "smtp"' in cli("run", root).err
        Secret(value="sesame").save("smtp")
        cli("run", root)
    assert len(mailbox.letters) == 1


def test_a_fetch_that_fails_shows_in_prefect_without_its_secret(server, tmp_path, mailbox, cli, monkeypatch):
    monkeypatch.delenv("SSH_AUTH_SOCK", raising=False)
    save_secret(server, "unfetched-sftp", SECRET)
    with sftp_server(tmp_path / "sftp") as sftp:
        study = Sourced(configure(tmp_path / "portfolio", mailbox.toml()), "unfetched")
        study.over_sftp(sftp, "/wrong/*", secret="UNFETCHED_SFTP")
        outcome = cli("run", study.root)
    assert (outcome.status, len(mailbox.letters)) == (1, 1)
    failed = {"task_runs": {"name": {"any_": ["unfetched: fetch"]}, "state": {"type": {"any_": ["FAILED"]}}}}
    # The server records a task's run a moment before its state.
    (task,) = wait_for(
        lambda: [one for one in server.post("/task_runs/filter", json=failed).json() if one["state"]]
    )
    assert "no such folder" in task["state"]["message"]
    wait_for(
        lambda: "no such folder" in str(server.post("/logs/filter", json={"sort": "TIMESTAMP_DESC"}).json())
    )
    assert SECRET not in outcome.out + outcome.err
    assert not any(SECRET.encode() in file.read_bytes() for file in server.home.glob("shared.db*"))


@pytest.mark.parametrize("other", ["portfolio", "cluster"])
def test_a_served_flow_runs_no_other_portfolio_and_on_no_other_cluster(server, study, other):
    from trialpace.flows.night import nightly, serve_only

    study.drop()
    with patch.dict(os.environ):
        serve_only(str(study.root.parent if other == "portfolio" else study.root), None)
        cluster = f"tcp://127.0.0.1:{server.base_url.port}" if other == "cluster" else None
        state = nightly(str(study.root), dask=cluster, return_state=True)
    assert (state.is_failed(), "runs only" in state.message) == (True, True)
    assert not (study.path / "study.duckdb").exists()


def test_the_directions_do_not_show_a_login_that_the_user_has_set(server):
    from trialpace.flows.runtime.server import Server, directions

    said = " ".join(directions(Server(str(server.base_url), "owner:swordfish", True, None)))
    assert ("the one that you set" in said, "swordfish" in said) == (True, False)


def test_mail_that_the_server_does_not_take_fails_the_run(server, study, mailbox, cli):
    study.drop()
    configure(study.root, mailbox.toml().replace(str(mailbox.port), str(free_port())))
    outcome = cli("run", study.root, "--json")
    assert (outcome.status, outcome.json["mail"]["unsent"]) == (1, 1)
    configure(study.root)
    assert cli("run", study.root).status == 0, "without a server, mail is meant to wait"
    configure(study.root, mailbox.toml())
    assert (cli("run", study.root).status, len(mailbox.letters)) == (0, 1)


def test_a_wrong_login_for_the_users_server_names_its_remedy(server, study, cli):
    with settings.temporary_settings({settings.PREFECT_API_AUTH_STRING: "someone:else"}):
        outcome = cli("run", study.root)
    assert (outcome.status, "Set PREFECT_API_AUTH_STRING" in outcome.err) == (2, True)


def test_a_dask_cluster_that_loses_a_worker_gives_the_results_of_a_serial_run(server, tmp_path, mailbox, cli):
    import distributed

    from trialpace.flows.runtime.cluster import local_cluster

    root = configure(tmp_path / "cluster", mailbox.toml())
    studies = [Study(root, f"dask{number}").configure(model="auto") for number in range(2)]
    for number, study in enumerate(studies):
        study.drop(without=number)
    Study(root, "dask-mistyped").configure("traget = 5")
    serial = configure(shutil.copytree(root, tmp_path / "serial"))
    night(serial)

    def in_mid_study(worker):
        return any(file.path.endswith("study.duckdb") for file in worker.open_files())

    with (
        distributed.LocalCluster(**local_cluster(0) | {"security": None, "protocol": "tcp"}) as cluster,
        ExitStack() as stack,
        ThreadPoolExecutor(1) as pool,
    ):
        flags = ["--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard"]
        flags += ["--dashboard-address", "127.0.0.1:0", cluster.scheduler_address]
        workers = [
            stack.enter_context(started("distributed.cli.dask_worker", *flags, log=tmp_path / name))
            for name in ("one.log", "two.log")
        ]
        cluster.wait_for_workers(2, timeout=PATIENCE_SECONDS)
        killing = pool.submit(lambda: wait_for(lambda: next(filter(in_mid_study, workers), None)).kill())
        outcome = cli("run", root, "--dask", cluster.scheduler_address)
        killing.result()
    assert (outcome.status, "traget" in outcome.out + outcome.err) == (1, True)
    assert report_files(root) == report_files(serial)
    assert len({letter.message["Message-ID"] for letter in mailbox.letters}) == len(mailbox.letters) == 2


def test_a_call_that_fails_leaves_the_rest_of_its_batch_completed(server):
    from prefect import flow, task

    from trialpace.flows.runtime import cluster

    @task(task_run_name="halve {number}")
    def halve(number):
        if number % 2:
            raise ValueError("odd")
        return number // 2

    @flow
    def run():
        batch = cluster._batch.with_options(task_run_name="halve all")
        results = batch(halve, {str(number): {"number": number} for number in (2, 3, 4)})
        return {name: str(result) for name, result in results.items()}

    assert run() == {"2": "1", "3": "odd", "4": "2"}
    states = dict.fromkeys(("halve all", "halve 2", "halve 4"), "Completed") | {"halve 3": "Failed"}
    wait_for(lambda: task_states(server, "halve") == states)


def test_a_batch_keeps_no_futures_of_the_studies_that_have_ended(server, tmp_path, monkeypatch):
    from prefect import flow

    from trialpace.flows import study as pipeline
    from trialpace.flows.runtime import cluster

    alive, found, calls = weakref.WeakSet(), [], {}

    def counted(inputs):
        found.append(len(alive))
        alive.add(made := analysis.Analysis(inputs))
        return made

    monkeypatch.setattr(pipeline, "Analysis", counted)
    for name in ("first", "second"):
        Study(configure(tmp_path), name).configure(recipients=()).drop()
        calls[name] = {"portfolio": str(tmp_path), "study": name, "now": datetime.now(UTC), "as_of": None}

    @flow
    def run():
        return [one.reported for one in cluster._batch(pipeline.study_task, calls).values()]

    assert (run(), found) == ([True, True], [0, 0])


def test_batches_hold_each_call_once_and_shrink_to_one():
    from trialpace.flows.runtime.cluster import batches_of

    names = [f"s{number}" for number in range(200)]
    batches = list(batches_of(names, 2))
    assert [name for batch in batches for name in batch] == names
    assert len(batches) < 25
    assert [len(batch) for batch in (batches[0], *batches[-4:])] == [20, 1, 1, 1, 1]


def test_prefect_yaml_deploys_and_a_worker_runs_what_a_drop_sets_off(server, study, mailbox, tmp_path):
    from prefect.workers.process import ProcessWorker

    from trialpace.flows.runtime.serving import announce_drops

    pool = {
        "name": "trialpace",
        "type": "process",
        "base_job_template": ProcessWorker.get_default_base_job_template(),
    }
    server.post("/work_pools/", json=pool).raise_for_status()
    shutil.copy(Path(__file__).parents[2] / "prefect.yaml", tmp_path)
    # A command that an earlier test ran in this process has silenced the console.
    own = {"TRIALPACE_PORTFOLIO": str(study.root), "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "INFO"}
    own["PREFECT_WORKER_QUERY_SECONDS"] = "1"
    options = {"cwd": tmp_path, "env": os.environ | own}
    with started(
        "prefect", "--no-prompt", "deploy", "--all", log=tmp_path / "deploy.log", **options
    ) as deploy:
        assert deploy.wait(PATIENCE_SECONDS) == 0
    deployments = {one["name"]: one for one in server.post("/deployments/filter").json()}
    assert [one["schedule"]["cron"] for one in deployments["nightly"]["schedules"]] == ["0 2 * * *"]
    server.delete(f"/deployments/{deployments['nightly']['id']}")

    study.drop(text=export_text()[:-25])
    stop = Event()
    arguments = ["worker", "start", "--pool", "trialpace", "--install-policy", "never"]
    with started("prefect", *arguments, log=tmp_path / "worker.log", **options) as worker:
        deadline = time.monotonic() + PATIENCE_SECONDS
        announce_drops(
            open_portfolio(study.root),
            stop,
            print,
            lambda: not mailbox.letters and worker.poll() is None and time.monotonic() < deadline,
        )
        stop.set()
        ended = {"filter": {"event": {"name": ["prefect.worker.executed-flow-run"]}}}
        wait_for(lambda: server.post("/events/filter", json=ended).json()["events"])
    assert len(mailbox.letters) == 1
    assert "Traceback" not in (tmp_path / "worker.log").read_text()


def test_run_follows_a_studys_plan(server, tmp_path, cli):
    running, waiting = (
        Study(configure(tmp_path), name).configure('plan = "plan.toml"', 400) for name in "ab"
    )
    for one in (running, waiting):
        (one.path / "plan.toml").write_text(PLAN_FILE)
    running.drop()
    assert cli("run", tmp_path).status == 0
    assert (running.report()["planned_sites"], running.report()["advice"]["plan"]["source"]) == (80, "plan")
    assert waiting.report()["sites_needed"] == 85


def test_the_tutorial_runs(server, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(TUTORIAL)
    run_commands(TUTORIAL, cli)
    assert list(tmp_path.glob("*/outbox/*.eml"))


@with_few_draws()
def test_the_demo_catches_its_planted_fault_and_spares_other_folders(server, tmp_path, cli):
    outcome = cli("demo", tmp_path / "demo")
    assert outcome.status == 0, outcome.out
    assert "simulated" in outcome.out
    studies = {one["study"]: one for one in cli("status", tmp_path / "demo", "--json").json["studies"]}
    assert studies["bad-export"]["trouble"] == "quarantined"
    for name in ("steady", "slowing", "rising"):
        assert studies[name]["forecast"]["verdict"] == name
    for name, phrases in {
        "amended": ("Stop screening at", "Adolescents", "Original baseline: 550", "The pace rose after"),
        "seasonal": ("allow for this season, which was learned",),
        "slowing": ("(recommended)", "Expected saving: EUR"),
        "steady": ("Interim (160 events)", "Last visit"),
    }.items():
        page = (tmp_path / "demo/reports" / name / "latest.html").read_text()
        assert [words for words in phrases if words not in page] == []
        assert f"{name}/latest.html" in outcome.out
    assert "No clear change of pace" not in (tmp_path / "demo/reports/amended/latest.html").read_text()
    assert "Poland has enrolled" in (tmp_path / "demo/countries/POL/rising.html").read_text()
    assert cli("demo", tmp_path / "demo").status == 0
    assert "already holds something else" in cli("demo", tmp_path).err
