"""A count to check on a near day, which parts the futures that need a second step from the others."""

import numpy as np

from trialpace.core.arrays import IntArray

LONGEST_WAIT_DAYS = 90
_LEAST_SHARE = 0.1


def threshold(counts: IntArray, risk: float) -> int | None:
    """Finds the count that about the share `risk` of the draws fall short of; None if all are alike.

    A tripwire so set trips about as often as the goal is missed. Each side keeps a tenth of the draws or so.
    """
    values, draws = np.unique(counts, return_counts=True)
    if len(values) == 1:
        return None
    below = np.cumsum(draws)[:-1] / len(counts)
    return int(values[np.argmin(abs(below - np.clip(risk, _LEAST_SHARE, 1 - _LEAST_SHARE)))]) + 1
