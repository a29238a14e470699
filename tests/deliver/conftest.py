import time
from types import SimpleNamespace

import pytest

from trialpace.tasks import retries
from trialpace.tasks.deliver import sender
from trialpace.tasks.retries import PAUSE_SECONDS


@pytest.fixture
def clock(monkeypatch):
    """Makes the sender's waits pass at once, and adds them up."""
    clock = SimpleNamespace(waited=0.0)
    clock.sleep = lambda seconds: setattr(clock, "waited", clock.waited + seconds)
    clock.time = time.time
    monkeypatch.setattr(sender, "time", clock)
    monkeypatch.setattr(retries, "PAUSE_SECONDS", PAUSE_SECONDS)
    return clock
