"""Words the facts that a study lead reads first. Every page, mail and slide chooses from these."""

import datetime as dt
import math

from trialpace.records import wording
from trialpace.records.advice import NextDays, PlanToDate
from trialpace.records.finding import Finding
from trialpace.records.forecast import NEAR_DAYS, Alternative, StudyForecast
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.status import ENDED, FINAL, OUT_OF_ROOM, STANDSTILL
from trialpace.reports.document import Figure
from trialpace.reports.finish import Finish, against_deadline
from trialpace.reports.labels import BADGES, milestone_name


def finish_of(forecast: StudyForecast) -> Finish:
    return Finish.of(forecast.completion, forecast.horizon)


def has_sites(forecast: StudyForecast) -> bool:
    return bool(forecast.sites or forecast.sites_open)


def missed_deadline(forecast: StudyForecast) -> bool:
    deadline = forecast.deadline
    return forecast.state not in FINAL and deadline is not None and deadline <= forecast.as_of


def open_chance(forecast: StudyForecast) -> float | None:
    """Gives the chance on time, for as long as that is an open question."""
    is_open = forecast.state == "forecast" and not missed_deadline(forecast)
    return forecast.probability_on_time if is_open else None


def states_of(report: StudyReport) -> list[str]:
    """Gives a report's keys of BADGES: its status, and whether an event target is in doubt."""
    status = "follow_up" if report.is_about_events and report.open_milestones else report.status
    return [status, "milestone_at_risk"] if report.milestones_at_risk else [status]


def headline(forecast: StudyForecast) -> str:
    finish, deadline = finish_of(forecast), forecast.deadline
    if forecast.state == "complete":
        day, target = finish.likely or forecast.as_of, wording.count(forecast.target)
        return f"Reached the target of {target} on {wording.day(day)}{against_deadline(day, deadline)}."
    if forecast.state in ENDED:
        ended = "Recruitment is closed" if forecast.state == "closed" else "The study is terminated"
        return f"{ended}, with {enrolled_of_target(forecast)} enrolled."
    missed = f"The deadline passed on {wording.day(deadline)}. " if missed_deadline(forecast) else ""
    if forecast.state == "forecast":
        return missed + finish.headline(None if missed else deadline)
    if forecast.enrolled == 0:
        return f"{missed}Nobody is enrolled yet, so there is no forecast."
    return f"{missed}There is too little data for a forecast yet."


def state_note(report: StudyReport) -> str:
    """Says that the study is planned, on hold or ended, and why. It is empty while the study recruits."""
    state = report.study_state
    is_complete = report.forecast.state == "complete"
    if state == "recruiting" or (is_complete and state not in ENDED):
        return ""
    note = {"planned": "The study has not started recruiting.", "on_hold": "The study is on hold."}.get(
        state, f"{'Reports go on for the events' if report.open_milestones else 'This is the final report'}."
    )
    if is_complete:
        note = f"The study is {state}. {note}"
    reason = wording.one_line(report.state_reason, 300).rstrip(".")
    return f"{note} Reason: {reason}." if reason else note


def key_figures(report: StudyReport) -> list[Figure]:
    forecast = report.forecast
    finish, deadline = finish_of(forecast), wording.short_day(forecast.deadline)
    figures = []
    if forecast.state == "complete":
        figures.append(Figure("Finished", wording.short_day(finish.likely)))
    elif forecast.state == "forecast":
        figures.append(finish.figure())
    if missed_deadline(forecast):
        figures.append(Figure("Deadline", "Missed", f"It was {deadline}"))
    elif (chance := open_chance(forecast)) is not None:
        remark = f"{wording.sentence(status_caveat(report) or wording.chance(chance))}. "
        figures.append(chance_figure(chance_percent(report, chance), forecast.deadline, remark))
    elif forecast.deadline:
        figures.append(Figure("Deadline", deadline))
    figures.append(Figure("Enrolled", enrolled_of_target(forecast), _progress(report)))
    if coming := advice_of(report).next_90_days:
        figures += _next_days(coming, forecast)
    for name, one in list(report.open_milestones.items())[:1]:
        if report.is_out_of_reach(one):
            figures.append(Figure(milestone_name(name, one), "Out of reach"))
        elif one.has_forecast:
            figures.append(Finish.of(one.completion, forecast.horizon).figure(milestone_name(name, one)))
    return figures


def _next_days(coming: NextDays, forecast: StudyForecast) -> list[Figure]:
    """Words the range of the next 90 days, unless the study should have finished by then.

    It stops at the target, unless cohorts may carry it past.
    """
    to_go = math.inf if forecast.cohorts else forecast.target - forecast.enrolled
    low, high = min(coming.low, to_go), min(coming.high, to_go)
    note = "At least 4 times in 5" if low == high else "80% range"
    return [next_days_figure(low, high, note)] if coming.low < to_go else []


def next_days_figure(low: float, high: float, note: str) -> Figure:
    ends = " to ".join(dict.fromkeys(map(wording.count, (low, high))))
    return Figure(f"Next {NEAR_DAYS} days", f"{ends} more" if high else "Nobody", note)


def chance_figure(chance: str, deadline: dt.date | None, remark: str = "") -> Figure:
    return Figure("Chance on time", chance, f"{remark}Deadline: {wording.short_day(deadline)}")


def chance_percent(report: StudyReport, chance: float) -> str:
    return wording.probability(report.shown_chance(chance))


def status_caveat(report: StudyReport) -> str:
    """Says why the status is not the one that the chance alone would give. It is empty where it is."""
    chance, advice = open_chance(report.forecast), advice_of(report)
    if chance is None:
        return ""
    if is_at_a_standstill(report) and report.ends_before_silence:
        return "if the export is only stuck"
    if is_at_a_standstill(report) and chance >= advice.thresholds.on_track:
        return "if enrollment resumes"
    if not advice.status_held:
        return ""
    limit = min(advice.thresholds.on_track, advice.thresholds.off_track, key=lambda at: abs(at - chance))
    side = f"only just {'past' if chance >= limit else 'below'} {wording.percent(limit)}"
    if chance_percent(report, chance) == wording.percent(limit):
        side = "on the threshold"
    return f"{side}, so still {BADGES[report.status].label.lower()}"


def progress_in_brief(report: StudyReport) -> str:
    """Words the chance and the count for a subject line or a digest, with any caveat on the status."""
    forecast, parts = report.forecast, []
    if missed_deadline(forecast):
        parts.append("deadline missed")
    elif (chance := open_chance(forecast)) is not None:
        caveat = status_caveat(report)
        parts.append(f"chance on time {chance_percent(report, chance)}" + (f" ({caveat})" if caveat else ""))
    parts += [f"{enrolled_of_target(forecast)} enrolled", against_plan(forecast, plan_of(report))]
    return ", ".join(filter(None, parts))


def plan_of(report: StudyReport) -> PlanToDate | None:
    """Returns the study's own plan. The straight line that stands in for one in the JSON is never shown."""
    plan = advice_of(report).plan
    return plan if plan and plan.source == "plan" else None


def against_plan(forecast: StudyForecast, plan: PlanToDate | None, name: str = "plan") -> str:
    """Words the gap, such as "38 behind plan". It is empty where there is no plan left to follow."""
    if plan is None or forecast.state in FINAL or missed_deadline(forecast):
        return ""
    ahead = forecast.enrolled - plan.due
    side = "ahead of" if ahead > 0 else "behind"
    return f"{wording.count(abs(ahead))} {side} {name}" if ahead else f"level with {name}"


def enrolled_of_target(forecast: StudyForecast) -> str:
    return f"{wording.count(forecast.enrolled)} of {wording.count(forecast.target)}"


def _progress(report: StudyReport) -> str:
    forecast = report.forecast
    gap = wording.sentence(against_plan(forecast, plan_of(report)))
    share = gap or f"{wording.percent(forecast.enrolled / forecast.target)} of target"
    if not forecast.sites_open or forecast.state in FINAL:
        return share
    if forecast.planned_sites and forecast.planned_sites > forecast.sites_open:
        return f"{share}; {wording.count(forecast.sites_open)} of {forecast.planned_sites:,} sites open"
    return f"{share}; {wording.plural(forecast.sites_open, 'site')} open"


def recent_pace_forecast(report: StudyReport) -> Alternative | None:
    """Returns `if_pace_holds`, unless it ignores a season or a standstill, or counts unopened sites.

    Only older reports do the last.
    """
    is_sound = advice_of(report).pace_per_month and not report.forecast.has_season
    return report.forecast.if_pace_holds if is_sound and not is_at_a_standstill(report) else None


def obstacles(report: StudyReport) -> list[Finding]:
    """Picks the findings that plainly stand in the study's way, which are said before any forecast."""
    running = report.forecast.state not in FINAL
    return [one for one in report.findings if running and one.code in (*STANDSTILL, *OUT_OF_ROOM)]


def is_at_a_standstill(report: StudyReport) -> bool:
    return any(one.code in STANDSTILL for one in obstacles(report))
