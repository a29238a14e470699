"""`run` and `serve` as processes, on a machine where Prefect has never run."""

import httpx

from tests.deliver.mailbox import free_port
from tests.flows.connections import assert_loopback_only, recording_environment
from tests.flows.portfolios import DAY, MARKER, UNMAPPED_MARKER, Study, configure
from tests.flows.processes import PATIENCE_SECONDS, is_gone, started, wait_for


def test_two_runs_at_once_mail_once_and_connect_to_loopback_alone(study, mailbox, tmp_path):
    study.drop()
    environment, logs = recording_environment(tmp_path), [tmp_path / "one.log", tmp_path / "two.log"]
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


def test_serve_takes_old_and_new_drops_and_ends_with_all_its_children(tmp_path, mailbox):
    schedule = '[schedule]\ncron = "30 3 1 1 *"\ntimezone = "Asia/Tokyo"\n'
    study = Study(configure(tmp_path / "portfolio", mailbox.toml() + schedule), "007").configure()
    study.drop(1)
    port, environment = free_port(), recording_environment(tmp_path)
    with (
        started(
            "trialpace", "serve", study.root, "--port", port, log=tmp_path / "log", env=environment
        ) as serve,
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
