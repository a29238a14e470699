"""`run` as a process, with the Prefect server that it starts for itself.

Starting is dear, so the tests share three runs on one machine. The first two start at once, where Prefect has
never run: one is killed, and the other gets Ctrl-C. The third makes up for the one that was killed.
"""

import os
import shutil
import signal
import socket
import ssl
import stat
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest

from tests.flows.machines import (
    assert_locked,
    assert_loopback_only,
    folder_with_a_false_library,
    logged_in,
    new_machine,
    query,
    save_secret,
)
from tests.flows.processes import PATIENCE_SECONDS, is_gone, started, wait_for
from tests.support.mailbox import authenticator, mail_server
from tests.support.portfolios import MARKER, UNMAPPED_MARKER, Study, configure, night
from trialpace.tasks.files import locked

pytestmark = pytest.mark.processes

LOGIN = "owner:swordfish"
AUTOMATION = {
    "name": "ours",
    "trigger": {"type": "event", "posture": "Reactive", "expect": ["prefect.flow-run.Completed"]},
    "actions": [{"type": "do-nothing"}],
}
AS_IN_A_TERMINAL = {"process_group": 0, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}


def ports_of(processes):
    sockets = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):  # A library's import may run a program for a moment.
            sockets += process.net_connections("tcp")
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


def server_port(run):
    (server,) = [child for child in run.children() if "server" in child.cmdline()]
    (port,) = ports_of([server])
    return port


def on_two_workers(root, environment, name, **options):
    log = root.with_name(f"{name}.log")
    return started("trialpace", "run", root, "--workers", 2, log=log, env=environment, **options)


@pytest.fixture(scope="module")
def cut_short(tmp_path_factory):
    """The first two runs. While they are alive, the owner saves a secret and an automation."""
    folder = tmp_path_factory.mktemp("machine")
    machine, root, other = new_machine(folder), folder / "portfolio", configure(folder / "other")
    with mail_server(authenticator=authenticator, auth_require_tls=False) as mailbox:
        configure(root, mailbox.toml() + 'username = "bot"\npassword_secret = "smtp"\n')
        studies = [Study(root, f"s{number}").configure() for number in range(2)]
        for number, study in enumerate(studies):
            study.drop(without=number)
        serial = configure(shutil.copytree(root, folder / "serial"))
        Study(other, "mistyped").configure("traget = 5")
        waiting = Study(other, "waiting").configure()

        for_servers, for_clients = "PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING"
        # A lock keeps the last study of each run waiting.
        with (
            locked(studies[-1].path / ".trialpace" / "store.lock"),
            locked(waiting.path / ".trialpace" / "store.lock"),
            on_two_workers(root, machine | {for_servers: LOGIN}, "killed") as killed,
            on_two_workers(other, machine | {for_clients: LOGIN}, "stopped", **AS_IN_A_TERMINAL) as stopped,
        ):
            for run, log in ((killed, folder / "killed.log"), (stopped, folder / "stopped.log")):
                wait_for(lambda run=run, log=log: "[1/2]" in log.read_text() or run.poll() is not None)
            children = {run: run.children(recursive=True) for run in (killed, stopped)}
            urls = [f"http://127.0.0.1:{server_port(run)}/api" for run in children]
            for url in urls:
                assert_locked(url)
            with logged_in(urls[0], LOGIN) as owner:
                save_secret(owner, "smtp", "sesame")
            with logged_in(urls[1], LOGIN) as owner:
                owner.post("/automations/", json=AUTOMATION).raise_for_status()
            dask_ports = ports_of([killed, *children[killed]]) - {server_port(killed)}
            answers = set(map(answer_to_a_stranger, dask_ports))

            killed.kill()
            os.killpg(stopped.pid, signal.SIGINT)
            statuses = {run: run.wait(PATIENCE_SECONDS) for run in children}
            # With the locks held, no worker can end for want of work.
            wait_for(lambda: all(map(is_gone, [*children[killed], *children[stopped]])))
        states = sorted(state for (state,) in query(folder, "SELECT state_type FROM flow_run"))
        yield SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def third(cut_short):
    """The third run, a month later, with the secret in the user's own database alone.

    It is the installed command, in a folder with a file that is named like a library.
    """
    folder = cut_short.folder
    theirs, ours = folder / "prefect" / "prefect.db", folder / "prefect" / "trialpace.db"
    query(folder, f"VACUUM INTO '{theirs}'")
    before = theirs.read_bytes()
    ours.chmod(0o644)
    query(folder, "DELETE FROM block_document")
    query(folder, "UPDATE flow_run SET end_time = datetime('now', '-31 days') WHERE end_time IS NOT NULL")
    query(folder, "UPDATE events SET occurred = datetime('now', '-8 days')")
    ((old,),) = query(folder, "SELECT id FROM flow_run WHERE end_time IS NOT NULL")
    counts = [
        f"SELECT count(*) FROM flow_run WHERE id = '{old}'",
        *(
            f"SELECT count(*) FROM {name} WHERE flow_run_id = '{old}'"
            for name in ("task_run", "log", "artifact")
        ),
        "SELECT count(*) FROM events WHERE occurred < datetime('now', '-7 days')",
    ]
    assert all(query(folder, count) != [(0,)] for count in counts)

    for root in (cut_short.root, cut_short.serial):
        Study(root, "s2").configure()
    command = [Path(sys.executable).with_name("trialpace"), "run", cut_short.root, "--workers", "2"]
    options = {"env": cut_short.machine, "cwd": folder_with_a_false_library(folder)}
    with (folder / "third.log").open("wb") as log:
        status = subprocess.call(command, stdout=log, stderr=log, timeout=PATIENCE_SECONDS, **options)
    return SimpleNamespace(**locals())


def test_no_stranger_gets_into_the_cluster(cut_short):
    assert cut_short.answers == {"refused", 404}


def test_a_killed_run_leaves_no_worker_behind(cut_short):
    children = cut_short.children[cut_short.killed]
    assert len(children) >= 5, "the server, two workers, their fork server and Python's resource tracker"
    assert all(map(is_gone, children))


def test_workers_can_start_where_no_socket_fits_in_the_temporary_folder(tmp_path):
    (temporary := tmp_path / ("long" * 30)).mkdir()
    script = """import multiprocessing
from trialpace.flows.runtime.cluster import prepare_workers
multiprocessing.get_context(prepare_workers()).Process(target=print, args=["Started."]).start()"""
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"TMPDIR": temporary})
    assert printed == b"Started.\n"


def test_ctrl_c_ends_a_run_quietly_and_prefect_records_that(cut_short):
    assert cut_short.statuses[cut_short.stopped] == 130
    assert "Traceback" not in (cut_short.folder / "stopped.log").read_text()
    assert cut_short.states == ["CRASHED", "RUNNING"], "the killed run stays Running"


def test_the_next_run_makes_up_for_a_kill(cut_short, third):
    assert third.status == 0
    night(cut_short.serial)
    for study in cut_short.studies:
        assert study.report() == Study(cut_short.serial, study.id).report()
    letters = cut_short.mailbox.letters
    assert len({letter.message["Message-ID"] for letter in letters}) == len(letters) == 2


def test_the_last_states_and_events_are_kept_and_fire_automations(third):
    of_the_run = "flow_run_id = (SELECT id FROM flow_run ORDER BY created DESC LIMIT 1)"
    states = dict(query(third.folder, f"SELECT name, state_type FROM task_run WHERE {of_the_run}"))
    assert {"s1: refit", "s2", "s2: publish", "portfolio: send"} <= states.keys()
    assert set(states.values()) == {"COMPLETED"}
    events = {event for (event,) in query(third.folder, "SELECT event FROM events")}
    assert {"prefect.flow-run.Completed", "prefect.automation.action.executed"} <= events


def test_the_users_database_is_only_read(cut_short, third):
    assert cut_short.mailbox.letters
    assert third.theirs.read_bytes() == third.before


def test_no_other_user_can_read_our_database_or_the_login(third):
    files = [*third.folder.glob("prefect/trialpace.db*"), third.folder / "prefect" / "trialpace-login"]
    assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o600}


def test_our_database_is_pruned(third):
    assert [query(third.folder, count) for count in third.counts] == [[(0,)]] * 5
    assert query(third.folder, "SELECT count(*) FROM flow_run") == [(2,)]


def test_no_run_shows_a_subject_or_the_login_or_connects_beyond_loopback(third):
    logs = [third.folder / f"{name}.log" for name in ("killed", "stopped", "third")]
    assert not any("Traceback" in log.read_text() for log in logs[1:])
    for file in (*logs, *third.folder.glob("prefect/*.db*")):
        assert not any(
            word.encode() in file.read_bytes() for word in ("swordfish", MARKER, UNMAPPED_MARKER)
        ), file
    assert_loopback_only(third.folder, processes=12)
