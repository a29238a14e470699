"""Countries are pooled partially, and sites to come enroll at their country's pace."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.support.linked_studies import START, simulate
from trialpace.core.models.pooling import Experience, expected_counts, pool_countries
from trialpace.core.recruitment import plain_exposure
from trialpace.core.simulation import observed, simulate_study

AS_OF = START + dt.timedelta(299)
LATER = AS_OF + dt.timedelta(180)
PACES = {"POL": 3.3, "ESP": 0.6, "DEU": 1.0}


def study(paces=PACES, sites=12):
    rng, countries = np.random.default_rng(0), np.repeat(list(paces), sites)
    rates = 0.05 * np.array([paces[name] for name in countries]) * rng.gamma(8, 1 / 8, len(countries))
    return simulate(rng, START, rates, countries, days=300)


def forecast(simulated, sites=None, **keys):
    return trialpace.forecast(
        simulated.rows, 9000, AS_OF, sites=simulated.sites if sites is None else sites, **keys
    )


def brought_by_twenty(result, country):
    added = result.what_if(add_sites=[{"count": 20, "country": country, "opens_from": AS_OF}])
    return added.count_quantiles(LATER, [0.5])[0] - result.count_quantiles(LATER, [0.5])[0]


def pooled(counts, expected, site_country, countries):
    nothing = Experience(np.zeros(len(counts)), *np.zeros((2, countries + 2)))
    return pool_countries(counts, expected, site_country, nothing, 500, np.random.default_rng(0))


@pytest.mark.parametrize("model", ["auto", "constant"])
def test_new_sites_bring_what_their_country_does(model):
    result = forecast(study(), model=model)
    poland, spain, unseen = (brought_by_twenty(result, name) for name in ("Poland", "ESP", "FRA"))
    assert poland / spain == pytest.approx(3.3 / 0.6, rel=0.25)
    assert poland == pytest.approx(20 * 180 * 0.05 * 3.3, rel=0.3)
    assert spain < unseen < poland


def test_differences_that_are_only_chance_mostly_vanish():
    rng, site_country = np.random.default_rng(0), np.repeat(np.arange(20), 5)
    counts = rng.poisson(20 * rng.gamma(2, 0.5, 100))
    paces = pooled(counts, np.full(100, 20.0), site_country, 20).country_paces[:, :20].mean(axis=0)
    assert np.log(paces).std() < 0.5 * np.log(np.bincount(site_country, counts)).std()


def test_one_fast_site_says_less_of_its_country_than_ten():
    rng = np.random.default_rng(0)
    site_country = np.repeat([0, 1, 2, 3, 4, 5], [1, 10, 10, 10, 10, 10])
    counts = np.where(site_country < 2, 60, rng.poisson(20 * rng.gamma(2, 0.5, 51)))
    one, ten, *others = np.median(pooled(counts, np.full(51, 20.0), site_country, 6).country_paces, axis=0)[
        :6
    ]
    assert np.mean(others) < one < ten


def test_a_countrys_range_holds_its_true_pace_as_often_as_it_says():
    rng, held = np.random.default_rng(0), []
    for _ in range(40):
        site_country = np.repeat(np.arange(8), rng.integers(1, 8, 8))
        paces, expected = rng.lognormal(0, 0.5, 8), rng.uniform(2, 20, len(site_country))
        counts = rng.poisson(expected * paces[site_country] * rng.gamma(2, 0.5, len(expected)))
        drawn = pooled(counts, expected, site_country, 8).country_paces
        low, high = np.quantile(drawn[:, :4] / drawn[:, 4:8], [0.1, 0.9], axis=0)
        held += [*((low < paces[:4] / paces[4:]) & (paces[:4] / paces[4:] < high))]
    assert np.mean(held) == pytest.approx(0.8, abs=0.09)


def test_a_late_site_is_not_blamed_for_a_lull():
    exposure = plain_exposure(np.repeat([0, 300], 30), 600, np.repeat([1, 0.25], 300))
    site, day = simulate_study(np.full(60, 0.2), exposure, np.random.default_rng(0))
    expected = expected_counts(observed(site, day, plain_exposure(exposure.opens, 600)))
    assert expected[[0, -1]] == pytest.approx([75, 15], rel=0.1)


def test_listed_sites_that_have_not_opened_take_their_countrys_pace():
    simulated, opens = study(), pd.Timestamp(AS_OF + dt.timedelta(1))
    listed = pd.DataFrame({"site_id": ["new1", "new2"], "country": ["POL", "ESP"], "activated_on": opens})
    sites = forecast(simulated, pd.concat([simulated.sites, listed])).to_dict()["sites"]
    poland, spain = (site["expected_further"] for site in sites if site["site_id"].startswith("new"))
    assert poland / spain == pytest.approx(3.3 / 0.6, rel=0.25)


def test_a_plans_fast_country_is_not_counted_twice(tmp_path):
    table = '[[sites]]\ncountry = "{}"\ncount = 24\nrate_per_day = {}\nopening_days = 300\n'
    tables = "".join(table.format(name, 0.05 * pace) for name, pace in PACES.items())
    (tmp_path / "plan.toml").write_text(f"target = 9000\nstart = {START}\n{tables}")
    countries = forecast(study(), plan=tmp_path / "plan.toml").to_dict()["countries"]
    further = {country["country"]: country["further"]["median"] for country in countries}
    assert further["POL"] / further["ESP"] == pytest.approx(3.3 / 0.6, rel=0.25)
