"""`serve` as a process, with the Prefect server that it starts for itself."""

import re
import shlex
import subprocess
import sys
from types import SimpleNamespace

import httpx
import pytest

from tests.flows.machines import (
    assert_locked,
    assert_loopback_only,
    folder_with_a_false_library,
    logged_in,
    new_machine,
    query,
    with_database,
)
from tests.flows.processes import PATIENCE_SECONDS, is_gone, started, wait_for
from tests.support.mailbox import free_port, mail_server
from tests.support.portfolios import DAY, Study, configure
from trialpace.tasks.files import locked

pytestmark = pytest.mark.processes


@pytest.fixture(scope="module")
def served(tmp_path_factory, prefect_database):
    """`serve`, once it has mailed the report on an export that was there before it started."""
    folder, port = tmp_path_factory.mktemp("served"), free_port()
    machine = new_machine(folder) | with_database(prefect_database, folder / "prefect" / "trialpace.db")
    options = {"log": folder / "log", "env": machine, "cwd": folder_with_a_false_library(folder)}
    with mail_server() as mailbox:
        schedule = '[schedule]\ncron = "30 3 1 1 *"\ntimezone = "Asia/Tokyo"\n'
        study = Study(configure(folder / "portfolio", mailbox.toml() + schedule), "007").configure()
        study.drop(1)
        with started("trialpace", "serve", study.root, "--port", port, **options) as process:
            wait_for(lambda: mailbox.letters or process.poll() is not None)
            url, login = (
                f"http://127.0.0.1:{port}/api",
                (folder / "prefect/trialpace-login").read_text().strip(),
            )
            with logged_in(url, login) as api:
                yield SimpleNamespace(**locals())


def test_a_drop_sets_off_a_run_and_the_night_is_scheduled(served):
    served.study.drop()
    wait_for(lambda: len(served.mailbox.letters) == 2 or served.process.poll() is not None)
    assert list(served.mailbox.letters[1].attachments) == [f"007_{DAY}.html"]
    deployments = served.api.post("/deployments/filter").json()
    (nightly,) = [one["schedule"] for deployment in deployments for one in deployment["schedules"]]
    assert (nightly["cron"], nightly["timezone"]) == ("30 3 1 1 *", "Asia/Tokyo")
    runs = [run for run in served.api.post("/flow_runs/filter").json() if run["created_by"]]
    assert [
        (run["parameters"]["study"], run["created_by"]["type"]) for run in runs if not run["auto_scheduled"]
    ] == [("007", "AUTOMATION")] * 2


def test_a_request_that_is_cut_off_leaves_no_traceback(served):
    def half_a_body():
        yield b"{"
        raise EOFError

    with pytest.raises(EOFError):
        served.api.post(
            "/flow_runs/count", content=half_a_body(), headers={"Content-Type": "application/json"}
        )
    # The server has dealt with it by the time that it has answered others.
    assert all(served.api.post("/flow_runs/count").is_success for _ in range(5))
    assert "Traceback" not in (served.folder / "log").read_text()


def test_only_the_owner_gets_in_and_is_told_how(served):
    assert_locked(served.url)
    assert served.api.post("/flows/filter", headers={"Prefect-Csrf-Token": "forged"}).status_code == 403
    page = httpx.get(served.url.removesuffix("api"), follow_redirects=True, trust_env=False)
    assert "<html" in page.text

    log = (served.folder / "log").read_text()
    export = re.search("export PREFECT_API_URL=.*", log)[0]
    command = f"{export}; {shlex.quote(sys.executable)} -m prefect deployment ls"
    env = served.machine | {"COLUMNS": "200", "DO_NOT_TRACK": "1"}
    listed = subprocess.run(["sh", "-c", command], env=env, capture_output=True, text=True)
    assert "trialpace-nightly/serve-" in listed.stdout

    password = served.login.partition(":")[2]
    assert password not in log + str([one.cmdline() for one in served.process.children(recursive=True)])
    assert not any(password.encode() in file.read_bytes() for file in served.folder.glob("prefect/*.db*"))


def test_a_deployment_runs_no_other_portfolio_and_on_no_other_cluster(served, tmp_path):
    other = Study(configure(tmp_path)).configure()
    other.drop()
    deployments = served.api.post("/deployments/filter").json()
    (nightly,) = [one["id"] for one in deployments if one["schedules"]]
    runs = [
        served.api.post(f"/deployments/{nightly}/create_flow_run", json={"parameters": parameters}).json()[
            "id"
        ]
        for parameters in ({"portfolio": str(other.root)}, {"dask": served.url.replace("http", "tcp")})
    ]
    for run in runs:
        wait_for(lambda run=run: served.api.get(f"/flow_runs/{run}").json()["end_time"])
        state = served.api.get(f"/flow_runs/{run}").json()["state"]
        assert (state["type"], "runs only" in state["message"]) == ("FAILED", True)
    assert not (other.path / "study.duckdb").exists()


def test_sigterm_ends_serve_with_the_run_that_is_under_way(served):
    running = {"flow_runs": {"state": {"type": {"any_": ["RUNNING"]}}}}
    # The lock keeps the run waiting.
    with locked(served.study.path / ".trialpace" / "store.lock"):
        served.study.drop(without=1)
        wait_for(lambda: served.api.post("/flow_runs/count", json=running).json())
        children = served.process.children(recursive=True)
        served.process.terminate()
        assert served.process.wait(PATIENCE_SECONDS) == 0
    assert len(children) >= 2, "the server and the run"
    assert ("RUNNING",) not in query(served.folder, "SELECT state_type FROM flow_run")
    assert all(map(is_gone, children))
    assert "Traceback" not in (served.folder / "log").read_text()
    assert_loopback_only(served.folder, processes=4)
