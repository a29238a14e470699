"""Whom to call, and what is at stake."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.support.worlds import World, date, world
from trialpace.records.settings.advice import CallRules
from trialpace.reports import study_mail, study_page
from trialpace.reports.sections.actions import action_line
from trialpace.tasks.advise.actions import broken_rules
from trialpace.tasks.advise.site_performance import site_performance

NOW = 399


def clockwork():
    """Twelve sites with a subject every five days. Site 0 stops, site 1 never starts and site 2 is slow."""
    daily = np.zeros((12, 400), dtype=int)
    daily[:, 4::5] = 1
    daily[0, 340:], daily[1], daily[2] = 0, 0, np.arange(400) % 40 == 39
    return World(np.full(12, 0.2), np.zeros(12, dtype=int), daily)


def listed(simulated):
    sites = simulated.sites.assign(
        planned_on=None, lead="Lead of " + simulated.sites["site_id"], phone="555-0100"
    )
    sites.loc[12], sites.loc[13] = [
        ["late", "DEU", None, str(date(300)), None, None],
        ["due", "DEU", None, str(date(390)), None, None],
    ]
    return sites


def rules_of(simulated, sites=None, rules=None, **settings):
    study = simulated.study(NOW, sites, **{"target": 10**5, "season": "none", **settings})
    broken = broken_rules(study, site_performance(study), CallRules(**rules or {}))
    return {study.sites.index[site]: one.rule for site, one in broken.items()}


def analysis_of(simulated, **settings):
    return simulated.analysis(NOW, **{"target": 1500, "model": "constant", **settings})


def actions_of(simulated, **settings):
    return analysis_of(simulated, **settings).calls.actions


@pytest.fixture(scope="module")
def plain():
    """With a site list that has contacts, which no setting names."""
    sites = listed(clockwork())[:12]
    return analysis_of(clockwork(), sites=sites, deadline=date(NOW + 200)).report


def test_each_rule_names_its_site_and_can_be_set():
    simulated = clockwork()
    expected = {"S000": "silent", "S001": "never_enrolled", "S002": "far_below", "late": "overdue"}
    assert rules_of(simulated, listed(simulated)) == expected
    lax = {"silent_gaps": 13, "never_enrolled_days": 401, "overdue_days": 99, "below_share": 0}
    assert rules_of(simulated, listed(simulated), lax) == {}
    strict = {"silent_gaps": 12, "never_enrolled_days": 400, "overdue_days": 98, "below_share": 0}
    assert set(rules_of(simulated, listed(simulated), strict)) == {"S000", "S001", "late"}


def test_the_rules_hold_when_all_sites_fall_silent_together_but_not_in_a_declared_pause():
    simulated = clockwork()
    simulated.daily[:, 200:] = 0
    assert [action.kind for action in actions_of(simulated)] == ["call"] * 12
    assert actions_of(simulated, pauses=[{"start": date(200)}]) == ()
    just_over = rules_of(simulated, pauses=[{"start": date(200), "end": date(NOW - 10)}])
    assert "silent" not in just_over.values()


def test_an_off_season_excuses_silence_but_not_a_late_opening():
    simulated, season = clockwork(), [0.02, 0.02, 1, 1, 1, 1, 1, 1, 1, 1, 0.02, 0.02]
    simulated.daily[:, :59], simulated.daily[:, 304:] = 0, 0
    actions = actions_of(simulated, sites=listed(simulated), season=season)
    assert [(action.kind, action.site_id) for action in actions] == [("chase_opening", "late")]
    assert "silent" not in rules_of(simulated, season=season).values()
    assert list(rules_of(simulated).values()).count("silent") == 10


def test_a_strong_site_that_has_long_been_silent_is_called_and_not_closed():
    simulated = clockwork()
    simulated.daily[0] = np.arange(400) < 100
    kinds = {one.site_id: one.kind for one in actions_of(simulated, model="window")}
    assert (kinds["S000"], kinds["S001"]) == ("call", "close")


def test_a_large_site_that_has_slumped_comes_first():
    simulated = clockwork()
    simulated.daily[3] = np.where(np.arange(400) < 372, 2, np.arange(400) % 7 == 0)
    first = actions_of(simulated, target=3000)[0]
    assert (first.site_id, first.reason) == ("S003", "4 in the last 4 weeks, against its usual 56")


def test_a_large_site_is_called_within_two_weeks_of_its_collapse():
    simulated = clockwork()
    simulated.daily[3] = np.arange(400) < NOW - 13
    first = actions_of(simulated, target=3000)[0]
    assert (first.site_id, first.reason) == ("S003", "nobody in the last 2 weeks, against its usual 14")


def test_a_site_is_not_called_in_its_first_weeks_however_fast_the_others_are():
    simulated = World(np.full(12, 3), np.zeros(12, dtype=int), np.full((12, 400), 3))
    simulated.daily[0], simulated.opens[0] = 0, NOW - 4
    assert rules_of(simulated) == {}
    simulated.opens[0] = NOW - 28
    assert rules_of(simulated) == {"S000": "far_below"}


def test_the_silent_sites_of_copcov_are_all_named(shared):
    as_of = dt.date(2021, 5, 15)
    rows = pd.read_csv(shared / "trials/copcov.csv", parse_dates=["enrolled_on"])
    last = rows[rows["enrolled_on"] <= str(as_of)].groupby("site_id")["enrolled_on"].max()
    silent = set(last.index[last <= str(as_of - dt.timedelta(49))])
    result = trialpace.forecast(rows, 4652, as_of, model="constant")
    assert (len(silent), len(last)) == (12, 13)
    assert {action["site_id"] for action in result.to_dict()["actions"]} == silent
    page = result.to_html()
    assert all(site in page for site in silent)


def test_few_ordinary_sites_are_called_silent():
    called = [list(rules_of(world(run, days=400)).values()).count("silent") / 40 for run in range(20)]
    assert np.mean(called) < 0.04


def test_days_at_stake_agree_with_the_arithmetic_and_rank_the_sites(plain):
    actions = plain.advice.actions
    # The study has 798 subjects in 400 days, and the silent site 68 of them.
    to_go, pace, own = 1500 - 798, 798 / 400, 68 / 400
    assert actions[0].site_id == "S000"
    assert actions[0].days == pytest.approx(to_go / pace - to_go / (pace + own), abs=1.5)
    assert [action.days for action in actions] == sorted((action.days for action in actions), reverse=True)


def test_a_site_worth_closing_has_the_days_that_a_what_if_loses_and_its_months_of_cost():
    costs = {"currency": "EUR", "site_month": 1500, "delay_month": 10_000}
    settings = {"target": 3000, "deadline": date(900), "costs": costs}
    report = analysis_of(
        clockwork(), scenarios={"close": {"close_sites": {"S001": date(NOW)}}}, **settings
    ).report
    (close,) = (action for action in report.advice.actions if action.kind == "close")
    assert close.site_id == "S001"
    assert close.days == pytest.approx(report.advice.scenarios[0].days_later, abs=1)
    months = (report.forecast.completion["0.5"] - date(NOW)).days / (365.25 / 12)
    assert close.saving == pytest.approx(1500 * months, abs=1)
    assert action_line(close, report).endswith("and save EUR 54,000.")
    costs["delay_month"] = 10**8
    assert "close" not in {action.kind for action in actions_of(clockwork(), **settings)}


def test_only_the_mapped_columns_of_the_site_list_reach_a_report(plain):
    simulated = clockwork()
    assert not any(text in plain.model_dump_json() for text in ("Lead of", "555-0100"))
    columns = {"contact_column": "lead", "name_column": "fone"}
    mapped = analysis_of(simulated, sites=listed(simulated), calls=columns).report
    assert "Contact: Lead of S000" in study_mail(mapped).html
    assert "555-0100" not in study_page(mapped)
    assert 'Did you mean "phone"?' in mapped.findings[-1].message


def test_the_pace_lately_forecast_and_needed_stand_at_the_top_of_the_json(plain):
    found = plain.to_dict()
    month = 365.25 / 12
    expected = {"recent": 55 / 28 * month, "forecast": 798 / 400 * month, "needed": 702 / 200 * month}
    assert found["pace_per_month"] == pytest.approx(expected, rel=0.01)
    assert {"actions", "options"} <= found.keys() - found["advice"].keys()
