"""Where the futures behind a page's what-if are kept."""

import pytest

from tests.support.nights import first_night
from tests.support.portfolios import LEAD, day

pytestmark = pytest.mark.usefixtures("few_draws")

CONTROLS = 'id="what-if-chance"'


def test_only_the_newest_futures_are_stored_and_older_pages_are_drawn_again(study, mailbox, cli, tmp_path):
    study.drop(4)
    first_night(study, mailbox)
    for ago in (1, 0):
        study.drop(ago)
        study.run()
    assert study.query("SELECT report_id FROM levers ORDER BY ALL") == [(2,), (3,)]
    assert "levers" not in study.report()
    assert CONTROLS in (latest := (study.reports / "latest.html").read_text(encoding="utf-8"))
    assert [*mailbox.to(LEAD)[-1].attachments.values()][-1] == latest

    cli("render", study.root, study.id, "--as-of", day(4), "--report", again := tmp_path / "again.html")
    assert CONTROLS in again.read_text(encoding="utf-8")
    assert again.read_bytes() == (study.reports / f"{day(4)}.html").read_bytes()
