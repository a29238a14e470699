"""Apportions a whole number, and searches for the smallest that is enough."""

from collections.abc import Callable

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray


def apportion(total: int, weights: FloatArray, low: IntArray, high: IntArray) -> IntArray:
    """Divides `total` by Sainte-Lague's rule, under which no group loses any as the total grows."""
    below, above = 0.0, (high.max() + 1) / weights[weights > 0].min()

    def shared(scale: float) -> IntArray:
        return np.clip(np.floor(weights * scale + 0.5), low, high).astype(np.int64)

    for _ in range(64):
        middle = (below + above) / 2
        if (counts := shared(middle)).sum() == total:
            return counts
        below, above = (middle, above) if counts.sum() < total else (below, middle)
    counts = shared(below)
    tied = np.flatnonzero(shared(above) > counts)
    counts[tied[: total - counts.sum()]] += 1
    return counts


def smallest_sufficient(is_enough: Callable[[int], bool], low: int, high: int) -> int | None:
    """Finds the smallest number from `low` to `high` that is enough, if any.

    It doubles and then bisects, so that large numbers are tried only when they are needed.
    """
    short, enough = low - 1, low
    while not is_enough(enough):
        if enough >= high:
            return None
        short, enough = enough, min(max(2 * enough, 1), high)
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if is_enough(middle) else (middle, enough)
    return enough
