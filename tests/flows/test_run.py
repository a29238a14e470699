"""`run` as a process, with the Prefect server that it starts for itself."""

import os
import shutil
import signal
import socket
import ssl
from contextlib import suppress

import httpx
import psutil
import pytest

from tests.flows.machines import assert_locked, assert_loopback_only, logged_in, new_machine, query
from tests.flows.processes import PATIENCE_SECONDS, is_gone, started, wait_for
from tests.support.portfolios import MARKER, UNMAPPED_MARKER, Study, configure, night
from trialpace.tasks.files import locked

pytestmark = pytest.mark.processes


def test_two_first_runs_at_once_mail_once_and_connect_to_loopback_alone(study, mailbox, tmp_path):
    study.drop()
    environment, logs = new_machine(tmp_path), [tmp_path / "one.log", tmp_path / "two.log"]
    with (
        started("trialpace", "run", study.root, log=logs[0], env=environment) as one,
        started("trialpace", "run", study.root, log=logs[1], env=environment) as two,
    ):
        assert [one.wait(PATIENCE_SECONDS), two.wait(PATIENCE_SECONDS)] == [0, 0]
    assert len(mailbox.letters) == 1
    assert study.query("SELECT count(*) FROM reports") == [(1,)]
    for log in logs:
        assert not any(word in log.read_text() for word in ("Traceback", MARKER, UNMAPPED_MARKER))
    assert_loopback_only(tmp_path, processes=4)


def ports_of(processes):
    sockets = [one for process in processes for one in process.net_connections("tcp")]
    return {one.laddr.port for one in sockets if one.status == psutil.CONN_LISTEN}


def answer_to_a_stranger(port):
    """Says how one of Dask's ports meets a peer that lacks the cluster's key."""
    with (
        suppress(httpx.NetworkError, httpx.RemoteProtocolError),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client,
    ):
        return min(client.get(path).status_code for path in ("/metrics", "/json/identity.json", "/status"))
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with context.wrap_socket(socket.create_connection(("127.0.0.1", port), timeout=60)) as connection:
            return "greeted" if connection.recv(1) else "refused"
    except (ssl.SSLError, ConnectionError) as error:
        return "no TLS" if "WRONG_VERSION" in str(error) else "refused"


def test_a_killed_run_leaves_no_worker_behind_and_the_next_makes_up_for_it(tmp_path, mailbox, machine):
    root = configure(tmp_path / "portfolio", mailbox.toml())
    studies = [Study(root, f"s{number}").configure() for number in range(4)]
    for number, study in enumerate(studies):
        study.drop(without=number)
    serial = configure(shutil.copytree(root, tmp_path / "serial"))
    night(serial)
    command = ("trialpace", "run", root, "--workers", 2)

    machine |= {"PREFECT_SERVER_API_AUTH_STRING": "owner:sesame"}
    # The lock keeps the last study waiting, so that the run is alive when it is looked at and killed.
    with (
        locked(studies[-1].path / ".trialpace" / "store.lock"),
        started(*command, log=tmp_path / "one.log", env=machine) as run,
    ):
        wait_for(lambda: list(root.glob("reports/*/latest.json")) or run.poll() is not None)
        children = run.children(recursive=True)
        (server,) = [child for child in children if "server" in child.cmdline()]
        (port,) = ports_of([server])
        assert_locked(f"http://127.0.0.1:{port}/api")
        with logged_in(f"http://127.0.0.1:{port}/api", "owner:sesame") as owner:
            assert owner.post("/flow_runs/count").json() == 1
        assert set(map(answer_to_a_stranger, ports_of([run, *children]) - {port})) == {"refused", 404}
        run.kill()
        run.wait()
    wait_for(lambda: all(map(is_gone, children)))
    assert len(children) >= 3, "the server and two workers"

    Study(root, "s4").configure()
    Study(root, "mistyped").configure("traget = 5")
    with started(*command, log=tmp_path / "two.log", env=machine) as run:
        assert run.wait(PATIENCE_SECONDS) == 1
    assert "traget" in (tmp_path / "two.log").read_text()
    Study(serial, "s4").configure()
    Study(serial, "mistyped").configure("traget = 5")
    night(serial)
    for study in studies:
        assert study.report() == Study(serial, study.id).report()
    assert len({letter.message["Message-ID"] for letter in mailbox.letters}) == len(mailbox.letters) == 4
    assert_loopback_only(tmp_path, processes=8)

    last_run = "SELECT id FROM flow_run ORDER BY created DESC LIMIT 1"
    states = dict(query(tmp_path, f"SELECT name, state_type FROM task_run WHERE flow_run_id = ({last_run})"))
    assert {"s4", "s4: publish", "portfolio: send"} <= states.keys()
    assert {name: state for name, state in states.items() if state != "COMPLETED"} == {"mistyped": "FAILED"}


def test_ctrl_c_ends_a_run_and_its_workers_quietly(tmp_path, machine):
    root, log = configure(tmp_path / "portfolio"), tmp_path / "log"
    for number in range(8):
        Study(root, f"s{number}").configure().drop()
    as_in_a_terminal = {
        "process_group": 0,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with started("trialpace", "run", root, "--workers", 2, log=log, env=machine, **as_in_a_terminal) as run:
        wait_for(lambda: "[1/8]" in log.read_text() or run.poll() is not None)
        children = run.children(recursive=True)
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait(PATIENCE_SECONDS) == 130
    wait_for(lambda: all(map(is_gone, children)))
    assert "Traceback" not in log.read_text()
