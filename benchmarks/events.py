"""Event milestones: their accuracy on real trials, and their coverage on simulated ones.

python -m benchmarks.events [FOLDER OF TRIALS]
"""

import sys

import numpy as np

import trialpace
from tests.support.events import event_trial, holds_its_date

TRIALS = 100
DELAYS = ((0, None), (60, None), (60, 60))


def coverage(day: int, delay_days: int, stated_days: int | None) -> float:
    trials = (event_trial(np.random.default_rng([2027, at]), delay_days=delay_days) for at in range(TRIALS))
    return float(
        np.mean(
            [holds_its_date(trial, day, 220, (0.1, 0.9), entry_delay_days=stated_days) for trial in trials]
        )
    )


if __name__ == "__main__":
    folder = sys.argv[1] if sys.argv[1:] else "../shared/events"
    real = trialpace.backtest(folder, models=["auto"], events=True).to_dict()
    print(
        f"Real trials, {len(real['milestone_looks'])} looks:",
        *(f"{name} {real['milestones'][name]}" for name in ("coverage", "wis")),
    )
    print(f"Coverage of 80% ranges in {TRIALS} simulated trials, for each (true, stated) delay: {DELAYS}")
    for day in (300, 500):
        print(f"  day {day}:", *(coverage(day, *delays) for delays in DELAYS))
