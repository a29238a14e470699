"""Commitments: so many subjects, from the study, a country, a cohort or a site, by a day."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.futures import quantiles
from trialpace.core.recruitment import NEVER
from trialpace.records.advice import PlanToDate
from trialpace.records.forecast import (
    COMPLETION_LEVELS,
    NEAR_DAYS,
    Commitment,
    CommitmentKind,
    Completion,
    CountRange,
)
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.status import Thresholds
from trialpace.tasks.forecast.prediction import Prediction, StudyPrediction
from trialpace.tasks.forecast.study import Study


def commitments(
    study: Study, prediction: StudyPrediction | None, planned: Mapping[dt.date, float]
) -> list[Commitment]:
    """Lists the study's commitment, then those of its cohorts, countries and sites.

    The futures do not stop at the study's target, so each chance is for recruitment that goes on to the day.
    """
    deadline, plan = study.settings.deadline, plan_to_date(study, planned)
    ahead = prediction if deadline and deadline >= study.as_of.day else None
    cohorts, sites = list(_of_cohorts(study, ahead, plan)), list(_of_sites(study, prediction))
    countries = _of_countries(study, prediction, plan, sites)
    return [_of_study(study, ahead, plan, cohorts), *cohorts, *countries, *sites]


def with_states(
    promised: Sequence[Commitment], before: Sequence[Commitment], thresholds: Thresholds, *, is_over: bool
) -> list[Commitment]:
    """Marks the open commitments of parts that are off track, with the margin of a study's own status.

    Once recruitment is over, none is open.
    """
    if is_over:
        return [
            one.model_copy(
                update={"needed_per_month": None, "probability": one.by and (one.probability or 0.0)}
            )
            for one in promised
        ]
    was_slipping = {(one.kind, one.name): one.is_slipping for one in before}
    return [
        one.model_copy(update={"is_slipping": one.probability < limit})
        if one.kind != "study" and one.needed_per_month and one.probability is not None
        else one
        for one in promised
        for limit in [thresholds.off_track_below(was_slipping.get((one.kind, one.name)))]
    ]


def _judge(
    study: Study,
    kind: CommitmentKind,
    name: str,
    target: int,
    by: dt.date | None,
    due: float | None,
    days: IntArray,
    further: IntArray | None,
    country: str | None = None,
    *,
    can_enroll: bool = True,
) -> Commitment:
    """Judges a part by the `days` of its enrollments, and each draw's `further` subjects until `by`."""
    lacking, chance = max(target - len(days), 0), None
    if by and (further is not None or by < study.as_of.day or not (lacking and can_enroll)):
        totals = np.sum(days <= study.day(by)) + (0 if further is None else further)
        chance = round(float(np.mean(totals >= target)), 4)
    return Commitment(
        kind=kind,
        name=name,
        country=country,
        target=target,
        by=by,
        enrolled=len(days),
        due=None if due is None else round(due),
        needed_per_month=_needed_per_month(study, lacking, by) if can_enroll else None,
        probability=chance,
        likely=None if further is None else count_range(len(days) + further),
    )


def _needed_per_month(study: Study, lacking: int, by: dt.date | None) -> float | None:
    days_left = (by - study.as_of.day).days if by else 0
    return round(lacking * DAYS_PER_MONTH / days_left, 2) if days_left > 0 else None


def count_range(counts: IntArray) -> CountRange:
    low, median, high = quantiles(counts, (0.05, 0.5, 0.95)).tolist()
    return CountRange(low=low, median=median, high=high)


def completion_of(study: Study, days: IntArray, target: int, ahead: Prediction | None) -> Completion:
    """Gives the day on which those enrolled on `days` reached a target, or else its forecast."""
    if len(days) < target and ahead:
        return ahead.completion(target)
    reached = study.date(days[target - 1]) if len(days) >= target else None
    return dict.fromkeys(map(str, COMPLETION_LEVELS), reached)


def plan_to_date(study: Study, planned: Mapping[dt.date, float]) -> PlanToDate | None:
    """Says how many should be enrolled by now. Without a plan, a straight line to the deadline stands in.

    A plan starts from nobody when the first site opens, unless it starts earlier or says otherwise.
    """
    deadline, start = study.settings.deadline, study.date(-1)
    begun = bool(study.enrolled or study.open_now.any())
    if planned:
        curve = dict(sorted(planned.items()))
    elif deadline is not None and deadline > start and begun:
        curve = {deadline: study.settings.target}
    else:
        return None
    if begun and start < min(curve) and min(curve.values()) > 0:
        curve = {start: 0, **curve}
    (due,) = _on_curve(study, curve, [study.days - 1])
    return PlanToDate(source="plan" if planned else "straight line", due=round(due), curve=curve)


def _on_curve(study: Study, curve: Mapping[dt.date, float], days: Sequence[int]) -> FloatArray:
    return np.asarray(np.interp(days, [*map(study.day, curve)], [*curve.values()], left=0))


def _due(study: Study, target: int, first_day: int, plan: PlanToDate | None = None) -> float | None:
    """Spreads a target from its first day to the deadline: along the study's plan, or else evenly."""
    if (deadline := study.settings.deadline) is None:
        return None
    if deadline <= study.as_of.day:
        return target
    days = [min(first_day, study.days) - 1, study.days - 1, study.day(deadline)]
    totals = _on_curve(study, plan.curve, days) if plan and max(plan.curve) > study.as_of.day else days
    start, now, end = totals if totals[2] > totals[0] else days
    return float(target * np.clip((now - start) / (end - start), 0, 1))


def _first_days(study: Study) -> IntArray:
    """Gives the day from which each site's promise runs: its opening, else its planned one, else tomorrow."""
    planned = np.nan_to_num(study.planned, nan=study.days)
    return np.where(study.opens < NEVER, study.opens, planned).astype(np.int64)


def _of_study(
    study: Study, ahead: StudyPrediction | None, plan: PlanToDate | None, cohorts: Sequence[Commitment]
) -> Commitment:
    """Judges the study by its finish, which also waits for every cohort."""
    target, deadline, chance, likely = study.settings.target, study.settings.deadline, None, None
    if deadline and ahead:
        chance = ahead.probability_by(target, deadline)
        likely = count_range(study.enrolled + ahead.further.at([(deadline - ahead.as_of).days])[0])
    elif deadline and (study.finished_on or deadline < study.as_of.day):
        chance = float((study.finished_on or dt.date.max) <= deadline)
    lacking = max(target - study.enrolled, sum(one.lacking for one in cohorts))
    return Commitment(
        kind="study",
        name="Study",
        target=target,
        by=deadline,
        enrolled=study.enrolled,
        due=plan.due if plan else None,
        needed_per_month=_needed_per_month(study, lacking, deadline),
        probability=chance,
        likely=likely,
    )


def _of_cohorts(study: Study, ahead: StudyPrediction | None, plan: PlanToDate | None) -> Iterator[Commitment]:
    deadline = study.settings.deadline
    for at, (name, cohort) in enumerate(study.settings.cohorts.items()):
        if study.enrollment_cohort is not None:
            own = ahead.cohort(name) if ahead and name in ahead.open_cohorts else None
            further = own.further.at([(deadline - own.as_of).days])[0] if own and deadline else None
            due = _due(study, cohort.target, study.cohort_span(at)[0], plan)
            yield _judge(study, "cohort", name, cohort.target, deadline, due, study.cohort_days(at), further)


def _of_sites(study: Study, prediction: StudyPrediction | None) -> Iterator[Commitment]:
    """Reads the site list's targets. With no deadline ahead, a monthly one is judged NEAR_DAYS from now."""
    totals, monthly = (study.sites[name].to_numpy(dtype=float) for name in ("target", "target_per_month"))
    as_of, deadline, first_days = study.as_of.day, study.settings.deadline, _first_days(study)
    soon = deadline if deadline and deadline > as_of else as_of + dt.timedelta(NEAR_DAYS)
    split = cache(lambda days: prediction.enrollment.by_country_and_site(days)[1] if prediction else {})
    order = np.argsort(study.enrollment_site, kind="stable")
    site_days = np.split(study.enrollment_day[order], np.cumsum(study.site_enrolled))
    for site in np.flatnonzero((totals > 0) | (monthly > 0)):
        (name, country), first_day, closes = study.places[site], first_days[site], study.closes[site]
        if totals[site] > 0:
            by, target, due = deadline, int(totals[site]), _due(study, totals[site], first_day)
        else:
            ends = np.minimum([study.days, study.day(soon) + 1], closes)
            due, total = monthly[site] * (ends - first_day).clip(0) / DAYS_PER_MONTH
            by, target = soon, round(total)
        further = split((by - as_of).days).get(str(name)) if by and by >= as_of else None
        if target:
            days, is_open = site_days[site], bool(closes > study.days)
            yield _judge(
                study, "site", str(name), target, by, due, days, further, country, can_enroll=is_open
            )


def _of_countries(
    study: Study, prediction: StudyPrediction | None, plan: PlanToDate | None, sites: Sequence[Commitment]
) -> Iterator[Commitment]:
    """Takes each country's own target, or else its sites' sum, if every site that can enroll has one.

    A closed site without a target adds what it enrolled.
    """
    as_of, first_days = study.as_of.day, _first_days(study)
    split = cache(lambda days: prediction.enrollment.by_country([days]) if prediction else {})
    has_target = study.sites.index.isin([one.name for one in sites])
    for at, name in enumerate(study.countries):
        inside, own = study.site_country == at, [one for one in sites if one.country == name]
        is_open = inside & (study.closes > study.days)
        if target := study.settings.country_targets.get(name):
            by = study.settings.deadline
            due = _due(study, target, first_days[inside].min(initial=NEVER), plan)
        elif len({one.by for one in own}) == 1 and has_target[is_open].all():
            others, by = int(study.site_enrolled[inside & ~has_target].sum()), own[0].by
            target = others + sum(one.target for one in own)
            due = others + sum(one.due or 0 for one in own) if by else None
        else:
            continue
        further = split((by - as_of).days)[name][0] if prediction and by and by >= as_of else None
        days = study.enrollment_day[inside[study.enrollment_site]]
        yield _judge(study, "country", name, target, by, due, days, further, name)
