"""Closings, caps, pauses and incomplete dates, against the closed form for sites that share one rate."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import trialpace
from tests.life.worlds import (
    AS_OF,
    DAYS,
    LEVELS,
    SITES,
    ahead,
    day,
    days_ahead,
    enrollments,
    projected,
    site_list,
    waits,
)
from trialpace.records.settings.forecast import ForecastSettings
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.forecast.forecaster import Forecaster, prepare
from trialpace.tasks.load.exports import load_inputs

ROWS = enrollments(0)
WHEN, WHERE = np.arange(DAYS)[:, None], np.arange(SITES)


def forecast(rows=ROWS, more=200, **given):
    return trialpace.forecast(
        rows, len(rows) + more, **{"as_of": AS_OF, "sites": site_list(), "model": "constant", **given}
    )


def further(result, rows, days):
    return np.array(result.count_quantiles(ahead(days), LEVELS)) - len(rows)


def closed_form(subjects, past_days, coming_days):
    """A Poisson count whose rate has the gamma posterior of its own record."""
    return stats.nbinom.ppf(LEVELS, subjects, past_days / (past_days + coming_days))


def test_counts_and_dates_are_those_of_the_closed_form():
    result = forecast()
    assert further(result, ROWS, 120) == pytest.approx(closed_form(len(ROWS), DAYS, 120), abs=2)
    dates = np.quantile(np.ceil(waits(np.random.default_rng(0), len(ROWS), DAYS, 200)), LEVELS)
    assert days_ahead(result.completion_quantiles(LEVELS)) == pytest.approx(dates, abs=2)


def test_a_site_enrolls_up_to_its_closing_day():
    rows = enrollments(1, 0.05 * ((WHERE >= 5) | (WHEN < 200)))
    result = forecast(rows, sites=site_list(closed_on=[day(199)] * 5 + [ahead(30)] * 5 + [None] * 10))
    open_ones = int((~rows["site_id"].isin([f"S{at}" for at in range(5)])).sum())
    rate = (len(rows) / (15 * DAYS + 5 * 200) + open_ones / (15 * DAYS)) / 2
    assert further(result, rows, 200)[2] == pytest.approx(rate * (10 * 200 + 5 * 30), rel=0.05)
    assert projected(result)["sites_open"] == 15


def test_with_every_site_closed_nobody_more_enrolls():
    result = forecast(sites=site_list(closed_on=AS_OF))
    assert list(further(result, ROWS, 3000)) == [0] * 5
    assert result.completion_quantiles([0.01]) == [None]


def test_site_caps_agree_with_a_simulation_and_bound_the_total():
    sites = site_list(cap=30)
    room = (30 - ROWS["site_id"].value_counts()).clip(0).to_numpy()
    rng = np.random.default_rng(0)
    rates = rng.gamma(len(ROWS), 1 / (SITES * DAYS), (20_000, 1))
    simulated = np.minimum(rng.poisson(rates * 150, (20_000, SITES)), room).sum(axis=1)
    result = forecast(more=room.sum(), sites=sites)
    # Sites that seem slow have the most room, and the model half believes that they are.
    assert further(result, ROWS, 150) == pytest.approx(np.quantile(simulated, LEVELS), abs=5)
    assert list(further(result, ROWS, 3000)) == [room.sum()] * 5
    assert result.completion_quantiles([0.95]) != [None]
    assert forecast(more=room.sum() + 1, sites=sites).completion_quantiles([0.01]) == [None]


def test_a_country_stops_at_its_cap_and_another_has_its_own_target():
    german, spanish = (int(np.sum(ROWS["country"] == name)) for name in ("DEU", "ESP"))
    result = forecast(country_caps={"Spain": spanish + 10}, country_targets={"DE": german + 60, "ESP": 50})
    germany, spain = projected(result)["countries"]
    assert spain["further"] == {"low": 10, "median": 10, "high": 10}
    assert spain["completion"]["0.5"] == str(ROWS["enrolled_on"][ROWS["country"] == "ESP"].iloc[49])
    rate = (german / DAYS + len(ROWS) / 2 / DAYS) / 2
    assert (dt.date.fromisoformat(germany["completion"]["0.5"]) - AS_OF).days == pytest.approx(
        60 / rate, rel=0.06
    )
    assert further(result, ROWS, 300)[2] == pytest.approx(10 + 300 * rate, rel=0.06)


def test_pauses_take_their_days_out_of_the_past_and_the_future():
    rows = enrollments(2, 0.05 * ((WHEN < 100) | (WHEN >= 200)))
    result = forecast(
        rows, pauses=[{"start": day(100), "end": day(199)}, {"start": ahead(21), "end": ahead(120)}]
    )
    assert list(further(result, rows, 20)) == list(further(result, rows, 120))
    assert further(result, rows, 220) == pytest.approx(closed_form(len(rows), 300, 120), abs=2)


def test_a_pause_in_one_country_leaves_the_other_as_it_was():
    pause = {"start": ahead(1), "end": ahead(90), "countries": ["ESP"]}
    usual, paused = (projected(forecast(pauses=pauses))["countries"] for pauses in ([], [pause]))
    assert paused[0]["further"] == pytest.approx(usual[0]["further"], abs=1)
    assert paused[1]["further"] == {"low": 0, "median": 0, "high": 0}


def prediction_of(rows, day_fraction=1.0, **settings):
    inputs = load_inputs(rows, site_list(), StudySettings(target=1), max(rows["enrolled_on"]))
    as_of = inputs.snapshot.as_of.model_copy(update={"day_fraction": day_fraction})
    study = prepare(
        replace(inputs.snapshot, as_of=as_of), inputs.sites, ForecastSettings(target=10**5, **settings)
    )
    return Forecaster(study).predict()


def test_part_of_a_day_is_part_of_its_exposure_and_the_rest_is_still_to_come():
    rows = enrollments(3, 5 * np.where(np.arange(8)[:, None] < 7, 1, 0.25), days=8)
    prediction = prediction_of(rows, 0.25, model="constant")
    for totals, coming in zip(prediction.totals([day(7), day(10)], LEVELS), (0.75, 3.75), strict=True):
        assert np.array(totals) - len(rows) == pytest.approx(closed_form(len(rows), 7.25, coming), abs=3)


def test_dates_that_are_only_months_give_nearly_the_same_forecast():
    months = by_month(ROWS)
    result = forecast(months)
    assert further(result, ROWS, 120) == pytest.approx(closed_form(len(ROWS), DAYS, 120), abs=2)
    history = projected(result)["history"]
    assert history[-1]["day"] <= str(AS_OF)
    assert history == projected(forecast(months.iloc[::-1]))["history"]


def by_month(rows):
    return rows.assign(enrolled_on=pd.to_datetime(rows["enrolled_on"]).dt.strftime("%Y-%m"))


def test_a_pause_within_months_loses_none_of_the_subjects_dated_by_month():
    rows = enrollments(4, 0.05 * ((WHEN < 315) | (WHEN >= 355)))
    result = forecast(by_month(rows), pauses=[{"start": day(315), "end": day(354)}])
    assert further(result, rows, 120) == pytest.approx(closed_form(len(rows), 360, 120), abs=2)
    assert "enrolled_in_pause" not in {finding["code"] for finding in projected(result)["findings"]}


@pytest.mark.parametrize(("as_of", "unsure"), [(None, True), (day(380), True), (day(364), False)])
def test_a_last_month_that_may_be_incomplete_is_pointed_out(as_of, unsure):
    findings = projected(forecast(by_month(ROWS), as_of=as_of))["findings"]
    assert ("last_month_unsure" in {finding["code"] for finding in findings}) == unsure


def test_todays_pace_after_a_slowdown_is_the_slower_one():
    rows = enrollments(5, 0.2 * np.where(WHEN < 310, 1, 0.7))
    report = projected(forecast(rows, model="auto"))
    assert report["homogeneity"]["verdict"] == "slowing"
    finish = dt.date.fromisoformat(report["if_pace_holds"]["completion"]["0.5"])
    assert (finish - AS_OF).days == pytest.approx(200 / (np.sum(rows["enrolled_on"] >= day(310)) / 90), abs=2)
