"""Data simulated by the R package tPG, with results computed by other implementations."""

import datetime as dt

import numpy as np
import pytest

import trialpace
from tests.support.pace_studies import summary
from tests.support.plateau import study_outlook, thesis_interval
from trialpace.core.models.plateau import Estimates, rate_draws
from trialpace.core.models.plateau_likelihood import ByAge, Curve
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.forecast.forecaster import prepare
from trialpace.tasks.load.exports import load_inputs

AS_OF = dt.date(2020, 7, 18)
CURVE, SHAPE = Curve(150, 3), 1.0545688
COEFFICIENTS = np.array([0, -2.3176741, -3.4556055, -2.6916594, -0.6537254])


def files(shared, name):
    return shared / "reference" / name / "enrollments.csv", shared / "reference" / name / "sites.csv"


@pytest.fixture(scope="module")
def thesis30(shared):
    settings = StudySettings(target=9000)
    inputs = load_inputs(*files(shared, "thesis30"), settings, AS_OF)
    return prepare(inputs.snapshot, inputs.sites, settings).recruitment


@pytest.mark.parametrize(
    ("name", "plateau_day", "log_likelihood", "shape"),
    [
        ("thesis30", 149, -2414.05, 1.079),
        ("slow60", 150, -5003.26, 0.904),
        ("slow60_late", 150, -3368.73, 0.898),
    ],
)
def test_the_fit_reaches_the_known_maximum(shared, name, plateau_day, log_likelihood, shape):
    enrollments, sites = files(shared, name)
    model = summary(trialpace.forecast(enrollments, 9000, AS_OF, sites=sites, model="plateau"))["model"]
    assert model["parameters"]["plateau_day"] == plateau_day
    assert log_likelihood <= model["parameters"]["log_likelihood"] < log_likelihood + 0.011
    assert model["parameters"]["shape"] == pytest.approx(shape, abs=0.001)
    assert f"levels off on its day {plateau_day}" in model["reason"]


def test_known_estimates_give_the_known_normal_interval(thesis30):
    known = Estimates(CURVE, COEFFICIENTS, np.empty(0), SHAPE, np.nan, np.nan)
    assert thesis_interval(known, thesis30, 300) == pytest.approx([3835.06, 5002.56, 6170.05], abs=0.01)


def test_draws_from_known_estimates_have_the_known_mean_and_spread(thesis30):
    draws, sd = 20_000, (6170.05 - 5002.56) / 1.96
    theta = np.tile([*COEFFICIENTS, np.log(SHAPE)], (draws, 1))
    record = ByAge(thesis30, np.empty((30, 0)))
    rates = rate_draws(record, [CURVE], np.zeros(draws, dtype=int), theta, 2, np.random.default_rng(0))
    (counts,) = study_outlook(rates, thesis30, 300).at([300])
    assert counts.mean() == pytest.approx(5002.56, abs=4 * sd / np.sqrt(draws))
    # A young site's plateau rate also scales the rest of its climb, which adds a little to the spread.
    assert sd < counts.std() < 1.15 * sd
