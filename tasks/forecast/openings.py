"""The sites that have no certain opening day: when they open, and what had to be assumed for that."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trialpace.core.arrays import BoolArray, FloatArray, IntArray
from trialpace.core.forecast.expected import Openings, new_site_rates
from trialpace.core.forecast.openings import (
    FIRST_OPENINGS_DAYS,
    at_recent_pace,
    countries_of_new_sites,
    draw_unplanned_openings,
    with_slippage,
)
from trialpace.core.models.model import RateDraws
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import NEVER
from trialpace.records.forecast import SITES_UNKNOWN
from trialpace.records.settings.forecast import SiteGroup
from trialpace.records.wording import plural
from trialpace.tasks.forecast.experience import earlier_slips
from trialpace.tasks.forecast.study import Study

DrawnRates = dict[tuple[int, str | None], FloatArray]
"""The rates of new sites, [draw, site], by the position and the country of their group."""
_AT_RECENT_PACE = "at the recent pace of openings, or faster if that would take years"


def coming_sites(study: Study, rates: RateDraws, passing: float = 1.0) -> tuple[list[Openings], list[str]]:
    """Draws the openings of the sites without a certain date, and says what was assumed for them.

    Under `auto`, whose sites drift, openings go on for a while even where nothing says that they will.
    `passing` is the share of a site's first subjects who count, where they are only screened.
    """
    settings, draws, countries = study.settings, rates.draws, [*study.countries, None]
    if not study.has_sites:
        return [], ["The export names no sites, so the study is forecast as one series."]
    slip_rng, pace_rng, rate_rng, region_rng = random_stream(settings.seed, Stream.OPENINGS).spawn(4)
    named, planned = study.named, study.planned
    opened = named & (study.opens < study.days)
    since_opening = study.days - study.opens[opened]
    waiting = named & (study.opens == NEVER) & (study.closes > study.days)
    scheduled, undated = (
        np.flatnonzero(waiting & (np.isnan(planned) == unknown)) for unknown in (False, True)
    )
    grouped = sum(group.count for group in settings.coming_sites)
    unnamed = max(0, (settings.planned_sites or 0) - int(named.sum()) - grouped)

    openings: list[Openings] = []
    notes = []
    if dated := int(np.sum((study.opens >= study.days) & (study.opens < NEVER))):
        notes.append(f"{plural(dated, 'site')} will open as dated in the site list.")
    if grouped:
        notes.append(f"{plural(grouped, 'site')} will open as the settings plan.")
    if len(scheduled):
        learned = opened & ~np.isnan(planned)
        slips, overdue = study.opens[learned] - planned[learned], study.days - planned[scheduled]
        earlier = earlier_slips(study)
        days = with_slippage(slips.astype(np.int64), overdue.astype(np.int64), draws, slip_rng, earlier)
        openings += _named(study, rates, scheduled, days)
        sources = [f"{plural(len(slips), 'site')} already open"] * bool(len(slips))
        sources += [f"{plural(len(earlier), 'site')} of earlier studies"] * bool(earlier)
        source = f"learned from {' and '.join(sources)}" if sources else "assumed: none has opened yet"
        late = np.median(days + overdue)
        notes.append(
            f"{plural(len(scheduled), 'site')} with a planned date will open about {late:.0f} days late "
            f"({source})."
        )

    days = np.empty((draws, 0))
    if count := len(undated) + unnamed:
        days = pace_rng.permuted(at_recent_pace(since_opening, count, draws, pace_rng), axis=1)
        how = _AT_RECENT_PACE if opened.any() else f"evenly over {FIRST_OPENINGS_DAYS} days"
        notes.append(f"{plural(count, 'site')} without a date will open {how}.")
        openings += _named(study, rates, undated, days)
        days = days[:, len(undated) :]
    elif (
        rates.local_drift and opened.any() and not (settings.planned_sites or study.has_site_list or grouped)
    ):
        days = draw_unplanned_openings(since_opening, draws, pace_rng)
        likely, most = np.quantile(np.isfinite(days).sum(axis=1), [0.5, 0.95]).round()
        guess = f"to go on for a while: about {likely:.0f} more, and perhaps {most:.0f}"
        notes.append(
            f"{SITES_UNKNOWN}, so openings are assumed {guess if most else 'over'}. "
            "Set planned_sites to replace this guess."
        )
    if days.size:
        openings.append(_unnamed(study, rates, opened, days, region_rng, rate_rng))
    marked = float(study.marked[opened].mean()) if opened.any() else 0.0
    openings = [replace(group, first_subjects=passing * marked) for group in openings]
    openings += group_openings(study, rates, settings.coming_sites, countries, Stream.PLANNED_SITES)
    return openings, notes or ["No further site will open."]


def group_openings(
    study: Study,
    rates: RateDraws,
    groups: Sequence[SiteGroup],
    countries: Sequence[str | None],
    stream: Stream,
    drawn: DrawnRates | None = None,
) -> list[Openings]:
    """Draws the openings of groups of sites.

    Each group has its own random numbers, and one more site in it leaves the others as they were. So
    rates that are already `drawn` serve any group that is no larger. New ones are added to it.
    """
    openings, drawn = [], {} if drawn is None else drawn
    for index, group in enumerate(groups):
        day_rng, rate_rng = random_stream(study.settings.seed, stream, index).spawn(2)
        first, last = (
            max(0, study.day(day) - study.days)
            for day in (group.opens_from, group.opens_until or group.opens_from)
        )
        days = day_rng.uniform(first, last, (group.count if first < last else 1, rates.draws)).T
        if (key := (index, group.country)) not in drawn or drawn[key].shape[1] < group.count:
            paces = (
                rates.countries().of(group.country)[:, None] if rates.countries and group.country else None
            )
            # A tenth to spare serves a search, whose next tries are near.
            drawn[key] = new_site_rates(rates, group.count + group.count // 10, rate_rng, paces)
        own = drawn[key][:, : group.count]
        own = own if group.pace == 1 else group.pace * own
        openings.append(Openings(np.array(countries.index(group.country)), days, own))
    return openings


def _unnamed(
    study: Study,
    rates: RateDraws,
    opened: BoolArray,
    days: FloatArray,
    region_rng: np.random.Generator,
    rate_rng: np.random.Generator,
) -> Openings:
    """Draws the countries and rates of sites that nothing names. Under `auto` one bears on the other."""
    pooled, last = rates.countries() if rates.countries and rates.local_drift else None, len(study.countries)
    site_country, regions = study.site_country, last + 1
    if pooled:
        regions = pooled.paces.shape[1]
        site_country = pooled.site_country % regions
    where = countries_of_new_sites(
        site_country[opened], study.days - study.opens[opened], regions, days.shape, region_rng
    )
    paces = np.take_along_axis(pooled.paces, where, axis=1) if pooled else None
    return Openings(np.minimum(where, last), days, new_site_rates(rates, days.shape[1], rate_rng, paces))


def _named(study: Study, rates: RateDraws, sites: IntArray, days: FloatArray) -> list[Openings]:
    return [
        Openings(study.site_country[[site]], days[:, column, None], rates.site_rates[:, site, None], site)
        for column, site in enumerate(sites.tolist())
    ]
