"""Simulated shares are held to four standard errors of their exact values."""

import numpy as np
import pytest
from scipy import stats

from trialpace.core.forecast.counts import known_rates_counts
from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.recruitment import Exposure, plain_exposure
from trialpace.core.simulation import (
    draw_rates,
    observed,
    simulate_paths,
    simulate_study,
)

RUNS = 20_000
SPARSE_AND_DENSE = pytest.mark.parametrize("mean", [0.02, 0.6])


def near(share):
    return pytest.approx(share, abs=4 * np.sqrt(np.max(share * (1 - share)) / RUNS))


def corridor_probability(paths, lowest, highest):
    return np.mean(np.all((paths >= lowest) & (paths <= highest), axis=1))


def one_region(mean, pace, sites=10, shape=2.0):
    """Sites that open together, so that their total rate is Gamma(sites x shape, shape / mean)."""
    means, exposure = np.full(sites, mean), np.tile(pace, (sites, 1))
    region = np.zeros(sites, dtype=int)
    return simulate_paths(means, means**2 / shape, exposure, region, RUNS, np.random.default_rng(0))[0]


def test_simulated_and_analytic_quantiles_agree_for_staggered_countries():
    sites, days, levels = 45, 120, (0.05, 0.5, 0.95)
    exposure = plain_exposure(np.arange(sites), days, np.geomspace(2.5, 0.2, days)).by_period(
        np.arange(days + 1)
    )
    means, country = np.linspace(0.02, 0.06, sites), np.arange(sites) % 3
    paths = simulate_paths(means, means**2, exposure, country, RUNS, np.random.default_rng(0))
    regions = [*zip(paths, country == np.arange(3)[:, None], strict=True), (paths.sum(axis=0), country >= 0)]
    looks = np.array([10, 60, 120])
    for path, inside in regions:
        to_date = np.cumsum(exposure[inside], axis=1)[:, looks - 1]
        analytic = known_rates_counts(looks, means[inside], means[inside] ** 2, to_date)
        simulated = np.quantile(path[:, looks - 1], levels, axis=0, method="inverted_cdf").T
        assert simulated == pytest.approx(analytic.count_quantiles(looks, levels), abs=1, rel=0.02)


@SPARSE_AND_DENSE
def test_completion_time_of_sites_opened_together_is_pearson_vi(mean):
    target, days = round(300 * mean), np.array([15, 25, 30, 40, 60])
    reached = np.mean(one_region(mean, np.ones(60))[:, days - 1] >= target, axis=0)
    assert reached == near(stats.betaprime.cdf(days, target, 20, scale=2 / mean))


@SPARSE_AND_DENSE
def test_each_period_gets_its_own_share_and_a_pause_gets_nobody(mean):
    pace = np.array([0.1, 2.0, 0.0, 1.0, 0.5])
    counts = np.diff(one_region(mean, pace), prepend=0)
    assert not counts[:, 2].any()
    assert np.mean(counts == 0, axis=0) == near((1 + pace * mean / 2) ** -20)


@SPARSE_AND_DENSE
def test_a_corridor_at_two_looks_has_the_negative_multinomial_probability(mean):
    lowest, highest = np.floor(np.array([80, 250]) * mean), np.ceil(np.array([130, 330]) * mean)
    first = np.arange(lowest[0], highest[0] + 1)
    rate = 2 / mean
    further = stats.nbinom(20 + first, (rate + 10) / (rate + 30))
    inside = further.cdf(highest[1] - first) - further.cdf(lowest[1] - 1 - first)
    exact = stats.nbinom.pmf(first, 20, rate / (rate + 10)) @ inside
    assert corridor_probability(one_region(mean, np.ones(30))[:, [9, 29]], lowest, highest) == near(exact)


def test_a_corridor_over_every_day_follows_the_ballot_theorem():
    """Of n arrivals at random in T days, fewer than t have come by each day t with chance 1 - n / T."""
    days, totals = 40, np.arange(40)
    exact = stats.nbinom.pmf(totals, 20, 1 / (1 + days * 0.05 / 2)) @ (1 - totals / days)
    assert corridor_probability(one_region(0.05, np.ones(days)), np.zeros(days), np.arange(days)) == near(
        exact
    )


def test_a_region_without_sites_or_exposure_enrolls_nobody():
    exposure = np.array([[0.0, 0.0], [50.0, 50.0]])
    paths = simulate_paths(
        np.ones(2), np.full(2, 0.01), exposure, np.array([0, 2]), 5, np.random.default_rng(0)
    )
    assert paths.any(axis=(1, 2)).tolist() == [False, False, True]


def test_drawn_rates_follow_their_gamma():
    rates = draw_rates(GammaRate(0.7, 0.02), RUNS, np.random.default_rng(0))
    assert np.mean(rates < 0.02) == near(stats.gamma.cdf(0.7, 0.7))


def test_a_simulated_study_enrolls_only_while_sites_are_open():
    exposure = Exposure(np.array([0, 20]), np.array([10, 99]), np.ones((1, 30)), np.zeros(2, dtype=int))
    site, day = simulate_study(np.full(2, 30.0), exposure, np.random.default_rng(0))
    assert set(day[site == 0]) == set(range(10))
    assert set(day[site == 1]) == set(range(20, 30))
    assert observed(site, day, plain_exposure(exposure.opens, 25)).event_day.max() == 24


def test_batches_keep_the_rate_and_raise_the_variance():
    _, day = simulate_study(
        np.ones(1), plain_exposure(np.zeros(1, dtype=int), RUNS), np.random.default_rng(0), 3
    )
    counts = np.bincount(day, minlength=RUNS)
    variance = (2 + 3**2) / 3  # Batches a day, times the mean square of 1 + Poisson(2).
    assert counts.mean() == pytest.approx(1, abs=4 * np.sqrt(variance / RUNS))
    assert counts.var() == pytest.approx(variance, rel=0.1)
