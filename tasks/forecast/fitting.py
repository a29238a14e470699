"""Fits the model that was asked for, and records why it took the form that it did."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.arrays import IntArray
from trialpace.core.forecast.expected import FIRST_DAYS, knot_days
from trialpace.core.models.model import Fit, RateDraws, StudyData
from trialpace.core.models.priors import Priors
from trialpace.core.models.published import fit_constant, fit_trend, procedure_fires
from trialpace.core.models.season import Season
from trialpace.core.models.wandering import fit_wandering
from trialpace.core.pace.rate_tests import PValues
from trialpace.core.random import Stream, random_stream
from trialpace.records.forecast import NEAR_DAYS, ModelSummary
from trialpace.records.homogeneity import Homogeneity, Verdict
from trialpace.records.settings.forecast import DAYS_PER_MONTH, ModelName
from trialpace.records.wording import plural
from trialpace.tasks.forecast.experience import pooled_rates
from trialpace.tasks.forecast.plateau import fit_plateau_model
from trialpace.tasks.forecast.study import Study

HORIZON_DAYS = 3653
FEWEST_SUBJECTS = 3
FEWEST_DAYS = 7
FEWEST_FOR_A_TREND = 20
MOST_DRAWS = 2000
FEW_DRAWS = 200
"""Enough for the rough range of a replay, or of another model."""

Fitter = Callable[[Study, Homogeneity, StudyData, Priors, np.random.Generator], tuple[Fit, str]]


@dataclass(frozen=True)
class Fitted:
    """A model fitted to a study. `rates` is None where there are too few data."""

    study: Study
    model: ModelSummary
    knots: IntArray
    rates: RateDraws | None = None

    def country_pace(self, name: str) -> float:
        """Returns the mean rate of a new site in this country, over that of a new site anywhere."""
        countries = self.rates and self.rates.countries
        return float(countries().of(name).mean()) if countries else 1.0


@dataclass(frozen=True)
class Grid:
    """The draws and the steps of a study's futures, which its cohorts and screenings share."""

    draws: int
    knots: IntArray

    @classmethod
    def of(cls, study: Study) -> "Grid":
        """Takes fewer draws in very large studies, whose sites average out, and where sites have caps."""
        settings, capped = study.settings, int(np.isfinite(study.site_room).sum())
        sites = max(len(study.sites), settings.planned_sites or 1) * max(len(settings.cohorts) // 4, 1)
        pairs = np.clip(min(1_000_000 // sites, 100_000 // max(capped, 1)), 250, MOST_DRAWS // 2)
        starts = [day for hold in study.holds for day in (hold.earliest, hold.latest)]
        starts += [cohort.opens_on for cohort in settings.cohorts.values() if cohort.opens_on]
        eves = (study.day(day) - study.days for day in starts)
        return cls(2 * int(pairs), knot_days(HORIZON_DAYS, [*_knots(study), *FIRST_DAYS, *eves]))

    def beside(self, most_draws: int = MOST_DRAWS) -> "Grid":
        """Takes at most a fifth of the draws, for a forecast that is only shown beside the main one."""
        return replace(self, draws=min(self.draws // 10 * 2, most_draws))


def fit_model(study: Study, homogeneity: Homogeneity, model: ModelName, grid: Grid) -> Fitted:
    """Fits one model, or says that there are too few data."""
    study, knots = study.under(model), grid.knots
    data = study_data(study, grid.draws)
    if reason := too_few_data(study):
        return Fitted(study, ModelSummary(requested=model, name="none", reason=reason), knots)
    rng = random_stream(study.own_seed, Stream.MODEL)
    fit, reason = _FITTERS[model](study, homogeneity, data, priors_of(study, homogeneity), rng)
    summary = ModelSummary(requested=model, name=fit.name, reason=reason, parameters=fit.parameters)
    rates = pooled_rates(study, fit, data.recruitment)
    return Fitted(
        study, summary, knots, replace(rates, pace=rates.pace[:, np.searchsorted(data.knots, knots)])
    )


def too_few_data(study: Study) -> str | None:
    """Says why no model can be fitted, if none can."""
    evidence = len(study.recruitment.without_marking_days().event_day)
    if study.settings.planned_rate_per_month or (evidence >= FEWEST_SUBJECTS and study.days >= FEWEST_DAYS):
        return None
    reason = (
        f"There are too few data for a forecast: {plural(study.enrolled, 'subject')} in "
        f"{plural(study.days, 'day')}. It needs {FEWEST_SUBJECTS} subjects and {FEWEST_DAYS} days."
    )
    if evidence < min(study.enrolled, FEWEST_SUBJECTS):
        reason += (
            f" Of those enrolled, {study.enrolled - evidence} cannot count: a day that only marks a site's "
            "opening, or that is paused, says nothing of the pace."
        )
    return f"{reason} To forecast from the plan meanwhile, set planned_rate_per_month."


def study_data(study: Study, draws: int = MOST_DRAWS) -> StudyData:
    """Gathers the arrays that a model is given."""
    return StudyData(
        recruitment=study.recruitment,
        site_country=np.where(study.site_country < len(study.countries), study.site_country, -1),
        first_day=study.first_day,
        knots=_knots(study),
        draws=draws,
        study_rng=random_stream(study.settings.seed, Stream.COHORTS_PACE) if study.part_number else None,
    )


def priors_of(study: Study, homogeneity: Homogeneity) -> Priors:
    """Gathers what the settings and the rate tests tell a model."""
    return Priors(
        sites_to_come=_sites_to_come(study),
        pace_changed=homogeneity.verdict in ("slowing", "rising"),
        planned_rate_per_day=_planned_rate_per_day(study),
        breaks=tuple(sorted({study.day(day) for day in study.settings.breaks})),
        season_covariance=np.mean([one.covariance for one in study.seasons or [Season()]], axis=0),
    )


def _sites_to_come(study: Study) -> int:
    named = len(study.sites) + sum(group.count for group in study.settings.coming_sites)
    to_come = max(named, study.settings.planned_sites or 0) - int(np.sum(study.opens < study.days))
    return to_come if study.has_sites else 0


def _knots(study: Study) -> IntArray:
    """Picks the days ahead. Target and deadline are not among them, so that neither changes the counts."""
    today = study.as_of.day
    spans = [
        span
        for pause in study.settings.pauses
        for span in pause.spans(today, study.date(study.days + HORIZON_DAYS))[:2]
    ]
    edges = [edge for start, end in spans for edge in (study.day(start), study.day(end) + 1)]
    # Counts are interpolated between knots, which must be close enough to follow a strong season.
    monthly = range(300, 1500, 30) if study.has_strong_season else ()
    return knot_days(HORIZON_DAYS, [NEAR_DAYS, *monthly, *(edge - study.days for edge in edges)])


def _planned_rate_per_day(study: Study) -> float | None:
    settings = study.settings
    if settings.planned_rate_per_month is None:
        return None
    return (
        settings.planned_rate_per_month
        / DAYS_PER_MONTH
        * (1 if study.has_sites else settings.planned_sites or 1)
    )


def _constant(
    study: Study, homogeneity: Homogeneity, data: StudyData, priors: Priors, rng: np.random.Generator
) -> tuple[Fit, str]:
    reason = "As requested: each site keeps the rate that it has shown since it opened."
    return fit_constant(data, priors, rng), reason


def _window(
    study: Study, homogeneity: Homogeneity, data: StudyData, priors: Priors, rng: np.random.Generator
) -> tuple[Fit, str]:
    fit = fit_constant(data, priors, rng, min(study.settings.window_days, study.days))
    return fit, f"As requested: each site keeps its rate of the last {fit.parameters['window_days']} days."


def _trend(
    study: Study, homogeneity: Homogeneity, data: StudyData, priors: Priors, rng: np.random.Generator
) -> tuple[Fit, str]:
    settings = study.settings
    if settings.rate_curves:
        given = replace(fit_constant(data, priors, rng), name="trend")
        return given, "As requested: the sites' rates follow the curve given in rate_curves."
    if len(data.recruitment.event_day) < FEWEST_FOR_A_TREND:
        reason = f"A trend needs {FEWEST_FOR_A_TREND} subjects, so each site keeps its rate so far."
        return fit_constant(data, priors, rng), reason
    fit = fit_trend(data, priors, rng, settings.trend_form, settings.trend_days)
    days = fit.parameters["fitted_days"]
    return fit, f"As requested: the {settings.trend_form} trend of the last {days} days goes on."


def _procedure(
    study: Study, homogeneity: Homogeneity, data: StudyData, priors: Priors, rng: np.random.Generator
) -> tuple[Fit, str]:
    settings = study.settings
    if homogeneity.later is None:
        reason = "The study is too young to compare two windows, so all data are used."
        return fit_constant(data, priors, rng), reason
    tests = {test.name: PValues(test.p_upper, test.p_lower) for test in homogeneity.tests}
    days = (homogeneity.later.end - homogeneity.later.start).days + 1
    between = f"between the last two {days}-day windows"
    if procedure_fires(tests, settings.level, confirm=settings.confirm_change):
        finders = (
            "binomial and Poisson-gamma tests find" if settings.confirm_change else "binomial test finds"
        )
        reason = f"The {finders} a change {between}, so only the later is used."
        return fit_constant(data, priors, rng, days), reason
    if procedure_fires(tests, settings.level, confirm=False):
        reason = f"The binomial test finds a change {between}, but the Poisson-gamma test does not"
    else:
        reason = f"The binomial test finds no change {between}"
    return fit_constant(data, priors, rng), f"{reason}, so all data are used."


def _auto(
    study: Study, homogeneity: Homogeneity, data: StudyData, priors: Priors, rng: np.random.Generator
) -> tuple[Fit, str]:
    fit = fit_wandering(data, priors, rng)
    names = {"wandering": "wandering with spells that pass", "step": "a step", "fading_trend": "a trend"}
    weights = {name: float(fit.parameters[f"{form}_weight"] or 0) for form, name in names.items()}
    shown = ", ".join(f"{name} {weight:.0%}" for name, weight in weights.items() if weight > 0.005)
    reason = (
        f"{_TESTS_SAY[homogeneity.verdict]}, {_FORMS[fit.name]}. The forecast weighs every form by how well "
        f"it fits: {shown}."
    )
    if float(fit.parameters["stopped_weight"] or 0) >= 0.5:
        reason += " Recruitment has probably stopped, and the longer a stop has lasted, the later it ends."
    return fit, reason


_TESTS_SAY: dict[Verdict, str] = {
    "steady": "The rate tests find no change",
    "slowing": "The rate tests find a slowdown",
    "rising": "The rate tests find a rise",
    "too_few_data": "There are too few data for the rate tests",
}
_FORMS = {
    "wandering": "so the pace is described as wandering",
    "fading_trend": "which is more like a steady trend than a step",
    "step": "which is more like a step than a steady trend",
}

_FITTERS: dict[ModelName, Fitter] = {
    "auto": _auto,
    "constant": _constant,
    "window": _window,
    "trend": _trend,
    "procedure": _procedure,
    "plateau": fit_plateau_model,
}
