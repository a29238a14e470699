"""`serve` as a process, with the Prefect server that it starts for itself."""

import json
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
    save_secret,
    with_database,
)
from tests.flows.processes import PATIENCE_SECONDS, is_gone, started, wait_for
from tests.sources.conftest import Sourced, put
from tests.sources.servers import SECRET, sftp_server
from tests.support.mailbox import free_port, mail_server
from tests.support.portfolios import DAY, MARKER, Study, configure, export_text
from trialpace.tasks.files import locked

pytestmark = pytest.mark.processes

NOISE = "Traceback|DeprecationWarning"


@pytest.fixture(scope="module")
def served(tmp_path_factory, prefect_database):
    """`serve`, after two alerts: on an export that was there before it started, and on a missing secret."""
    folder, port = tmp_path_factory.mktemp("served"), free_port()
    machine = new_machine(folder) | with_database(prefect_database, folder / "prefect" / "trialpace.db")
    options = {"log": folder / "log", "env": machine, "cwd": folder_with_a_false_library(folder)}
    with mail_server() as mailbox, sftp_server(folder / "sftp") as sftp:
        schedule = '[schedule]\ncron = "30 3 1 1 *"\ntimezone = "Asia/Tokyo"\n'
        root = configure(folder / "portfolio", mailbox.toml() + schedule)
        study = Study(root, "007").configure()
        study.drop(1, text="unreadable")
        Sourced(root).over_sftp(sftp, secret="ALPHA_SFTP", poll_minutes=0.1)
        put(sftp.root / "out" / f"export_{DAY}.csv", export_text(), DAY)
        with started("trialpace", "serve", root, "--port", port, **options) as process:
            wait_for(lambda: len(mailbox.letters) == 2 or process.poll() is not None)
            url, login = (
                f"http://127.0.0.1:{port}/api",
                (folder / "prefect/trialpace-login").read_text().strip(),
            )
            with logged_in(url, login) as api:
                yield SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def fetched(served):
    """The same, once the secret has been saved, and the report on what the source holds has arrived."""
    save_secret(served.api, "alpha-sftp", SECRET)
    wait_for(lambda: len(served.mailbox.letters) == 3 or served.process.poll() is not None)
    return served


def triggered(served):
    """The study and the state of each run that an automation has started."""
    runs = served.api.post("/flow_runs/filter").json()
    return [
        (run["parameters"]["study"], run["state_type"])
        for run in runs
        if run["created_by"] and run["created_by"]["type"] == "AUTOMATION"
    ]


def test_a_drop_sets_off_a_run_and_the_night_is_scheduled(served):
    assert any("[Data problem] 007" in letter.message["Subject"] for letter in served.mailbox.letters)
    assert [study for study, _ in triggered(served)].count("007") == 1
    deployments = served.api.post("/deployments/filter").json()
    (nightly,) = [one["schedule"] for deployment in deployments for one in deployment["schedules"]]
    assert (nightly["cron"], nightly["timezone"]) == ("30 3 1 1 *", "Asia/Tokyo")


def test_a_source_is_polled_with_a_secret_block(fetched):
    *alerts, report = fetched.mailbox.letters
    assert any('create the Prefect Secret block "alpha-sftp"' in alert.text for alert in alerts)
    assert list(report.attachments) == [f"alpha_{DAY}.html"]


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


def test_sigterm_ends_serve_with_the_run_that_is_under_way(fetched):
    log = fetched.folder / "log"

    def under_way():
        return [run for run in triggered(fetched) if run[1] not in ("COMPLETED", "FAILED")]

    wait_for(lambda: "Its source can be read again" in log.read_text() and not under_way())
    assert not re.search(NOISE, str(query(fetched.folder, "SELECT message FROM log")))
    # The lock keeps the run waiting.
    with locked(fetched.study.path / ".trialpace" / "store.lock"):
        fetched.study.drop()
        wait_for(lambda: under_way() == [("007", "RUNNING")])
        children = fetched.process.children(recursive=True)
        (run,) = [child for child in children if "prefect.engine" in child.cmdline()]
        assert json.loads(run.environ()["TRIALPACE_SERVED"]) == [str(fetched.root), None], "it runs no other"
        fetched.process.terminate()
        assert fetched.process.wait(PATIENCE_SECONDS) == 0
    assert len(children) >= 2, "the server and the run"
    assert ("RUNNING",) not in query(fetched.folder, "SELECT state_type FROM flow_run")
    assert all(map(is_gone, children))

    assert len(fetched.mailbox.letters) == 3
    for file in (log, *fetched.folder.glob("prefect/*.db*")):
        assert not any(word.encode() in file.read_bytes() for word in (SECRET, MARKER)), file
    assert not re.search(NOISE, log.read_text())
    assert_loopback_only(fetched.folder, processes=4)
