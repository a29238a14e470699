"""Which drops set off a run."""

from threading import Event

import pytest

from tests.support.portfolios import Study, configure
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.nightly import watching

pytestmark = pytest.mark.usefixtures("few_draws")


@pytest.mark.parametrize("poll", ["true", "false"])
def test_each_drop_is_announced_once(tmp_path, monkeypatch, poll):
    monkeypatch.setattr(watching, "POLL_SECONDS", 0)
    monkeypatch.setattr(watching, "SWEEP_SECONDS", 10**6)
    root = configure(tmp_path, f"poll = {poll}")
    Study(root, "before").configure().drop()
    during, temporary = Study(root, "during").configure(), Study(root, "temporary").configure()
    rounds = watching.watch(open_portfolio(root), Event())
    assert next(rounds) == ["before"]
    temporary.drop(name="~$export.xlsx")
    during.drop()
    assert [name for _ in range(3) for name in next(rounds)] == ["during"]
    rounds.close()


def test_a_drop_is_announced_once_it_has_settled_and_again_until_a_run_takes_it(study, monkeypatch):
    study.drop(text="unreadable")
    (study.root / "portfolio.toml").write_text("[inbox]\nsettle_seconds = 3600")
    drops = watching.Watcher()
    assert drops.ready(open_portfolio(study.root).studies()) == []
    studies = open_portfolio(configure(study.root)).studies()
    monkeypatch.setattr(watching, "REPEAT_SECONDS", 0)
    assert drops.ready(studies) == drops.ready(studies) == ["alpha"]
    study.run()
    assert drops.ready(studies) == []
