"""What learning a season gains where there is one, and costs where there is none. All is simulated.

python -m benchmarks.seasons [STUDIES]
"""

import sys
from collections.abc import Callable

import numpy as np

from tests.support.pace_studies import Simulated, date, evenly, simulate
from tests.support.seasons import holiday_pace, regular_winters, winter_disease
from trialpace.tasks.forecast.forecaster import Forecaster

WORLDS: dict[str, Callable[[np.random.Generator], Simulated]] = {
    "winters alike": regular_winters,
    "winters that differ": winter_disease,
    "August and Christmas": lambda rng: simulate(rng, 30, holiday_pace(1800), 0.05, opens=evenly(30, 180)),
    "no season": lambda rng: simulate(rng, 30, np.ones(1800), 0.03, opens=evenly(30, 180)),
}
AHEAD_DAYS = 90


def look(study: Simulated, days: int, season: str) -> list[float]:
    """Returns the log error, the coverage, and whether the verdict found a change."""
    forecaster = Forecaster(study.study(days, season=season))
    prediction, seen = forecaster.predict(), study.total(days)
    totals = prediction.totals([date(days + AHEAD_DAYS - 1)], (0.05, 0.5, 0.95))[0]
    low, median, high, truth = 1 - seen + np.array([*totals, study.total(days + AHEAD_DAYS)])
    changed = forecaster.homogeneity.verdict in ("slowing", "rising")
    return [abs(np.log(median / truth)), low <= truth <= high, changed]


if __name__ == "__main__":
    studies = int(sys.argv[1]) if sys.argv[1:] else 40
    print("After 2.5 to 3.5 years: mean log error and 90% coverage at 90 days; share called changed")
    for name, world in WORLDS.items():
        simulated = [
            (world(np.random.default_rng([2027, at])), 913 + 365 * at // studies) for at in range(studies)
        ]
        for season in ("learn", "none"):
            figures = np.mean([look(study, days, season) for study, days in simulated], axis=0)
            print(f"  {name:22} {season:6}", *(f"{figure:.3f}" for figure in figures))
