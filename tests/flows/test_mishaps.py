"""Nights on which mail could be lost, doubled or misleading."""

from types import SimpleNamespace

import pytest

from tests.support.nights import first_night
from tests.support.portfolios import DAY, DIGEST, HEAD, LEAD, Study, configure, day, export_text, night
from trialpace.flows.runtime.serving import retry_mail
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.deliver.sender import send_mail
from trialpace.tasks.sources.scheduling import Ready

pytestmark = pytest.mark.usefixtures("few_draws")


def test_an_export_that_contradicts_a_final_report_raises_an_alert(study, mailbox):
    study.configure(target=25).drop(1)
    assert study.run().status.forecast.state == "complete"
    study.drop(without=15)
    assert study.run().status.trouble == "quarantined"
    assert "trialpace accept" in mailbox.letters[1].text


def test_the_digest_says_that_an_export_is_old(study, mailbox):
    configure(study.root, mailbox.toml() + DIGEST)
    study.drop(200, text=export_text(last_day=day(200)))
    assert study.run().status.trouble is None
    (digest,) = mailbox.to(HEAD)
    assert "Data in doubt in 1 study" in digest.text
    assert f"As of {day(200).day} " in digest.text


def test_a_recipient_who_is_added_after_an_unmailed_report_gets_the_last_mailed(study, mailbox):
    for ago, recipients in ((2, [LEAD]), (1, [LEAD]), (1, [LEAD, HEAD])):
        study.configure('mail = "weekly"', recipients=recipients).drop(ago)
        study.run()
    assert [(one.recipients, *one.attachments) for one in mailbox.letters] == [
        ([recipient], f"alpha_{day(2)}.html") for recipient in (LEAD, HEAD)
    ]


def test_a_fault_that_comes_back_raises_a_new_alert(study, mailbox):
    for line in ("", "traget = 5", "traget = 5", "", "traget = 5"):
        study.configure(line).run()
    assert len({letter.message["Message-ID"] for letter in mailbox.letters}) == len(mailbox.letters) == 2


def test_files_that_are_saved_again_with_the_same_facts_mail_nothing(study, mailbox):
    sites = "site_id,activated_on\n" + "".join(f"{site},{day(29)}\n" for site in "ABC")
    for initials, newline in (("WVKP", "\n"), ("OTHER", "\r\n")):
        (study.path / "sites.csv").write_text(sites, newline=newline)
        study.drop(text=export_text().replace("WVKP", initials))
        study.run()
    assert (study.query("SELECT count(*) FROM snapshots"), len(mailbox.letters)) == ([(2,)], 1)


def test_a_late_older_export_mails_nothing_after_a_renaming_either(study, mailbox):
    study.drop()
    first_night(study, mailbox)
    renamed = Study(study.root, "beta")
    study.path.rename(renamed.path)
    renamed.drop(5)
    assert (renamed.run().reported, len(mailbox.letters)) == (True, 1)


def test_a_backlog_from_before_there_was_a_server_is_not_sent(tmp_path, mailbox):
    study = Study(configure(tmp_path)).configure()
    study.drop(1)
    first_night(study)
    for changes in ({"without": 20}, {}):
        study.drop(**changes)
        night(tmp_path)
    assert len(list(tmp_path.glob("outbox/*"))) == 3
    assert send_mail(open_portfolio(configure(tmp_path, mailbox.toml()))).unsent == 0
    assert [list(letter.attachments) for letter in mailbox.letters] == [[f"alpha_{DAY}.html"]]
    assert not list(tmp_path.glob("outbox/*"))


def test_a_look_back_under_other_settings_keeps_the_report_that_was_mailed(study, mailbox):
    study.drop(1)
    first_night(study, mailbox)
    status = study.configure(target=500).run(as_of=day(1)).status
    assert (study.report(day(1))["target"], study.report(f"look-back/{day(1)}")["target"]) == (100, 500)
    assert "reports/alpha/look-back/" in status.message


def test_a_morning_export_that_comes_after_the_evening_one_moves_nothing_back(study, mailbox):
    for time, ago in (("2300", 0), ("0600", 5)):
        study.drop(ago, name=f"export_{DAY}_{time}.csv")
        assert study.run().status.trouble is None
    assert study.query("SELECT DISTINCT state FROM snapshots") == [("accepted",)]
    assert (study.report()["enrolled"], len(mailbox.letters)) == (30, 1)


def test_a_readme_is_not_an_export(study):
    for name in ("README", "ReadMe.txt"):
        study.drop(name=name, text="Put exports here.")
    assert study.run().status.trouble == "waiting"


def test_only_a_nights_first_send_repeats_mail_that_may_have_been_taken(study, mailbox, monkeypatch):
    def in_two_batches(studies, *_):
        return Ready(studies, more_follow=True), Ready([])

    monkeypatch.setattr("trialpace.flows.night.fetch_all", in_two_batches)
    study.drop(text="not,an export\n1,2\n")
    mailbox.hang_ups = ["after"]
    assert (night(study.root).mail.unsent, len(mailbox.letters)) == (1, 1)

    said, pauses = [], []
    stop = SimpleNamespace(wait=lambda seconds: pauses.append(seconds) or len(pauses) > 6)
    retry_mail(str(study.root), stop, said.append)
    assert (pauses, len(mailbox.letters)) == ([30, 60, 120, 240, 480, 900, 900], 1)
    assert "may have arrived" in said[0]
    assert (night(study.root).mail.sent, len(mailbox.letters)) == (1, 2)
