"""A simulated portfolio in which release 0.2.0 set repeated exports aside, and withdrew their reports.

Both studies got the same export 20, 17 and 10 days before LAST_DAY. On that day "stuck" got it once more, and
"recovered" a whole one.
"""

import datetime as dt
import tarfile

import pytest

from tests.store.keep_release import LAST_DAY, NOW, RELEASED, drop
from tests.support.portfolios import Study, export_text, night

pytestmark = pytest.mark.usefixtures("few_draws")


def test_an_upgrade_brings_repeats_back_and_mails_nothing(tmp_path):
    with tarfile.open(RELEASED / "set_aside" / "0.2.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    root = tmp_path / "portfolio"
    stuck, mail = Study(root, "stuck"), set(root.glob("outbox/*.eml"))
    assert stuck.query("SELECT count(*) FROM snapshots WHERE state = 'repeated'") == [(3,)]

    outcomes = [(one.status.trouble, one.reported) for one in night(root, NOW).studies]
    assert outcomes == [(None, False), ("stale", True)]
    assert set(root.glob("outbox/*.eml")) == mail
    last = LAST_DAY - dt.timedelta(20)
    assert (stuck.report()["as_of"], stuck.report()["silence"]["since"]) == (str(LAST_DAY), str(last))
    assert stuck.query("SELECT DISTINCT occasion FROM reports") == [("latest",)]
    assert stuck.report(last + dt.timedelta(3))["enrolled"] == 30

    drop(stuck, -1, export_text(last_day=last))
    night(root, NOW + dt.timedelta(1))
    (new,) = set(root.glob("outbox/*.eml")) - mail
    assert new.name.startswith("stuck.report.")
