"""Why the likely finish moved between two reports, in days that add up.

The earlier forecast is run again with one input swapped at a time, and each cause gets the days by which that
moves the finish. What is then left is the pace. `compare` has only the reports, not their exports, so the
run follows the earlier report's median course.
"""

import datetime as dt
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.advice.attribution import cohort_pace, daily_capacity, pace_per_capacity, running_totals
from trialpace.core.arrays import FloatArray
from trialpace.core.forecast.expected import Schedule, knot_days
from trialpace.core.models.season import Season
from trialpace.core.recruitment import Exposure
from trialpace.records import wording
from trialpace.records.advice import Assumptions, Cause, Change
from trialpace.records.forecast import StudyForecast
from trialpace.records.report import StudyReport
from trialpace.records.settings.forecast import Pause
from trialpace.records.status import Status, Thresholds
from trialpace.tasks.forecast.calendars import Place, build_calendars, day_number
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.sites import NO_SITE

_WEEKLY_DAYS = 730
_DAYS_AHEAD = (0, 7, 14, 30, 60, 90, 135, 180, 270, 365, 550, 730, 1100, 1825)


@dataclass(frozen=True)
class Facts:
    """What is known of sites and holds, and the subjects by which the past was corrected."""

    opened: Mapping[Place, dt.date]
    closed: Mapping[str | None, dt.date]
    to_come: Mapping[dt.date, float]
    pauses: tuple[Pause, ...]
    seasons: tuple[Season, ...]
    corrected: float = 0


@dataclass(frozen=True)
class Residual:
    """The subjects that came beyond the earlier forecast, and the days that they alone move the finish."""

    subjects: float
    days: int


Step = tuple[str, str, str, Facts]
"""A kind of cause; its labels for a later and for an earlier finish; and the facts once it is taken in."""


def assumptions_of(forecaster: Forecaster) -> Assumptions | None:
    """Notes down what the forecast takes for granted about sites and holds, for later reports."""
    study, rates = forecaster.study, forecaster.fit().rates
    if rates is None:
        return None
    usual = float(np.median(rates.new_site_rate))
    weights = np.mean(rates.site_rates, axis=0) / usual
    groups, _ = forecaster.sources()[0].coming
    opened = np.zeros(len(_DAYS_AHEAD))
    for group in groups:
        sample = np.broadcast_to(group.days, group.rates.shape)[::8]
        opened += np.searchsorted(np.sort(sample, axis=None), _DAYS_AHEAD) / len(sample)
    return Assumptions(
        site_weights={
            name: round(float(weight), 3) for (name, _), weight in zip(study.places, weights, strict=True)
        },
        sites_to_come={
            study.as_of.day + dt.timedelta(days): round(float(sites), 2)
            for days, sites in zip(_DAYS_AHEAD, opened, strict=True)
        },
        pauses=study.settings.pauses,
    )


def what_changed(
    report: StudyReport,
    after: StudyForecast,
    assumptions: Assumptions | None,
    limits: Thresholds,
    version: str,
) -> Change:
    """Compares a forecast with an earlier report. `assumptions` and `version` are the later forecast's."""
    before = report.forecast
    was, now = before.completion.get("0.5"), after.completion.get("0.5")
    days = (now - was).days if was and now else None
    causes: list[Cause] = []
    if days is not None:
        causes, residual = _revisions(report, after, assumptions)
        if (before.cohorts or after.cohorts) and _targets(before) != _targets(after):
            # The total's course does not tell what a cohort's new target costs, so it is not split off.
            label = "new targets" if before.as_of == after.as_of else "new targets together with the pace"
            causes.append(Cause(kind="target", label=label, days=days - sum(cause.days for cause in causes)))
        else:
            causes.insert(0, _target(before, after, days))
            left = days - sum(cause.days for cause in causes)
            has_resumed = report.silence and left < 0 and after.enrolled > before.enrolled
            why = _new_model(report, after, version) or ("the end of the silence" if has_resumed else None)
            causes = _with_remainder(causes, before, after, left, residual, why)
    return Change(
        since=before.as_of,
        status=report.status,
        enrolled=before.enrolled,
        target=before.target,
        deadline=before.deadline,
        finish=was,
        days=days,
        causes=tuple(sorted((cause for cause in causes if cause.days), key=lambda cause: -abs(cause.days))),
        expected=_expected(before, after),
        status_on_old_terms=_status_on_old_terms(report, after, causes, limits),
    )


def _expected(before: StudyForecast, after: StudyForecast) -> int | None:
    if after.state != "forecast" or not (before.fan and before.as_of < after.as_of <= before.fan[-1].day):
        return None
    days, totals = np.array([(point.day.toordinal(), point.quantiles["0.5"]) for point in before.fan]).T
    return round(float(np.interp(after.as_of.toordinal(), days, totals) - totals[0]))


def _status_on_old_terms(
    report: StudyReport, after: StudyForecast, causes: list[Cause], limits: Thresholds
) -> Status | None:
    """Judges today's forecast by the earlier deadline, less the days that a new target has added."""
    before = report.forecast
    is_same = (before.deadline, before.target) == (after.deadline, after.target)
    if is_same or before.deadline is None or after.state != "forecast":
        return None
    known = {day.toordinal(): float(level) for level, day in after.completion.items() if day}
    due = before.deadline.toordinal() + sum(cause.days for cause in causes if cause.kind == "target")
    chance = float(np.interp(due, list(known), list(known.values()), left=0)) if known else 0
    judged = after.model_copy(update={"deadline": before.deadline, "probability_on_time": chance})
    return limits.status(judged, report.status)


def _targets(forecast: StudyForecast) -> tuple[int, dict[str, int]]:
    return forecast.target, {cohort.name: cohort.target for cohort in forecast.cohorts}


def _target(before: StudyForecast, after: StudyForecast, days: int) -> Cause:
    """Reads what a new target costs from the report with the higher one, whose forecast reaches both."""
    higher = after if after.target > before.target else before
    moved = round(_day_of_total(higher, after.target) - _day_of_total(higher, before.target))
    if after.target != before.target and before.state == "complete":
        moved = days
    return Cause(kind="target", label="higher target" if higher is after else "lower target", days=moved)


def _revisions(
    report: StudyReport, after: StudyForecast, assumptions: Assumptions | None
) -> tuple[list[Cause], Residual]:
    """Revises the earlier forecast cause by cause, and compares what it then expects with what came."""
    before, assumed = report.forecast, report.advice.assumptions if report.advice else None
    if before.state != "forecast":
        return [], Residual(0, 0)
    # Unless both reports say what they assumed, changes in sites and holds count toward the pace.
    facts = _facts_of(before, assumed)
    latest = _facts_of(after, assumptions) if assumed and assumptions else facts
    latest = replace(latest, corrected=_corrected(before, after))
    weights, horizon = assumed.site_weights if assumed else {}, (before.horizon - before.as_of).days
    edges = np.array([(point.day - before.as_of).days for point in before.fan])
    medians = np.array([point.quantiles["0.5"] for point in before.fan], dtype=float)
    pace = pace_per_capacity(edges, medians, _capacity(facts, weights, before.as_of, horizon))

    def totals(given: Facts) -> FloatArray:
        return running_totals(
            medians[0] + given.corrected, pace, _capacity(given, weights, before.as_of, horizon)
        )

    target: float = min(before.target, after.target)
    if before.cohorts and (likely := before.completion["0.5"]):
        # The last cohort finishes when the total is well past the target.
        last = max((likely - before.as_of).days, 1)
        opens = {
            one.name: max((one.opens_on - before.as_of).days - 1, 0) if one.opens_on else 0
            for one in before.cohorts
        }
        if any(one.cap or opens[one.name] for one in before.cohorts):
            pace = cohort_pace(pace, opens.get(before.last_cohort or "", 0), last)
        target = totals(facts)[last]
    finish = int(np.searchsorted(totals(facts), target - 1e-6))
    causes = []
    for kind, if_later, if_earlier, revised in _steps(facts, latest):
        moved = int(np.searchsorted(totals(revised), target - 1e-6)) if revised != facts else finish
        # Both reports see a finish, so a revision that loses sight of it is undone by a later one.
        days = moved - finish if moved <= horizon else 0
        causes.append(Cause(kind=kind, label=if_later if days > 0 else if_earlier, days=days))
        facts, finish = revised, finish + days
    expected = totals(facts)
    came = after.fan[0].quantiles["0.5"] if after.fan else after.enrolled
    more = float(came - expected[min((after.as_of - before.as_of).days, horizon)])
    return causes, Residual(more, int(np.searchsorted(expected, target - more - 1e-6)) - finish)


def _corrected(before: StudyForecast, after: StudyForecast) -> float:
    """Counts the subjects added to the days that the earlier report covered, beyond expected late entries."""
    added = total_on(after, before.as_of) - before.enrolled
    awaited = before.fan[0].quantiles["0.5"] - before.enrolled if before.fan else 0
    return float(added - np.clip(added, 0, awaited))


def _steps(facts: Facts, latest: Facts) -> Iterator[Step]:
    """Swaps the earlier facts for the latest, one kind after the other."""
    facts = replace(facts, corrected=latest.corrected)
    yield "data", "corrected data", "corrected data", facts
    facts = replace(facts, closed=latest.closed)
    yield "sites_closed", "sites closed", "sites staying open", facts
    facts = replace(facts, opened=latest.opened, to_come=latest.to_come)
    yield "sites_opened", "fewer or later new sites", "more or earlier new sites", facts
    pauses = facts.pauses + latest.pauses
    for where in dict.fromkeys(map(_place, pauses)):
        kept = [pause for pause in facts.pauses if _place(pause) != where]
        facts = replace(facts, pauses=(*kept, *(pause for pause in latest.pauses if _place(pause) == where)))
        if all(pause.pace or pause.yearly for pause in pauses if _place(pause) == where):
            label = f"a declared change of pace {where}"
            yield "hold", label, label, facts
        else:
            yield "hold", f"hold {where}", f"shorter hold {where}", facts
    yield "season", "a revised season", "a revised season", replace(facts, seasons=latest.seasons)


def _place(pause: Pause) -> str:
    return wording.place(pause.countries, pause.sites)


def _new_model(report: StudyReport, after: StudyForecast, version: str) -> str | None:
    """Says why the later forecast comes from another model, if it does.

    `auto` weighs all its forms and is named after the heaviest, so a new name is no change. A release can be.
    """
    was, now = report.forecast.model, after.model
    if was.requested == now.requested == "auto":
        is_same_release = report.provenance.version.split(".")[:2] == version.split(".")[:2]
        return None if is_same_release else "a new version of trialpace"
    return None if (was.requested, was.name) == (now.requested, now.name) else "a change of model"


def _with_remainder(
    causes: list[Cause],
    before: StudyForecast,
    after: StudyForecast,
    days: int,
    residual: Residual,
    new_model: str | None,
) -> list[Cause]:
    """Names the days that no revision explains.

    They are the pace only if new days brought more or fewer subjects than forecast, and the finish moved the
    way that those point. Where the model also changed, the pace gets only the subjects' own days.
    """
    no_new_days = before.as_of == after.as_of
    if before.state == "complete":
        kind, label = "data", "corrected data"
    elif no_new_days and new_model:
        kind, label = "model", new_model
    elif not no_new_days:
        kind, label = "pace", "slower pace" if days > 0 else "faster pace"
        # A hold that was declared late had passed for a slowdown, and a bare "faster" would puzzle.
        if days < 0 and any(cause.kind == "hold" and cause.days > 0 for cause in causes):
            label = "better pace outside the hold"
        nobody_came = after.enrolled <= before.enrolled
        agrees = residual.subjects > 0.5 if days < 0 else residual.subjects < -0.5 or nobody_came
        if after.state == "forecast" and (new_model or not agrees):
            own = int(np.clip(residual.days, min(days, 0), max(days, 0)))
            causes, days = [*causes, Cause(kind=kind, label=label, days=own)], days - own
            kind, label = "model", new_model or "a revised outlook"
    elif (main := max(causes, key=lambda cause: abs(cause.days))).days * (main.days + days) > 0:
        return [
            cause.model_copy(update={"days": main.days + days}) if cause is main else cause
            for cause in causes
        ]
    elif before.history != after.history:
        kind, label = "data", "corrected data"
    else:
        kind, label = "settings", "other settings"
    days += sum(cause.days for cause in causes if cause.kind == kind)
    return [*(cause for cause in causes if cause.kind != kind), Cause(kind=kind, label=label, days=days)]


def _facts_of(forecast: StudyForecast, assumptions: Assumptions | None) -> Facts:
    opened: dict[Place, dt.date] = {
        (site.site_id, site.country): site.opened_on for site in forecast.sites if site.opened_on
    }
    return Facts(
        opened=opened if forecast.sites else {(NO_SITE, None): dt.date.min},
        closed={site.site_id: site.closed_on for site in forecast.sites if site.closed_on},
        to_come=assumptions.sites_to_come if assumptions else {},
        pauses=assumptions.pauses if assumptions else (),
        seasons=tuple(Season(months=one.factors) for one in forecast.seasons if forecast.has_season),
    )


def _capacity(facts: Facts, weights: Mapping[str, float], as_of: dt.date, days: int) -> FloatArray:
    first, places = day_number(as_of), [*facts.opened, (None, None)]
    calendars, followed = build_calendars(places, facts.pauses, (), first, days + 1, facts.seasons)
    opens = np.array([day_number(day) - first for day in facts.opened.values()], dtype=np.int64)
    last_days = [day_number(facts.closed.get(site, dt.date.max)) for site, _ in facts.opened]
    sites = Exposure(opens, np.array(last_days, dtype=np.int64) + 1 - first, calendars, followed[:-1])
    knots = knot_days(days, range(0, _WEEKLY_DAYS, 7))
    schedule = Schedule(1, knots, sites, [], 0 * opens, np.full(len(opens), np.inf), [None], followed[-1:])
    due = [day_number(day) - first for day in facts.to_come]
    opened = np.interp(knots, due, list(facts.to_come.values()), left=0) if due else np.zeros(len(knots))
    return daily_capacity(
        schedule, np.array([weights.get(site or "", 1.0) for site, _ in facts.opened]), opened
    )


def total_on(forecast: StudyForecast, day: dt.date) -> int:
    """Returns how many were enrolled by the end of a past day."""
    known = bisect_right(forecast.history, day, key=lambda point: point.day)
    return forecast.history[known - 1].enrolled if known else 0


def _day_of_total(forecast: StudyForecast, total: int) -> float:
    """Finds the number of the day on which a total was reached, or on which the median reaches it."""
    if total <= forecast.enrolled:
        return day_number(next(point.day for point in forecast.history if point.enrolled >= total))
    medians = np.array([point.quantiles["0.5"] for point in forecast.fan])
    totals, first = np.unique(medians, return_index=True)
    return float(np.interp(total, totals, [day_number(forecast.fan[at].day) for at in first]))
