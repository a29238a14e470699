"""Commitments, against arithmetic and a simulation that owes nothing to the engine."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.support.worlds import date, world
from trialpace.records.status import Thresholds
from trialpace.tasks.advise.actions import unknown_columns
from trialpace.tasks.forecast.commitments import with_states

NOW, DEADLINE, MONTH = 399, 732, 365.25 / 12
WORLD = world(5, sites=16, days=400, opening_days=60)
ENROLLED = WORLD.daily.sum(axis=1)
TARGETS = (ENROLLED * 1.8 + 2).astype(int)


def site_list():
    """Germany's and Spain's sites have totals, and France's a monthly target. S000 is capped at its own."""
    at = np.arange(16)
    return WORLD.sites.assign(
        target=np.where((at % 4 < 2) | (at == 3), TARGETS.astype(str), ""),
        target_per_month=np.where(at % 4 == 2, "1,5", ""),
        cap=np.where(at == 0, str(TARGETS[0]), ""),
    )


def analysis(sites=None, **settings):
    usual = {
        "target": 650,
        "deadline": date(DEADLINE),
        "model": "constant",
        "country_targets": {"Spain": 400},
    }
    return WORLD.analysis(NOW, sites=site_list() if sites is None else sites, **usual | settings)


@pytest.fixture(scope="module")
def forecast():
    return analysis().forecast


def fitted_gamma(forecast):
    shape, mean = (forecast.model.parameters[name] for name in ("shape", "mean_rate_per_day"))
    return shape, shape / mean


def by_name(forecast):
    return {one.name: one for one in forecast.commitments}


def test_the_chances_are_those_of_an_independent_simulation(forecast):
    shape, rate = fitted_gamma(forecast)
    rng = np.random.default_rng(0)
    rates = rng.gamma(shape + ENROLLED, 1 / (rate + 400 - WORLD.opens), (50_000, 16))
    totals = ENROLLED + rng.poisson(rates * (DEADLINE - NOW))
    totals[:, 0] = totals[:, 0].clip(max=TARGETS[0])
    simulated = {"Study": totals.sum(axis=1)} | {f"S{at:03}": totals[:, at] for at in range(16)}
    simulated |= {name: totals[:, at::4].sum(axis=1) for at, name in enumerate(("DEU", "ESP", "FRA"))}
    for one in forecast.commitments:
        # Four standard errors of 2,000 draws.
        assert one.probability == pytest.approx(np.mean(simulated[one.name] >= one.target), abs=0.045)
        assert one.likely.median == pytest.approx(np.median(simulated[one.name]), abs=2)
    assert sum(0.2 < one.probability < 0.8 for one in forecast.commitments) >= 5
    assert forecast.commitments[0].probability == forecast.probability_on_time


def test_what_is_due_and_needed_is_plain_arithmetic(forecast):
    site, monthly, spain = (by_name(forecast)[name] for name in ("S004", "S002", "ESP"))
    assert site.due == round(TARGETS[4] * (400 - WORLD.opens[4]) / (733 - WORLD.opens[4]))
    assert site.needed_per_month == round((TARGETS[4] - ENROLLED[4]) * MONTH / 333, 2)
    assert (monthly.due, monthly.target) == tuple(
        round(1.5 * (day - WORLD.opens[2]) / MONTH) for day in (400, 733)
    )
    first = WORLD.opens[1::4].min()
    assert spain.gap == round(400 * (400 - first) / (733 - first)) - ENROLLED[1::4].sum()
    assert forecast.slipping[0] == spain


def test_a_country_without_a_target_has_its_sites_sum_if_they_all_have_one(forecast):
    countries = {one.name: one.target for one in forecast.commitments if one.kind == "country"}
    in_france = sum(by_name(forecast)[f"S{at:03}"].target for at in range(2, 16, 4))
    assert countries == {"DEU": TARGETS[::4].sum(), "ESP": 400, "FRA": in_france}


def test_a_closed_site_is_not_slipping_and_one_still_to_open_has_a_chance():
    sites = site_list().assign(closed_on=np.where(np.arange(16) == 4, str(date(NOW)), ""), planned_on="")
    sites.loc[16] = {"site_id": "new", "country": "DEU", "planned_on": str(date(420)), "target": "10"}
    forecast = analysis(sites).forecast
    closed, new = (by_name(forecast)[name] for name in ("S004", "new"))
    assert (closed.probability, closed.needed_per_month) == (0, None)
    assert closed not in forecast.slipping
    assert new.due == 0
    # With no opening to learn from, it opens from on time to three months late.
    shape, rate = fitted_gamma(forecast)
    least, most = (stats.nbinom(shape, rate / (rate + days)).sf(9) for days in (223, 313))
    assert least < new.probability < most


def test_without_a_deadline_ahead_only_a_monthly_target_has_a_day_to_come():
    found = by_name(analysis(deadline=None).forecast)
    assert (found["S004"].by, found["S004"].due, found["S004"].probability) == (None, None, None)
    assert found["S002"].by == found["FRA"].by == date(NOW + 90)
    missed = by_name(analysis(deadline=date(300)).forecast)["ESP"]
    assert (missed.due, missed.needed_per_month, missed.probability) == (400, None, 0)


def test_a_target_above_a_cap_is_questioned_and_a_default_name_column_needs_no_site_list():
    assert "country_target_above_cap" in {one.code for one in analysis(country_caps={"ES": 399}).findings}
    named = analysis(calls={"name_column": "hospital"})
    assert list(unknown_columns(named.study, named.settings.calls))
    assert not list(unknown_columns(replace(named.study, site_list=None), named.settings.calls))


def test_a_commitment_keeps_its_state_until_its_chance_is_past_the_margin(forecast):
    spain, before, states = by_name(forecast)["ESP"].model_copy(update={"is_slipping": False}), [], []
    for chance in (0.29, 0.34, 0.36, 0.26, 0.24):
        now = [spain.model_copy(update={"probability": chance})]
        before = with_states(now, before, Thresholds(), is_over=False)
        states.append(before[0].is_slipping)
    assert states == [True, True, False, False, True]


def test_a_study_that_is_over_has_no_open_commitment():
    over = analysis(target=100).forecast
    assert [one.probability for one in over.commitments if one.name in ("Study", "ESP")] == [1, 0]
    assert not any(one.needed_per_month or one.is_slipping for one in over.commitments)
