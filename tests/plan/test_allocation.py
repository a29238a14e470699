"""The cheapest allocation, against brute force."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

import trialpace
from tests.plan.plans import SITES, keys
from trialpace.core.planning.allocation import AllocationProblem, cheapest_allocation


def brute_force(problem):
    sites = np.array(list(product(*map(range, problem.low, problem.high + 1))))
    sites = sites[sites @ problem.mean > 0]
    mean, excess = sites @ problem.mean, sites @ problem.variance
    chance = stats.nbinom.sf(problem.target - 1, mean**2 / excess, mean / (mean + excess))
    cost = sites @ problem.site_cost + problem.target * (sites * problem.mean) @ problem.subject_cost / mean
    return min(cost[chance >= problem.confidence], default=None)


@pytest.mark.parametrize("seed", range(20))
def test_the_cheapest_allocation_equals_brute_force(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 5)
    mean, high = random.uniform(1, 12, size), random.integers(3, 13, size)
    problem = AllocationProblem(
        target=max(int(high @ mean * random.uniform(0.1, 0.7)), 1),
        confidence=random.choice([0.5, 0.8, 0.95]),
        mean=mean,
        variance=(mean * random.uniform(0.2, 1.5, size)) ** 2,
        site_cost=random.uniform(0, 50, size) * (seed % 5 != 0),
        subject_cost=random.uniform(1, 20, size) * (seed % 5 != 1),
        low=random.integers(0, 3, size),
        high=high,
    )
    found = cheapest_allocation(problem)
    assert (found and found.cost) == pytest.approx(brute_force(problem))


def test_a_cheaper_candidate_country_is_filled_to_its_limit():
    dear = {**SITES, "site_cost": 20, "subject_cost": 1}
    candidate = {**dear, "country": "POL", "count": 0, "max_sites": 30, "site_cost": 10}
    result = trialpace.plan(keys(dear, candidate))
    assert (result.cheapest.sites, result.cheapest.proven) == ((55, 30), True)
    assert (result.cheapest.cost, result.cost) == pytest.approx((55 * 20 + 30 * 10 + 400, 80 * 20 + 400))


def test_no_allocation_within_the_limits_is_said_plainly():
    result = trialpace.plan(keys({**SITES, "site_cost": 20, "max_sites": 84}))
    assert result.cheapest is None
    assert "No allocation within the limits" in str(result)


def test_among_identical_countries_the_cheapest_is_the_fewest():
    tables = [{**SITES, "country": f"Land {number}", "count": 4, "site_cost": 1} for number in range(20)]
    assert trialpace.plan(keys(*tables)).cheapest.cost == 85


def test_the_answer_does_not_depend_on_the_size_of_the_numbers():
    one = np.ones(1)
    problem = AllocationProblem(10**7, 0.9, 1e8 * one, 1e18 * one, one, one, np.array([0]), np.array([300]))
    assert cheapest_allocation(problem).cost == pytest.approx(brute_force(problem), abs=0.5)
