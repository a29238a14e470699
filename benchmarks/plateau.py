"""How often the 95% intervals of `plateau` hold the truth, in the simulated scenarios of Turchetta's thesis.

python -m benchmarks.plateau [RUNS]

The baseline is the thesis's own interval, from the same fits: the estimates taken as known.
"""

import itertools
import sys

import numpy as np

from tests.support.plateau import SCENARIOS, replicate, staggered_openings


def main(runs: int = 200) -> None:
    print(f"Coverage in {runs} runs: plateau, and the estimates taken as known")
    coverages = []
    for number, scenario in SCENARIOS.items():
        for look, sites, share in itertools.product(scenario.staggered_looks, (30, 60), (1 / 2, 2 / 3)):
            rng = np.random.default_rng([number, look, sites, round(6 * share)])
            openings = (staggered_openings(scenario, sites, share, rng) for _ in range(runs))
            coverages.append(
                np.mean([replicate(scenario, look, opens, rng)[:, 0] for opens in openings], axis=0)
            )
            design = f"Scenario {number}, day {look}, {sites} sites, {share:.0%} on the plateau"
            print("{}: {:.3f} {:.3f}".format(design, *coverages[-1]), flush=True)
    print("All designs: {:.3f} {:.3f}".format(*np.mean(coverages, axis=0)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
