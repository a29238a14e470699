"""When a planned trial finishes, by simulation (Minois and others, section 3.3.1)."""

from collections.abc import Sequence

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.planning.groups import Clock, Group, draw_sites

SITES_AT_ONCE = 500_000


def completion_times(groups: Sequence[Group], clock: Clock, target: int, runs: int, seed: int) -> FloatArray:
    """Infinite beyond the horizon.

    The last subject comes when the sites' cumulative rate reaches a Gamma(target) variable. That rate is the
    greatest of the lines that count only the first k sites to open, so the time is the least of theirs.
    """
    random = np.random.default_rng(seed)
    at_once = max(SITES_AT_ONCE // sum(group.count for group in groups), 1)
    times = []
    for done in range(0, runs, at_once):
        rates, openings = draw_sites(groups, min(at_once, runs - done), random)
        order = np.argsort(openings, axis=1)
        rates, openings = (np.take_along_axis(values, order, axis=1) for values in (rates, openings))
        needed = random.gamma(target, size=(len(rates), 1)) + np.cumsum(
            rates * clock.elapsed(openings), axis=1
        )
        times.append(clock.time(np.min(needed / np.maximum(np.cumsum(rates, axis=1), 1e-100), axis=1)))
    return np.concatenate(times)


def cumulative_rates(
    groups: Sequence[Group], clock: Clock, time: float, runs: int, random: np.random.Generator
) -> FloatArray:
    """The expected count by `time` at the first 0, 1, 2 ... of these sites (columns), in each run (rows)."""
    rates, openings = draw_sites(groups, runs, random)
    each = rates * np.maximum(clock.elapsed(time) - clock.elapsed(openings), 0)
    return np.pad(np.cumsum(each, axis=1), ((0, 0), (1, 0)))
