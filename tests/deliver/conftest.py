import time
from types import SimpleNamespace

import pytest

from trialpace.tasks.deliver import oauth, sender, smtp


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    for module in (oauth, smtp):
        monkeypatch.setattr(module, "RETRY_SECONDS", (0.01, 0.02))


@pytest.fixture
def clock(monkeypatch):
    """Makes the sender's waits pass at once, and adds them up."""
    clock = SimpleNamespace(waited=0.0)
    clock.sleep = lambda seconds: setattr(clock, "waited", clock.waited + seconds)
    clock.time = time.time
    monkeypatch.setattr(sender, "time", clock)
    return clock
