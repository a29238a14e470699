import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime, minimize_scalar

from trialpace.core.forecast.counts import count_cdf
from trialpace.core.poisson_gamma import (
    SHAPE_LIMITS,
    GammaRate,
    count_classes,
    expected_sites,
    fit_rates,
    log_likelihood,
    log_likelihood_slopes,
    posterior_moments,
)

# Anisimov (2009), section 2.2: how many sites had 1, 2, ... 21 subjects.
STUDY_A = np.repeat(np.arange(1, 22), [7, 11, 8, 8, 9, 8, 9, 7, 2, 4, 1, 3, 3, 4, 0, 0, 2, 1, 1, 2, 1])
COUNTS, DAYS = np.array([0, 3, 14, 1, 40]), np.array([30.0, 200, 150, 12, 365])


def negative_binomial(shape, expected):
    return stats.nbinom(shape, shape / (shape + expected))


def conditional_shape(counts):
    """Fits the shape as the paper does: given their total, the counts are Dirichlet-multinomial."""

    def cost(shape):
        return -stats.dirichlet_multinomial.logpmf(counts, np.full(len(counts), shape), counts.sum())

    return minimize_scalar(cost, bounds=(0.1, 100), method="bounded").x


def test_study_a_has_the_published_shape():
    assert (len(STUDY_A), STUDY_A.sum()) == (91, 629)
    # The paper's own figure shows that the counts are copied right.
    assert conditional_shape(STUDY_A) == pytest.approx(2.846, abs=0.001)
    fitted = fit_rates(STUDY_A, np.full(91, 100.0))
    assert fitted.shape == pytest.approx(2.890, abs=0.001)
    assert fitted.mean_per_day == pytest.approx(629 / 9100, rel=1e-5)


def test_expected_sites_of_study_a_follow_the_papers_beta_binomial():
    exact = 91 * stats.betabinom.pmf(np.arange(22), 629, 2.84, 2.84 * 90)
    assert expected_sites(2.84, np.full(91, 629 / 91), np.arange(23))[:-1] == pytest.approx(exact, abs=0.06)


def test_expected_sites_add_up_each_sites_own_distribution():
    starts = count_classes(40)
    chances = negative_binomial(0.8, 0.05 * DAYS[:, None]).pmf(np.arange(5000)).sum(axis=0)
    assert expected_sites(0.8, 0.05 * DAYS, starts) == pytest.approx(np.add.reduceat(chances, starts))


@pytest.mark.parametrize("shape", [0.05, 1.3, 400])
def test_the_likelihood_and_its_gradient_are_the_negative_binomials(shape):
    def reference(logs):
        return negative_binomial(np.exp(logs[0]), np.exp(logs[1]) * DAYS).logpmf(COUNTS).sum()

    rates, logs = GammaRate(shape, 0.03), np.log([shape, 0.03])
    assert log_likelihood(rates, COUNTS, DAYS) == pytest.approx(reference(logs))
    numerical = approx_fprime(logs, reference, 1e-6)
    assert log_likelihood_slopes(rates, COUNTS, DAYS) == pytest.approx(numerical, abs=1e-3)


@given(st.lists(st.tuples(st.integers(0, 300), st.integers(1, 2000)), min_size=1, max_size=8))
def test_no_point_of_a_grid_beats_the_fit(sites):
    counts, days = np.array(sites).T
    fitted = fit_rates(counts, days.astype(float))
    if not counts.any():
        assert fitted is None
        return
    shapes, means = np.geomspace(1e-2, 1e4, 40)[:, None, None], np.geomspace(1e-4, 300, 120)[:, None]
    best = negative_binomial(shapes, means * days).logpmf(counts).sum(axis=-1).max()
    assert log_likelihood(fitted, counts, days) >= best - 1e-3


@pytest.mark.parametrize("sites", [1, 30, 10_000])
def test_one_site_or_identical_sites_are_a_plain_poisson(sites):
    fitted = fit_rates(np.full(sites, 12), np.full(sites, 100.0))
    assert (fitted.shape, fitted.mean_per_day) == pytest.approx((SHAPE_LIMITS[1], 0.12))


def test_nothing_is_fitted_without_subjects_or_exposure():
    assert fit_rates(np.zeros(4, dtype=int), np.full(4, 50.0)) is None
    assert fit_rates(np.array([1]), np.array([0.0])) is None
    assert fit_rates(np.array([], dtype=int), np.array([])) is None


def test_ten_thousand_sites_give_back_the_truth():
    rng = np.random.default_rng(0)
    days = rng.uniform(1, 500, 10_000)
    fitted = fit_rates(rng.poisson(rng.gamma(0.7, 0.02 / 0.7, 10_000) * days), days)
    assert (fitted.shape, fitted.mean_per_day) == pytest.approx((0.7, 0.02), rel=0.05)


def test_the_posterior_is_bayes_rule():
    rate = np.linspace(0, 1, 200_001)[1:, None]
    density = stats.gamma.pdf(rate, 2, scale=0.02) * stats.poisson.pmf(COUNTS, rate * DAYS)
    mean, square = ((rate**power * density).sum(axis=0) / density.sum(axis=0) for power in (1, 2))
    assert np.array(posterior_moments(2, 0.04, COUNTS, DAYS)) == pytest.approx(
        np.array([mean, square - mean**2])
    )


def test_the_remaining_time_is_pearson_type_six_when_sites_open_together():
    means, variances = posterior_moments(2.84, 0.07, STUDY_A, np.full(91, 100.0))
    days = np.arange(1000)
    mean = means.sum() * days
    finished = 1 - count_cdf(np.array(1999), mean, mean + variances.sum() * days**2)
    exact = stats.betaprime.ppf([0.05, 0.5, 0.95], 2000, 91 * 2.84 + 629, scale=2.84 / 0.07 + 100)
    assert np.searchsorted(finished, [0.05, 0.5, 0.95]).tolist() == np.ceil(exact).tolist()
