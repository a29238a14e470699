"""Simulated shares are held to four standard errors of their exact values."""

import numpy as np
import pytest
from scipy import stats

from trialpace.core.poisson_gamma import GammaRate
from trialpace.core.recruitment import Exposure, plain_exposure
from trialpace.core.simulation import (
    draw_rates,
    observed,
    simulate_study,
)

RUNS = 20_000


def near(share):
    return pytest.approx(share, abs=4 * np.sqrt(np.max(share * (1 - share)) / RUNS))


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
