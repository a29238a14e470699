"""Defines the results of the tests for a change of pace."""

import datetime as dt
from typing import Literal

from trialpace.records.base import Record

Verdict = Literal["steady", "slowing", "rising", "too_few_data"]


class Period(Record):
    """Days from `start` to `end`, both included."""

    start: dt.date
    end: dt.date
    enrolled: int
    site_days: float
    """Days of exposure, summed over sites."""


class RateTest(Record):
    """One test's p-values. A small `p_upper` means slowing, and a small `p_lower` rising."""

    name: Literal["binomial", "poisson", "poisson_gamma", "stratified"]
    p_upper: float
    p_lower: float


class Look(Record):
    """One of the verdict's one-sided looks. It finds a change if `p` is within its `share` of the level."""

    name: Literal["slowing", "rising", "sudden_fall", "stall"]
    p: float
    share: float


class RateRatio(Record):
    """The later pace of the same sites over their earlier pace, with a 90% interval. None is unbounded."""

    estimate: float | None
    low: float
    high: float | None


class ScanPoint(Record):
    """One position of the moving window: the windows before and after `split`, allowing for batches."""

    split: dt.date
    window_days: int
    ratio: float | None
    p_upper: float
    p_lower: float


class Homogeneity(Record):
    verdict: Verdict
    """Compares each site with itself. The study's total can rise while its sites slow."""
    tests: tuple[RateTest, ...] = ()
    """The four tests on `earlier` and `later`, with no allowance for batches."""
    earlier: Period | None = None
    later: Period | None = None
    rate_ratio: RateRatio | None = None
    """`later` over `earlier`; where a sudden fall decides, the last third of `later` over the rest."""
    total_ratio: float | None = None
    """The whole study's enrollments a day, `later` over `earlier`, new sites included."""
    dispersion: float = 1.0
    """Variance over mean of enrollments within sites: 1 when subjects come one by one."""
    p_value: float | None = None
    """Behind the verdict, to compare with `level`: it allows for batches, the verdict's nightly looks and,
    in a country, the number of countries tested."""
    looks: tuple[Look, ...] = ()
    """Those behind the whole study's `p_value`."""
    detectable_ratio: float | None = None
    """With the verdict steady: the rate ratio that it would have caught 4 times in 5. 0 if there is none."""
    changed_around: dt.date | None = None
    """Only with the verdict slowing or rising."""
    clearest_change: ScanPoint | None = None
    """Anywhere in the scan, if it stands after allowing for all the positions scanned."""
    scan: tuple[ScanPoint, ...] = ()
