"""`model="plateau"` as a user meets it."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import trialpace
from tests.support.pace_studies import summary
from tests.support.plateau import SCENARIOS, seen_by, simulate

START, AS_OF, LATER = np.datetime64("2024-01-01"), dt.date(2024, 4, 19), dt.date(2025, 4, 19)
LEVELS = (0.05, 0.5, 0.95)


def forecast(rows, as_of=AS_OF, **settings):
    return trialpace.forecast(rows, 100_000, as_of, model="plateau", **settings)


@pytest.fixture(scope="module")
def study():
    """40 simulated sites, where urban ones recruit at 1.6 times the mean and rural ones at 0.4 times."""
    rng = np.random.default_rng(0)
    opens, urban = rng.integers(0, 40, 40), np.arange(40) % 2 == 0
    seen = seen_by(110, simulate(SCENARIOS[1], opens, rng, np.where(urban, 1.6, 0.4)), opens)
    sites = {
        "site_id": np.arange(40),
        "activated_on": START + opens,
        "setting": np.where(urban, "urban", "rural"),
        "beds": np.where(urban, "300", "100"),
    }
    return pd.DataFrame({"site_id": seen.event_site, "enrolled_on": START + seen.event_day}), pd.DataFrame(
        sites
    )


def with_new_site(sites, **columns):
    return pd.concat(
        [sites, pd.DataFrame([{"site_id": 99, "activated_on": pd.Timestamp("2024-04-20"), **columns}])]
    )


def new_site_expects(result):
    return next(site["expected_further"] for site in summary(result)["sites"] if site["site_id"] == "99")


@pytest.mark.parametrize(
    ("column", "value", "multiple"),
    [
        ("setting", " Urban", 1.6),
        ("setting", "rural", 0.4),
        ("setting", None, 0.8),
        ("beds", "90000", 1.6),
        ("beds", "n/a", 0.8),
    ],
)
def test_a_site_to_come_climbs_to_the_rate_of_sites_like_it(study, column, value, multiple):
    rows, sites = study
    result = forecast(rows, sites=with_new_site(sites, **{column: value}), covariates=[column])
    expected = multiple * SCENARIOS[1].mean_rate(np.arange(1, 91)).sum()
    assert new_site_expects(result) == pytest.approx(expected, rel=0.2)


def test_effects_are_reported_in_the_units_of_the_site_list(study):
    rows, sites = study
    by_beds, by_setting = (
        summary(forecast(rows, sites=sites, covariates=[name]))["model"]["parameters"]
        for name in ("beds", "setting")
    )
    assert by_beds["rate_ratio[beds]"] ** 200 == pytest.approx(4, rel=0.2)
    ratio = by_setting["rate_ratio[setting=urban]"] / by_setting["rate_ratio[setting=rural]"]
    assert ratio == pytest.approx(4, rel=0.2)


def test_a_column_that_cannot_inform_is_left_out_and_named(study):
    rows, sites = study
    sites = sites.assign(name=[f"Clinic {n}" for n in range(40)], phase="3", note=None)
    result = forecast(rows, sites=sites, covariates=["name", "phase", "note", "bedz"])
    report = result.to_dict()
    assert '"name" is left out: its 40 values are too many' in report["model"]["reason"]
    assert '"phase" is left out: it does not differ' in report["model"]["reason"]
    assert any('"bedz"' in finding["message"] for finding in report["findings"])
    assert result.count_quantiles(LATER, LEVELS) == forecast(rows, sites=sites).count_quantiles(LATER, LEVELS)


def test_added_sites_climb_from_their_own_opening(study):
    rows, sites = study
    group = {"count": 200, "opens_from": dt.date(2024, 4, 20)}
    plain, added = (
        forecast(rows, sites=sites, covariates=["setting"], coming_sites=more) for more in ([], [group])
    )
    for days in (7, 365):
        day = AS_OF + dt.timedelta(days=days)
        gain = added.count_quantiles(day, [0.5])[0] - plain.count_quantiles(day, [0.5])[0]
        assert gain == pytest.approx(200 * SCENARIOS[1].mean_rate(np.arange(1, days + 1)).sum(), rel=0.15)


def test_the_same_seed_gives_the_same_forecast(study):
    assert forecast(study[0], seed=3).to_dict() == forecast(study[0], seed=3).to_dict()


@pytest.mark.parametrize("subjects", [5, 12, 55])
def test_one_steady_site_keeps_its_pace(subjects):
    rows = pd.DataFrame({"enrolled_on": START + np.arange(subjects) * 110 // subjects})
    low, middle, high = np.subtract(forecast(rows).count_quantiles(LATER, LEVELS), subjects)
    steady = subjects / 110 * 365
    assert steady / 10 < low < steady < high < steady * 4
    assert middle == pytest.approx(steady, rel=0.35)


@pytest.mark.parametrize("subjects", [0, 1])
def test_with_next_to_no_subjects_the_plan_is_the_forecast(subjects):
    rows = pd.DataFrame({"site_id": ["a"], "enrolled_on": [AS_OF + dt.timedelta(days=1 - subjects)]})
    sites = pd.DataFrame({"site_id": list("abcdefghij"), "activated_on": AS_OF})
    low, _, high = forecast(rows, sites=sites, planned_rate_per_month=2).count_quantiles(LATER, LEVELS)
    assert 240 / 6 < low < 240 < high < 240 * 6
    assert forecast(rows, sites=sites).count_quantiles(LATER, LEVELS) == [None] * 3


def test_a_study_with_no_site_yet_is_forecast_from_its_plan():
    rows = pd.DataFrame({"site_id": ["a"], "enrolled_on": [LATER]})
    low, _, high = forecast(rows, planned_sites=10, planned_rate_per_month=2).count_quantiles(LATER, LEVELS)
    assert 0 < low < 240 < high


def test_a_rate_that_still_climbs_is_not_called_a_plateau():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.exponential(size=(20, 110)) * np.linspace(0.1, 2, 110))
    seen = seen_by(110, counts, np.zeros(20, dtype=int))
    rows = pd.DataFrame({"site_id": seen.event_site, "enrolled_on": START + seen.event_day})
    assert "No plateau shows yet" in summary(forecast(rows))["model"]["reason"]


@pytest.mark.parametrize(
    "trial", ["cgd", "copcov", "grips", "ist", "kenya", "misoprostol", "platcov", "udca"]
)
def test_on_a_real_trial_the_median_is_of_the_size_of_its_recent_pace(shared, trial):
    rows = pd.read_csv(shared / "trials" / f"{trial}.csv", dtype=str)
    days = pd.to_datetime(rows["enrolled_on"])
    cut = days.min() + 0.6 * (days.max() - days.min())
    ahead = (cut - days.min()) / 2
    low, middle, high = np.subtract(
        forecast(rows, cut.date()).count_quantiles((cut + ahead).date(), LEVELS), np.sum(days <= cut)
    )
    recent = days.between(cut - ahead, cut).sum()
    assert 0 <= low < middle < high < 10 * recent
    assert recent / 10 < middle < 3 * recent
