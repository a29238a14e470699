"""Says which countries and sites are fast and how late sites open, from a study and from earlier ones."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from trialpace.core.arrays import FloatArray
from trialpace.core.models import pooling
from trialpace.core.models.model import Fit, RateDraws
from trialpace.core.random import Stream, random_stream
from trialpace.core.recruitment import NEVER, Exposure, Recruitment
from trialpace.records.names import site_key
from trialpace.records.settings.history import FinishedTrial, PastSite
from trialpace.records.wording import plural
from trialpace.tasks.forecast.sites import NO_SITE
from trialpace.tasks.forecast.study import Study


@dataclass(frozen=True)
class EarlierStudies:
    """What some earlier studies had shown by one day."""

    sites: list[PastSite]
    countries: list[str]
    fit: pooling.EarlierFit

    @property
    def country_paces(self) -> dict[str | None, float]:
        """Gives the mean pace in each country, where there were countries to compare."""
        paces = zip(self.countries, self.fit.country_paces.tolist(), strict=False)
        return dict(paces) if len(self.countries) > 1 else {}


def past_sites(study: Study) -> dict[str, PastSite]:
    """Keeps what another study can learn from: each site's dates and enrollments, by `site_key`."""
    record, sites = study.unadjusted.recruitment, {}
    exposure, planned = record.totals()[1], study.sites["planned"].to_numpy(dtype=float)
    pauses = [_pauses(calendar, study.first_day) for calendar in record.exposure.calendars]
    for at, (site, country) in enumerate(study.places):
        if site and site != NO_SITE and exposure[at] > 0:
            sites[site_key(site)] = PastSite(
                site_id=site,
                country=country,
                opens=study.first_day + study.opens[at],
                closes=study.first_day + min(study.closes[at], study.days),
                planned=None if np.isnan(planned[at]) else planned[at],
                exposure_days=exposure[at],
                enrollments=(record.event_day[record.event_site == at] - study.opens[at]).tolist(),
                pauses=pauses[record.exposure.site_calendar[at]],
            )
    return sites


def _pauses(calendar: FloatArray, first_day: int) -> list[tuple[int, int, float]]:
    """Lists the spans in which a calendar's days count for less than 1."""
    spans = pairwise(np.flatnonzero(np.diff(calendar, prepend=1, append=1)).tolist())
    return [
        (first_day + start, first_day + end, calendar[start]) for start, end in spans if calendar[start] < 1
    ]


def fit_earlier_studies(trials: Sequence[FinishedTrial], before: int = NEVER) -> EarlierStudies | None:
    """Fits the trials as they stood before a day, so that a look at the past has no hindsight."""
    sites: list[PastSite] = []
    counts, expected = [], []
    for _, own in _known(trials, before):
        record = _record(own, before)
        sites += own
        counts.append(record.totals()[0].astype(float))
        expected.append(pooling.expected_counts(record))
    if not sites:
        return None
    countries = sorted({site.country for site in sites if site.country})
    where = np.array([countries.index(site.country) if site.country else pooling.UNKNOWN for site in sites])
    fit = pooling.fit_earlier(np.concatenate(counts), np.concatenate(expected), where, len(countries) + 2)
    return EarlierStudies(sites, countries, fit)


def pooled_rates(study: Study, fit: Fit, record: Recruitment) -> RateDraws:
    """Gives a fit's rates the paces of the countries, and what earlier studies say of them and of sites."""
    learned = (
        fit_earlier_studies(study.settings.earlier_studies, _tomorrow(study)) if study.has_sites else None
    )
    others = {*(learned.countries if learned else ()), *study.settings.planned_paces} - {*study.countries}
    names = (*study.countries, *sorted(others))
    if not study.has_sites or (learned is None and len(names) < 2):
        return fit.rates
    where = np.where(study.site_country < len(study.countries), study.site_country, pooling.UNKNOWN)
    rng = random_stream(study.own_seed, Stream.COUNTRIES)
    return pooling.pooled_rates(fit, record, names, where, _experience(study, names, learned), rng)


def _experience(study: Study, countries: Sequence[str], learned: EarlierStudies | None) -> pooling.Experience:
    """Matches the study's sites and countries to what its plan and earlier studies say of them."""
    planned = np.log([*(study.settings.planned_paces.get(name, 1.0) for name in countries), 1, 1])
    if learned is None:
        return pooling.Experience(np.zeros(len(study.sites)), np.zeros_like(planned), planned)
    earlier = dict(zip(learned.countries, learned.fit.country_logs, strict=False))
    return pooling.Experience(
        np.array([learned.fit.site_log(own) for own in _entries(study, learned.sites)]),
        np.array([*(earlier.get(name, 0.0) for name in countries), 0, 0]),
        planned,
        learned.fit.log_shape,
    )


def earlier_slips(study: Study) -> list[int]:
    """Lists the days by which the sites of earlier studies opened after their planned dates."""
    sites = (site for _, own in _known(study.settings.earlier_studies, _tomorrow(study)) for site in own)
    return [site.opens - site.planned for site in sites if site.planned is not None]


def learning_assumptions(study: Study) -> Iterator[str]:
    """Says which earlier studies informed the forecast, and how much they have in common with this one."""
    for trial, sites in _known(study.settings.earlier_studies if study.has_sites else (), _tomorrow(study)):
        returning = sum(map(bool, _entries(study, sites)))
        shared = len({site.country for site in sites} & {*study.countries})
        yield (
            f"{trial.name} shares {plural(returning, 'site')} and {plural(shared, 'country', 'countries')} "
            "with this study. It informs which are fast, as far as this study's own record agrees."
        )


def learning_findings(study: Study) -> Iterator[tuple[str, str]]:
    """Warns of each study in `learn_from` that teaches nothing, and says why."""
    settings = study.settings
    if settings.learn_from and settings.model != "auto":
        yield (
            "unused_setting",
            f'With model = "{settings.model}", learn_from informs only groups of new sites and '
            "the delay of openings. "
            'Set model = "auto" to use it in full.',
        )
    if settings.learn_from and not study.has_sites:
        yield (
            "nothing_learned",
            "The export names no sites, so learn_from has no effect. Name its site column.",
        )
    used = {trial.name for trial, _ in _known(settings.earlier_studies, _tomorrow(study))}
    for trial in settings.earlier_studies:
        if trial.name not in used:
            later = f"It had no subjects to learn from by {study.as_of.day}."
            why = later if trial.sites else " ".join(trial.warnings) or later
            yield "nothing_learned", f"Nothing was learned from {trial.name}. {why}"


def _tomorrow(study: Study) -> int:
    return study.first_day + study.days


def _known(trials: Sequence[FinishedTrial], before: int) -> Iterator[tuple[FinishedTrial, list[PastSite]]]:
    """Yields each trial that had enrolled anyone before this day, with the sites that had opened."""
    for trial in trials:
        sites = [site for site in trial.sites.values() if site.opens < before]
        if any(site.enrollments and site.opens + site.enrollments[0] < before for site in sites):
            yield trial, sites


def _record(sites: list[PastSite], before: int) -> Recruitment:
    first = min(site.opens for site in sites)
    opens, closes = np.array([(site.opens, min(site.closes, before)) for site in sites]).T - first
    site = np.repeat(np.arange(len(sites)), [one.count for one in sites])
    day = opens[site] + np.array([day for one in sites for day in one.enrollments])
    kinds = list(dict.fromkeys(one.pauses for one in sites))
    calendars = np.ones((len(kinds), closes.max()))
    for calendar, pauses in zip(calendars, kinds, strict=True):
        for start, end, share in pauses:
            calendar[max(start - first, 0) : max(end - first, 0)] = share
    followed = np.array([kinds.index(one.pauses) for one in sites])
    exposure, seen = Exposure(opens, closes, calendars, followed), day < closes[site]
    return Recruitment(exposure, site[seen], day[seen], np.zeros(len(sites), dtype=bool))


def _entries(study: Study, sites: list[PastSite]) -> list[list[int]]:
    """Finds each of the study's sites among earlier ones."""
    by_key = defaultdict(list)
    for at, site in enumerate(sites):
        by_key[site_key(site.site_id)].append(at)
    return [
        [at for at in by_key[site_key(site or "")] if sites[at].could_be_in(country)]
        for site, country in study.places
    ]
