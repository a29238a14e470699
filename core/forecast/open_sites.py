"""When the sites are open in each future. Time is in days from now, so day d ahead ends at time d."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.expected import Openings


@dataclass(frozen=True)
class _Spans:
    """The times at which some sites open and close. Each array broadcasts to [draw, site]."""

    opens: FloatArray
    closes: FloatArray
    countries: IntArray


@dataclass(frozen=True)
class OpenSites:
    """A study's or a plan's sites, with the very openings that its subjects were drawn from.

    Every answer is [draw], or has one element where no opening is in doubt and one time is asked about.
    """

    spans: Sequence[_Spans]

    @classmethod
    def of(
        cls, opens: FloatArray, closes: FloatArray, countries: IntArray, openings: Sequence[Openings] = ()
    ) -> "OpenSites":
        """Takes the listed sites, where one without a date opens at infinity, and the drawn openings."""
        spans = [_Spans(opens[None], closes[None], countries[None])]
        if openings:
            drawn = [
                np.broadcast_arrays(
                    one.days, np.inf if one.site is None else closes[one.site], one.countries, one.rates
                )[:3]
                for one in openings
            ]
            spans.append(_Spans(*map(np.hstack, zip(*drawn, strict=True))))
        return cls(spans)

    def count(self, time: float, opened_by: float = np.inf) -> IntArray:
        """Counts the sites that are open on the day that ends at `time`, or those that opened by another."""
        are_open = ((one.opens < min(time, opened_by)) & (time <= one.closes) for one in self.spans)
        return np.asarray(sum(own.sum(axis=1) for own in are_open))

    def site_days(
        self, until: float | FloatArray, since: float = -np.inf, prices: FloatArray | None = None
    ) -> FloatArray:
        """Sums the days that the sites are open between two times, each at its country's price if given."""
        total = np.zeros(1)
        for one in self.spans:
            days = np.minimum(one.closes, np.reshape(until, (-1, 1))) - np.maximum(one.opens, since)
            total = total + np.sum(days.clip(0) * (1 if prices is None else prices[one.countries]), axis=1)
        return total

    def opening_cost(self, until: float | FloatArray, prices: FloatArray) -> FloatArray:
        """Sums the price in its country of each site that opens from now until a time."""
        total = np.zeros(1)
        for one in self.spans:
            opened = (one.opens >= 0) & (one.opens < np.minimum(one.closes, np.reshape(until, (-1, 1))))
            total = total + np.sum(opened * prices[one.countries], axis=1)
        return total
