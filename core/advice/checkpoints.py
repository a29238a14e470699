"""The three-tier rule of a funder's checkpoint (Herbert and others 2019), applied to each future."""

from collections.abc import Sequence

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray

STOP, AMEND, GO = range(3)
FEWEST_DRAWS = 50
"""A chance within fewer draws has a standard error of over 7 points, and is not given."""
_ROUNDING = 1e-9


def tier(values: FloatArray, go: float, stop: float | None) -> IntArray:
    """Returns GO at `go` or more, STOP under `stop`, and AMEND between."""
    return np.asarray(np.digitize(values + _ROUNDING, [stop or 0, go]))


def joint_tier(tiers: Sequence[IntArray], has_finished: BoolArray) -> IntArray:
    """Returns each draw's worst tier. A trial that has already reached its target has nothing to stop."""
    return np.where(has_finished, GO, np.min(tiers, axis=0))


def per_site(subjects: FloatArray, site_months: FloatArray) -> FloatArray:
    """Returns the subjects for each month that a site has been open; 0 while none has."""
    return np.asarray(subjects / np.where(site_months > 0, site_months, np.inf))


def share(happens: BoolArray, among: BoolArray | None = None) -> float | None:
    """Returns the share of the draws, or of those `among` them, in which something happens."""
    if among is not None and among.sum() < FEWEST_DRAWS:
        return None
    return round(float(np.mean(happens if among is None else happens[among])), 4)
