"""The default forecaster, against real trials and simulated studies whose truth is known."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import norm, poisson

import trialpace
from tests.support.pace_studies import Accuracy, date, draws, evenly, section_five, simulate, step, summary
from tests.support.real_trials import ist_countries, real_trials
from trialpace.core.forecast.scores import SCORED_LEVELS
from trialpace.core.models.cells import tabulate
from trialpace.core.models.model import quasi_random
from trialpace.core.models.pace_prior import pace_candidates
from trialpace.core.models.priors import PacePriors, Priors
from trialpace.core.models.wandering import AGE_EDGES
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.homogeneity import break_checks


@pytest.mark.parametrize(
    ("studies", "wis"), [(real_trials, (0.2561, 0.2817)), (ist_countries, (0.151, 0.155))]
)
def test_it_holds_on_real_trials(shared, studies, wis):
    scored = trialpace.backtest(studies(shared), models=["auto"]).to_dict()["models"][0]
    assert min(scored["count"]["coverage"], scored["date"]["coverage"]) >= 0.85
    # The scores of version 0.2.0's fit. Other random numbers move a score by about this much.
    assert scored["count"]["wis"] <= wis[0] + 0.0005
    assert scored["date"]["wis"] <= wis[1] + 0.0005
    assert 0.38 <= scored["date"]["below"][SCORED_LEVELS.index(0.5)] <= 0.62


@pytest.mark.parametrize(("sites", "rate"), [(1, 0.3), (30, 0.1)])
def test_no_empty_week_of_a_lull_brings_the_finish_forward(sites, rate):
    study = simulate(np.random.default_rng(0), sites, step(400, 200, 0.05) * step(400, 300, 0), rate)
    needed = study.total(200)
    to_go = np.array(
        [
            Forecaster(study.study(days)).predict().further.completion_days(needed, [0.3])[0] or 3653
            for days in range(300, 350, 7)
        ]
    )
    assert (to_go[1:] + 7 >= 0.97 * to_go[:-1]).all()


def test_it_follows_the_falling_pace_of_section_five():
    accuracy = Accuracy.of(draws(40, lambda rng: section_five(rng).further(200, 400)))
    assert accuracy.error <= 0.30
    assert accuracy.coverage >= 0.85


def test_it_expects_less_of_a_steady_study_by_no_more_than_the_taper():
    found = draws(10, lambda rng: simulate(rng, 60, step(500), opens=evenly(60, 120)).further(300, 500))
    accuracy = Accuracy.of(found)
    assert accuracy.coverage >= 0.9
    # The mean of root(t / (300 + 183)) over 200 days, for at most 60 equal sites.
    tapered = np.exp(-PacePriors.taper * (1 - 60**-0.5) * 2 / 3 * np.sqrt(200 / 483))
    assert abs((1 + accuracy.bias) / tapered - 1) < 0.1


def test_the_rate_tests_bear_on_the_form_and_the_result_says_so():
    rng = np.random.default_rng(0)
    results = [
        summary(simulate(rng, 100, pace, 0.1).forecast(400))
        for pace in (step(400), step(400, 330, 0.4), np.geomspace(2, 0.2, 400))
    ]
    assert [result["model"]["name"] for result in results] == ["wandering", "step", "fading_trend"]
    assert "no change" in results[0]["model"]["reason"]
    assert "slowdown" in results[1]["model"]["reason"]
    beside = [result["if_pace_holds"]["model"]["requested"] for result in results]
    assert beside == ["procedure", "window", "window"]


def test_a_declared_break_is_followed_sooner_than_an_undeclared_one():
    studies = draws(10, lambda rng: simulate(rng, 60, step(500, 385, 1.6)))
    blind, told = (
        Accuracy.of([study.further(400, 500, breaks=breaks) for study in studies]).bias
        for breaks in ([], [date(385)])
    )
    assert abs(told) < 0.5 * abs(blind)


@pytest.mark.parametrize("silent_days", [0, 7])
def test_a_fresh_break_widens_the_forecast_leaves_its_center_and_gets_no_verdict(silent_days):
    study = simulate(np.random.default_rng(0), 10, step(600, 400 - silent_days, 0, 400), 0.05)
    breaks = [date(399 - silent_days)]
    (low, median, high, _), told = (study.further(400, 580, breaks=given) for given in ([], breaks))
    assert told[1] == pytest.approx(median, rel=0.1)
    assert told[2] / told[0] > 1.2 * high / low
    assert [check.verdict for check in break_checks(study.study(400, breaks=breaks), 0)] == ["too_few_data"]


def test_a_slow_studys_empty_month_after_a_break_is_no_verdict():
    """At one subject a week, a month is empty once in 70 times, and a report comes every day."""
    study = simulate(np.random.default_rng(0), 1, step(430, 400, 0), 1 / 7, cv=0).study(
        430, breaks=[date(400)]
    )
    assert [check.verdict for check in break_checks(study, 0)] == ["too_few_data"]


def test_the_data_take_over_from_a_planned_rate_that_is_three_times_too_high():
    study = simulate(np.random.default_rng(0), 20, step(500), 0.03, cv=0.5)
    planned_rate = 0.09 * 365.25 / 12
    early, late = (
        study.further(day, day + 100, planned_rate_per_month=planned_rate, season="none") for day in (1, 400)
    )
    # The plan's lognormal prior, times the likelihood of one day's 20 site-days in batches and spells.
    z, sds = np.linspace(-5, 5, 401), np.array(PacePriors.spell_sds)[:, None]
    rates, spells = 0.09 * np.exp(0.7 * z), np.exp(sds * z - sds**2 / 2)
    chances = poisson.pmf(study.total(1), 20 * np.multiply.outer(rates, spells))
    likelihood = (chances ** (1 / PacePriors.dispersion) @ norm.pdf(z)).sum(axis=1)
    posterior = np.cumsum(norm.pdf(z) * likelihood)
    assert early[1] == pytest.approx(2000 * np.interp(0.5, posterior / posterior[-1], rates), rel=0.15)
    assert late[1] == pytest.approx(study.further(400, 500, season="none")[1], rel=0.05)


def test_the_likelihood_has_the_derivatives_that_it_claims():
    rng = np.random.default_rng(0)
    record = simulate(rng, 9, step(200), 0.2, opens=evenly(9, 100)).study(200).recruitment
    cells = tabulate(record, np.array([0, 50, 120, 200]), AGE_EDGES, rng.normal(size=(9, 2)), 1.3)
    at = rng.normal(-0.5, 0.3, 3 + 7 + 2)
    (gradient,), (information,) = cells.derivatives(at[None], 1.7)
    assert gradient == pytest.approx(approx_fprime(at, lambda x: cells.log_likelihood(x, 1.7)), abs=1e-3)
    numerical = approx_fprime(at, lambda x: cells.derivatives(x[None], 1.7)[0][0])
    assert information == pytest.approx(-numerical, abs=1e-3)


def test_the_prior_of_the_past_pace_is_that_of_a_simulated_level_and_spells():
    rng, runs, edges, priors = np.random.default_rng(0), 6000, np.array([0, 10, 40, 200, 230]), PacePriors()
    candidate = pace_candidates(edges[:-1] - 230, edges[1:] - 230, np.empty(0), 1, Priors())[2]

    def passing(sd, days):
        """An Ornstein-Uhlenbeck process, day by day."""
        keep, path = np.exp(-1 / days), [rng.normal(0, sd, runs)]
        for _ in range(229):
            path.append(keep * path[-1] + rng.normal(0, sd * np.sqrt(1 - keep**2), runs))
        return np.array(path)

    level = passing(priors.level_sd * np.sqrt(priors.level_years / 2), 365.25 * priors.level_years)
    level = level[(edges[1:] + edges[:-1]) // 2]
    spells = np.add.reduceat(passing(candidate.spell_sd, priors.spell_days), edges[:-1])
    paths = level - level[0] + spells / np.diff(edges)[:, None]
    assert candidate.covariance == pytest.approx(np.cov(paths), abs=0.012)


def test_spells_of_any_size_average_one():
    edges = np.array([-200, -20, -7, 0, 7, 90])
    calm, *wilder = pace_candidates(edges[:-1], edges[1:], np.empty(0), 1, Priors())[:4]
    for candidate in wilder:
        log_mean = candidate.mean + candidate.covariance.diagonal() / 2
        assert log_mean == pytest.approx(calm.mean + calm.covariance.diagonal() / 2)


def test_the_quasi_random_levels_integrate_far_better_than_random_ones():
    """The sum of seven normals passes 0 by root(7 / 2 pi) on average. Random levels would be 0.049 out."""
    for seed in range(5):
        normals = norm.ppf(quasi_random(7, 1000, np.random.default_rng(seed)))
        assert normals.sum(axis=0).clip(0).mean() == pytest.approx(np.sqrt(7 / (2 * np.pi)), abs=0.025)
        assert np.corrcoef(normals) == pytest.approx(np.eye(7), abs=0.05)
