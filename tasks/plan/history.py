"""Matches a plan's sites to those of finished trials, and fits and compares the trials."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from statistics import fmean

import numpy as np

from trialpace.core.planning import history as core
from trialpace.core.planning.groups import Rates
from trialpace.records.errors import InputError
from trialpace.records.plan import REGION_LEVEL, PastFit, RateFit, RateLine, TrialComparison, Wald
from trialpace.records.settings.history import FinishedTrial, PastSite
from trialpace.records.settings.plan import Plan
from trialpace.tasks.forecast.experience import EarlierStudies, fit_earlier_studies


@dataclass(frozen=True)
class History:
    trials: Sequence[FinishedTrial]
    evidence: core.Evidence
    own_rates: list[list[float]]
    """For each [[sites]] table, the past rate of each of its sites that was in a past trial."""
    returning: list[PastSite]
    learned: EarlierStudies | None
    """With None, all countries are taken to be alike, as Minois and others take them."""

    def as_published(self) -> "History":
        return replace(self, learned=None)

    def in_country(self, rates: Rates, country: str | None, *, of_returning: bool = False) -> Rates:
        """Scales the rates of all past sites, or of the returning ones, to those of one country.

        Their spread stays that of all countries, since the country's own pace is not known exactly.
        """
        if self.learned is None or country not in self.learned.country_paces:
            return rates
        paces = self.learned.country_paces
        usual = fmean(paces.get(site.country, 1) for site in self.returning) if of_returning else 1
        return Rates(rates.center * paces[country] / usual, rates.cv, rates.band)


def plan_history(plan: Plan, trials: Sequence[FinishedTrial]) -> History | None:
    if not trials:
        return None
    everyone = [site for trial in trials for site in trial.sites.values()]
    fit = core.fit_history(_records(everyone))
    if fit is None:
        raise InputError(
            f'"history" has {len(everyone)} sites with {sum(site.count for site in everyone)} enrollments '
            f"after their opening. A spread of rates needs {core.FEWEST_SITES} sites, and some enrollments. "
            "Add a trial, or give the rates in the plan."
        )
    shared: list[PastSite] = []
    own_rates: list[list[float]] = [[] for _ in plan.sites]
    for table, rates in zip(plan.sites, own_rates, strict=True):
        for site_id in table.site_ids:
            if past := [site for trial in trials if (site := trial.site(site_id, table.country))]:
                shared += past
                rates.append(sum(site.count for site in past) / sum(site.exposure_days for site in past))
    returning = set(shared)
    unshared = _records(site for site in everyone if site not in returning)
    evidence = core.Evidence(_records(everyone), unshared, fit, core.fit_history(_records(shared)))
    return History(trials, evidence, own_rates, shared, fit_earlier_studies(trials))


def rate_fit(fit: core.HistoryFit) -> RateFit:
    return RateFit(
        shape=fit.spread.shape,
        shape_error=fit.shape_error,
        mean_rate_per_day=fit.spread.mean_per_day,
        mean_rate_error=fit.mean_error,
        ellipse_radius=core.ellipse_radius(REGION_LEVEL),
    )


def past_fit(trial: FinishedTrial) -> PastFit:
    fit = core.fit_history(_records(trial.sites.values()))
    return PastFit(name=trial.name, sites=len(trial.sites), fit=rate_fit(fit) if fit else None)


def compare_trials(trials: Sequence[FinishedTrial]) -> tuple[TrialComparison, ...]:
    return tuple(_compared(*pair) for pair in combinations(trials, 2))


def _compared(first: FinishedTrial, second: FinishedTrial) -> TrialComparison:
    pairs = [
        (site, again) for site in first.sites.values() if (again := second.site(site.site_id, site.country))
    ]
    before, after = (_records(pair[side] for pair in pairs) for side in (0, 1))
    line = core.least_distance_line(before.rates, after.rates)
    return TrialComparison(
        first=first.name,
        second=second.name,
        all_sites=_wald(_records(first.sites.values()), _records(second.sites.values())),
        shared_sites=_wald(before, after),
        rates_per_day={
            site.site_id: (x, y) for (site, _), x, y in zip(pairs, before.rates, after.rates, strict=True)
        },
        regression=RateLine(slope=line[0], intercept=line[1], correlation=line[2]) if line else None,
    )


def _wald(first: core.SiteRecords, second: core.SiteRecords) -> Wald | None:
    one, other = core.fit_history(first), core.fit_history(second)
    if one is None or other is None:
        return None
    shape, mean = core.wald_p_values(one, other)
    return Wald(p_shape=shape, p_mean=mean)


def _records(sites: Iterable[PastSite]) -> core.SiteRecords:
    table = np.array([(site.count, site.exposure_days) for site in sites], dtype=float).reshape(-1, 2)
    return core.SiteRecords(table[:, 0].astype(np.int64), table[:, 1])
