"""The mean rate by site age: a spline in log age, then a plateau (Turchetta, chapter 4).

A site's age is 1 on the day it opens.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from trialpace.core.arrays import FloatArray, IntArray

MOST_COEFFICIENTS = 5
EARLIEST_PLATEAU_DAY = 7
"""A spline needs more days than it has coefficients."""


@dataclass(frozen=True)
class Curve:
    plateau_day: int
    degree: int
    knot_divisor: int | None = None
    """The inner knot lies at `plateau_day / knot_divisor`."""

    @property
    def coefficients(self) -> int:
        return self.degree + 1 + (self.knot_divisor is not None)

    def basis(self, ages: FloatArray | IntArray) -> FloatArray:
        """[age, MOST_COEFFICIENTS]. The last column is the plateau's; unused ones come first, and are 0."""
        columns = np.eye(MOST_COEFFICIENTS)[-self.coefficients :]
        if self.degree == 0:
            return np.repeat(columns, len(ages), axis=0)
        end = np.log(self.plateau_day - 1)
        inner = [] if self.knot_divisor is None else [np.log(self.plateau_day / self.knot_divisor)]
        knots = np.array([0.0] * (self.degree + 1) + inner + [end] * (self.degree + 1))
        return np.asarray(BSpline.construct_fast(knots, columns, self.degree)(np.minimum(np.log(ages), end)))


FLAT = Curve(plateau_day=1, degree=0)
"""The plain Poisson-gamma model."""


def splines(plateau_day: int) -> list[Curve]:
    """The eight candidates of section 5.2."""
    return [Curve(plateau_day, degree, divisor) for degree in (2, 3) for divisor in (None, 2, 3, 4)]
