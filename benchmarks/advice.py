"""The advice in simulated studies: false flags, quiet sites caught, and the advised sites.

python -m benchmarks.advice [flags | sites] [RUNS]
"""

import sys

import numpy as np
from scipy.stats import poisson
from threadpoolctl import threadpool_limits

from tests.support.worlds import (
    ORDINARY,
    YEAR,
    World,
    average_site_of,
    date,
    flags_of,
    with_quiet_site,
    world,
)
from trialpace.core.advice.site_performance import funnel_limit

NOW, START_UP, DEADLINE, RATE, SHAPE = 299, 90, 660, 0.05, 2.0


def flags(runs: int) -> None:
    print("Reports with any flag, where no site is unusual.")
    print("Baseline: any site outside the 95% funnel.")
    for name, options in ORDINARY.items():
        worlds = (world(run, **options) for run in range(runs))
        flagged, outside = np.mean([(any(flags_of(each)), _outside_funnel(each)) for each in worlds], axis=0)
        print(f"  {name:36} {flagged:.3f}   baseline {outside:.3f}")
    print("Three a month for a year, then nobody for four months: flagged.")
    for sites in (20, 100, 400):
        caught = [flags_of(with_quiet_site(run, sites, RATE))[0].get(0) == "quiet" for run in range(runs)]
        print(f"  among {sites} sites: {np.mean(caught):.3f}")


def _outside_funnel(simulated: World) -> bool:
    fit = average_site_of(simulated)
    low, high = (funnel_limit(fit.shape, fit.dispersion, fit.expected, level) for level in (0.025, 0.975))
    return bool(np.any((fit.counts < low) | (fit.counts > high)))


def sites(runs: int) -> None:
    print("Adding the advised sites, for 80% confidence: the mean stated chance, and the mean true chance")
    print("given each study's true rates, with its standard error.")
    for model, wander in (("constant", 0.0), ("auto", 0.0), ("auto", 0.3)):
        rows = np.array([row for run in range(runs) if (row := _advised(run, model, wander))])
        count, stated, true = rows.mean(axis=0)
        print(
            f"  {model:8} pace wanders {wander} a root year, {len(rows)} advised, {count:.0f} sites: stated "
            f"{stated:.3f}, true {true:.3f} (±{rows[:, 2].std() / len(rows) ** 0.5:.3f})"
        )


def _advised(seed: int, model: str, wander: float) -> tuple[float, ...] | None:
    """The target asks 15% more than the average of the last half year would bring."""
    rng = np.random.default_rng([seed, 2])
    step = wander / YEAR**0.5
    log_pace = np.cumsum(step * rng.standard_normal(NOW + 1))
    simulated = world(rng, 40, NOW + 1, RATE, SHAPE, pace=np.exp(log_pace))
    enrolled = int(simulated.daily.sum())
    needed = round(1.15 * simulated.daily[:, -180:].sum() / 180 * (DEADLINE - NOW))
    extra = simulated.analysis(
        NOW, target=enrolled + needed, deadline=date(DEADLINE), model=model
    ).advice.fix.sites
    if extra is None:
        return None
    pace = np.exp(log_pace[-1] + np.cumsum(step * rng.standard_normal((1000, DEADLINE - NOW)), axis=1))
    old, new = simulated.rates.sum() * pace.sum(axis=1), pace[:, START_UP:].sum(axis=1)
    added = rng.gamma(SHAPE, RATE / SHAPE, (extra.count, 1000)).sum(axis=0)
    return extra.count, extra.probability_on_time, float(poisson.sf(needed - 1, old + added * new).mean())


if __name__ == "__main__":
    parts = {"flags": flags, "sites": sites}
    with threadpool_limits(1):
        for part in sys.argv[1:2] or parts:
            parts[part](int(sys.argv[2]) if len(sys.argv) > 2 else 200)
