"""What `run` keeps in Prefect's database, and what it leaves alone."""

import shutil
import stat
import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.flows.machines import new_machine, query, with_database
from tests.flows.processes import PATIENCE_SECONDS, started
from tests.support.mailbox import authenticator, mail_server
from tests.support.portfolios import Study, configure

pytestmark = pytest.mark.processes


SET_UP = """
import trialpace
from prefect.automations import Automation, DoNothing, EventTrigger
from prefect.blocks.system import Secret
from trialpace.flows.runtime import server

with server.prefect_api():
    server.AUTOMATION_SECONDS = 0
    Secret(value="sesame").save("smtp")
    trigger = EventTrigger(expect={"prefect.flow-run.Completed"})
    Automation(name="ours", trigger=trigger, actions=[DoNothing()]).create()
"""


def run(root, environment):
    with started("trialpace", "run", root, log=root.parent / "log", env=environment) as process:
        return process.wait(PATIENCE_SECONDS)


@pytest.fixture(scope="module")
def first(tmp_path_factory, prefect_database):
    """A run on a machine with a secret in the user's database, and an automation in ours."""
    folder = tmp_path_factory.mktemp("first")
    theirs, ours = folder / "prefect" / "prefect.db", folder / "prefect" / "trialpace.db"
    machine = new_machine(folder) | with_database(prefect_database, theirs)
    chosen = {"PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{theirs}"}
    subprocess.run([sys.executable, "-c", SET_UP], env=machine | chosen, check=True)
    assert not ours.exists()
    query(folder, "PRAGMA wal_checkpoint(TRUNCATE)", theirs.name)
    before = theirs.read_bytes()
    ours.write_bytes(before)
    ours.chmod(0o644)
    query(folder, "DELETE FROM block_document")

    with mail_server(authenticator=authenticator, auth_require_tls=False) as mailbox:
        root = configure(folder / "p", mailbox.toml() + 'username = "bot"\npassword_secret = "smtp"\n')
        Study(root).configure().drop()
        status = run(root, machine)
    return SimpleNamespace(folder=folder, status=status, letters=mailbox.letters, before=before)


def test_the_users_database_is_only_read(first):
    assert len(first.letters) == 1
    assert (first.folder / "prefect" / "prefect.db").read_bytes() == first.before


def test_no_other_user_can_read_our_database_or_the_login(first):
    files = [*first.folder.glob("prefect/trialpace.db*"), first.folder / "prefect" / "trialpace-login"]
    assert {stat.S_IMODE(file.stat().st_mode) for file in files} == {0o600}


def test_the_server_of_run_keeps_the_last_events_and_fires_automations(first):
    assert first.status == 0
    events = {event for (event,) in query(first.folder, "SELECT event FROM events")}
    assert {"prefect.flow-run.Completed", "prefect.automation.action.executed"} <= events


def test_our_database_is_pruned(first, tmp_path, machine):
    shutil.copytree(first.folder / "prefect", tmp_path / "prefect", dirs_exist_ok=True)
    query(tmp_path, "DELETE FROM automation")
    ((old,),) = query(tmp_path, "SELECT id FROM flow_run")
    counts = [
        f"SELECT count(*) FROM {name} WHERE flow_run_id = '{old}'" for name in ("task_run", "log", "artifact")
    ]
    assert all(query(tmp_path, count) != [(0,)] for count in counts)
    query(tmp_path, "UPDATE flow_run SET end_time = datetime('now', '-31 days')")
    query(tmp_path, "UPDATE events SET occurred = datetime('now', '-8 days')")
    counts.append("SELECT count(*) FROM events WHERE occurred < datetime('now', '-7 days')")
    run(first.folder / "p", machine)
    assert [query(tmp_path, count) for count in counts] == [[(0,)]] * 4
    assert query(tmp_path, "SELECT count(*) FROM flow_run") == [(1,)]
