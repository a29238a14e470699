"""The simulated futures against closed forms. A share of draws is held to four standard errors."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from trialpace.core.forecast.arrivals import Arrivals
from trialpace.core.forecast.counts import count_quantiles, draw_counts
from trialpace.core.forecast.enrollment import Enrollment
from trialpace.core.forecast.expected import FIRST_DAYS, Openings, Schedule, knot_days
from trialpace.core.forecast.futures import share_out
from trialpace.core.models.model import RateDraws
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import plain_exposure

LEVELS = (0.025, 0.1, 0.5, 0.9, 0.975)
DRAWS, SITES, HORIZON = 10_000, 20, 1000
KNOTS = knot_days(HORIZON, [*FIRST_DAYS, 10, 30])


def near(share):
    return pytest.approx(share, abs=4 * np.sqrt(np.max(share * (1 - share)) / DRAWS))


def arrivals(mean=0.05, pace=None, site_room=np.inf, capped=(), dispersion=1.0, shape=1.5):
    """Twenty sites, open from today, five of them Spanish. Their total rate is Gamma(30, 1.5 / mean)."""
    ones, spanish = np.ones(DRAWS), (np.arange(SITES) < 5).astype(int)
    site_rates = np.random.default_rng(0).gamma(shape, mean / shape, (DRAWS, SITES))
    rates = RateDraws(ones, ones, site_rates, np.ones((DRAWS, len(KNOTS))), dispersion=dispersion)
    exposure = plain_exposure(0 * spanish, 0, np.append(0, np.ones(HORIZON) if pace is None else pace))
    names, room = [f"S{at}" for at in range(SITES)], np.full(SITES, 1.0) * site_room
    schedule = Schedule(1, KNOTS, exposure, names, spanish, room, [None, "ESP"], np.zeros(2, dtype=int))
    return Arrivals(rates, schedule, np.arange(SITES), [], capped, partial(random_stream, 0, Stream.ARRIVALS))


def enrollment(country_room=(), **keys):
    return Enrollment.of(arrivals(capped=dict(country_room), **keys), dict(country_room))


def assert_follows(counts, law):
    edges = law.ppf(LEVELS)
    assert np.mean(counts[:, None] <= edges, axis=0) == near(law.cdf(edges))


@given(st.floats(-3, 6), st.floats(-3, 2))
def test_a_closed_form_quantile_is_the_negative_binomials(log_mean, log_excess):
    mean, dispersion = np.array([10**log_mean]), 1 + 10**log_excess
    (found,), law = (
        count_quantiles(LEVELS, mean, mean * dispersion),
        stats.nbinom(mean / (dispersion - 1), 1 / dispersion),
    )
    assert np.all(law.cdf(found - 1) < np.add(LEVELS, 1e-7))
    assert np.all(law.cdf(found) > np.subtract(LEVELS, 1e-7))


@pytest.mark.parametrize(
    "law",
    [stats.poisson(0.02), stats.poisson(9), stats.poisson(12), stats.poisson(5000), stats.nbinom(0.3, 0.2),
     stats.nbinom(30, 0.4), stats.binom(6, 0.7), stats.binom(300, 0.4), stats.binom(200, 0.9)],
)  # fmt: skip
def test_drawn_counts_have_the_distribution_of_their_moments(law):
    counts = draw_counts((np.arange(DRAWS) + 0.5) / DRAWS, np.full(DRAWS, law.mean()), law.var() / law.mean())
    values = np.arange(counts.max() + 1)
    assert np.searchsorted(np.sort(counts), values, side="right") / DRAWS == pytest.approx(
        law.cdf(values), abs=0.003
    )


@pytest.mark.parametrize("dispersion", [1.0, 3.0])
def test_a_higher_mean_never_draws_a_lower_count(dispersion):
    levels, means = np.meshgrid(np.linspace(1e-4, 1 - 1e-4, 300), np.linspace(0, 20 * dispersion, 1500))
    assert np.all(np.diff(draw_counts(levels, means, dispersion), axis=0) >= 0)


@given(st.lists(st.integers(0, 40), min_size=1, max_size=6))
def test_shares_add_up_and_never_fall(parts):
    taken = np.tile(np.arange(sum(parts) + 1)[:, None], 50)
    shares = share_out(taken, np.array(parts)[:, None, None] + 0 * taken)
    assert np.array_equal(shares.sum(axis=0), taken)
    assert np.all(np.diff(shares, axis=1) >= 0)
    assert np.all(parts == shares[:, -1].T)


@pytest.mark.parametrize("day", [1, 6, 30, 100, 777])
def test_counts_of_sites_opened_together_are_negative_binomial_also_between_knots(day):
    assert_follows(enrollment().total.at([day])[0], stats.nbinom(30, 30 / (30 + day)))


@pytest.mark.parametrize("count", [1, 10, 40, 600])
def test_completion_time_of_sites_opened_together_is_pearson_vi(count):
    time = stats.betaprime(count, 30, scale=30)
    days = np.ceil(time.ppf(LEVELS))
    assert np.mean(enrollment().total.days_to(count)[:, None] <= days, axis=0) == near(time.cdf(days))


def test_a_date_past_the_last_knot_is_none():
    assert stats.betaprime(1000, 30, scale=30).ppf(0.9) > HORIZON
    assert [day is None for day in enrollment().total.completion_days(1000, [0.1, 0.9])] == [False, True]


@pytest.mark.parametrize("mean", [0.02, 0.6])
def test_a_corridor_at_two_looks_has_the_negative_multinomial_probability(mean):
    lowest, highest = np.floor(np.array([160, 500]) * mean), np.ceil(np.array([260, 660]) * mean)
    first, rate = np.arange(lowest[0], highest[0] + 1), 1.5 / mean
    further = stats.nbinom(30 + first, (rate + 10) / (rate + 30))
    inside = further.cdf(highest[1] - first) - further.cdf(lowest[1] - 1 - first)
    paths = enrollment(mean=mean).total.at([10, 30]).T
    held = np.mean(np.all((paths >= lowest) & (paths <= highest), axis=1))
    assert held == near(stats.nbinom.pmf(first, 30, rate / (rate + 10)) @ inside)


def test_a_pause_gets_nobody_and_each_other_day_its_own_share():
    pace = np.append([0.1, 2.0, 0.0, 1.0, 0.5], np.ones(HORIZON - 5))
    counts = np.diff(enrollment(pace=pace).total.at(range(6)), axis=0)
    assert np.mean(counts == 0, axis=1) == near((1 + pace[:5] / 30) ** -30)


def test_a_country_and_a_site_split_from_the_total_have_the_distributions_of_their_own_paths():
    countries, sites = enrollment().by_country_and_site(84)
    assert_follows(countries["ESP"], stats.nbinom(7.5, 30 / 114))
    assert_follows(sites["S7"], stats.nbinom(1.5, 30 / 114))


def test_between_knots_a_site_keeps_its_distribution_also_at_its_cap():
    assert 333 not in KNOTS
    _, sites = enrollment(site_room=np.where(np.arange(SITES) == 0, 12, np.inf)).by_country_and_site(333)
    law = stats.nbinom(1.5, 30 / 363)
    assert_follows(sites["S7"], law)
    assert np.mean(sites["S0"] == 12) == near(law.sf(11))


def test_batches_are_split_whole():
    countries, sites = enrollment(dispersion=3.0, shape=1e9).by_country_and_site(84)
    assert_follows(countries["ESP"], stats.nbinom(5 * 0.05 * 84 / 2, 1 / 3))
    assert_follows(sites["S7"], stats.nbinom(0.05 * 84 / 2, 1 / 3))


def test_a_cap_does_not_put_off_the_day_on_which_it_is_reached():
    time = stats.betaprime(40, 7.5, scale=30)
    days = np.ceil(time.ppf(LEVELS))
    spain = enrollment({"ESP": 40}).country("ESP")
    assert np.mean(spain.days_to(40)[:, None] <= days, axis=0) == near(time.cdf(days))
    assert spain.at([HORIZON]).max() == 40


def test_sites_with_caps_are_full_when_the_last_of_them_is():
    days, total = np.array([150, 200, 300, 500]), enrollment(site_room=3, shape=5).total
    assert np.mean(total.days_to(60)[:, None] <= days, axis=0) == near(
        stats.betaprime.cdf(days, 3, 5, scale=100) ** 20
    )
    assert total.at([HORIZON]).max() == 60


def test_sites_that_open_at_random_have_the_moments_that_powers_gives():
    """80 sites, with a mean rate of 0.04 and a CV of 1, open over 120 days: 448 and 3,264 by day 200."""
    rng = np.random.default_rng(1)
    openings = Openings(np.array(0), rng.uniform(0, 120, (DRAWS, 80)), rng.exponential(0.04, (DRAWS, 80)))
    new = replace(arrivals(), sites=np.arange(0), openings=[openings])
    (counts,) = Enrollment.of(new).total.at([200])
    assert counts.mean() == pytest.approx(448, abs=4 * np.sqrt(3264 / DRAWS))
    assert counts.var() == pytest.approx(3264, rel=4 * np.sqrt(2 / DRAWS))
