"""`serve` as a process, with the Prefect server that it starts for itself."""

import httpx
import pytest

from tests.flows.machines import assert_loopback_only, folder_with_a_false_library, query
from tests.flows.processes import PATIENCE_SECONDS, is_gone, started, wait_for
from tests.support.mailbox import free_port
from tests.support.portfolios import DAY, Study, configure
from trialpace.tasks.files import locked

pytestmark = pytest.mark.processes


def test_serve_takes_old_and_new_drops_and_ends_with_all_its_children(tmp_path, mailbox, machine):
    schedule = '[schedule]\ncron = "30 3 1 1 *"\ntimezone = "Asia/Tokyo"\n'
    study = Study(configure(tmp_path / "portfolio", mailbox.toml() + schedule), "007").configure()
    study.drop(1)
    port = free_port()
    options = {"log": tmp_path / "log", "env": machine, "cwd": folder_with_a_false_library(tmp_path)}
    with (
        started("trialpace", "serve", study.root, "--port", port, **options) as serve,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as server,
    ):
        wait_for(lambda: mailbox.letters or serve.poll() is not None)
        study.drop()
        wait_for(lambda: len(mailbox.letters) == 2 or serve.poll() is not None)
        assert list(mailbox.letters[1].attachments) == [f"007_{DAY}.html"]

        assert "<html" in server.get("/", follow_redirects=True).text
        deployments = server.post("/api/deployments/filter").json()
        (nightly,) = [one["schedule"] for deployment in deployments for one in deployment["schedules"]]
        assert (nightly["cron"], nightly["timezone"]) == ("30 3 1 1 *", "Asia/Tokyo")
        runs = [run for run in server.post("/api/flow_runs/filter").json() if not run["auto_scheduled"]]
        assert [(run["parameters"]["study"], run["created_by"]["type"]) for run in runs] == [
            ("007", "AUTOMATION")
        ] * 2

        children = serve.children(recursive=True)
        serve.terminate()
        assert serve.wait(PATIENCE_SECONDS) == 0
        assert children
        assert all(map(is_gone, children))
    assert_loopback_only(tmp_path, processes=4)


def test_a_killed_serve_leaves_no_child_and_no_run_running(study, tmp_path, machine):
    study.drop()
    options = {"log": tmp_path / "log", "env": machine}
    states = "SELECT state_type FROM flow_run WHERE NOT auto_scheduled"
    # The lock keeps the run waiting, so that it is alive when serve dies.
    with (
        locked(study.path / ".trialpace" / "store.lock"),
        started("trialpace", "serve", study.root, "--port", free_port(), **options) as serve,
    ):
        wait_for(lambda: list(tmp_path.glob("prefect/trialpace-runs/*.run")) or serve.poll() is not None)
        wait_for(lambda: query(tmp_path, "SELECT 1 FROM task_run WHERE state_type = 'RUNNING'"))
        children = serve.children(recursive=True)
        serve.kill()
        wait_for(lambda: all(map(is_gone, children)))
    assert len(children) >= 3, "the server, the guard and the run"
    assert ("CRASHED",) in query(tmp_path, states)
    assert ("RUNNING",) not in query(tmp_path, f"{states} UNION SELECT state_type FROM task_run")
