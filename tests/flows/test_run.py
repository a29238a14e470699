"""`run` as a process, with the Prefect server that it starts for itself."""

import os
import shutil
import signal
import sys

import pytest

from tests.flows.machines import (
    assert_loopback_only,
    folder_with_a_false_library,
    new_machine,
    query,
)
from tests.flows.processes import PATIENCE_SECONDS, is_gone, started, wait_for
from tests.support.portfolios import MARKER, UNMAPPED_MARKER, Study, configure, night, report_files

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


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
def test_a_killed_run_leaves_no_worker_behind_and_the_next_makes_up_for_it(tmp_path, mailbox, machine):
    root = configure(tmp_path / "portfolio", mailbox.toml())
    studies = [Study(root, f"s{number}").configure() for number in range(4)]
    for number, study in enumerate(studies):
        study.drop(without=number)
    serial = configure(shutil.copytree(root, tmp_path / "serial"))
    night(serial)
    command = ("trialpace", "run", root, "--workers", 2)

    cwd = folder_with_a_false_library(tmp_path)
    with started(*command, log=tmp_path / "one.log", env=machine, cwd=cwd) as run:
        wait_for(lambda: list(root.glob("reports/*/latest.json")) or run.poll() is not None)
        children = run.children(recursive=True)
        run.kill()
        run.wait()
    wait_for(lambda: all(map(is_gone, children)))
    assert len(children) >= 4, "the server, two workers, and what they are forked from"
    assert query(tmp_path, "SELECT state_type FROM flow_run") == [("CRASHED",)]
    assert ("RUNNING",) not in query(tmp_path, "SELECT state_type FROM task_run")

    # Forks need a socket, which this folder's path is too long for.
    (long := tmp_path / ("t" * 120)).mkdir()
    Study(root, "s4").configure()
    Study(root, "s5").configure()
    with started(*command, log=tmp_path / "two.log", env=machine | {"TMPDIR": str(long)}) as run:
        assert run.wait(PATIENCE_SECONDS) == 0
    for name in ("s4", "s5"):
        Study(serial, name).configure()
    night(serial)
    assert report_files(root) == report_files(serial)
    assert len({letter.message["Message-ID"] for letter in mailbox.letters}) == len(mailbox.letters) == 4
    assert_loopback_only(tmp_path, processes=8)

    last_run = "SELECT id FROM flow_run ORDER BY created DESC LIMIT 1"
    states = dict(query(tmp_path, f"SELECT name, state_type FROM task_run WHERE flow_run_id = ({last_run})"))
    assert {"s4", "s5", "s5: publish", "portfolio: send"} <= states.keys()
    assert set(states.values()) == {"COMPLETED"}


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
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
