"""Why the likely finish moved between two reports, in days that add up.

Each cause gets the days by which it alone moves the earlier report's median course, and what is left is the
pace. That takes only the two reports, which is all that `compare` has.
"""

import datetime as dt
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from trialpace.core.advice.attribution import cohort_pace, daily_capacity, pace_per_capacity
from trialpace.core.arrays import FloatArray
from trialpace.core.models.season import Season
from trialpace.core.recruitment import Exposure
from trialpace.records import wording
from trialpace.records.advice import Assumptions, Cause, Change
from trialpace.records.forecast import StudyForecast
from trialpace.records.report import StudyReport
from trialpace.records.settings.forecast import Pause
from trialpace.records.status import Status, Thresholds
from trialpace.tasks.forecast.calendars import build_calendars, day_number
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.sites import NO_SITE

_DAYS_AHEAD = (0, 7, 14, 30, 60, 90, 135, 180, 270, 365, 550, 730, 1100, 1825)


@dataclass(frozen=True)
class Facts:
    """What is known of sites and holds, and the subjects by which the past was corrected."""

    opened: Mapping[tuple[str, str | None], dt.date]
    closed: Mapping[str, dt.date]
    to_come: Mapping[dt.date, float]
    pauses: tuple[Pause, ...]
    seasons: tuple[Season, ...]
    corrected: float = 0

    @classmethod
    def of(cls, forecast: StudyForecast, assumptions: Assumptions | None) -> "Facts":
        opened = {(site.site_id, site.country): site.opened_on for site in forecast.sites if site.opened_on}
        return cls(
            opened=opened if forecast.sites else {(NO_SITE, None): dt.date.min},
            closed={site.site_id: site.closed_on for site in forecast.sites if site.closed_on},
            to_come=assumptions.sites_to_come if assumptions else {},
            pauses=assumptions.pauses if assumptions else (),
            seasons=tuple(Season(months=one.factors) for one in forecast.seasons if forecast.has_season),
        )

    def capacity(self, weights: Mapping[str, float], as_of: dt.date, days: int) -> FloatArray:
        """Gives the capacity of each day after `as_of`. Each site to come has the weight 1."""
        first, places = day_number(as_of) + 1, [*self.opened, (None, None)]
        calendars, followed = build_calendars(places, self.pauses, (), first, days, self.seasons)
        opens = np.array([day_number(day) for day in self.opened.values()], dtype=np.int64) - first
        last_days = [day_number(self.closed.get(site, dt.date.max)) for site, _ in self.opened]
        sites = Exposure(opens, np.array(last_days, dtype=np.int64) + 1 - first, calendars, followed[:-1])
        listed = daily_capacity(sites, np.array([weights.get(site, 1.0) for site, _ in self.opened]))
        due = [day_number(day) + 0.5 - first for day in self.to_come]
        to_come = np.interp(np.arange(days), due, [*self.to_come.values()], left=0) if due else 0
        return np.asarray(listed + to_come * calendars[followed[-1]])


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
    causes = [] if days is None else _causes(report, after, days, assumptions, version)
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


def _causes(
    report: StudyReport, after: StudyForecast, days: int, assumptions: Assumptions | None, version: str
) -> list[Cause]:
    before = report.forecast
    causes, surplus, its_days = _revisions(report, after, assumptions)
    if (before.cohorts or after.cohorts) and _targets(before) != _targets(after):
        # The total's course does not tell what a cohort's new target costs, so it is not split off.
        label = "new targets" if before.as_of == after.as_of else "new targets together with the pace"
        return _plus(causes, "target", label, days - sum(cause.days for cause in causes))
    causes.insert(0, _target(before, after, days))
    left = days - sum(cause.days for cause in causes)
    has_resumed = report.silence and left < 0 and after.enrolled > before.enrolled
    why = _new_model(report, after, version) or ("the end of the silence" if has_resumed else None)
    if before.state == "complete":
        return _plus(causes, "data", "corrected data", left)
    if before.as_of == after.as_of:
        return _without_new_days(causes, left, why, is_corrected=before.history != after.history)
    label = "slower pace" if left > 0 else "faster pace"
    # A hold that was declared late had passed for a slowdown, and a bare "faster" would puzzle.
    if left < 0 and any(cause.kind == "hold" and cause.days > 0 for cause in causes):
        label = "better pace outside the hold"
    # The rest is the pace only if the finish moved the way that the new subjects point, and the model is
    # the same. Otherwise the pace gets only the subjects' own days.
    agrees = surplus > 0.5 if left < 0 else surplus < -0.5 or after.enrolled <= before.enrolled
    is_pace = after.state != "forecast" or (agrees and not why)
    own = left if is_pace else int(np.clip(its_days, min(left, 0), max(left, 0)))
    return _plus(_plus(causes, "pace", label, own), "model", why or "a revised outlook", left - own)


def _without_new_days(
    causes: list[Cause], left: int, new_model: str | None, *, is_corrected: bool
) -> list[Cause]:
    """Names the days `left` between reports of one day. They go to the main cause, unless they undo it."""
    if new_model:
        return _plus(causes, "model", new_model, left)
    main = max(causes, key=lambda cause: abs(cause.days))
    if main.days * (main.days + left) > 0:
        return _plus(causes, main.kind, main.label, left)
    kind, label = ("data", "corrected data") if is_corrected else ("settings", "other settings")
    return _plus(causes, kind, label, left)


def _plus(causes: list[Cause], kind: str, label: str, days: int) -> list[Cause]:
    """Adds days to the cause with this label, which may be a new one."""
    days += sum(cause.days for cause in causes if cause.label == label)
    return [*(cause for cause in causes if cause.label != label), Cause(kind=kind, label=label, days=days)]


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
) -> tuple[list[Cause], float, int]:
    """Revises the earlier course cause by cause.

    With the causes come the subjects who came beyond the revised course, and the days that they are worth.
    """
    before, assumed = report.forecast, report.advice.assumptions if report.advice else None
    if before.state != "forecast":
        return [], 0, 0
    # Unless both reports say what they assumed, changes in sites and holds count toward the pace.
    facts = Facts.of(before, assumed)
    latest = Facts.of(after, assumptions) if assumed and assumptions else facts
    latest = replace(latest, corrected=_corrected(before, after))
    weights, horizon = assumed.site_weights if assumed else {}, (before.horizon - before.as_of).days
    edges = np.array([(point.day - before.as_of).days for point in before.fan])
    medians = np.array([point.quantiles["0.5"] for point in before.fan], dtype=float)
    pace = pace_per_capacity(edges, medians, facts.capacity(weights, before.as_of, horizon))

    def totals(given: Facts) -> FloatArray:
        added = np.cumsum(pace * given.capacity(weights, before.as_of, horizon))
        return np.asarray(medians[0] + given.corrected + np.append(0, added))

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
    return causes, more, int(np.searchsorted(expected, target - more - 1e-6)) - finish


def _corrected(before: StudyForecast, after: StudyForecast) -> float:
    """Counts the subjects added to the days that the earlier report covered, beyond expected late entries."""
    added = total_on(after, before.as_of) - before.enrolled
    awaited = before.fan[0].quantiles["0.5"] - before.enrolled if before.fan else 0
    return float(added - np.clip(added, 0, awaited))


def _steps(facts: Facts, latest: Facts) -> Iterator[tuple[str, str, str, Facts]]:
    """Swaps in the latest facts, kind by kind. Each has a label for a later finish and for an earlier."""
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
