"""Silence has two readings, whatever the source, and takes no report back. The data are simulated."""

import datetime as dt
import os

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.support.events import event_trial
from tests.support.nights import first_night, unmailed
from tests.support.pace_studies import date
from tests.support.portfolios import DAY, day, export_text
from tests.support.text import unwrapped

pytestmark = pytest.mark.usefixtures("few_draws")

BOTH = ("No new subject since", "allowing for a restart: finish", "If the export is only stuck:")


def stopped(ago):
    """Two subjects a day at ten sites for 100 days, and nobody since."""
    rows = [(f"P{n}", f"S{n % 10}", day(ago + n // 2)) for n in reversed(range(200))]
    return pd.DataFrame(rows, columns=["subject_id", "site_id", "enrolled_on"])


def alerts(mailbox):
    return [letter for letter in mailbox.letters if letter.message["Subject"].startswith("[No new data]")]


def save(path, ago):
    os.utime(path, (dt.datetime.combine(day(ago), dt.time(12)).timestamp(),) * 2)
    return path


def test_a_study_that_stops_is_mailed_every_time_with_both_readings_and_one_alert(study, mailbox):
    study.configure(f'deadline = {day(-95)}\nseason = "none"\nstale_days = 1000', target=400, model="auto")
    reports = []
    for ago in (14, 8, 7, 0):
        study.drop(ago, text=stopped(14).to_csv(index=False))
        status = study.run(-ago).status
        reports.append(study.report())
    chances = [one["probability_on_time"] for one in reports]
    assert max(chances[2:]) < chances[0] - 0.1
    assert chances[3] < chances[2]
    assert [one["silence"] is None for one in reports] == [True, True, False, False]
    assert study.query("SELECT DISTINCT occasion FROM reports") == [("latest",)]

    silence = reports[-1]["silence"]
    assert (silence["since"], silence["expected"]) == (str(day(14)), 28)
    assert silence["if_stuck"]["probability_on_time"] == pytest.approx(chances[0], abs=0.02)
    assert silence["if_stopped"]["completion"] == reports[-1]["completion"]
    assert reports[-1]["trouble"] == status.trouble == "stale"
    assert (len(mailbox.letters), len(alerts(mailbox))) == (5, 1)
    assert "no new subject since" in mailbox.letters[-1].message["Subject"]
    pages = (
        path.read_text() for path in (study.reports / "latest.html", study.reports.parent / "index.html")
    )
    for text in (mailbox.letters[-1].text, alerts(mailbox)[0].text, *pages):
        assert all(words in unwrapped(text) for words in BOTH)


def test_a_silence_ends_when_the_stuck_export_catches_up(study, mailbox):
    stuck = export_text(last_day=day(40))
    study.configure('mail = "weekly"')
    for ago in (40, 3, 2):
        study.drop(ago, text=stuck)
        study.run(-ago)
    study.drop(text=stuck + "".join(f"LATE-{ago},A,{day(ago)},\n" for ago in range(40)))
    assert study.run().status.trouble is None
    assert (study.report()["enrolled"], study.report()["silence"], study.report()["trouble"]) == (
        70,
        None,
        None,
    )
    mailed = [name for letter in mailbox.letters for name in letter.attachments]
    assert mailed == [f"alpha_{day(ago)}.html" for ago in (40, 3, 0)]


@pytest.mark.parametrize("exports", [(40, 1), (1,)])
@pytest.mark.parametrize("remedy", ["pause", "accept"])
def test_each_remedy_of_the_alert_settles_the_silence(study, cli, remedy, exports):
    study = unmailed(study)
    for ago in exports:
        study.drop(ago, text=export_text(last_day=day(40)).replace("WVKP", f"SAVED {ago}"))
    first_night(study)
    assert study.report()["trouble"] == "stale"
    if remedy == "pause":
        study.configure(f"[[pauses]]\nstart = {day(39)}\nend = {day(-5)}")
    else:
        assert cli("accept", study.root, "alpha", "--reason", "No drug").status == 0
    for _ in range(2):
        assert (study.run().status.trouble, study.report()["silence"]) == (None, None)
        assert ("enrollment_stopped" in study.codes()) == (remedy == "accept")
        study.drop(text=export_text(last_day=day(40)))


def test_a_silence_at_the_turn_of_the_year_does_not_teach_the_season_that_explains_it():
    rows = stopped((DAY - dt.date(2025, 12, 16)).days)
    then = trialpace.forecast(rows, 400, dt.date(2025, 12, 16))
    (forecast,) = then.count_quantiles(dt.date(2025, 12, 30), [0.5])
    report = trialpace.forecast(rows, 400, dt.date(2025, 12, 30))
    assert report.to_dict()["silence"]["expected"] == pytest.approx(forecast - 200, rel=0.2)
    assert "No clear change of pace" not in repr(report)


def test_a_slow_study_may_be_silent_for_forty_days(study):
    study = unmailed(study)
    slow = "subject_id,site_id,enrolled_on\n" + "".join(f"S{n},A,{day(40 + 20 * n)}\n" for n in range(30))
    study.drop(40, text=slow)
    study.drop(text=slow)
    status = study.run().status
    assert (status.trouble, status.forecast.as_of, study.report()["silence"]) == (None, DAY, None)


def test_an_export_that_was_corrected_lately_is_alive(study):
    study = unmailed(study)
    text = export_text(last_day=day(40))
    study.drop(2, text=text)
    study.drop(text=text.replace("-0,A", "-0,B"))
    assert (study.run().status.trouble, study.report()["silence"]) == (None, None)
    assert "enrollment_stopped" in study.codes()


def test_screenings_that_go_on_show_that_the_export_is_alive():
    rows = stopped(30).assign(screened_on=lambda rows: rows["enrolled_on"])
    rows.loc[200] = ["P200", "S1", None, day(2)]
    report = trialpace.forecast(
        rows, 400, DAY, model="constant", export={"screened": "screened_on"}
    ).to_dict()
    assert report["silence"] is None
    assert "enrollment_stopped" in [one["code"] for one in report["findings"]]


def test_a_cohort_that_is_full_leaves_no_silence():
    rows = stopped(30).assign(cohort=np.where(np.arange(200) % 50, "Adults", "Children"))
    cohorts = {"Adults": {"target": 196, "cap": 196}, "Children": {"target": 20}}
    result = trialpace.forecast(
        rows, 216, DAY, model="constant", cohorts=cohorts, export={"cohort": "cohort"}
    )
    assert result.to_dict()["silence"] is None


def test_late_entry_explains_no_silence_of_exports_that_repeat(study):
    study = unmailed(study)
    study.configure("entry_delay_days = 60", target=400)
    for ago, is_silent in ((10, False), (0, True)):
        study.drop(ago, text=stopped(10).to_csv(index=False))
        study.run(-ago)
        assert bool(study.report()["silence"]) == is_silent


def test_a_stuck_export_in_follow_up_keeps_its_milestone_beside_the_one_that_slides(study, mailbox, cli):
    trial = event_trial(np.random.default_rng(0), subjects=400, a_day=2, median_days=400)
    rows = trial.export(300)
    for column in rows.filter(like="_on"):
        rows[column] += pd.Timedelta(day(200) - date(300))
    study.configure("[events]\ntargets = { final = 250 }", target=400)
    likely = []
    for ago in (200, 170, 0):
        study.drop(ago, text=rows.to_csv(index=False))
        study.run(-ago)
        likely.append(dt.date.fromisoformat(study.report()["milestones"]["final"]["completion"]["0.5"]))
    silence = study.report()["silence"]
    assert (silence["of"], silence["since"]) == ("events", str(rows["event_on"].max().date()))
    at_risk = np.sum(rows["event_on"].isna() & rows["dropped_out_on"].isna())
    assert silence["expected"] == pytest.approx(at_risk * (1 - 0.5 ** (200 / 400)), rel=0.3)
    assert abs((dt.date.fromisoformat(silence["if_stuck"]["completion"]["0.5"]) - likely[0]).days) < 45
    assert (likely[2] - likely[0]).days > 200
    assert len(alerts(mailbox)) == 1
    assert "IN FOLLOW-UP. No new event since" in unwrapped(mailbox.letters[-1].text)
    assert cli("render", study.root, "alpha", "--refit").status == 0


def test_an_undated_file_ends_with_its_last_subject_and_its_time_of_saving_shows_the_silence(tmp_path, cli):
    stopped(60).to_csv(path := tmp_path / "export.csv", index=False)
    (settings := tmp_path / "study.toml").write_text(
        f'target = 400\ndeadline = {day(-60)}\nmodel = "constant"'
    )
    asked = ("--settings", settings)
    report = cli("forecast", save(path, 0), *asked, "--json").json
    dated = cli("forecast", path, *asked, "--as-of", DAY, "--json").json
    silence = report["silence"]
    assert (report["as_of"], silence["since"], silence["expected"]) == (str(day(60)), str(day(60)), 120)
    # The 200 to come take 100 days at the old pace. There are 120 left if the export is stuck, else 60.
    assert silence["if_stuck"]["probability_on_time"] == report["probability_on_time"] > 0.5
    assert silence["if_stopped"]["probability_on_time"] == dated["probability_on_time"] < 0.1
    assert report["status"] != "on_track"
    assert all(words in unwrapped(cli("forecast", path, *asked).out) for words in BOTH)


@pytest.mark.parametrize(("last", "saved"), [(60, 58), (400, 0)], ids=["saved at once", "historical"])
def test_other_undated_files_show_no_silence(tmp_path, last, saved):
    stopped(last).to_csv(path := tmp_path / "export.csv", index=False)
    assert trialpace.forecast(save(path, saved), 400, model="constant").to_dict()["silence"] is None


def test_an_undated_file_that_is_written_anew_every_night_shows_its_silence(study, mailbox, cli):
    path = study.configure(target=400).drop(name="export.csv", text=stopped(20).to_csv(index=False))
    for ago in (20, 19, 12, 11, 0):
        save(path, ago)
        study.run(-ago)
    silence = study.report()["silence"]
    assert (study.report()["as_of"], silence["until"], silence["expected"]) == (str(day(20)), str(DAY), 40)
    assert (len(mailbox.letters), len(alerts(mailbox))) == (3, 1)
    assert all(words in unwrapped(letter.text) for words in BOTH for letter in mailbox.letters[1:])
    assert cli("render", study.root, "alpha", "--refit").status == 0


def test_the_latest_json_says_why_its_figures_are_old(study, mailbox):
    study.drop(4)
    first_night(study, mailbox)
    troubles = []
    for change in (lambda: None, lambda: study.drop(1, without=10), lambda: study.configure("no toml")):
        change()
        troubles.append((study.run().status.trouble, study.report()["trouble"]))
    study.configure().drop()
    troubles += [(study.run(later).status.trouble, study.report()["trouble"]) for later in (0, 8)]
    assert troubles == [(kind, kind) for kind in (None, "quarantined", "failed", None, "stale")]
    assert study.report(str(DAY))["trouble"] is None
