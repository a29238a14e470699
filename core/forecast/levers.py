"""Lays the futures out so that a page can answer what-ifs by adding and counting.

Given its rates, a draw reaches n subjects when its expected total passes a threshold. The thresholds hold
the draw's luck, and do not depend on the rates (the time-change theorem). So a lever only changes the
expected total: new sites add to it, a closing takes a share away, and a pace multiplies it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.arrivals import Arrivals
from trialpace.core.forecast.expected import Openings, Schedule, expected_at_sites, expected_by_site
from trialpace.core.forecast.futures import Futures, quantiles, running_totals
from trialpace.core.models.model import RateDraws
from trialpace.core.recruitment import NEVER

NEW_SITES = (1, 2, 5, 10, 20, 50)
"""The numbers of new sites whose summed rates are kept. Others lie in between."""
_PERIOD_ENDS = np.array([0.18, 0.3, 0.45, 0.62, 0.8, 1, 1.3, 1.7, 2.4])
"""As multiples of the likely days to go. Four more periods reach the horizon."""
_SHARE_CELLS = 12_000
"""Of sites and draws. Shares hardly depend on the total, so many sites get fewer draws, which are reused."""
_BEYOND = 1.2


@dataclass(frozen=True)
class Expected:
    """What each draw expects of each step, [step, draw or 1], by the levers that act on it."""

    knots: IntArray
    closable: FloatArray
    coming: FloatArray
    """From sites that cannot be closed. The pace acts on them."""
    fixed: FloatArray
    """No lever acts on those not yet entered, those in screening, and those who mark an opening."""
    dispersion: float | None
    """None where the clock is the calendar's, so that no lever acts at all."""

    @classmethod
    def of(cls, own: Arrivals, *, closes_openings: bool = False) -> "Expected":
        """Splits arrivals without caps. The listed sites can be closed, or else the openings."""
        rates, is_past = own.rates, own.schedule.knots == 0
        past, ahead = (replace(own, rates=replace(rates, pace=rates.pace * on)) for on in (is_past, ~is_past))
        fixed = past.expected()
        if own.in_screening:
            nobody = replace(own, rates=replace(rates, pace=0 * rates.pace), openings=())
            fixed = fixed + nobody.paths[0][None]
        unmarked = [replace(one, first_subjects=0.0) for one in own.openings]
        listed = replace(ahead, openings=()).expected()
        to_open = replace(ahead, sites=own.sites[:0], openings=unmarked).expected()
        closable, coming = (to_open, listed) if closes_openings else (listed, to_open)
        return cls(own.schedule.knots, closable, coming, fixed, rates.dispersion)

    @classmethod
    def by_calendar(cls, knots: IntArray) -> "Expected":
        """Expects one subject a day, which makes each threshold a day. That holds for any futures."""
        days = np.diff(knots, prepend=-1.0)[:, None]
        return cls(knots, 0 * days, 0 * days, days, None)

    def by(self, days: FloatArray, pace: float = 1.0) -> FloatArray:
        """Returns each draw's expected total at times of its own, where `days` is [case, draw]."""
        edges, added = np.append(-1, self.knots), self.fixed + pace * (self.closable + self.coming)
        days = days.clip(-1, edges[-1])
        step, draw = np.searchsorted(self.knots, days), np.arange(days.shape[1]) % added.shape[1]
        to_go = (self.knots[step] - days) / np.diff(edges)[step]
        return np.asarray(running_totals(added)[step + 1, draw] - to_go * added[step, draw])

    def thresholds(self, futures: Futures, counts: Sequence[int], rng: np.random.Generator) -> FloatArray:
        """Returns the expected total at which each draw reaches each of these rising counts, [count, draw].

        A count that a draw does not reach gets the gamma waits of the same process, continued.
        """
        days = np.array([futures.days_to(count) for count in counts])
        reached = self.by(days - 0.5)
        if self.dispersion is None:
            return np.where(np.isinf(days), _BEYOND * reached, reached)
        lacking = (np.array(counts)[:, None] - futures.at(self.knots[-1:])).clip(0)
        waits = rng.gamma(np.diff(lacking, axis=0, prepend=0) / self.dispersion, self.dispersion)
        return np.asarray(reached + np.cumsum(waits, axis=0))

    def chances(self, thresholds: FloatArray, days: Sequence[int], pace: float) -> FloatArray:
        """Returns the share of draws that have passed their `thresholds[draw]` by each day."""
        times = np.repeat(np.array(days, dtype=float)[:, None], len(thresholds), axis=1)
        return np.asarray(np.mean(self.by(times, pace) >= thresholds, axis=1))


def threshold_counts(futures: Futures, needed: int, most: int, *, has_caps: bool) -> list[int]:
    """Picks the counts whose thresholds are kept. Caps bend them, so then each step has a count."""
    counts = [1, *needed * np.array([0.06, 0.25, 0.5, 0.75]), *np.geomspace(needed, most, 7)]
    if has_caps:
        totals = futures.at(futures.knots)
        counts += [*quantiles(totals, [0.5])[:, 0], totals.max(), totals.max() + 1]
    return sorted({*np.clip(np.round(counts), 1, most).astype(int).tolist()})


def periods(knots: IntArray, usual_days: float) -> IntArray:
    """Groups the steps into a few periods of growing length. It gives each step's, and step 0 has its own."""
    near = _PERIOD_ENDS * min(max(usual_days, 14), 1000)
    ends = [*near, *np.geomspace(near[-1], knots[-1], 5)[1:-1]]
    return np.unique(np.searchsorted(np.append(0, ends), knots), return_inverse=True)[1]


def by_period(expected: FloatArray, period: IntArray) -> tuple[FloatArray, FloatArray]:
    """Sums `expected[step, draw]` to [period, draw], and gives each step's mean share of its period.

    Draws that have died away count for less, since they put all of a period into its first step.
    """
    sums = np.add.reduceat(expected, np.flatnonzero(np.diff(period, prepend=-1)), axis=0)
    least = np.median(sums, axis=1, keepdims=True).clip(1e-300)
    shares = (expected / np.maximum(sums, least)[period]).sum(axis=1)
    return sums, shares / np.maximum(np.bincount(period, shares), 1e-300)[period]


def site_shares(own: Arrivals, usual_days: float) -> tuple[FloatArray, FloatArray]:
    """Returns `weights[site, step]` and `factors[site, draw]`, whose product goes as each site's subjects."""
    running = {at: shares.mean(axis=1, keepdims=True) for at, shares in own.schedule.running.items()}
    typical = replace(_typical(own.rates, 1), pace=np.median(own.rates.pace[:200], axis=0, keepdims=True))
    weights = expected_at_sites(typical, replace(own.schedule, running=running), own.sites)[..., 0]
    counted = _near(own.schedule.knots, usual_days)
    return weights, _factors(expected_by_site(own.rates, own.schedule, counted), weights @ counted)


def opening_shares(own: Arrivals, usual_days: float) -> tuple[FloatArray, FloatArray]:
    """Does as `site_shares`, for each of the openings."""
    counted = _near(own.schedule.knots, usual_days)
    parts = (replace(own, openings=[one]).expected() for one in own.openings)
    weights, sizes = map(
        np.array, zip(*((np.median(one, axis=1), counted @ one) for one in parts), strict=True)
    )
    return weights, _factors(sizes, weights @ counted)


def new_site(
    own: Arrivals, schedule: Schedule, countries: Sequence[int]
) -> tuple[FloatArray, list[FloatArray]]:
    """Returns what an average new site expects if it opens now and no day is paused, [step, draw].

    With it come, for each of these countries, the factors for its calendar and an opening at each knot,
    [knot, step]. `schedule` lists the sites with no country last.
    """
    knots, exposure = schedule.knots, schedule.exposure
    flat = replace(
        schedule, exposure=replace(exposure, calendars=np.ones_like(exposure.calendars)), closes=NEVER
    )

    def expected(rates: RateDraws, on: Schedule, country: int, days: IntArray | int) -> FloatArray:
        opening = Openings(np.array(country), np.ones((rates.draws, 1)) * days, rates.new_site_rate[:, None])
        return replace(own, rates=rates, schedule=on, sites=own.sites[:0], openings=[opening]).expected()

    # Each draw of these rates stands for another opening day.
    typical, anywhere = _typical(own.rates, len(knots)), len(schedule.countries) - 1
    usual = np.maximum(expected(typical, replace(flat, running={}), anywhere, 0), 1e-300)
    factors = [
        (expected(typical, replace(schedule, running={}), at, knots[:, None]) / usual).T for at in countries
    ]
    return expected(own.rates, flat, anywhere, 0), factors


def summed_rates(rates: FloatArray) -> FloatArray:
    """Sums `rates[draw, site]` between each number of NEW_SITES and the next, [number, draw]."""
    return np.add.reduceat(rates.T, [0, *NEW_SITES[:-1]], axis=0)


def _typical(rates: RateDraws, draws: int) -> RateDraws:
    """Repeats the mean draw, at a steady pace."""
    means: dict[str, Any] = {
        name: np.repeat(getattr(rates, name).mean(axis=0, keepdims=True), draws, axis=0)
        for name in ("shape", "new_site_rate", "site_rates", "age_curve")
    }
    return replace(rates, **means, pace=np.ones((draws, rates.pace.shape[1])))


def _near(knots: IntArray, usual_days: float) -> FloatArray:
    """Weighs the steps ahead by how much they bear on a finish after about `usual_days`."""
    return np.asarray((knots > 0) / (1 + (knots / max(usual_days, 1)) ** 6))


def _factors(sizes: FloatArray, usual: FloatArray) -> FloatArray:
    """Scales the first draws of the parts' shares so that they have the mean of all draws, over `usual`."""
    shares = sizes / np.maximum(sizes.sum(axis=0), 1e-300)
    kept = shares[:, : max(_SHARE_CELLS // max(len(shares), 1), 1)]
    scale = shares.mean(axis=1) * usual.sum() / np.maximum(kept.mean(axis=1) * usual, 1e-300)
    return np.asarray(kept * scale[:, None])
