"""The rules of the night."""

import datetime as dt
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.nights import first_night, take_in, unmailed
from tests.support.portfolios import (
    DAY,
    DIGEST,
    HEAD,
    LEAD,
    Study,
    configure,
    day,
    export_text,
    night,
    report_files,
)

pytestmark = pytest.mark.usefixtures("few_draws")


def test_a_report_is_mailed_once_and_an_unchanged_study_is_left_alone(study, mailbox):
    export = study.drop()
    assert study.run().reported
    files = report_files(study.root)
    assert not study.run().reported
    os.utime(export, (0, 0))
    study.drop(name=f"copy_{DAY}.csv")
    assert not study.run().reported
    assert study.query("SELECT count(*) FROM snapshots") == [(1,)]
    assert report_files(study.root) == files
    (letter,) = mailbox.letters
    assert letter.attachments[f"alpha_{DAY}.html"].encode() == files["reports/alpha/latest.html"]
    assert (study.report()["as_of"], study.report()["enrolled"]) == (str(DAY), 30)
    assert export.read_text() == export_text()


def test_the_same_bytes_under_a_later_date_are_a_new_snapshot(study, mailbox):
    study.drop(4)
    first_night(study, mailbox)
    study.drop(0, text=export_text(4))
    study.run()
    report = study.report()
    assert (report["as_of"], report["enrolled"]) == (str(DAY), 26)
    assert report["advice"]["since_last"]["since"] == str(day(4))


def test_a_late_older_export_is_stored_but_moves_nothing_back_and_mails_nothing(study, mailbox):
    study.drop()
    first_night(study, mailbox)
    study.drop(5)
    assert study.run().status.trouble is None
    assert study.query("SELECT as_of, state FROM snapshots ORDER BY 1") == [
        (day(5), "accepted"),
        (DAY, "accepted"),
    ]
    assert study.report()["as_of"] == str(DAY)
    assert len(mailbox.letters) == 1

    in_order = Study(study.root, "beta").configure('title = "alpha"', recipients=())
    in_order.drop(5)
    in_order.drop()
    in_order.run()
    assert in_order.report() == study.report() | {"study": "beta"}


def test_a_correction_for_the_same_date_wins_and_both_are_kept(study, mailbox):
    study.drop()
    first_night(study, mailbox)
    study.drop(without=1)
    study.run()
    assert study.report()["enrolled"] == study.report(DAY)["enrolled"] == 29
    assert study.query("SELECT count(*) FROM snapshot_enrollments GROUP BY snapshot_id ORDER BY 1") == [
        (29,),
        (30,),
    ]
    assert len({letter.message["Message-ID"] for letter in mailbox.letters}) == 2


def test_changed_settings_and_a_changed_site_list_refit(study, mailbox):
    study.drop()
    first_night(study, mailbox)
    study.configure(target=200)
    assert study.run().reported
    assert study.report()["target"] == 200
    (study.path / "sites.csv").write_text(
        "site_id,activated_on\n" + "".join(f"{s},{day(40)}\n" for s in "ABCD")
    )
    assert study.run().reported
    assert study.report()["sites_open"] == 4
    assert len(mailbox.letters) == 3


def test_exports_that_stop_raise_one_alert_and_an_old_one_is_used_at_its_own_date(study, mailbox):
    study.drop(10)
    first = study.run().status
    assert (first.trouble, first.forecast.as_of) == (None, day(10))
    assert "old_export" in study.codes()
    assert study.run(days_later=6).status.trouble is None
    for days in (8, 9):
        status = study.run(days_later=days).status
        assert (status.trouble, status.forecast) == ("stale", first.forecast)
    assert len(mailbox.letters) == 2
    assert "No new export has arrived" in mailbox.letters[1].text


def test_a_look_back_sends_nothing_and_leaves_latest_alone(study, mailbox):
    study.drop(6)
    study.drop()
    assert study.run(as_of=day(20)).status.trouble == "waiting"
    assert study.run(as_of=day(2)).status.forecast.as_of == day(6)
    assert study.report(day(6))["enrolled"] == 24
    assert not (study.reports / "latest.json").exists()
    assert not mailbox.letters
    study.run()
    assert study.report()["as_of"] == str(DAY)
    assert len(mailbox.letters) == 1


def test_bad_exports_are_quarantined_while_the_last_forecast_stands(study, mailbox):
    study.drop(4)
    first_night(study, mailbox)
    standing = study.report()
    faults = {
        "subjects_vanished": {"ago": 3, "without": 3},
        "impossible_date": {"ago": 2, "text": export_text(2) + "X,A,1949-12-31,\n"},
        "unreadable_export": {"ago": 1, "text": "nothing,useful\n1,2\n"},
        "future_as_of": {"ago": -4, "text": export_text()},
    }
    for count, (code, fault) in enumerate(faults.items(), 2):
        study.drop(**fault)
        for _ in range(2):
            status = study.run().status
            assert status.trouble == "quarantined"
            assert code in {finding.code for finding in status.findings}
        assert (study.report(), len(mailbox.letters)) == (standing | {"trouble": "quarantined"}, count)
    study.drop()
    assert study.run().status.trouble is None
    assert study.report()["enrolled"] == 30


def test_a_quarantined_export_can_be_accepted_on_record(study, mailbox, cli):
    study.drop(1)
    study.drop(without=10)
    assert "trialpace accept" in study.run().status.message
    assert cli("accept", study.root, "alpha", "--reason", " ").status == 2
    assert cli("accept", study.root, "alpha", "--reason", "Consent withdrawn", "--by", "dm").status == 0
    ((by, reason, when),) = study.query("SELECT accepted_by, reason, accepted_at FROM acceptances")
    assert (by, reason) == ("dm", "Consent withdrawn")
    assert abs(when.replace(tzinfo=dt.UTC) - dt.datetime.now(dt.UTC)) < dt.timedelta(hours=1)
    assert study.run().status.trouble is None
    assert study.report()["enrolled"] == 20
    assert "Consent withdrawn" in mailbox.letters[-1].attachments[f"alpha_{DAY}.html"]
    assert "no export in quarantine" in cli("accept", study.root, "alpha", "--reason", "Again").err

    study.drop(-5, text=export_text())
    study.run()
    assert "cannot be accepted" in cli("accept", study.root, "alpha", "--reason", "Trust me").err


def test_a_reached_target_gets_one_final_report(study, mailbox):
    study.configure(target=25).drop(2)
    study.run()
    study.drop()
    study.run()
    assert study.run(days_later=30).status.trouble is None
    assert set(study.report()["completion"].values()) == {str(day(5))}
    assert len(mailbox.letters) == 1


def test_a_drop_waits_for_its_missing_part(study):
    study = unmailed(study)

    def drop_domain(domain, ago):
        subjects = range(30 - ago)
        if domain == "dm":
            rows = [
                "STUDYID,DOMAIN,USUBJID,SITEID,RFSTDTC",
                *(f"T,DM,S{n},A,{day(29 - n)}" for n in subjects),
            ]
        else:
            rows = ["STUDYID,DOMAIN,USUBJID,DSDECOD,DSSTDTC"]
            rows += [f"T,DS,S{n},RANDOMIZED,{day(29 - n)}" for n in subjects]
        study.drop(name=f"{domain}_{day(ago)}.csv", text="\n".join(rows))

    drop_domain("dm", 2)
    drop_domain("ds", 2)
    drop_domain("dm", 0)
    assert study.run().status.trouble == "waiting"
    assert study.report()["enrolled"] == 28
    drop_domain("ds", 0)
    assert study.run().status.trouble is None
    assert study.report()["enrolled"] == 30


def test_temporary_files_and_lock_files_are_not_read(study):
    for name in ("~$export.xlsx", ".export.csv.Xy12", "export.csv.part", "export.tmp", ".~lock.export.csv#"):
        study.drop(name=name)
    assert "No export has arrived yet" in study.run().status.message


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file is open for writing")
def test_a_file_that_is_still_being_copied_waits(study):
    study = unmailed(study)
    with (study.path / "inbox" / f"export_{DAY}.csv").open("w") as copy:
        copy.write(export_text(15))
        copy.flush()
        assert "still being written" in study.run().status.message
        copy.write(export_text()[len(export_text(15)) :])
    study.run()
    assert study.query("SELECT enrolled FROM snapshots") == [(30,)]


def test_increments_add_up_in_whatever_order_they_come(study):
    study = unmailed(study)
    study.configure("[export]\nincremental = true")
    header, *rows = export_text().splitlines(keepends=True)
    for arrivals in ({10: rows[:20], 0: rows[25:]}, {5: rows[20:25]}):
        for ago, part in arrivals.items():
            study.drop(ago, text=header + "".join(part))
        study.run()
    assert (study.report()["as_of"], study.report()["enrolled"]) == (str(DAY), 30)


def test_a_broken_study_stops_no_other_and_is_failed_everywhere(study, mailbox, cli):
    configure(study.root, mailbox.toml() + DIGEST)
    broken = Study(study.root, "a-broken").configure()
    broken.drop()
    (broken.path / "study.duckdb").write_text("not a store")
    study.drop()
    for _ in range(2):
        assert [one.status.trouble for one in night(study.root).studies] == ["failed", None]
    assert len(mailbox.to(LEAD)) == 2
    (digest,) = mailbox.to(HEAD)
    assert "cannot be opened as a store" in digest.text
    assert "a-broken: FAILED" in cli("status", study.root).out
    (broken.path / "study.duckdb").unlink()
    assert broken.run().status.forecast.enrolled == 30


def test_runs_at_once_make_one_report_and_one_mail(study, mailbox):
    study.drop()
    with ThreadPoolExecutor(3) as pool:
        nights = list(pool.map(night, [study.root] * 3))
    assert sorted(one.studies[0].reported for one in nights) == [False, False, True]
    assert len(mailbox.letters) == 1


@pytest.mark.parametrize(
    ("wrong_name", "more"), [("export.csv", ""), (f"export_{DAY}.csv", "[export]\nincremental = true\n")]
)
def test_renaming_an_export_to_an_earlier_date_corrects_its_date(study, mailbox, wrong_name, more):
    export = study.configure(more).drop(20, name=wrong_name)
    study.run()
    assert ("dated_by_saving" in study.codes()) == (wrong_name == "export.csv")
    export.rename(export.with_name(f"export_{day(20)}.csv"))
    assert study.run().status.export.as_of == day(20)
    assert (study.report()["as_of"], study.report()["enrolled"]) == (str(day(20)), 10)
    assert "dated_by_saving" not in study.codes()
    study.drop(3)
    study.run()
    assert (study.report()["as_of"], study.report()["enrolled"]) == (str(day(3)), 27)
    assert study.query("SELECT as_of FROM snapshots WHERE state = 'accepted' ORDER BY 1") == [
        (day(20),),
        (day(3),),
    ]
    assert len(mailbox.letters) == 4, "three reports, and the alert of the silence that the wrong date made"


def test_an_older_export_with_the_same_bytes_corrects_nothing(study):
    export = study.drop(0, text=export_text(5))
    take_in(study)
    os.utime(study.drop(5), ns=(export.stat().st_mtime_ns,) * 2)
    take_in(study)
    export.unlink()
    os.utime(study.drop(4, text=export_text(5)), (0, 0))
    take_in(study)
    assert study.query("SELECT count(*) FROM snapshots WHERE state = 'accepted'") == [(3,)]


def test_a_complete_study_may_be_silent(study):
    study = unmailed(study)
    study.configure(target=10).drop(20, name="export.csv")
    study.run()
    assert "dated_by_saving" not in study.codes()
