"""Words what a study lead reads first, alike for the page, the mail and the terminal."""

import datetime as dt
import math
from dataclasses import dataclass

from trialpace.records import wording
from trialpace.records.advice import NextDays, PlanToDate
from trialpace.records.finding import Finding
from trialpace.records.forecast import NEAR_DAYS, Alternative, StudyForecast
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.status import ENDED, FINAL, OUT_OF_ROOM, STANDSTILL
from trialpace.reports import silence
from trialpace.reports.finish import Finish, against_deadline
from trialpace.reports.labels import BADGES, milestone_name


@dataclass(frozen=True)
class Figure:
    label: str
    value: str
    note: str = ""


def finish_of(forecast: StudyForecast) -> Finish:
    return Finish.of(forecast.completion, forecast.horizon)


def has_sites(forecast: StudyForecast) -> bool:
    return bool(forecast.sites or forecast.sites_open)


def missed_deadline(forecast: StudyForecast) -> bool:
    deadline = forecast.deadline
    return forecast.state not in FINAL and deadline is not None and deadline <= forecast.as_of


def headline(forecast: StudyForecast) -> str:
    finish, deadline = finish_of(forecast), forecast.deadline
    target = f"the target of {wording.count(forecast.target)}"
    if forecast.state == "complete":
        day = finish.likely or forecast.as_of
        return f"Reached {target} on {wording.day(day)}{against_deadline(day, deadline)}."
    if forecast.state in ENDED:
        ended = "Recruitment is closed" if forecast.state == "closed" else "The study is terminated"
        return f"{ended}, with {enrolled_of_target(forecast)} enrolled."
    missed = f"The deadline passed on {wording.day(deadline)}. " if missed_deadline(forecast) else ""
    if forecast.state == "too_few_data":
        if forecast.enrolled == 0:
            return f"{missed}Nobody is enrolled yet, so there is no forecast."
        return f"{missed}There is too little data for a forecast yet."
    if finish.likely is None:
        return f"{missed}As things are going, {target} is unlikely to be reached by {finish.horizon.year}."
    lateness = against_deadline(finish.likely, deadline)
    if deadline and not missed:
        days = (finish.likely - deadline).days
        if abs(days) <= finish.blur_days or finish.long(finish.likely) == finish.long(deadline):
            lateness = ", close to the deadline"
        elif abs(days) < 45 and not finish.to_the_day:
            lateness = f", about a month {'after' if days > 0 else 'before'} the deadline"
    if missed:
        lateness = lateness.replace("after the deadline", "late")
    return f"{missed}Likely to finish around {finish.long(finish.likely)}{lateness}."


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


def key_figures(forecast: StudyForecast, report: StudyReport | None = None) -> list[Figure]:
    """Lists the figures of the first screen. Without the `report`, only those of the forecast itself."""
    finish, deadline = finish_of(forecast), wording.short_day(forecast.deadline)
    figures = []
    if forecast.state == "complete":
        figures.append(Figure("Finished", wording.short_day(finish.likely)))
    elif forecast.state == "forecast":
        note = f"80% range: {finish.range}" if finish.early else ""
        figures.append(Figure("Likely finish", wording.sentence(finish.short(finish.likely)), note))
    if missed_deadline(forecast):
        figures.append(Figure("Deadline", "Missed", f"It was {deadline}"))
    elif forecast.state == "forecast" and forecast.probability_on_time is not None:
        odds = chance_on_time(report) if report else wording.chance(forecast.probability_on_time)
        notes = (wording.sentence(status_caveat(report)) if report else "", f"Deadline: {deadline}")
        figures.append(Figure("Chance on time", wording.sentence(odds), ". ".join(filter(None, notes))))
    elif forecast.deadline:
        figures.append(Figure("Deadline", deadline))
    gap = against_plan(forecast, plan_of(report)) if report else ""
    figures.append(Figure("Enrolled", enrolled_of_target(forecast), _progress(forecast, gap)))
    if report and report.advice and (coming := report.advice.next_90_days):
        figures.append(_next_days(coming, forecast))
    for name, one in list(report.open_milestones.items())[:1] if report else ():
        if one.probability_by_horizon is not None:
            dates = Finish.of(one.completion, forecast.horizon)
            note = f"{one.observed:,} so far" + f". 80% range: {dates.range}" * bool(dates.early)
            value = "out of reach" if report and report.is_out_of_reach(one) else dates.short(dates.likely)
            figures.append(Figure(milestone_name(name, one), wording.sentence(value), note))
    return figures


def _next_days(coming: NextDays, forecast: StudyForecast) -> Figure:
    """Words the range of the next 90 days. Recruitment stops at the target, so the range does too."""
    label, to_go = f"Next {NEAR_DAYS} days", forecast.target - forecast.enrolled
    low, high, last = coming.low, coming.high, f"last {wording.count(to_go) if to_go > 1 else 'one'}"
    if not forecast.cohorts and low >= to_go:
        return Figure(label, f"The {last}", "At least 9 times in 10")
    if not forecast.cohorts and high >= to_go:
        value = f"At least {wording.count(low)} more" if low else f"Up to the {last}"
        return Figure(label, value, f"9 times in 10; {wording.count(to_go)} to go" if low else "80% range")
    if high == 0:
        return Figure(label, "Nobody", "At least 9 times in 10")
    ends = " to ".join(dict.fromkeys(map(wording.count, (low, high))))
    return Figure(label, f"{ends} more", "80% range")


def pace_figures(report: StudyReport) -> list[Figure]:
    """Lists the subjects a month: lately, as forecast, and as the deadline needs."""
    pace = advice_of(report).pace_per_month
    if pace is None:
        return []
    rates = (
        ("Lately", pace.recent, "last 4 weeks"),
        ("Forecast", pace.forecast, f"next {NEAR_DAYS} days"),
        ("Needed", pace.needed, "by deadline"),
    )
    return [Figure(label, wording.rate(rate), note) for label, rate, note in rates if rate is not None]


def pace_caveat(report: StudyReport) -> str:
    """Explains a forecast pace that is far from that of late, or that would suggest another status."""
    pace = advice_of(report).pace_per_month
    if pace and pace.forecast is not None:
        low, high = sorted((pace.recent, pace.forecast))
        if high > 2 * low and high - low > 3 * math.sqrt(high):
            return f"The forecast expects the pace to {'pick up' if low == pace.recent else 'fall back'}."
    return _needed_caveat(report)


def _needed_caveat(report: StudyReport) -> str:
    pace, forecast = advice_of(report).pace_per_month, report.forecast
    likely, deadline = forecast.completion.get("0.5"), forecast.deadline
    if pace is None or pace.forecast is None or pace.needed is None or deadline is None:
        return ""
    blur = dt.timedelta(finish_of(forecast).blur_days)
    is_late, is_early = likely is None or likely > deadline + blur, likely and likely < deadline - blur
    is_near = (deadline - forecast.as_of).days < NEAR_DAYS
    if is_late and pace.forecast > pace.needed:
        if forecast.cohorts:
            return "The total pace would do, but the slowest cohort sets the finish."
        when = "comes mostly after the deadline" if is_near else "is not expected to last"
        return f"The forecast pace {when}."
    if is_early and pace.forecast < pace.needed:
        later = "in the busy season" if forecast.has_season else "later on"
        return f"The pace is expected to be higher {'up to the deadline' if is_near else later}."
    return ""


def chance_on_time(report: StudyReport) -> str:
    """Words the chance as odds, or as a percentage where the same odds could go with another status."""
    chance, advice = report.forecast.probability_on_time or 0, advice_of(report)
    odds, limits = wording.chance(chance), (advice.thresholds.on_track, advice.thresholds.off_track)
    return (
        chance_percent(report, chance) if advice.status_held or odds in map(wording.chance, limits) else odds
    )


def status_caveat(report: StudyReport) -> str:
    """Says why the status is not the one that the chance alone would give. It is empty where it is."""
    chance, advice = report.forecast.probability_on_time, report.advice
    if chance is None or advice is None or missed_deadline(report.forecast):
        return ""
    if is_at_a_standstill(report) and report.ends_before_silence:
        return "if the export is only stuck"
    if is_at_a_standstill(report) and chance >= advice.thresholds.on_track:
        return "if enrollment resumes"
    if not advice.status_held:
        return ""
    limit = min(advice.thresholds.on_track, advice.thresholds.off_track, key=lambda at: abs(at - chance))
    side = "past" if chance >= limit else "below"
    return f"only just {side} {wording.percent(limit)}, so still {BADGES[report.status].label.lower()}"


def chance_in_text(report: StudyReport) -> str:
    """Words the chance for a line that stands beside a status, with the reason if the two disagree."""
    caveat = status_caveat(report)
    return f"chance on time {chance_on_time(report)}{f' ({caveat})' * bool(caveat)}"


def chance_percent(report: StudyReport, chance: float) -> str:
    """Words a chance as a percentage. One just short of a threshold is not rounded up to it."""
    advice = advice_of(report)
    limits = (
        advice.thresholds.on_track,
        advice.thresholds.off_track,
        advice.fix.confidence if advice.fix else 1,
    )
    is_short = chance < 0.99 and any(chance < limit <= round(chance, 2) for limit in limits)
    return wording.probability(math.floor(100 * chance) / 100 if is_short else chance)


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


def _progress(forecast: StudyForecast, gap: str) -> str:
    share = wording.sentence(gap) or f"{wording.percent(forecast.enrolled / forecast.target)} of target"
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


def first_obstacle(report: StudyReport) -> list[str]:
    """Gives the opening sentence of the first obstacle, if there is one, or a silence with both readings."""
    if report.silence:
        return [silence.what_is_missing(report.silence), silence.both_readings(report, report.silence)]
    return [f"{one.message.partition('. ')[0]}." for one in obstacles(report)[:1]]


def is_at_a_standstill(report: StudyReport) -> bool:
    return any(one.code in STANDSTILL for one in obstacles(report))


def is_out_of_room(report: StudyReport) -> bool:
    return any(one.code in OUT_OF_ROOM for one in report.findings)


def status_rule(report: StudyReport) -> str:
    """Explains the status by its thresholds, where it rests on them."""
    forecast, advice = report.forecast, advice_of(report)
    if forecast.state != "forecast" or forecast.probability_on_time is None or missed_deadline(forecast):
        return ""
    limits = advice.thresholds
    rule = (
        f"The chance on time is {chance_percent(report, forecast.probability_on_time)}. "
        f"A study is on track from {wording.percent(limits.on_track)}, "
        f"off track below {wording.percent(limits.off_track)}, and at risk between."
    )
    if report.status == "at_risk" and forecast.probability_on_time >= limits.on_track and obstacles(report):
        rule += " This one is at risk because nobody is being enrolled."
    elif advice.status_held:
        rule += " This one has only just crossed a threshold, so it keeps its status for now."
    return rule
