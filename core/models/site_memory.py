"""How long a site's record speaks for its rate, judged by how well it foretold each next period."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, softmax

from trialpace.core.arrays import FloatArray
from trialpace.core.models.priors import SHAPE_PRIOR

_MEMORY_DAYS = np.array([np.inf, 1440, 720, 360, 180, 90, 45])
_SHAPES = np.exp(np.linspace(-2, 5, 15))
_MOST_CELLS = 4000
"""More periods with a subject say no more about two numbers, so an even sample of the sites is used."""


@dataclass(frozen=True)
class SiteMemory:
    days: float
    """A period's counts and exposure weigh exp(-days since / this)."""
    shapes: FloatArray
    shape_log_weights: FloatArray


def site_memory(counts: FloatArray, expected: FloatArray, days_since: FloatArray) -> SiteMemory:
    """Weighs each length of memory, given `counts[site, period]` and what an average site `expected`.

    Each period's count is negative binomial given the site's discounted past (a
    discounted gamma filter). With an infinite memory that is the Poisson-gamma likelihood itself.
    """
    every = max(-(-np.count_nonzero(counts) // _MOST_CELLS), 1)
    counts, expected = counts[::every], expected[::every]
    exposed = expected > 0
    count, mean = counts[exposed], expected[exposed]
    some = count > 0
    gaps = days_since[:, None] - days_since
    log_weights, tried = np.full((len(_MEMORY_DAYS), len(_SHAPES)), -np.inf), np.ones(len(_SHAPES), bool)
    for row, memory in zip(log_weights, _MEMORY_DAYS, strict=True):
        earlier = np.where(gaps > 0, np.exp(-np.abs(gaps) / memory), 0)
        shape, rate = (_SHAPES[tried, None] + (past @ earlier)[exposed] for past in (counts, expected))
        ways = gammaln(shape[:, some] + count[some]) - gammaln(shape[:, some])
        none = np.vecdot(shape, np.log(rate / (rate + mean)))
        row[tried] = ways.sum(axis=1) + none - np.log(rate[:, some] + mean[some]) @ count[some]
        # The next memory is much like this one, so only the plausible shapes and their neighbors are tried.
        tried = np.convolve(row > row.max() - 10, np.ones(3), "same") > 0
    weights = softmax(log_weights + shape_log_prior(_SHAPES))
    forgetting = float(weights.sum(axis=1) @ (1 / _MEMORY_DAYS))
    return SiteMemory(1 / max(forgetting, 1e-6), _SHAPES, np.log(weights.sum(axis=0) + 1e-300))


def shape_log_prior(shapes: FloatArray) -> FloatArray:
    return np.asarray(-(((np.log(shapes) - SHAPE_PRIOR[0]) / SHAPE_PRIOR[1]) ** 2) / 2)
