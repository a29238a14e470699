"""Sites that are not yet open, by what is known of them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.support.pace_studies import Accuracy, date, draws, evenly, simulate, step, summary
from trialpace.core.forecast.openings import with_slippage

RATE = 0.1
WORLD = simulate(np.random.default_rng(0), 40, step(300), RATE, cv=0, opens=evenly(40, 200))
ROWS = WORLD.enrollments(200)


def forecast(sites, **settings):
    return trialpace.forecast(ROWS, 10_000, date(199), sites=sites, **{"model": "constant"} | settings)


def median(result):
    return result.count_quantiles(date(399), [0.5])[0]


def assumptions(result):
    return " ".join(summary(result)["model"]["assumptions"])


def with_more(sites, **columns):
    return pd.concat([sites, pd.DataFrame({"site_id": [f"new {n}" for n in range(20)], **columns})])


@cache
def median_without_new_sites():
    return median(forecast(WORLD.sites()))


def days_of_new_sites(result):
    """The mean exposure of the 20 new sites that the forecast implies."""
    rate = len(ROWS) / np.sum(200 - WORLD.opens)
    return (median(result) - median_without_new_sites()) / 20 / rate


def test_a_known_opening_date_counts_from_that_day():
    result = forecast(with_more(WORLD.sites(), activated_on=pd.Timestamp(date(250))))
    assert days_of_new_sites(result) == pytest.approx(150, rel=0.03)


@pytest.mark.parametrize("slip", [0, 60])
def test_a_planned_date_slips_as_the_studys_own_openings_did(slip):
    sites = WORLD.sites()
    sites["planned_on"] = sites["activated_on"] - pd.Timedelta(days=slip)
    result = forecast(with_more(sites, planned_on=pd.Timestamp(date(250))))
    assert days_of_new_sites(result) == pytest.approx(150 - slip, abs=6)
    assert "learned from 40 sites" in assumptions(result)


def test_overdue_sites_count_as_evidence_of_slippage():
    rng = np.random.default_rng(0)
    slips, age = np.round(rng.lognormal(4.5, 0.6, 600) - 14), rng.integers(0, 200, 600)
    opened = slips < age
    days = with_slippage(slips[opened].astype(int), np.append(age[~opened], -100), 2000, rng)
    assert np.median(days[:, -1] - 100) == pytest.approx(np.median(slips), rel=0.1)
    assert np.median(days[:, :-1]) == pytest.approx(np.median((slips - age)[~opened]), rel=0.2)


def test_unnamed_sites_open_at_the_recent_pace():
    # One every five days, so the 20 are open for 147 of the 200 days on average.
    assert days_of_new_sites(forecast(WORLD.sites(), planned_sites=60)) == pytest.approx(147, rel=0.1)


def test_where_a_first_enrollment_marks_the_opening_each_new_site_brings_it():
    def rare_disease(rng):
        study = simulate(rng, 400, step(600), 0.003, cv=0.5, opens=evenly(400, 500), site_list=False)
        planned = len(np.unique(study.site))
        return study.further(400, 600, model="constant", planned_sites=planned)

    assert abs(Accuracy.of(draws(8, rare_disease)).bias) < 0.15


def test_with_nothing_known_the_result_says_what_it_assumed():
    assert "No further site will open" in assumptions(forecast(None))
    guessed = forecast(None, model="auto")
    assert "Set planned_sites" in assumptions(guessed)
    assert median(guessed) > median(forecast(None, model="auto", planned_sites=ROWS["site_id"].nunique()))
