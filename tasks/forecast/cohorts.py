"""Cohorts: each is a study of its own at the same sites, and the study ends with the last of them."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from trialpace.core.arrays import IntArray
from trialpace.core.forecast.enrollment import share_site_room
from trialpace.records.forecast import CohortForecast, Commitment
from trialpace.records.screening import StopAdvice
from trialpace.records.settings.forecast import DAYS_PER_MONTH, Cohort, Pause
from trialpace.tasks.forecast.arrivals import Source
from trialpace.tasks.forecast.commitments import completion_of
from trialpace.tasks.forecast.fitting import too_few_data
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.sites import NO_SITE
from trialpace.tasks.forecast.study import Study, cohort_numbers, part_of

_LEAST_SHARE_WITH_COHORT = 0.9


@dataclass(frozen=True)
class CohortPart:
    """One cohort, as a study of its own."""

    name: str | None
    """None for the subjects who are in no declared cohort."""
    study: Study
    closed_before: tuple[Pause, ...] = ()
    """The days before its opening."""
    needed: int = 0
    room: float = np.inf
    rate_assumed: bool = False


def enrollment_cohorts(study: Study, rows: pd.DataFrame) -> IntArray | None:
    """Gives each of the study's enrollments its cohort. It is None where the export does not say."""
    if len(rows) and ("cohort" not in rows or rows["cohort"].isna().all()):
        return None
    cohort = np.zeros(len(rows), dtype=np.int64)
    if len(rows):
        numbers = cohort_numbers(rows["cohort"], study.settings)
        site = study.sites.index.get_indexer(pd.Index(rows["site_id"].astype(object).fillna(NO_SITE)))
        # A site's subjects have the same order in both, even where months were spread over days.
        by_site = np.lexsort((rows["enrolled_on"].to_numpy(), site))
        cohort[np.argsort(study.enrollment_site, kind="stable")] = numbers[by_site]
    return cohort


def cohort_parts(study: Study) -> tuple[CohortPart, ...]:
    """Splits off the cohorts that can still enroll."""
    if study.enrollment_cohort is None:
        return ()
    cohorts, parts = study.settings.cohorts, []
    for at, (name, cohort) in enumerate(cohorts.items()):
        enrolled, closed = len(study.cohort_days(at)), _closed_before(cohort)
        if (room := np.inf if cohort.cap is None else cohort.cap - enrolled) <= 0:
            continue
        part = _part(study, at, closed, cohort.planned_rate_per_month or _share_of_plan(study))
        if assumed := not _can_be_fitted(part):
            part = _part(study, at, closed, _average_rate_per_month(study))
        parts.append(CohortPart(name, part, closed, max(0, cohort.target - enrolled), room, assumed))
    if len(study.cohort_days(len(cohorts))) and _can_be_fitted(
        others := _part(study, len(cohorts), (), None)
    ):
        parts.append(CohortPart(None, others))
    return tuple(parts)


def with_shared_room(study: Study, parts: Sequence[CohortPart], sources: list[Source]) -> list[Source]:
    """Gives each cohort's source its share of the room under the sites' caps.

    A cohort needs room for its own target, and for a part of what the study's asks beyond them all.
    """
    if not parts or np.isinf(study.site_room).all():
        return sources
    needs, rooms = np.array([(part.needed, part.room) for part in parts]).T
    beyond = max(study.settings.target - study.enrolled - needs.sum(), 0) / max(np.sum(rooms > needs), 1)
    # A source of screenings also has the sites that have only screened, which have no cap.
    places = [one.fitted.study.sites.index.get_indexer(study.sites.index) for one in sources]
    rates = [one.rates.site_rates.mean(axis=0)[at] for one, at in zip(sources, places, strict=True)]
    room = np.where(np.isfinite(study.site_room) & (study.closes <= study.days), 0, study.site_room)
    shares = share_site_room(room, np.array(rates), np.minimum(needs + beyond, rooms))
    sources = [replace(one, site_room=one.site_room.copy()) for one in sources]
    for one, at, share in zip(sources, places, shares, strict=True):
        one.site_room[at] = share
    return sources


def _can_be_fitted(part: Study) -> bool:
    return not too_few_data(part.under("trend"))


def _closed_before(cohort: Cohort) -> tuple[Pause, ...]:
    if cohort.opens_on is None or cohort.opens_on == dt.date.min:
        return ()
    return (Pause(start=dt.date.min, end=cohort.opens_on - dt.timedelta(days=1)),)


def _part(study: Study, at: int, closed: tuple[Pause, ...], planned: float | None) -> Study:
    inside = study.in_cohort(at)
    # A subject who marks a site's opening is no evidence of the rate, in that subject's cohort alone.
    enrolling, first = np.unique(study.enrollment_site, return_index=True)
    marked = study.marked.copy()
    marked[enrolling] &= inside[first]
    part = part_of(
        study,
        study.sites.assign(marked=marked),
        study.enrollment_site[inside],
        study.enrollment_day[inside] + study.first_day,
        pauses=study.settings.pauses + closed,
        planned_rate_per_month=planned,
    )
    # A site that is full was open to every cohort until its last subject of any.
    sites = part.sites.assign(last=study.sites["last"])
    return replace(part, sites=sites, screenings=_screenings(study, at), part_number=at + 1)


def _screenings(study: Study, at: int) -> pd.DataFrame | None:
    """Picks a cohort's screenings. It is None where subjects get their cohort only when randomized."""
    table = study.screenings
    if table is None:
        return None
    others = table["cohort"][table["outcome"] != "randomized"]
    if (others < len(study.settings.cohorts)).mean() < _LEAST_SHARE_WITH_COHORT:
        return None
    return table[table["cohort"] == at]


def _share_of_plan(study: Study) -> float | None:
    planned = study.settings.planned_rate_per_month
    return planned and planned / len(study.settings.cohorts)


def _average_rate_per_month(study: Study) -> float:
    """Averages the rate of one cohort at one site, over the days on which each cohort could enroll."""
    cohorts = range(len(study.settings.cohorts))
    subjects = sum(len(study.cohort_days(at)) for at in cohorts)
    spans = (np.minimum(study.cohort_span(at), study.days) for at in cohorts)
    site_days = sum(study.recruitment.exposure.by_period(span).sum() for span in spans)
    if not (subjects and site_days):
        counts, exposure = study.recruitment.totals()
        subjects, site_days = counts.sum(), exposure.sum() * len(study.settings.cohorts)
    sites_in_series = 1 if study.has_sites else study.settings.planned_sites or 1
    return float(DAYS_PER_MONTH * subjects / site_days / sites_in_series)


def cohort_assumptions(parts: Sequence[CohortPart]) -> Iterator[str]:
    """Says what the forecast assumes of the cohorts."""
    if parts:
        yield "Each cohort is fitted by itself, and takes no subjects from another."
    if len(parts) > 1 and np.isfinite(parts[0].study.site_room).any():
        yield (
            "The room under each site's cap is divided among the cohorts in advance. Where the caps leave "
            "little to spare, the study may finish sooner than forecast."
        )
    for part in parts:
        if part.rate_assumed:
            yield (
                f'Cohort "{part.name}" has too few subjects to show its pace, so it is taken to enroll as '
                "the average cohort does. Set its planned_rate_per_month to replace this guess."
            )


def cohort_forecasts(
    study: Study,
    parts: Sequence[CohortPart],
    prediction: StudyPrediction | None,
    stops: Mapping[str | None, StopAdvice | None],
    promised: Sequence[Commitment],
) -> list[CohortForecast]:
    """Summarizes each declared cohort."""
    if study.enrollment_cohort is None:
        return []
    last, forecasts = _chances_of_being_last(prediction), []
    chances = {one.name: one.probability for one in promised if one.kind == "cohort"}
    for at, (name, cohort) in enumerate(study.settings.cohorts.items()):
        days, ahead = study.cohort_days(at), prediction.cohort(name) if prediction and name in last else None
        reached = len(days) >= cohort.target
        to_come = cohort.opens_on is not None and cohort.opens_on > study.as_of.day
        forecasts.append(
            CohortForecast(
                name=name,
                state="complete" if reached else "planned" if to_come else "recruiting",
                enrolled=len(days),
                target=cohort.target,
                cap=cohort.cap,
                opens_on=cohort.opens_on,
                completion=completion_of(study, days, cohort.target, ahead),
                probability_on_time=chances[name],
                probability_last=last.get(name, 0.0) if last else None,
                rate_assumed=ahead is not None
                and any(part.rate_assumed for part in parts if part.name == name),
                stop=stops.get(name),
            )
        )
    return forecasts


def _chances_of_being_last(prediction: StudyPrediction | None) -> dict[str, float]:
    """Gives each open cohort's chance of being the last to reach its target. Those that tie share a draw."""
    if not (prediction and prediction.open_cohorts):
        return {}
    days = np.array([*prediction.cohort_days.values()])
    is_last = days == days.max(axis=0)
    chances = np.mean(is_last / is_last.sum(axis=0), axis=1).round(4).tolist()
    return dict(zip(prediction.cohort_days, chances, strict=True))


def last_cohort(cohorts: Sequence[CohortForecast]) -> str | None:
    """Names the cohort that holds the study up. It is None where several are open, with no forecast."""
    waiting = [cohort for cohort in cohorts if cohort.state != "complete"]
    if not cohorts or (len(waiting) > 1 and waiting[0].probability_last is None):
        return None
    return max(
        waiting or cohorts, key=lambda one: (one.probability_last or 0, one.completion["0.5"] or dt.date.max)
    ).name


def cohort_warnings(study: Study) -> Iterator[tuple[str, str]]:
    """Yields the code and message of each way in which the cohorts' settings do not fit the data."""
    cohorts = study.settings.cohorts
    if not cohorts:
        return
    if study.enrollment_cohort is None:
        yield (
            "cohorts_unused",
            "The export names no cohorts, so the study is forecast as a whole. Set cohort under [export] "
            "to the column that holds them.",
        )
        return
    if others := len(study.cohort_days(len(cohorts))):
        yield (
            "unknown_cohort",
            f"{others} of the subjects are in none of the cohorts {', '.join(cohorts)}. They count toward "
            "the study's total alone. Write each cohort's name as the export does, or add the missing one.",
        )
    if (together := sum(cohort.target for cohort in cohorts.values())) != study.settings.target:
        yield (
            "cohort_targets_differ",
            f"The cohorts' targets add up to {together}, but target is {study.settings.target}. The study "
            "finishes only when all of these are reached. If that is not meant, make them agree.",
        )
    for at, (name, cohort) in enumerate(cohorts.items()):
        if cohort.opens_on and (early := int(np.sum(study.cohort_days(at) < study.day(cohort.opens_on)))):
            yield (
                "enrolled_before_cohort_opened",
                f'{early} of the subjects in cohort "{name}" were enrolled before it opens on '
                f"{cohort.opens_on}. They count toward its target, but not toward its pace. Check opens_on.",
            )
        if cohort.opens_on is None and _began_late(study, days := study.cohort_days(at)):
            yield (
                "cohort_opened_late",
                f'Cohort "{name}" had nobody until {study.date(days[0])}, but is taken to have been open '
                "from the start, which understates its pace. Set its opens_on.",
            )


def _began_late(study: Study, days: IntArray) -> bool:
    """Says whether chance can hardly explain that all these subjects came after so much exposure."""
    if len(days) == 0:
        return False
    before, since = study.recruitment.exposure.by_period(np.array([0, days[0], study.days])).sum(axis=0)
    return bool(before > since / 10 and (since / (before + since)) ** len(days) < 1e-4)
