"""A study's state, shadow mode, and reports that are held for review."""

import sys
from email import message_from_bytes

import pytest

from tests.life.year import OWNER
from tests.support.nights import first_night, unmailed
from tests.support.portfolios import DIGEST, HEAD, LEAD, configure, day, export_text
from trialpace.records.errors import InputError
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.deliver.sender import send_mail
from trialpace.tasks.nightly.watching import Watcher

pytestmark = pytest.mark.usefixtures("few_draws")

REVIEW = f'owner = "{OWNER}"\nreview_days = 30'


def test_a_closed_study_gets_one_final_report_and_is_then_left_alone(study, mailbox):
    study.drop(3)
    study.drop(2, without=20)
    assert study.configure('state = "closed"').run().status.trouble is None
    (letter,) = mailbox.letters
    assert "Recruitment is closed, with 27 of 100 enrolled. This is the final report." in letter.text
    assert "failed its checks, so this final report has data only to" in letter.text
    assert (study.report()["status"], study.report()["completion"]["0.5"]) == ("closed", None)

    study.drop()
    assert study.run(days_later=30).status.trouble is None
    assert study.query("SELECT count(*) FROM snapshots") == [(2,)]
    assert not Watcher().ready(open_portfolio(study.root).studies())
    assert not study.configure('state = "closed"', recipients=(LEAD, HEAD)).run().reported
    assert [letter.recipients for letter in mailbox.letters] == [[LEAD], [HEAD]]

    assert study.configure().run().status.forecast.enrolled == 30


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open for writing")
def test_the_final_report_waits_for_an_export_that_is_being_copied(study):
    study = unmailed(study)
    study.configure('state = "closed"').drop(5)
    with study.drop().open("a"):
        assert not study.run().reported
    assert study.run().status.forecast.enrolled == 30


def test_a_planned_study_is_not_stale(study, mailbox):
    study.configure('state = "planned"').drop(text="subject_id,site_id,enrolled_on\n")
    study.run()
    status = study.run(days_later=30).status
    assert (status.state, status.trouble) == ("planned", None)
    (letter,) = mailbox.letters
    assert "The study has not started recruiting." in letter.text


@pytest.mark.parametrize(
    ("line", "remedy"), [("shadow = true", "Add owner"), ('state = "on_hold"', r"Add a \[\[pauses")]
)
def test_a_setting_says_what_it_lacks(study, line, remedy):
    with pytest.raises(InputError, match=remedy):
        open_portfolio(study.configure(line).root).study("alpha").settings()


def test_in_shadow_mode_alerts_too_reach_the_owner_alone(study, mailbox):
    configure(study.root, mailbox.toml() + DIGEST)
    study.configure(f'shadow = true\nowner = "{OWNER}"').drop(text="unreadable")
    assert study.run().status.trouble == "quarantined"
    (study.path / "study.toml").write_text("not toml")
    assert study.run().status.trouble == "failed"
    assert [letter.recipients for letter in mailbox.letters] == [[OWNER], [OWNER]]


def test_a_held_report_reaches_nobody_until_the_one_that_was_read_is_released(study, mailbox, cli):
    configure(study.root, mailbox.toml() + DIGEST)
    study.configure(REVIEW).drop(3)
    study.run()
    assert "no report held" in cli("release", study.root, "alpha").err
    standing = study.report()
    assert study.configure(REVIEW, target=7777).run().status.trouble == "held"
    assert "7,777" in (study.path / "held.html").read_text()
    study.drop(2)
    study.drop(1, without=20)
    assert study.run().status.trouble == "quarantined"

    assert study.report() == standing | {"trouble": "quarantined"}
    published = [path.read_text() for path in (study.root / "reports").rglob("*.*")]
    assert "7,777" not in str([published, [(one.text, one.attachments) for one in mailbox.letters]])
    assert ["awaits" in letter.message["Subject"] for letter in mailbox.to(OWNER)] == [True, True]
    assert "is number 3, not 2" in cli("release", study.root, "alpha", "--number", 2).err

    cli("release", study.root, "alpha", "--number", 3, "--by", "stats")
    study.run()
    assert "28 of 7,777" in mailbox.to(LEAD)[-1].text
    assert "28 of 7,777" in mailbox.to(HEAD)[-1].text
    assert study.query("SELECT report_id, released_by FROM releases") == [(3, "stats")]
    assert not (study.path / "held.html").exists()


def test_a_held_report_lapses_when_its_cause_is_undone(study, mailbox):
    study.configure(REVIEW).drop(1)
    first_night(study, mailbox)
    study.configure(REVIEW, target=1000).run()
    assert study.configure(REVIEW).run().status.trouble is None
    assert len(mailbox.to(LEAD)) == 1
    assert [one["terms"]["target"] for one in study.report()["baselines"]] == [100]


def test_latest_html_says_at_its_top_why_it_is_not_up_to_date(study, mailbox):
    def top():
        return (study.reports / "latest.html").read_text().partition("<main>")[2].partition("Summary")[0]

    study.drop(1)
    first_night(study, mailbox)
    standing, page = study.report(), (study.reports / "latest.html").read_bytes()
    bad = study.drop(without=20)
    study.run()
    assert "Data problem" in top()
    assert study.report() == standing | {"trouble": "quarantined"}
    assert (study.reports / f"{day(1)}.html").read_bytes() == page
    bad.unlink()
    study.run()
    assert (study.reports / "latest.html").read_bytes() == page
    study.run(days_later=9)
    assert "No new data" in top()


def test_a_study_that_ends_past_its_target_is_not_held_and_says_why_it_ended(study, mailbox):
    study.configure(REVIEW).drop(1)
    first_night(study, mailbox)
    study.configure(f'{REVIEW}\nstate = "terminated"\nstate_reason = "Safety"', target=25).run()
    said = mailbox.to(LEAD)[-1].text
    assert "The study is terminated. This is the final report. Reason: Safety." in said


def test_the_outbox_follows_shadow_mode(study):
    def addressees():
        return [message_from_bytes(one.read_bytes())["To"] for one in (study.root / "outbox").glob("*.eml")]

    configure(study.root)
    study.drop()
    for shadow, expected in (("false", LEAD), ("true", OWNER), ("false", LEAD)):
        study.configure(f'owner = "{OWNER}"\nshadow = {shadow}').run()
        assert addressees() == [expected]


@pytest.mark.parametrize("settings", ["shadow = true", f'shadow = true\nowner = "{OWNER}"'])
def test_waiting_mail_stays_once_shadow_is_set_though_the_study_has_not_run(study, mailbox, settings):
    configure(study.root)
    study.drop(1)
    first_night(study)
    configure(study.root, mailbox.toml())
    study.configure(settings)
    assert (send_mail(open_portfolio(study.root)).unsent, mailbox.letters) == (1, [])
    study.configure().run()
    assert [letter.recipients for letter in mailbox.letters] == [[LEAD]]


@pytest.mark.parametrize("state", ["recruiting", "closed", "terminated"])
def test_only_a_study_that_still_recruits_is_warned_of_a_standstill(study, state):
    study = unmailed(study)
    study.configure(f'state = "{state}"').drop(text=export_text(last_day=day(90)))
    study.run()
    assert ("enrollment_stopped" in study.codes()) == (state == "recruiting")
