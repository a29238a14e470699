"""A source under `serve` and `run`, as processes with a real Prefect server."""

import subprocess
import sys

import pytest

from tests.flows.machines import assert_loopback_only, logged_in
from tests.flows.processes import PATIENCE_SECONDS, started, wait_for
from tests.sources.conftest import put
from tests.sources.servers import SECRET
from tests.support.mailbox import free_port
from tests.support.portfolios import DAY, MARKER, configure, export_text

pytestmark = pytest.mark.processes

SAVE_SECRET = "from prefect.blocks.system import Secret; Secret(value=input()).save('alpha-sftp')"


def test_serve_polls_with_a_secret_block_that_reaches_no_record(study, sftp, mailbox, tmp_path, machine):
    configure(study.root, mailbox.toml() + '[schedule]\ncron = "0 0 29 2 *"\n')
    study.over_sftp(sftp, secret="ALPHA_SFTP", poll_minutes=0.1)
    put(sftp.root / "out" / f"export_{DAY}.csv", export_text(), DAY)
    port = free_port()
    api, logs = f"http://127.0.0.1:{port}/api", [tmp_path / "serve.log", tmp_path / "run.log"]
    machine |= {"PREFECT_API_AUTH_STRING": "owner:sesame"}
    client = machine | {"PREFECT_API_URL": api}
    with started("trialpace", "serve", study.root, "--port", port, log=logs[0], env=machine) as serve:
        wait_for(lambda: mailbox.letters or serve.poll() is not None)
        assert 'create the Prefect Secret block "alpha-sftp"' in mailbox.letters[0].text
        subprocess.run([sys.executable, "-c", SAVE_SECRET], input=SECRET.encode(), env=client, check=True)
        wait_for(lambda: len(mailbox.letters) == 2 or serve.poll() is not None)
        assert list(mailbox.letters[1].attachments) == [f"alpha_{DAY}.html"]

        study.over_sftp(sftp, "/wrong/*", secret="ALPHA_SFTP", poll_minutes=0)
        with started("trialpace", "run", study.root, log=logs[1], env=client) as run:
            assert run.wait(PATIENCE_SECONDS) == 1
        failed = {"task_runs": {"name": {"any_": ["alpha: fetch"]}, "state": {"type": {"any_": ["FAILED"]}}}}
        # The server records a task's run a moment before its state.
        with logged_in(api, "owner:sesame") as server:
            (task,) = wait_for(
                lambda: [one for one in server.post("/task_runs/filter", json=failed).json() if one["state"]]
            )
        assert "no such folder" in task["state"]["message"]
        serve.terminate()
        assert serve.wait(PATIENCE_SECONDS) == 0
    assert len(mailbox.letters) == 3
    for file in (*logs, *(tmp_path / "prefect").glob("*.db*")):
        assert not any(
            word.encode() in file.read_bytes()
            for word in (SECRET, "sesame", MARKER, "Traceback", "DeprecationWarning")
        ), file
    assert_loopback_only(tmp_path, processes=4)
