import datetime as dt
import json
import os
from dataclasses import dataclass

import pytest

from tests.sources.servers import SECRET, sftp_server
from tests.support.portfolios import Study, configure
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.sources import edc, fetching


@dataclass
class Sourced(Study):
    def source(self, url, more="", before="", **keys):
        keys = {"url": str(url), "secret": "ALPHA_SECRET", **keys}
        lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items() if value is not None)
        return self.configure(f"{before}\n[source]\n{lines}{more}")

    def over_sftp(self, sftp, path="/out/*", **keys):
        self.source(sftp.url(path), known_hosts="known_hosts", **keys)
        (self.path / "known_hosts").write_text(sftp.known_host)
        return self

    @property
    def folder(self):
        return open_portfolio(self.root).study(self.id)

    def fetch(self, **how):
        return fetching.fetch(self.folder, **how)

    def check(self):
        return fetching.check_source(self.folder, self.root.parent / "stand-in")[0]

    def inbox(self):
        return sorted(path.name for path in (self.path / "inbox").iterdir())


def put(path, text, made):
    """Writes a file that was made at noon UTC of a day, or at a moment."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    moment = made if isinstance(made, dt.datetime) else dt.datetime.combine(made, dt.time(12), dt.UTC)
    os.utime(path, (moment.timestamp(),) * 2)


@pytest.fixture(autouse=True)
def alone(tmp_path, monkeypatch):
    """No client finds the user's keys, agent, proxy or cloud account."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "SSH_")) or "proxy" in name.lower():
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("ALPHA_SECRET", SECRET)
    monkeypatch.setattr(edc, "PAUSE_SECONDS", 0)


@pytest.fixture
def study(tmp_path):
    return Sourced(configure(tmp_path / "portfolio", '[schedule]\ntimezone = "UTC"\n')).configure()


@pytest.fixture
def sftp(tmp_path):
    with sftp_server(tmp_path / "server") as started:
        yield started
