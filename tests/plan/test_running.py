"""A study that names its plan."""

import datetime as dt
import email
import email.policy

import pandas as pd
import pytest

import trialpace
from tests.plan.plans import PLAN_FILE, SITES, day, parsed, write_export, write_site_list
from tests.support.portfolios import Study, configure
from tests.support.text import unwrapped
from trialpace.flows.study import run_study
from trialpace.records.export import AsOf, ExportSettings, Snapshot
from trialpace.records.plan import PAST_RATES_CAUTION
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.config.portfolio import open_portfolio
from trialpace.tasks.ingest import read_frame
from trialpace.tasks.plan.running import planned_settings, planned_totals

NOW = dt.datetime(2025, 3, 2, 12, tzinfo=dt.UTC)
FROM_HISTORY = PLAN_FILE.replace("rate_per_day = 0.04\nrate_cv = 1.0\n", "") + "[[history]]\n"
SPAIN = {"country": "Spain", "count": 20, "rate_per_day": 0.08, "opening_days": [100, 140]}


def filled_in(plan, as_of, open_sites, **own):
    countries = [country for country, count in open_sites.items() for _ in range(count)]
    rows = pd.DataFrame({"site_id": range(len(countries)), "country": countries, "enrolled_on": day(1)})
    snapshot = Snapshot(read_frame(rows, ExportSettings()), AsOf(day=day(as_of), source="given"))
    return planned_settings(StudySettings(target=400, plan=plan, **own), snapshot, None)


def coming(settings):
    return [
        (one.country, one.count, one.opens_from, one.opens_until, one.pace) for one in settings.coming_sites
    ]


def test_the_planned_curve_is_the_expected_total_up_to_the_target():
    totals = planned_totals(parsed())
    for date, total in totals.items():
        t = (date - day(0)).days
        assert total == pytest.approx(min(3.2 * (t**2 / 240 if t < 120 else t - 60), 400), abs=0.01)
    assert (min(totals), max(totals.values())) == (day(0), 400)


def test_sites_that_are_open_do_not_come_again():
    settings = filled_in(parsed(SITES, SPAIN), 60, {"DEU": 40})
    assert settings.planned_sites == 100
    assert settings.planned_rate_per_month == pytest.approx(0.04 * 365.25 / 12)
    assert coming(settings) == [("DEU", 40, day(61), day(121), 1), ("ESP", 20, day(101), day(141), 1)]
    assert settings.planned_paces == pytest.approx({"DEU": 1, "ESP": 2})


def test_late_openings_keep_the_plans_pace_and_are_not_crammed_into_what_is_left():
    assert coming(filled_in(parsed(), 110, {"DEU": 20})) == [("DEU", 60, day(111), day(201), 1)]


def test_overdue_sites_are_left_to_the_studys_own_pace_of_openings():
    settings = filled_in(parsed(), 300, {"DEU": 20})
    assert (settings.planned_sites, settings.coming_sites) == (80, ())


def test_sites_in_an_unplanned_country_count_toward_the_total():
    assert sum(group.count for group in filled_in(parsed(), 10, {"DEU": 5, "PER": 7}).coming_sites) == 68
    assert filled_in(parsed(), 10, {"PER": 90}).planned_sites == 90


def test_a_beta_opening_is_followed_by_its_quartiles():
    settings = filled_in(parsed({**SITES, "opening_shape": [2, 1]}, start=day(11)), 5, {"DEU": 1})
    assert [group.opens_until for group in settings.coming_sites] == [
        day(11 + round(120 * (sites / 80) ** 0.5)) for sites in (21, 41, 60, 80)
    ]


def test_the_studys_own_settings_win():
    settings = filled_in(parsed(), 10, {"DEU": 5}, planned_sites=30, planned_rate_per_month=2)
    assert (settings.planned_rate_per_month, sum(one.count for one in settings.coming_sites)) == (2, 25)


def add_study(root, name="heart", plan=PLAN_FILE, keys='plan = "plan.toml"\nrecipients = "lead@example.org"'):
    folder = root / "studies" / name
    (folder / "inbox").mkdir(parents=True)
    configure(root)
    (folder / "study.toml").write_text(keys)
    (folder / "plan.toml").write_text(plan)
    return folder


def night(root, name="heart"):
    return run_study(open_portfolio(root).study(name), NOW)


def test_a_study_without_an_export_gets_its_plans_report_and_one_mail(tmp_path):
    own = "target = 448\ncheckpoints = [{ by = 2025-03-01, sites_open.go = 41 }]"
    folder = add_study(tmp_path, keys=f'plan = "plan.toml"\nrecipients = "lead@example.org"\n{own}')
    assert night(tmp_path).status.trouble == "waiting"
    (folder / "inbox" / "notes.txt").write_text("not an export")
    night(tmp_path)
    assert Study(tmp_path, "heart").report()["at_deadline"]["mean"] == pytest.approx(448)
    assert Study(tmp_path, "heart").report()["probability_on_time"] == pytest.approx(0.5, abs=0.02)
    # Each of 80 sites is open by then with a chance of a half.
    assert Study(tmp_path, "heart").report()["checkpoints"][0]["go"] == pytest.approx(0.456, abs=0.035)
    assert "no export yet" in (tmp_path / "reports/heart/latest.html").read_text()
    (mail,) = (tmp_path / "outbox").glob("*.plan.*.eml")
    assert (
        "no export yet" in email.message_from_bytes(mail.read_bytes(), policy=email.policy.default)["subject"]
    )


def test_a_study_is_judged_against_its_plan_and_refitted_when_that_changes(tmp_path):
    folder = add_study(tmp_path, keys='plan = "plan.toml"\nmodel = "constant"')
    write_export(folder / "inbox" / "export_2025-03-01.csv", {"a": 1, "b": 1}, 60)
    assert night(tmp_path).reported
    report = Study(tmp_path, "heart").report()
    assert (report["target"], report["deadline"], report["planned_sites"]) == (400, "2025-07-19", 80)
    assert (report["advice"]["plan"]["source"], report["advice"]["plan"]["due"]) == ("plan", 48)
    assert any("78 sites will open" in line for line in report["model"]["assumptions"])
    before = report["completion"]["0.5"]
    (folder / "plan.toml").write_text(f"# Agreed in May.\n{PLAN_FILE}")
    assert not night(tmp_path).reported
    (folder / "plan.toml").write_text(PLAN_FILE.replace("0.04", "0.01"))
    assert night(tmp_path).reported
    assert Study(tmp_path, "heart").report()["completion"]["0.5"] > before


def test_a_changed_history_file_causes_a_refit(tmp_path):
    folder = add_study(
        tmp_path, plan=FROM_HISTORY + 'files = "old.csv"\n', keys='plan = "plan.toml"\nmodel = "constant"'
    )
    write_export(folder / "inbox" / "export_2025-03-01.csv", {"a": 1, "b": 1}, 60)
    finishes = []
    for count in (12, 4):
        write_export(folder / "old.csv", dict.fromkeys("abcdef", count), 200)
        assert night(tmp_path).reported
        finishes.append(Study(tmp_path, "heart").report()["completion"]["0.5"])
    assert finishes[0] < finishes[1]
    assert not night(tmp_path).reported


def test_a_bad_plan_fails_its_study_with_the_key(tmp_path):
    add_study(tmp_path, plan=PLAN_FILE.replace("rate_cv", "rate_vc"))
    status = night(tmp_path).status
    assert status.trouble == "failed"
    assert 'plan.toml: unknown key "sites[1].rate_vc". Did you mean "rate_cv"?' in status.message


def test_a_plan_can_learn_from_another_study_of_the_portfolio(tmp_path):
    old = add_study(tmp_path, "old", keys="target = 60")
    counts = dict.fromkeys("abcdef", 10)
    write_export(old / "inbox" / "export_2025-03-01.csv", counts, 50)
    write_site_list(old / "sites.csv", counts)
    plan = FROM_HISTORY + 'study = "../old"\n'
    add_study(tmp_path, plan=plan)
    night(tmp_path)
    assert Study(tmp_path, "heart").report()["at_deadline"]["mean"] == pytest.approx(80 * 10 / 50 * 140)
    assert Study(tmp_path, "heart").report()["warnings"] == [PAST_RATES_CAUTION]
    assert PAST_RATES_CAUTION in (tmp_path / "reports/heart/latest.html").read_text()
    (mail,) = (tmp_path / "outbox").glob("*.plan.*.eml")
    message = email.message_from_bytes(mail.read_bytes(), policy=email.policy.default)
    for kind in ("plain", "html"):
        assert PAST_RATES_CAUTION in " ".join(message.get_body(kind).get_content().split())
    (tmp_path / "studies/heart/plan.toml").write_text(plan.replace("../old", "."))
    assert "the very study" in night(tmp_path).status.message


def test_a_forecast_follows_a_plan_and_says_what_fall_could_have_gone_unseen(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN_FILE)
    rows = pd.DataFrame({"site_id": "a", "enrolled_on": [day(number) for number in range(1, 201)]})
    result = trialpace.forecast(rows, target=400, model="constant", plan=tmp_path / "plan.toml")
    assert result.to_dict()["planned_sites"] == 80
    # One night's level is 0.003, and 2 x 13 weeks give Student's t 24 degrees of freedom. So of 180 subjects,
    # 90 + 3.02 * 6.71 must come early: 4 times in 5 if 64.3% do, a ratio of 0.555.
    assert result.to_dict()["homogeneity"]["detectable_ratio"] == pytest.approx(0.555, abs=0.02)
    assert "about 45% could have gone unseen" in unwrapped(result)
