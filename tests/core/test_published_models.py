import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from tests.support.nights import with_few_draws
from tests.support.pace_studies import (
    INTERVAL_AND_MEDIAN,
    Accuracy,
    curve_of_section_five,
    date,
    draws,
    evenly,
    section_five,
    simulate,
    step,
)
from trialpace.core.calendars import daily_pace
from trialpace.core.models.published import CURVES, Density, procedure_fires
from trialpace.core.pace.rate_tests import PValues
from trialpace.tasks.forecast.forecaster import Forecaster

QUIET, SLOWER, FASTER = PValues(0.11, 0.9), PValues(0.1, 0.92), PValues(0.95, 0.06)


def model_of(simulated, days, **settings):
    study = simulated.study(days, **settings)
    return Forecaster(study).fit().model


def on_section_five(runs, **settings):
    return Accuracy.of(draws(runs, lambda rng: section_five(rng).further(200, 400, **settings)))


@pytest.mark.parametrize("form", [None, *CURVES])
def test_the_gradient_matches_a_numerical_one(rng, form):
    theta = np.array([0.3, -2.5, 0.8])[: 3 if form else 2]
    counts, exposure = rng.poisson(2, (12, 5)), rng.uniform(1, 30, (12, 5))
    density = Density(counts, exposure, np.linspace(0.9, 0.1, 5), CURVES.get(form), theta - 1, theta**2)
    assert density.gradient(theta) == pytest.approx(approx_fprime(theta, density.log, 1e-7), abs=1e-3)


def test_forecast_gives_the_counts_that_are_measured_here(rng):
    study = section_five(rng)
    totals = study.forecast(200, model="trend").count_quantiles(date(399), INTERVAL_AND_MEDIAN)
    assert totals == (study.further(200, 400, model="trend")[:3] + study.total(200)).tolist()


@with_few_draws()
def test_trend_forecasts_section_five():
    found = on_section_five(100, model="trend")
    assert found.error <= 0.15
    assert found.coverage >= 0.82


def test_the_true_curve_forecasts_section_five():
    assert on_section_five(10, model="trend", rate_curves=curve_of_section_five()).error <= 0.15


@pytest.mark.parametrize(("model", "overshoot"), [("constant", 1.85), ("window", 1.15)])
def test_a_constant_rate_overshoots_section_five(model, overshoot):
    found = on_section_five(10, model=model, window_days=60)
    assert found.bias == pytest.approx(overshoot, abs=0.15)
    assert found.coverage == 0


@pytest.mark.parametrize(
    ("form", "pace"), [("linear", np.linspace(2, 0.5, 400)), ("exponential", np.geomspace(0.5, 2, 400))]
)
def test_trend_recovers_its_own_form(rng, form, pace):
    study = simulate(rng, 30, pace, rate=2, opens=evenly(30, 100))
    fitted = model_of(study, 300, model="trend", trend_form=form, trend_days=250).parameters
    assert fitted["pace_now_over_start"] == pytest.approx(pace[300] / pace[50], rel=0.08)
    _, median, _, truth = study.further(300, 400, model="trend", trend_form=form)
    assert median == pytest.approx(truth, rel=0.08)


def test_one_sites_forecast_is_the_negative_binomial_of_its_own_record(rng):
    study = simulate(rng, 1, step(400), rate=1, cv=0)
    exact = stats.nbinom.ppf(INTERVAL_AND_MEDIAN, study.total(200), 0.5)
    assert study.further(200, 400, model="constant")[:3] == pytest.approx(exact, abs=2)


@with_few_draws()
def test_constant_covers_when_it_is_true():
    def one(rng):
        return simulate(rng, 20, step(400), 0.02, opens=evenly(20, 120)).further(200, 400, model="constant")

    assert Accuracy.of(draws(100, one)).coverage >= stats.binom.ppf(0.002, 100, 0.9) / 100


@pytest.mark.parametrize(("sites", "cv"), [(5000, 1.2), (40, 0)])
def test_very_many_or_identical_sites_are_forecast(rng, sites, cv):
    study = simulate(rng, sites, step(120), 200 / sites, cv=cv)
    low, median, high, truth = study.further(60, 120, model="constant")
    assert median == pytest.approx(truth, rel=0.04)
    assert (high - low) / 2 == pytest.approx(1.645 * np.sqrt(2 * truth), rel=0.15)


def test_window_forgets_what_came_before_it(rng):
    _, median, _, truth = simulate(rng, 50, step(400, 210, 0.3), rate=1).further(300, 400, model="window")
    assert median == pytest.approx(truth, rel=0.12)


def test_window_reaches_back_over_a_long_pause(rng):
    study = simulate(rng, 50, step(400, 200, 0, 300), rate=0.5)
    low, _, high, truth = study.further(
        300, 400, model="window", pauses=[{"start": date(200), "end": date(299)}]
    )
    assert 0.8 * truth < low < high < 1.2 * truth


@pytest.mark.parametrize(
    ("binomial", "poisson_gamma", "confirm", "fires"),
    [
        (SLOWER, SLOWER, True, True),
        (FASTER, FASTER, True, True),
        (SLOWER, QUIET, True, False),
        (SLOWER, FASTER, True, False),
        (QUIET, SLOWER, True, False),
        (SLOWER, QUIET, False, True),
        (QUIET, SLOWER, False, False),
    ],
)
def test_the_procedure_needs_both_tests_to_agree(binomial, poisson_gamma, confirm, fires):
    assert (
        procedure_fires({"binomial": binomial, "poisson_gamma": poisson_gamma}, 0.1, confirm=confirm) is fires
    )


def test_the_procedure_takes_the_window_on_section_five_as_the_paper_does(rng):
    chosen = model_of(section_five(rng), 200, model="procedure", window_days=60)
    assert (chosen.name, chosen.parameters["window_days"]) == ("window", 60)


def test_the_procedure_keeps_all_data_where_only_the_binomial_test_fires(rng):
    study = simulate(rng, 10, step(180, 90, 0.85), rate=3)
    assert model_of(study, 180, model="procedure").name == "constant"
    assert model_of(study, 180, model="procedure", confirm_change=False).name == "window"


def test_a_given_curve_is_interpolated_and_level_outside_its_points():
    days, values = np.array([1.0, 3]), np.array([1.0, 4])
    assert daily_pace(days, values, 5, exponential=False) == pytest.approx([1, 1, 2.5, 4, 4])
    assert daily_pace(days, values, 5, exponential=True) == pytest.approx([1, 1, 2, 4, 4])
