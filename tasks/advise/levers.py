"""Packs the futures of a study or a plan for the what-if on its page."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pycountry

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast import levers
from trialpace.core.forecast.arrivals import Arrivals
from trialpace.core.forecast.futures import day_quantiles
from trialpace.core.forecast.levers import NEW_SITES, Expected
from trialpace.core.planning.groups import Rates, all_groups, mean_rate, rate_variance
from trialpace.core.random import Stream, random_stream
from trialpace.records.levers import (
    DIGITS,
    PACES,
    ROOT,
    Closable,
    Curve,
    Levers,
    Limit,
    NewSite,
    Prices,
    Rows,
    Sites,
)
from trialpace.records.settings.forecast import DAYS_PER_MONTH, SiteGroup
from trialpace.records.settings.history import FinishedTrial
from trialpace.records.settings.plan import LEAST_RATE, Plan
from trialpace.records.settings.study import AdviceSettings
from trialpace.tasks.advise.costs import paid_spans
from trialpace.tasks.forecast.calendars import SOUTHERN
from trialpace.tasks.forecast.forecaster import Forecaster, one_thread
from trialpace.tasks.forecast.openings import group_openings
from trialpace.tasks.forecast.prediction import Prediction
from trialpace.tasks.plan.forecast import plan_futures
from trialpace.tasks.plan.groups import plan_groups
from trialpace.tasks.plan.history import plan_history

_UNSEEN = "?"
"""Stands for every country of which the study knows nothing."""


@one_thread()
def study_levers(forecaster: Forecaster, settings: AdviceSettings) -> Levers | None:
    """Packs a study's futures, if it has any."""
    study, terms = forecaster.study, forecaster.study.settings
    if study.finished_on or (prediction := forecaster.predict()) is None:
        return None
    own, costs = prediction.enrollment.cohorts[0][0], settings.costs
    limit: Limit | None = None if study.has_sites else "no_sites"
    if terms.cohorts:
        limit = "cohorts"
    elif terms.country_caps or np.isfinite(study.site_room[study.site_room > 0]).any():
        limit = "caps"
    expected = Expected.of(own) if limit in (None, "no_sites") else Expected.by_calendar(own.schedule.knots)
    packed = _levers(prediction, expected, terms.target, terms.deadline, limit, terms.seed)
    prices = costs.has_prices and Prices(
        currency=costs.currency,
        spans=paid_spans(study, settings),
        delay_day=costs.delay_month / DAYS_PER_MONTH,
        subject=costs.subject_cost or 0,
    )
    sites = None if limit else _study_sites(forecaster, own, settings, packed)
    return packed.model_copy(update={"sites": sites, "prices": prices or None})


def _study_sites(forecaster: Forecaster, own: Arrivals, settings: AdviceSettings, packed: Levers) -> Sites:
    study, (source,), rates = forecaster.study, forecaster.sources(), own.rates
    pooled, opens = rates.countries and rates.countries(), settings.new_sites_open_on(packed.eve)
    known, terms = pooled.names if pooled else (), study.settings
    named = {*study.countries, *known, *settings.costs.countries}
    named.update(*(one.countries for one in terms.pauses), *(one.countries for one in terms.rate_curves))
    # The countries that nothing names differ only in their hemisphere, so one of each stands for the rest.
    south = min(SOUTHERN - named, default=_UNSEEN)
    names = [*sorted({*named, south, _UNSEEN}), ""]
    like = {
        name: name if name in names else south if name in SOUTHERN else _UNSEEN
        for name in _all_countries([*study.countries, *settings.costs.countries])
    }
    schedule = source.schedule(forecaster.conditions(), [name or None for name in names])
    usual_hold = schedule.running.get(schedule.country_calendar[-1], 1.0)
    held = {at for at, shares in schedule.running.items() if not np.all(shares == usual_hold)}

    paces = np.array([pooled.of(name) for name in (*known, _UNSEEN)] if pooled else [np.ones(rates.draws)])
    paces = np.vstack([paces, np.ones(rates.draws)])
    # These are the rates of a what-if's first group of sites: in a country, and anywhere.
    groups = [SiteGroup(count=NEW_SITES[-1], opens_from=opens, country=name) for name in (_UNSEEN, None)]
    drawn = [
        group_openings(study, rates, [group], [_UNSEEN, None], Stream.ADDED_SITES)[0].rates
        / np.maximum(rates.new_site_rate * pace, 1e-300)[:, None]
        for group, pace in zip(groups, paces[-2:], strict=True)
    ]
    kinds = {
        name: NewSite(
            calendar=calendar,
            pace=known.index(name) if name in known else len(known) + (not name),
            rates=int(not name),
            opening_cost=settings.costs.of_site(name)[0],
            cost_per_day=settings.costs.of_site(name)[1] / DAYS_PER_MONTH,
        )
        for name, calendar in zip(names, schedule.country_calendar.tolist(), strict=True)
        if calendar not in held
    }
    weights, factors = levers.site_shares(own, _usual_days(packed.finish_days))
    # Under screening there are also rows of sites that have yet to enroll anyone, which no scenario can name.
    slowest_first = np.argsort(weights.sum(axis=1), kind="stable").tolist()
    closable = [
        Closable(name=name, country=study.places[at][1], count=study.site_enrolled[at], row=row)
        for row in slowest_first
        if (at := study.positions.get(name := schedule.site_ids[row])) is not None and study.open_now[at]
    ]
    return Sites(
        opens=opens,
        **_closing(closable, weights, factors),
        **_countries(kinds, like, study.countries),
        **_adding(replace(own, schedule=schedule), packed.periods, paces, drawn),
    )


@one_thread()
def plan_levers(plan: Plan, trials: Sequence[FinishedTrial], cost: float | None) -> Levers:
    """Packs a plan's futures under the uncertain pace. `cost` is that of the plan as it stands."""
    tables = plan_groups(plan, plan_history(plan, trials))
    futures = plan_futures(plan, tables)
    own, prediction = (
        futures.uncertain_pace.cohorts[0][0],
        Prediction(plan.date(0), 0, futures.uncertain_pace.total),
    )
    packed = _levers(
        prediction, Expected.of(own, closes_openings=True), plan.target, plan.deadline, None, plan.seed
    )

    def mean_cost(key: str, country: str) -> float:
        inside = [one for one in plan.sites if one.country == country and one.sites] or plan.sites
        return float(
            np.average([getattr(one, key) or 0 for one in inside], weights=[one.sites for one in inside])
        )

    # A new site is like its country's, or else like the plan's average site.
    groups, known = all_groups(tables), [name for name in futures.countries if name]
    means = [
        max(mean_rate(like), LEAST_RATE) for like in (*(futures.countries[name] for name in known), groups)
    ]
    cv = round(min(rate_variance(groups) ** 0.5 / means[-1], 10), 2)
    cost_keys = [key for key in ("site_cost", "subject_cost") if getattr(plan.sites[0], key) is not None]
    kinds = {
        name: NewSite(
            pace=at,
            opening_cost=mean_cost("site_cost", name),
            keys={"rate_per_month": float(f"{mean * DAYS_PER_MONTH:.4g}"), "rate_cv": cv}
            | {key: round(mean_cost(key, name), 2) for key in cost_keys},
        )
        for at, (name, mean) in enumerate(zip([*known, ""], means, strict=True))
    }
    like = {name: name if name in known else "" for name in _all_countries(known)}
    drawn = Rates(1.0, cv).draw(random_stream(plan.seed, Stream.ADDED_SITES), (futures.draws, NEW_SITES[-1]))
    countries = [own.schedule.countries[int(one.countries)] for one in own.openings]
    closable = [
        Closable(name=name, country=name, count=count, saving=count * mean_cost("site_cost", name), row=at)
        for at, name in enumerate(countries)
        if name and len(countries) > 1
        for count in [sum(group.count for group in futures.countries[name])]
    ]
    # The plan's level of rates is in the pace already, and its sites share one calendar.
    unit = replace(
        own,
        rates=replace(own.rates, new_site_rate=np.ones(futures.draws)),
        schedule=replace(own.schedule, countries=[None], country_calendar=np.zeros(1, dtype=np.int64)),
    )
    opening_days = np.average(
        [np.mean(one.opening_days) for one in plan.sites], weights=[one.sites for one in plan.sites]
    )
    sites = Sites(
        opens=plan.date(round(opening_days) + 1),
        **_closing(closable, *levers.opening_shares(own, _usual_days(packed.finish_days))),
        **_countries(kinds, like, [name for name in own.schedule.countries if name]),
        **_adding(unit, packed.periods, np.array(means)[:, None], [drawn]),
    )
    of_sites = sum(one.sites * (one.site_cost or 0) for one in plan.sites)
    changes = {
        "sites": sites,
        "prices": Prices(planned=cost, subject=(cost - of_sites) / plan.target) if cost else None,
        "plan_curve": plan.rate_curve.points if plan.rate_curve else {plan.start: 1.0},
        "plan_curve_form": plan.rate_curve.form if plan.rate_curve else "linear",
    }
    return packed.model_copy(update=changes)


def _levers(
    prediction: Prediction,
    expected: Expected,
    target: int,
    deadline: dt.date | None,
    limit: Limit | None,
    seed: int,
) -> Levers:
    """Packs what the pace, the target and the deadline need."""
    eve, futures, finish = prediction.as_of, prediction.further, prediction.finish_days(target)
    needed, has_pace = max(target - prediction.enrolled, 1), expected.dispersion is not None
    counts = levers.threshold_counts(futures, needed, max(4 * needed, target), has_caps=not has_pace)
    thresholds = expected.thresholds(futures, counts, random_stream(seed, Stream.ADDED_ARRIVALS))
    dates = _deadlines(eve, deadline, finish)
    days = [(date - eve).days for date in dates]
    chances = [
        np.mean(finish[:, None] <= days, axis=0)
        if pace == 1
        else expected.chances(thresholds[counts.index(needed)], days, pace)
        for pace in (PACES if has_pace else [1])
    ]
    finish_days = np.where(np.isinf(finish), -1, finish).astype(int).tolist()
    period = levers.periods(futures.knots, _usual_days(finish_days))
    return Levers(
        eve=eve,
        enrolled=prediction.enrolled,
        target=target,
        deadline=deadline,
        limit=limit,
        chances=dict(zip(dates, np.transpose(chances).round(4).tolist(), strict=True)),
        finish_days=finish_days,
        knots=futures.knots.tolist(),
        periods=period.tolist(),
        **{name: _curve(getattr(expected, name), period) for name in ("closable", "coming", "fixed")},
        counts=counts,
        thresholds=_rows(np.diff(thresholds, axis=0, prepend=0)),
    )


def _closing(closable: Sequence[Closable], weights: FloatArray, factors: FloatArray) -> dict[str, Any]:
    """Packs the fields of `Sites` that say what a closing takes away."""
    shares = weights / np.maximum(weights.sum(axis=0), 1e-300)
    return {"closable": closable, "weights": _rows(shares, 6), "factors": _rows(factors, 6)}


def _countries(kinds: Mapping[str, NewSite], like: Mapping[str, str], own: Sequence[str]) -> dict[str, Any]:
    """Packs those that say where a site can be added: in each country that is `like` one with a kind."""
    places = {name: at for at, name in enumerate(kinds)}
    countries = {name: places[other] for name, other in like.items() if other in kinds}
    return {
        "new": [*kinds.values()],
        "countries": countries,
        "own_countries": [name for name in own if name in countries],
        "held_countries": [name for name in own if name not in countries],
    }


def _adding(
    own: Arrivals, periods: Sequence[int], paces: FloatArray, rates: Sequence[FloatArray]
) -> dict[str, Any]:
    """Packs those that say what a new site brings, under the calendar of each of the schedule's countries."""
    calendars, first_with = np.unique(own.schedule.country_calendar, return_index=True)
    curve, factors = levers.new_site(own, own.schedule, first_with.tolist())
    by_calendar = dict(zip(calendars.tolist(), map(_from_opening, factors), strict=True))
    # Pooled paces have few distinct draws.
    _, distinct, pace_of_draw = np.unique(paces.sum(axis=0), return_index=True, return_inverse=True)
    return {
        "curve": _curve(curve, np.array(periods)),
        "calendars": [by_calendar.get(at, ()) for at in range(max(by_calendar) + 1)],
        "paces": _rows(paces[:, distinct], 12),
        "pace_of_draw": pace_of_draw.tolist(),
        "rates": [_rows(levers.summed_rates(one)) for one in rates],
        "rate_counts": NEW_SITES,
    }


def _all_countries(own: Sequence[str]) -> list[str]:
    """Lists where a site can be added. The last name is empty, for a site with no country."""
    return [*sorted({*own, *(country.alpha_3 for country in pycountry.countries)} - {""}), ""]


def _usual_days(finish_days: Sequence[int]) -> float:
    """Gives the median days to go, of the draws that finish."""
    return float(np.median([day for day in finish_days if day >= 0] or [365]))


def _deadlines(eve: dt.date, deadline: dt.date | None, finish_days: FloatArray) -> list[dt.date]:
    """Picks the table's rows: the deadline, and dates across the finish. Distant ones are months' ends."""
    days = [day for day in day_quantiles(finish_days, [0.25, 0.5, 0.75, 0.9]) if day is not None]
    dates = {
        (pd.Timestamp(eve + dt.timedelta(day)) + pd.offsets.MonthEnd(0)).date()
        if day > 90
        else eve + dt.timedelta(day)
        for day in days or [730, 1826]
    }
    return sorted(dates | ({deadline} if deadline and deadline > eve else set()))


def _curve(expected: FloatArray, period: IntArray) -> Curve:
    sums, shares = levers.by_period(expected, period)
    return Curve(by_period=_rows(sums), shares=shares.round(5).tolist())


def _from_opening(factors: FloatArray) -> Rows:
    """Packs `factors[knot, step]`, each row from the step of its own knot on."""
    # Until then a row repeats its first value, which leaves its range as it is. A row of zeros is one value.
    rows = _rows(np.where(np.tri(len(factors), dtype=bool), factors.diagonal()[:, None], factors), 12)
    return tuple((least, most, digits[2 * at :] or digits) for at, (least, most, digits) in enumerate(rows))


def _rows(values: FloatArray, bits: int = 4) -> Rows:
    """Writes each value in 4, 6 or 12 bits, and every 12 bits as two digits."""
    roots = values.clip(0) ** (1 / ROOT)
    low, high = roots.min(axis=1, keepdims=True), roots.max(axis=1, keepdims=True)
    levels = np.rint((roots - low) / np.maximum(high - low, 1e-300) * (2**bits - 1)).astype(np.int32)
    together, length = 12 // bits, values.shape[1]
    filled = levels[:, np.arange(length + -length % together) % length]
    words = filled.reshape(len(values), -1, together) @ 2 ** np.arange(12 - bits, -1, -bits)
    letters = np.frombuffer(DIGITS.encode(), np.uint8)[np.stack(np.divmod(words, 64), axis=-1)]
    return tuple(
        (
            float(f"{least:.5g}"),
            float(f"{most:.5g}"),
            row.tobytes()[: -(-length * bits // 6) if most else 2].decode(),
        )
        for least, most, row in zip(low[:, 0], high[:, 0], letters, strict=True)
    )
