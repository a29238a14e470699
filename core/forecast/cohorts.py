"""Several cohorts, each forecast by itself: their caps, and the day on which the last one is full."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.counts import CountDistribution, count_cdf, first_days


def cap_factors(mean: FloatArray, variance: FloatArray, room: float) -> tuple[FloatArray, FloatArray]:
    """Returns the factors by which a cap shrinks a count's mean and variance, taking it as normal."""
    sd = np.sqrt(variance + 1e-12)
    z = ((room - mean) / sd).clip(-8, 8)
    below, density = ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    shortfall = z * below + density
    capped = np.where(z >= 8, mean, room - sd * shortfall).clip(0)
    spread = (z**2 + 1) * below + z * density - shortfall**2
    return np.minimum(capped / np.maximum(mean, 1e-300), 1), spread.clip(0, 1)


@dataclass(frozen=True)
class CohortCompletion:
    """Cohorts that each still need some subjects. They share their draws, and are independent within one."""

    distributions: Sequence[CountDistribution]
    needed: Sequence[int]

    def probability(self, days: IntArray) -> FloatArray:
        """Returns the probability that every cohort is full by each day."""
        together = self._full(days).prod(axis=0).mean(axis=0)
        # A cohort's own figure pools its draws, so rounding could put it a hair below the joint one.
        alone = [
            distribution.probability_of(count, days)
            for distribution, count in zip(self.distributions, self.needed, strict=True)
        ]
        return np.asarray(np.min([together, *alone], axis=0))

    def last_days(self, levels: Sequence[float]) -> list[int | None]:
        """Finds the first day by which all are full with each probability; None if out of sight."""
        return first_days(self.probability, self.distributions[0].few_days, levels)

    @cached_property
    def chances_of_being_last(self) -> FloatArray:
        """Gives P(cohort c is last), the integral of prod(F of the others) dF_c.

        Where some are not full within sight, those share the blame.
        """
        full = np.pad(self._full(self.distributions[0].days), ((0, 0), (0, 0), (1, 0)))
        middles = (full[..., 1:] + full[..., :-1]) / 2
        within = [
            np.sum(np.diff(full[at]) * np.delete(middles, at, axis=0).prod(axis=0), axis=1)
            for at in range(len(full))
        ]
        finished = full[..., -1].prod(axis=0)
        shares = (np.clip(within, 0, None), 1 - full[..., -1])
        inside, beyond = (share / np.maximum(share.sum(axis=0), 1e-300) for share in shares)
        return np.asarray(np.mean(finished * inside + (1 - finished) * beyond, axis=1))

    def _full(self, days: IntArray) -> FloatArray:
        """Returns the probability that each cohort is full, [cohort, draw, day]."""
        return np.array(
            [
                (1 - count_cdf(np.array(count - 1), *distribution.moments(days)))
                * (count <= distribution.ceiling)
                for distribution, count in zip(self.distributions, self.needed, strict=True)
            ]
        )
