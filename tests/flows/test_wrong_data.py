"""Wrong data that got into a study's store: a wrong export, an undated old one, another study's store."""

import datetime as dt
import os
import shutil

import pytest

from tests.support.nights import first_night, unmailed
from tests.support.portfolios import DAY, DIGEST, HEAD, LEAD, Study, configure, day, export_text, night

pytestmark = pytest.mark.usefixtures("few_draws")

OTHER_STUDY = export_text(last_day=day(9)).replace("ZQXJ", "OTHER")
SECOND_TEAM = "second@example.org"


def reports_mailed(mailbox):
    return [name for letter in mailbox.letters for name in letter.attachments]


def test_a_withdrawn_export_is_corrected_and_the_right_one_leaves_quarantine(study, mailbox, cli):
    study.configure('mail = "weekly"', target=29).drop(3, text=OTHER_STUDY)
    assert study.run().status.forecast.state == "complete"
    study.drop(2)
    assert study.run().status.trouble == "quarantined"

    assert cli("withdraw", study.root, "alpha", "--reason", " ").status == 2
    assert str(day(3)) in cli("withdraw", study.root, "alpha", "--reason", "x", "--export", "no.csv").err
    assert cli("withdraw", study.root, "alpha", "--reason", "It is BETA's", "--by", "dm").status == 0
    assert study.run().status.trouble is None
    assert (study.report()["enrolled"], study.report()["advice"]["since_last"]) == (28, None)
    assert not (study.reports / f"{day(3)}.html").exists()
    correction, report = mailbox.letters[2:]
    assert correction.message["Subject"].startswith("[Correction]")
    assert all(words in correction.text for words in ("by dm", "It is BETA's", f"data to {day(3)}"))
    assert list(report.attachments) == [f"alpha_{day(2)}.html"]
    assert cli("render", study.root, "alpha", "--number", 1, "--json").json["enrolled"] == 30


def test_the_report_before_a_withdrawn_export_stands_until_it_is_accepted_again(study, mailbox, cli):
    study.drop(4)
    first_night(study, mailbox)
    standing = study.report()
    study.drop(2)
    study.run()
    cli("withdraw", study.root, "alpha", "--reason", "Test subjects")
    assert (study.run().reported, study.report(), len(mailbox.letters)) == (False, standing, 3)

    copy = study.drop(1, text=export_text(2))
    assert "which was withdrawn" in study.run().status.message
    copy.unlink()
    cli("accept", study.root, "alpha", "--reason", "They are real", "--export", f"export_{day(2)}.csv")
    assert study.run().status.forecast.enrolled == 28
    assert reports_mailed(mailbox) == [f"alpha_{day(ago)}.html" for ago in (4, 2, 2)]


def test_the_only_export_can_be_withdrawn_before_its_mail_is_sent(study, mailbox, cli):
    mailbox.replies[LEAD] = "451 4.3.0 Try again later"
    study.drop()
    study.run()
    cli("withdraw", study.root, "alpha", "--reason", "Wrong study")
    mailbox.replies.clear()
    status = study.configure(recipients=[LEAD, HEAD]).run().status
    assert (status.trouble, status.forecast) == ("waiting", None)
    assert (reports_mailed(mailbox), list(study.reports.iterdir())) == ([], [])


def test_a_withdrawn_increment_leaves_every_later_sum(study, cli):
    study = unmailed(study)
    study.configure("[export]\nincremental = true")
    header, *rows = export_text().splitlines(keepends=True)
    for ago, part in ((10, rows[:20]), (5, rows[20:25]), (0, rows[25:])):
        study.drop(ago, text=header + "".join(part))
    study.run()
    cli("withdraw", study.root, "alpha", "--reason", "Wrong study", "--export", f"export_{day(5)}.csv")
    assert (study.report()["as_of"], study.report()["enrolled"]) == (str(DAY), 25)


@pytest.mark.parametrize("saved_ago", [-1, 10])
def test_backfill_trusts_no_modification_time_since_it_may_be_a_copys(
    study, mailbox, cli, tmp_path, saved_ago
):
    study.drop(4)
    first_night(study, mailbox)
    (old := tmp_path / "past" / "export.csv").parent.mkdir()
    old.write_text(export_text(12))
    os.utime(old, (dt.datetime.combine(day(saved_ago), dt.time(12)).timestamp(),) * 2)
    assert cli("backfill", study.root, "alpha", old.parent).status == 0
    assert study.query("SELECT as_of FROM snapshots ORDER BY 1") == [(day(12),), (day(4),)]
    assert study.run().status.forecast.as_of == day(4)


def emptied_copy(study, root):
    copy = Study(root, "beta")
    shutil.copytree(study.path, copy.path, ignore=shutil.ignore_patterns("export*"))
    return copy.configure(recipients=[SECOND_TEAM])


def test_a_folder_that_was_copied_as_a_template_starts_afresh(study, mailbox, cli):
    configure(study.root, mailbox.toml() + DIGEST)
    study.drop(1)
    first_night(study, mailbox)
    copy = emptied_copy(study, study.root)
    assert cli("status", study.root, "--study", "beta", "--json").json["studies"][0]["forecast"] is None
    status = copy.run().status
    assert (status.trouble, status.forecast, mailbox.to(SECOND_TEAM)) == ("waiting", None, [])
    copy.drop(text=export_text(without=20))
    assert [one.status.forecast.enrolled for one in night(study.root).studies] == [29, 10]


def test_a_copy_whose_original_is_out_of_sight_is_refused_and_a_renamed_study_goes_on(
    study, mailbox, tmp_path
):
    study.drop()
    first_night(study, mailbox)
    copy = emptied_copy(study, configure(tmp_path / "other", mailbox.toml()))
    assert 'holds the data of study "alpha"' in copy.run().status.message
    (alert,) = mailbox.to(SECOND_TEAM)
    assert "no earlier forecast" in alert.text

    renamed = Study(study.root, "gamma")
    study.path.rename(renamed.path)
    assert renamed.configure(target=200).run().status.forecast.report == 2
