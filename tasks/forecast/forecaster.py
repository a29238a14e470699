"""Prepares a study, and tests, fits and predicts it. Cohorts, screening, holds and seasons plug in here."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from trialpace.core.forecast.combining import RegionCounts, blend_restarts
from trialpace.records.export import SiteList, Snapshot
from trialpace.records.homogeneity import Homogeneity
from trialpace.records.inputs import Arrivals
from trialpace.records.settings.forecast import ForecastSettings, ModelName, Pause, Scenario
from trialpace.tasks.forecast.calendars import day_number
from trialpace.tasks.forecast.cohorts import (
    CohortPart,
    cohort_assumptions,
    cohort_parts,
    enrollment_cohorts,
    predict_cohorts,
)
from trialpace.tasks.forecast.experience import learning_assumptions
from trialpace.tasks.forecast.fitting import MOST_DRAWS, Fitted, fit_model
from trialpace.tasks.forecast.holds import pause_assumptions, restart_variants, with_ends
from trialpace.tasks.forecast.homogeneity import UNTESTED, check_pace
from trialpace.tasks.forecast.names import scenario_with_known_names, with_known_names
from trialpace.tasks.forecast.prediction import Prediction, StudyPrediction, future_of, predict_counts
from trialpace.tasks.forecast.screening import (
    ScreeningData,
    predict_through_screening,
    screening_data,
    screening_table,
)
from trialpace.tasks.forecast.seasons import season_assumptions, with_seasons
from trialpace.tasks.forecast.sites import NO_SITE, covariates_of, place_enrollments
from trialpace.tasks.forecast.study import Study, entry_delay
from trialpace.tasks.validate.early_dates import as_counted, day_numbers

BASELINE = Scenario()
_THROUGH_SCREENING = (
    "The model and its rates are those of screenings. The pass rate and the lag stay as they have been, and "
    "those now in screening are included."
)


def prepare(
    snapshot: Snapshot, sites: SiteList | None, settings: ForecastSettings, arrivals: Arrivals | None = None
) -> Study:
    """Turns a snapshot into a Study. Enrollments after the as-of date are left out."""
    snapshot, sites = as_counted(snapshot, sites)
    table, site, day = place_enrollments(snapshot, sites)
    as_of = day_number(snapshot.as_of.day)
    if table.empty and settings.planned_sites is None and not settings.coming_sites:
        table = table.reindex([NO_SITE]).assign(opens=as_of + 1.0, marked=False, enrolled=0)
    first_day = int(np.nanmin(np.append(table["opens"].to_numpy(dtype=float), as_of)))
    rows = snapshot.export.enrollments
    seen = day_numbers(rows["enrolled_on"]) <= as_of
    months = rows["month_only"].to_numpy(dtype=bool)[seen]
    screenings = screening_table(snapshot.export, settings)
    settings = with_known_names(settings, table)
    pauses, holds = with_ends(settings.pauses, snapshot.as_of.day)
    study = Study(
        settings=settings.model_copy(
            update={"pauses": pauses, "planned_rate_per_month": _planned_rate(settings)}
        ),
        as_of=snapshot.as_of,
        first_day=first_day,
        sites=table,
        covariates=covariates_of(sites),
        has_site_list=sites is not None,
        enrollment_site=site,
        enrollment_day=day - first_day,
        month_dates=bool(2 * months.sum() > len(months)),
        delay=entry_delay(arrivals, settings.entry_delay_days),
        holds=holds,
        screenings=screenings,
    )
    if settings.cohorts:
        study = replace(study, enrollment_cohort=enrollment_cohorts(study, rows[seen]))
    return with_seasons(study)


_thread_pools = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keeps BLAS to one thread. More only cost time on arrays this small, and change the order of sums."""
    with _thread_pools().limit(limits=1):
        yield


class Forecaster:
    """One study's tests, fits and predictions. Each is computed once, when it is first asked for.

    Every scenario uses the same fit and the same random draws, so that only its changes tell it apart.
    """

    def __init__(self, study: Study, *, explained: bool = True) -> None:
        self.study = study
        self.explained = explained
        """Whether a fit must say what the rate tests found. Only the draws of `procedure` depend on them."""
        self._fits: dict[tuple[ModelName, int], Fitted] = {}
        self._baselines: dict[tuple[ModelName, int], StudyPrediction] = {}

    @cached_property
    @one_thread()
    def homogeneity(self) -> Homogeneity:
        return check_pace(self.study)

    @cached_property
    def screening(self) -> ScreeningData | None:
        return screening_data(self.study)

    @cached_property
    def cohorts(self) -> tuple[CohortPart, ...]:
        return cohort_parts(self.study)

    def without_new_sites(self) -> "Forecaster":
        """Returns the forecaster of the same study, were no further site to open."""
        study = self.study
        if not study.has_sites:
            return self
        closed = study.sites["closed"].where(study.opens < study.days, day_number(study.as_of.day))
        settings = study.settings.model_copy(update={"planned_sites": None, "coming_sites": ()})
        other = Forecaster(replace(study, settings=settings, sites=study.sites.assign(closed=closed)))
        other.homogeneity = self.homogeneity
        return other

    @one_thread()
    def fit(self, model: ModelName | None = None, draws: int = MOST_DRAWS) -> Fitted:
        """Fits a model, by default that of the settings."""
        key = model or self.study.settings.model, draws
        if key not in self._fits:
            tested = self.explained or key[0] == "procedure"
            self._fits[key] = fit_model(self.study, self.homogeneity if tested else UNTESTED, *key)
        return self._fits[key]

    @one_thread()
    def predict(
        self,
        scenario: Scenario = BASELINE,
        model: ModelName | None = None,
        draws: int = MOST_DRAWS,
        *,
        total_only: bool = False,
        fixed_restarts: bool = False,
    ) -> StudyPrediction | None:
        """Predicts the enrollments to come. It is None where there are too few data.

        A scenario's target and deadline are for the caller to ask about. With `total_only` the countries may
        be left out, and with `fixed_restarts` each hold ends in the middle of its range.
        """
        key = model or self.study.settings.model, draws
        is_baseline = scenario == BASELINE and not fixed_restarts
        if is_baseline and key in self._baselines:
            return self._baselines[key]
        named = self.screening.screenings if self.screening else self.study
        scenario, fitted = scenario_with_known_names(scenario, named.sites, named.countries), self.fit(*key)
        if fitted.rates is None:
            return None
        if total_only and not any(pause.countries for pause in scenario.pauses):
            fitted = fitted.without_countries
        prediction = self._predict(fitted, key[0], scenario, fixed_restarts)
        if is_baseline and not total_only:
            self._baselines[key] = prediction
        return prediction

    def _predict(
        self, fitted: Fitted, model: ModelName, scenario: Scenario, fixed_restarts: bool
    ) -> StudyPrediction:
        study = fitted.study
        added, holds = with_ends(scenario.pauses, study.as_of.day)
        pauses = study.settings.pauses + added
        variants = restart_variants(pauses, () if fixed_restarts else study.holds + holds)
        cohorts: dict[str, Prediction] = {}
        if study.enrollment_cohort is None:
            counts, notes = self._counts(fitted, model, scenario, variants)
            joint, summary = None, (self._screenings_fit(model) or fitted).model
        else:
            parts = [
                own._counts(own.fit(model), model, scenario, [each + part.closed_before for each in variants])
                for part, own in zip(self.cohorts, self._of_cohorts, strict=True)
            ]
            counts, cohorts, joint = predict_cohorts(fitted, self.cohorts, [own for own, _ in parts])
            notes, summary = cohort_assumptions(self.cohorts) + (parts[0][1] if parts else []), fitted.model
        if counts.pipeline or any(cohort.pipeline for cohort in cohorts.values()):
            notes = [_THROUGH_SCREENING, *notes]
        by_country = np.bincount(study.site_country[study.enrollment_site])
        enrolled, as_of = dict(zip(study.countries, by_country, strict=False)), study.as_of.day
        return StudyPrediction(
            as_of,
            study.enrolled,
            counts.total,
            joint,
            counts.pipeline,
            countries={
                name: Prediction(as_of, int(enrolled.get(name, 0)), own)
                for name, own in counts.regions.items()
                if name is not None
            },
            cohorts=cohorts,
            sites=lambda: counts.sites()[:, : len(study.sites)],
            future=future_of(fitted, scenario, pauses),
            model=summary.model_copy(update={"assumptions": (*notes, *_assumptions(study))}),
        )

    def _counts(
        self, fitted: Fitted, model: ModelName, scenario: Scenario, variants: list[tuple[Pause, ...]]
    ) -> tuple[RegionCounts, list[str]]:
        """Predicts a study without cohorts, or one cohort, over the `variants` of its holds' restarts."""
        if self.screening and (screenings := self._screenings_fit(model)):
            found = [
                predict_through_screening(self.study, self.screening, screenings, scenario, each)
                for each in variants
            ]
        else:
            assert fitted.rates is not None
            found = [
                predict_counts(fitted, fitted.rates, scenario, future_of(fitted, scenario, each))
                for each in variants
            ]
        return blend_restarts([counts for counts, _ in found], self.study.settings.seed), found[0][1]

    def _screenings_fit(self, model: ModelName) -> Fitted | None:
        """Fits the screenings, where the forecast can start from them."""
        fitted = self._of_screenings and self._of_screenings.fit(model)
        return fitted if fitted and fitted.rates is not None else None

    @cached_property
    def _of_screenings(self) -> "Forecaster | None":
        return (
            Forecaster(self.screening.screenings, explained=self.explained)
            if self.screening and not self.screening.unused_because
            else None
        )

    @cached_property
    def _of_cohorts(self) -> list["Forecaster"]:
        return [Forecaster(part.study, explained=False) for part in self.cohorts]


def _planned_rate(settings: ForecastSettings) -> float | None:
    """Returns the study's own planned rate, else the sum of its cohorts' where they all have one."""
    rates = [cohort.planned_rate_per_month or 0.0 for cohort in settings.cohorts.values()]
    return settings.planned_rate_per_month or (sum(rates) if rates and all(rates) else None)


def _assumptions(study: Study) -> list[str]:
    notes = [*learning_assumptions(study)]
    if study.has_sites and (marked := int(study.marked.sum())):
        notes.append(
            f"Where the activation date is unknown ({marked} of the sites), the first subject marks it."
        )
    if study.delay is not None and study.delay.mean_days >= 0.5:
        notes.append(
            f"Subjects reach the export about {study.delay.mean_days:.0f} days late on average. The tests "
            "and the forecast allow for those not yet entered."
        )
    if (planned := study.settings.planned_rate_per_month) is not None:
        notes.append(
            f"The plan of {planned:g} subjects a month at each site is a first guess, which the data "
            "take over."
        )
    return notes + season_assumptions(study) + pause_assumptions(study.settings.pauses, study.holds)
