"""Drug supply on the two cases of Anisimov (2009): the risk achieved, and the kits to spare.

python -m benchmarks.supply [RUNS]
"""

import itertools
import sys

from threadpoolctl import threadpool_limits

from tests.support.supply import CASES, least_kits, paper_case, solve
from trialpace.core.supply import simulation


def main(runs: int = 10_000) -> None:
    for target, arms, stratified in itertools.product(CASES, (2, 4, 8), (True, False)):
        chain = paper_case(target, arms, stratified)
        policy, kits = solve(chain)
        risk = simulation.simulate(chain, policy.arms, runs, seed=0).ran_out.mean()
        least = least_kits(chain, policy, runs // 5, seed=1)
        case = f"{target:,} subjects, {arms} arms, {'stratified' if stratified else 'unstratified'}"
        print(
            f"{case}: risk {risk:.1%}, {kits:,} kits, {kits / least - 1:.1%} over the fewest found",
            flush=True,
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*map(int, sys.argv[1:]))
