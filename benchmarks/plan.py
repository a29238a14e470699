"""The cheapest allocation of plans with 40 countries and 1,000 sites: python -m benchmarks.plan

The plans are simulated. The baseline is the greedy allocation, which adds the site with the most subjects for
its cost until the confidence is reached.
"""

import datetime as dt
from typing import Any

import numpy as np

from trialpace.api.plan import plan
from trialpace.core.planning.allocation import AllocationProblem

PLANS = 10
TARGET, DAYS = 9000, 540


def simulated_plan(seed: int) -> dict[str, Any]:
    random, start = np.random.default_rng(seed), dt.date(2027, 1, 1)
    sites = [
        {
            "country": f"Country {number}",
            "count": 25,
            "max_sites": 50,
            "rate_per_day": random.uniform(0.01, 0.04),
            "rate_cv": random.uniform(0.7, 1.3),
            "opening_days": [first := random.uniform(0, 120), first + random.uniform(60, 240)],
            "site_cost": random.uniform(15_000, 60_000),
            "subject_cost": random.uniform(4000, 15_000),
        }
        for number in range(40)
    ]
    return {"target": TARGET, "start": start, "deadline": start + dt.timedelta(DAYS - 1), "sites": sites}


def greedy_cost(keys: dict[str, Any]) -> float:
    column = {key: np.array([table[key] for table in keys["sites"]]) for key in keys["sites"][0]}
    rate, exposure = column["rate_per_day"], DAYS - column["opening_days"].mean(axis=1)
    mean = rate * exposure
    square = (
        rate**2
        * (1 + column["rate_cv"] ** 2)
        * (exposure**2 + np.ptp(column["opening_days"], axis=1) ** 2 / 12)
    )
    sites = np.zeros(len(mean), dtype=np.int64)
    problem = AllocationProblem(
        TARGET, 0.9, mean, square - mean**2, column["site_cost"], column["subject_cost"], sites, sites
    )
    for country in np.repeat(np.argsort(problem.site_cost / mean + problem.subject_cost), 50):
        if problem.chance(sites) < problem.confidence:
            sites[country] += 1
    return float(problem.cost(sites))


def main() -> None:
    for seed in range(PLANS):
        keys = simulated_plan(seed)
        cheapest = plan(keys).cheapest
        assert cheapest is not None
        saved = 1 - cheapest.cost / greedy_cost(keys)
        print(f"Plan {seed}: proven {cheapest.proven}, {saved:.2%} saved on the greedy allocation")


if __name__ == "__main__":
    main()
