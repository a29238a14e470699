"""Prepares a study, and tests, fits and predicts it. Cohorts, screening, holds and seasons plug in here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from trialpace.core.forecast.arrivals import Arrivals
from trialpace.core.forecast.enrollment import Enrollment
from trialpace.records.errors import InputError
from trialpace.records.export import SiteList, Snapshot
from trialpace.records.forecast import ModelSummary
from trialpace.records.homogeneity import Homogeneity
from trialpace.records.inputs import FirstSeen
from trialpace.records.settings.forecast import ForecastSettings, ModelName, Pause, Scenario
from trialpace.records.settings.plan import MOST_SITES
from trialpace.tasks.forecast.arrivals import Conditions, Source
from trialpace.tasks.forecast.calendars import day_number
from trialpace.tasks.forecast.cohorts import (
    CohortPart,
    cohort_assumptions,
    cohort_parts,
    enrollment_cohorts,
    with_shared_room,
)
from trialpace.tasks.forecast.experience import learning_assumptions
from trialpace.tasks.forecast.fitting import MOST_DRAWS, Fitted, Grid, fit_model
from trialpace.tasks.forecast.holds import Hold, pause_assumptions, with_ends
from trialpace.tasks.forecast.homogeneity import UNTESTED, check_pace
from trialpace.tasks.forecast.names import scenario_with_known_names, with_known_names
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.screening import ScreeningData, screening_data, screening_table
from trialpace.tasks.forecast.seasons import season_assumptions, with_seasons
from trialpace.tasks.forecast.sites import NO_SITE, place_enrollments
from trialpace.tasks.forecast.study import Study, entry_delay
from trialpace.tasks.validate.early_dates import as_counted, day_numbers

BASELINE = Scenario()
MOST_SITES_TIMES_COHORTS = 50_000
_THROUGH_SCREENING = (
    "The model and its rates are those of screenings. The pass rate and the lag stay as they have been, and "
    "those now in screening are included."
)


_thread_pools = cache(ThreadpoolController)
# Once a block this large has been freed, glibc reuses smaller ones, and does not ask the kernel for each
# array anew (the dynamic threshold of mallopt(3)). That saves an eighth of a report's time.
bytes(30_000_000)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keeps BLAS to one thread. More only cost time on arrays this small, and change the order of sums."""
    with _thread_pools().limit(limits=1):
        yield


@one_thread()
def prepare(
    snapshot: Snapshot, sites: SiteList | None, settings: ForecastSettings, arrivals: FirstSeen | None = None
) -> Study:
    """Turns a snapshot into a Study. Enrollments after the as-of date are left out."""
    snapshot, sites = as_counted(snapshot, sites)
    table, site, day = place_enrollments(snapshot, sites)
    check_size(len(table), settings)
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
        site_list=sites,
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


def check_size(sites: int, settings: ForecastSettings, added: int = 0) -> None:
    """Refuses a study with too many sites, those still to come and those `added` by a what-if included."""
    sites = (
        max(sites + sum(group.count for group in settings.coming_sites), settings.planned_sites or 0) + added
    )
    most = min(MOST_SITES, MOST_SITES_TIMES_COHORTS // max(len(settings.cohorts), 1))
    if sites > most:
        cohorts = f" with {len(settings.cohorts)} cohorts" * (most < MOST_SITES)
        raise InputError(
            f"The study has {sites:,} sites, counting those to come, and a forecast{cohorts} takes at most "
            f"{most:,}. Check the export's site column and planned_sites, or forecast the study in parts."
        )


class Forecaster:
    """One study's tests, fits and predictions. Each is computed once, when it is first asked for.

    Every scenario uses the same fit and the same random draws, so that only its changes tell it apart.
    """

    def __init__(self, study: Study, *, explained: bool = True, grid: Grid | None = None) -> None:
        self.study, self.grid = study, grid or Grid.of(study)
        self.explained = explained
        """Whether a fit must say what the rate tests found. Only the draws of `procedure` depend on them."""
        self._fits: dict[ModelName, Fitted] = {}
        self._sources: dict[ModelName, list[Source]] = {}
        self._summaries: dict[ModelName, ModelSummary] = {}
        self._baselines: dict[ModelName, StudyPrediction | None] = {}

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

    def beside(self, study: Study | None = None, most_draws: int = MOST_DRAWS) -> "Forecaster":
        """Returns a forecaster with fewer draws and the same rate tests, of this study or a variant of it."""
        other = Forecaster(study or self.study, grid=self.grid.beside(most_draws))
        other.homogeneity = self.homogeneity
        return other

    def reseeded(self, number: int) -> "Forecaster":
        """Returns a forecaster of the same study with further random numbers, which follow from its seed."""
        settings = self.study.settings.model_copy(update={"seed": self.study.settings.seed + (number << 32)})
        return Forecaster(replace(self.study, settings=settings), explained=False, grid=self.grid)

    @one_thread()
    def fit(self, model: ModelName | None = None) -> Fitted:
        """Fits a model, by default that of the settings."""
        model = model or self.study.settings.model
        if model not in self._fits:
            tests = self.homogeneity if self.explained or model == "procedure" else UNTESTED
            self._fits[model] = fit_model(self.study, tests, model, self.grid)
        return self._fits[model]

    @one_thread()
    def predict(
        self,
        scenario: Scenario = BASELINE,
        model: ModelName | None = None,
        holds: Sequence[Hold] | None = None,
    ) -> StudyPrediction | None:
        """Simulates the enrollments to come. It is None where there are too few data.

        A scenario's target and deadline are for the caller to ask about. `holds` replace the study's own.
        """
        model = model or self.study.settings.model
        if scenario != BASELINE or holds is not None:
            return self._simulate(scenario, model, holds)
        if model not in self._baselines:
            self._baselines[model] = self._simulate(BASELINE, model, None)
        return self._baselines[model]

    def conditions(self, scenario: Scenario = BASELINE, holds: Sequence[Hold] | None = None) -> Conditions:
        """Joins a scenario's pauses and holds to the study's."""
        study = self.study
        added, added_holds = with_ends(scenario.pauses, study.as_of.day)
        halfway = {hold.pause() for hold in study.holds + added_holds}
        all_holds = (*(study.holds if holds is None else holds), *added_holds)
        certain = (pause for pause in study.settings.pauses + added if pause not in halfway)
        pauses = (*certain, *(hold.pause(0) for hold in all_holds))
        return Conditions(scenario.close_sites, scenario.pace, pauses, all_holds)

    def sources(self, model: ModelName | None = None) -> list[Source]:
        """Fits each cohort that can still enroll, or else the study as a whole."""
        model = model or self.study.settings.model
        if model not in self._sources:
            sources = [
                Forecaster(part.study, explained=False, grid=self.grid)._source(model, part.closed_before)
                for part in self.cohorts
            ]
            self._sources[model] = with_shared_room(self.study, self.cohorts, sources) or [
                self._source(model)
            ]
        return self._sources[model]

    def _simulate(
        self, scenario: Scenario, model: ModelName, holds: Sequence[Hold] | None
    ) -> StudyPrediction | None:
        study = self.study
        scenario = scenario_with_known_names(scenario, study.sites, study.countries)
        conditions = self.conditions(scenario, holds)
        if self.fit(model).rates is None:
            return None
        arrivals = [source.arrivals(conditions, scenario.add_sites) for source in self.sources(model)]
        return self.enrolling(arrivals, model)

    def enrolling(self, arrivals: Sequence[Sequence[Arrivals]], model: ModelName) -> StudyPrediction:
        """Stops each cohort's arrivals at the study's caps."""
        study = self.study
        # A study that has cohorts, but none that can still enroll, takes nobody.
        rooms = [part.room for part in self.cohorts] or [np.inf if study.enrollment_cohort is None else 0]
        enrollment = Enrollment(arrivals, rooms, study.country_room)
        if model not in self._summaries:
            self._summaries[model] = self._summary(model)
        return StudyPrediction(
            study.as_of.day,
            study.enrolled,
            enrollment.total,
            study=study,
            enrollment=enrollment,
            model=self._summaries[model],
            open_cohorts={
                part.name: (at, part.needed)
                for at, part in enumerate(self.cohorts)
                if part.name and part.needed
            },
        )

    def _summary(self, model: ModelName) -> ModelSummary:
        """Describes the fit behind a prediction, with all that was assumed."""
        fitted, sources = self.fit(model), self.sources(model)
        notes = [_THROUGH_SCREENING] * any(source.screening for source in sources)
        notes += [*cohort_assumptions(self.cohorts), *sources[0].coming[1], *_assumptions(fitted.study)]
        summary = (fitted if self.cohorts else sources[0].fitted).model
        return summary.model_copy(update={"assumptions": tuple(notes)})

    def _source(self, model: ModelName, closed_before: tuple[Pause, ...] = ()) -> Source:
        """Starts from the screenings, where the forecast can."""
        if self._of_screenings and (fitted := self._of_screenings.fit(model)).rates:
            return Source(fitted, fitted.study.site_room, closed_before, self.screening)
        return Source(self.fit(model), self.study.site_room, closed_before)

    @cached_property
    def _of_screenings(self) -> "Forecaster | None":
        return (
            Forecaster(self.screening.screenings, explained=self.explained, grid=self.grid)
            if self.screening and not self.screening.unused_because
            else None
        )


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
    elif study.delay is None and study.settings.entry_delay_days is None:
        notes.append(
            "Subjects are taken to reach the export on the day that they enroll. If sites take longer, the "
            "last days look too slow: set entry_delay_days."
        )
    if (planned := study.settings.planned_rate_per_month) is not None:
        notes.append(
            f"The plan of {planned:g} subjects a month at each site is a first guess, which the data "
            "take over."
        )
    return notes + season_assumptions(study) + pause_assumptions(study.settings.pauses, study.holds)
