"""Goodness of fit: how many sites should have j subjects (Anisimov 2009, section 3.2)."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betainc, gammaln

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.poisson_gamma import SHAPE_LIMITS


def expected_sites(shape: float, expected_counts: FloatArray, class_starts: IntArray) -> FloatArray:
    """Expected number of sites in each class of counts; the first starts at 0 and the last has no end."""
    below = betainc(shape, class_starts[1:, None], shape / (shape + expected_counts)).sum(axis=1)
    return np.asarray(np.diff(below, prepend=0, append=len(expected_counts)))


def count_classes(largest: int) -> IntArray:
    """Where the classes start: single counts first, then ever wider ones."""
    starts = [0]
    while (following := max(starts[-1] + 1, round(starts[-1] * 1.5))) <= largest:
        starts.append(following)
    return np.array(starts)


def conditional_shape(counts: IntArray) -> float:
    """The shape that best explains how a fixed total is shared among equally exposed sites.

    Given the total, the counts are Dirichlet-multinomial.
    """
    sites, total = len(counts), counts.sum()

    def cost(log_shape: float) -> float:
        shape = np.exp(log_shape)
        shares = np.sum(gammaln(shape + counts) - gammaln(shape))
        return -float(shares + gammaln(sites * shape) - gammaln(sites * shape + total))

    return float(np.exp(minimize_scalar(cost, bounds=np.log(SHAPE_LIMITS), method="bounded").x))
