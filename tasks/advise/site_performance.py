"""Sites and countries against expectation."""

import numpy as np

from trialpace.core.advice.site_performance import (
    COUNTRY_LEVELS,
    FEWEST_TO_COMPARE,
    SITE_LEVELS,
    AverageSite,
    Levels,
    empty_by_chance,
    fit_average_site,
    flag_groups,
    funnel_limit,
    model_counts,
    share_from_best,
)
from trialpace.core.arrays import BoolArray, IntArray
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import NEVER
from trialpace.records.advice import BestSites, EmptySites, FunnelPoint, Performance, SitePerformance
from trialpace.tasks.forecast.sites import NO_SITE
from trialpace.tasks.forecast.study import Study

LATE_AFTER_DAYS = 30
_FEWEST_SITES_FOR_SHARES = 10


def site_performance(study: Study) -> SitePerformance:
    """Compares sites and countries with their expectation. Nothing is flagged once the target is reached."""
    if not study.has_sites:
        return SitePerformance()
    running = study.finished_on is None
    late = _late_sites(study) if running else {}
    average = fit_average_site(study.recruitment)
    if average is None:
        return SitePerformance(sites=tuple(late.values()))
    exposed_today = study.recruitment.exposure.by_period(np.array([study.days - 2, study.days]))[:, 0] > 0
    recruiting = study.open_now & exposed_today & running
    names = [str(site_id) for site_id in study.sites.index]
    sites = _performance(average, names, np.arange(len(names)), recruiting, SITE_LEVELS)
    countries = []
    if len(study.countries) > 1:
        countries = _performance(average, study.countries, study.site_country, recruiting, COUNTRY_LEVELS)
    exposed = average.expected > 0
    return SitePerformance(
        sites=tuple(late.get(site.name, site) for site in sites if site.name != NO_SITE),
        countries=tuple(countries),
        month_dates=study.month_dates,
        funnel=_funnel(average) if exposed.sum() >= FEWEST_TO_COMPARE else (),
        empty=_empty_sites(study, average) if exposed.sum() >= FEWEST_TO_COMPARE else None,
        best=_best_sites(study, average) if exposed.sum() >= _FEWEST_SITES_FOR_SHARES else (),
    )


def _performance(
    average: AverageSite, names: list[str], group: IntArray, recruiting: BoolArray, levels: Levels
) -> list[Performance]:
    flags = flag_groups(average, group, recruiting, levels)
    counts, expected = (np.bincount(group, each, len(names)) for each in (average.counts, average.expected))
    return [
        Performance(
            name=name, counted=int(counts[at]), expected=round(float(expected[at]), 2), flag=flags.get(at)
        )
        for at, name in enumerate(names)
    ]


def _late_sites(study: Study) -> dict[str, Performance]:
    """Finds the sites well past their planned date. That is a fact and no test, so it has no false alarms."""
    planned = study.planned
    late = (
        (study.opens >= study.days) & (study.closes == NEVER) & (planned < study.days - 1 - LATE_AFTER_DAYS)
    )
    return {
        name: Performance(name=name, counted=0, expected=0, flag="late") for name in study.sites.index[late]
    }


def _funnel(average: AverageSite) -> tuple[FunnelPoint, ...]:
    least, most = average.expected[average.expected > 0].min(), max(1.5 * average.expected.max(), 4)
    expected = np.geomspace(np.clip(least / 1.5, 0.5, most / 8), most, 24)
    low, high = (
        funnel_limit(average.shape, average.dispersion, expected, level) / expected
        for level in (0.025, 0.975)
    )
    points = np.round([expected, low, high], 3).T
    return tuple(FunnelPoint(expected=each, low=below, high=above) for each, below, above in points)


def _empty_sites(study: Study, average: AverageSite) -> EmptySites | None:
    """Counts the sites with nobody, among those with an activation date: an export alone shows none."""
    dated = (average.expected > 0) & ~study.recruitment.marked
    if not dated.any():
        return None
    mean, most = empty_by_chance(average.shape, average.dispersion, average.expected[dated])
    observed = int(np.sum(study.site_enrolled[dated] == 0))
    return EmptySites(sites=int(dated.sum()), observed=observed, expected=round(mean, 2), most_by_chance=most)


def _best_sites(study: Study, average: AverageSite) -> tuple[BestSites, ...]:
    opened = study.opens < study.days
    enrolled = study.site_enrolled[opened]
    rng = random_stream(study.settings.seed, Stream.BEST_SITES)
    drawn = model_counts(average.shape, average.dispersion, average.expected[opened], rng)
    # The subjects who only mark an opening are outside the model, and join both curves as they are.
    drawn += enrolled - average.counts[opened]
    shares = np.linspace(0, 1, 21)
    points = np.round([shares, share_from_best(enrolled, shares), share_from_best(drawn, shares)], 3).T
    return tuple(BestSites(sites=sites, observed=seen, expected=model) for sites, seen, model in points)
