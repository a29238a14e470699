"""What all tests share. The fixtures import their libraries late, because `make floors` lacks them."""

import gc
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from trialpace.cli.app import run_command
from trialpace.flows.runtime import tune_process

tune_process()

MEMORY = Path("/dev/shm")
SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """Keeps temporary folders in memory, where there is room: the product syncs each file that it writes."""
    if os.access(MEMORY, os.W_OK) and shutil.disk_usage(MEMORY).free > 4e9:
        tempfile.tempdir = os.environ.setdefault("TMPDIR", str(MEMORY))


def pytest_collection_modifyitems(items):
    """Starts the longest files first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.get_closest_marker("processes"))


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop():
    """Spares the garbage collector the libraries' millions of objects, during the tests and at exit."""
    gc.freeze()
    try:
        return (yield)
    finally:
        gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Under CI everything is installed, so a skip would hide a test that never runs."""
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped under CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr("trialpace.tasks.retries.PAUSE_SECONDS", [0, 0])


@pytest.fixture(scope="module")
def few_draws():
    from tests.support.nights import with_few_draws

    with with_few_draws():
        yield


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the real trials and sample exports (../shared) are not beside this checkout")
    return SHARED


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        status = run_command([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def rng():
    import numpy as np

    return np.random.default_rng(0)


@pytest.fixture
def mailbox():
    from tests.support.mailbox import mail_server

    with mail_server() as started:
        yield started


@pytest.fixture
def study(tmp_path, mailbox):
    from tests.support.portfolios import Study, configure

    return Study(configure(tmp_path / "portfolio", mailbox.toml())).configure()


# Playwright keeps an event loop running, which would upset Prefect's tests if it outlived the module.
@pytest.fixture(scope="module")
def browser():
    from tests.support.browser import chromium

    if not shutil.which("chromium"):
        pytest.skip("chromium is not on the PATH (on Debian: apt-get install chromium)")
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="session")
def prefect_database(pytestconfig):
    """An empty database of Prefect's, kept in pytest's cache. Its migrations take longer than most tests."""
    from tests.flows.machines import migrated_database

    return migrated_database(pytestconfig.cache.mkdir("prefect"))
