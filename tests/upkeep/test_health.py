"""`status --check`, and the last run."""

import datetime as dt

import pytest

from tests.support.portfolios import LEAD, Study, configure, night
from trialpace.flows.night import run_night
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.upkeep.health import overdue_at

pytestmark = pytest.mark.usefixtures("few_draws")


def faults(cli, root, *flags):
    checked = cli("status", root, "--check", "--json", *flags)
    assert checked.status == bool(checked.json["faults"])
    assert cli("status", root).status == 0
    return " ".join(checked.json["faults"])


def test_the_check_fails_for_each_trouble_and_passes_once_it_is_mended(study, cli):
    study.drop(1)
    assert "No nightly run" in faults(cli, study.root)
    night(study.root)
    assert faults(cli, study.root) == ""
    assert "1 new report, 1 mail sent.\nCheck passed." in cli("status", study.root, "--check").out

    bad, other = study.drop(text="not,an export\n1,2\n"), Study(study.root, "other").configure("traget = 1")
    night(study.root)
    assert faults(cli, study.root) == "1 study is failed: other. 1 study is quarantined: alpha."
    assert "alpha" not in faults(cli, study.root, "--study", "other")
    bad.unlink()
    other.configure()
    night(study.root)
    assert faults(cli, study.root) == ""
    night(study.root, dt.datetime.now(dt.UTC) + dt.timedelta(60))
    assert "stale: alpha" in faults(cli, study.root)
    assert "in the future" in faults(cli, study.root)


def test_mail_is_stuck_only_where_it_was_meant_to_be_sent(tmp_path, mailbox, cli):
    Study(configure(tmp_path)).configure().drop(text="not,an export\n1,2\n")
    night(tmp_path)
    assert "Mail" not in faults(cli, tmp_path)
    mailbox.replies[LEAD] = "450 4.2.0 Try later"
    night(configure(tmp_path, mailbox.toml()))
    assert "Mail is stuck or was refused: alpha." in faults(cli, tmp_path)
    mailbox.replies.clear()
    night(tmp_path)
    assert "Mail" not in faults(cli, tmp_path)


def test_a_run_of_one_study_or_of_the_past_does_not_hide_an_overdue_night(tmp_path, cli):
    Study(configure(tmp_path)).configure()
    now = dt.datetime.now(dt.UTC)
    night(tmp_path, now - dt.timedelta(hours=25))
    assert faults(cli, tmp_path) == ""
    night(tmp_path, now - dt.timedelta(hours=27))
    run_night(open_portfolio(tmp_path), now, "alpha")
    night(tmp_path, now, as_of=now.date())
    assert "overdue" in faults(cli, tmp_path)


@pytest.mark.parametrize(
    ("cron", "started", "hours"),
    [
        ("0 2 * * *", "2026-06-05 02:00+02:00", 24 + 2),
        ("0 2 * * 1-5", "2026-06-04 02:00+02:00", 24 + 2),
        ("0 2 * * 1-5", "2026-06-05 01:59:50+02:00", 72 + 2),  # A Friday
        ("0 4 * * *", "2026-10-24 04:00+02:00", 25 + 2),  # Summer time ends.
        ("@hourly", "2026-06-05 02:00+02:00", 1 + 1),
    ],
)
def test_a_run_is_overdue_one_step_of_the_schedule_later(tmp_path, cron, started, hours):
    Study(configure(tmp_path, f'[schedule]\ncron = "{cron}"\ntimezone = "Europe/Berlin"')).configure()
    started = dt.datetime.fromisoformat(started)
    assert overdue_at(open_portfolio(tmp_path), started) == started + dt.timedelta(hours=hours)
