import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from trialpace.core.forecast.counts import (
    CountDistribution,
    capped_mean,
    count_cdf,
    first_days,
    known_rates_counts,
    mixture_quantiles,
)

LEVELS = (0.025, 0.1, 0.5, 0.9, 0.975)
DAYS = np.array([0, 30, 100, 400, 3000])


def negative_binomial(mean, variance):
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)


def sites_opened_together(sites=20, shape=1.5, mean=0.05):
    """Their total rate is exactly Gamma(sites x shape, shape / mean)."""
    exposure = np.tile(DAYS.astype(float), (sites, 1))
    return known_rates_counts(DAYS, np.full(sites, mean), np.full(sites, mean**2 / shape), exposure)


def test_counts_of_sites_opened_together_are_negative_binomial_also_between_knots():
    days = np.array([1, 30, 77, 1234])
    expected = stats.nbinom.ppf(LEVELS, 30, 30 / (30 + days[:, None]))
    assert sites_opened_together().count_quantiles(days, LEVELS).tolist() == expected.tolist()


@pytest.mark.parametrize("count", [1, 40, 600])
def test_completion_time_of_sites_opened_together_is_pearson_vi(count):
    time = stats.betaprime(count, 30, scale=30)
    outlook = sites_opened_together()
    assert outlook.completion_days(count, LEVELS) == np.ceil(time.ppf(LEVELS)).tolist()
    assert outlook.probability_of(count, [5, 45, 700]) == pytest.approx(time.cdf([5, 45, 700]), abs=1e-9)


def test_a_date_past_the_last_knot_is_none():
    time = stats.betaprime(3000, 30, scale=30)
    assert time.ppf(0.9) > DAYS[-1]
    assert sites_opened_together().completion_days(3000, [0.1, 0.9]) == [np.ceil(time.ppf(0.1)), None]


@given(st.lists(st.tuples(st.floats(-3, 6), st.floats(-3, 2)), min_size=1, max_size=5))
def test_a_mixture_quantile_is_the_least_count_that_reaches_its_level(groups):
    mean, excess = 10 ** np.array(groups).T
    mean, variance = mean[:, None], (mean * (1 + excess))[:, None]
    quantiles = mixture_quantiles(np.array(LEVELS), np.full(len(groups), 1 / len(groups)), mean, variance)[0]
    below, at = (negative_binomial(mean, variance).cdf(quantiles - less).mean(axis=0) for less in (1, 0))
    assert np.all(below < np.add(LEVELS, 1e-7))
    assert np.all(at > np.subtract(LEVELS, 1e-7))


def test_pooling_the_draws_keeps_the_quantiles_of_a_gamma_mixture():
    rates = stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, 4, scale=0.5)
    mean = rates[:, None] * DAYS
    expected = stats.nbinom.ppf(LEVELS, 4, 1 / (1 + 0.5 * 400))
    assert CountDistribution(DAYS, mean, mean).count_quantiles([400], LEVELS)[0] == pytest.approx(
        expected, rel=0.01
    )


def test_two_regions_add_up_to_their_sites_together():
    both = sites_opened_together(8) + sites_opened_together(12)
    assert both.count_quantiles([100], LEVELS)[0].tolist() == stats.nbinom.ppf(LEVELS, 30, 30 / 130).tolist()


def test_a_count_without_variance_is_certain():
    assert count_cdf(np.array([6, 7]), np.array(7.0), np.array(0.0)) == pytest.approx([0, 1])
    certain = mixture_quantiles(np.array(LEVELS), np.ones(1), np.array([[0.0, 7.0]]), np.zeros((1, 2)))
    assert certain.tolist() == [[0] * 5, [7] * 5]


def test_nothing_passes_the_ceiling():
    free = sites_opened_together()
    capped = CountDistribution(DAYS, free.mean, free.variance, ceiling=100)
    assert capped.count_quantiles([3000], LEVELS).tolist() == [[100] * 5]
    assert capped.completion_days(101, [0.05]) == [None]


def test_capped_mean_is_that_of_the_smaller_of_count_and_cap():
    counts = np.arange(2000)
    expected = negative_binomial(10, 40).pmf(counts) @ np.minimum(counts, 12)
    assert capped_mean(10, 40, 12) == pytest.approx(expected)


@pytest.mark.parametrize("paused_from", [0, 40, 300, 2000])
@pytest.mark.parametrize("most", [0.3, 1.0])
def test_the_search_for_a_day_finds_what_trying_every_day_does(paused_from, most):
    every_day, levels = np.arange(2001), [0.001, 0.05, 0.25, 0.5, 0.95, 0.999]
    running_days = every_day - (every_day - paused_from).clip(0, 500)
    chances = most * stats.gamma.cdf(running_days, 3, scale=100)
    expected = [next((day for day in every_day if chances[day] >= level), None) for level in levels]
    assert first_days(chances.take, np.array([0, 70, 2000]), levels) == expected
