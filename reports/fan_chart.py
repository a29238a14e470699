"""Draws the chart that every reader sees: enrollment so far and to come, against target and deadline."""

import datetime as dt
from collections.abc import Mapping, Sequence

from trialpace.records import wording
from trialpace.records.advice import PlanToDate
from trialpace.records.forecast import Alternative, FanPoint, StudyForecast
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.status import FINAL
from trialpace.reports.chart import (
    Band,
    Chart,
    Line,
    Mark,
    Rule,
    Tone,
    date_axis,
    number_axis,
    ordinals,
    steps,
)
from trialpace.reports.summary import enrolled_of_target, finish_of, headline, plan_of, recent_pace_forecast

HEADROOM = 1.14


def study_chart(report: StudyReport) -> Chart:
    """Draws a report's forecast with its plans, and with what today's pace would bring."""
    original = advice_of(report).original_plan
    plans = {"Current plan" if original else "Plan": plan_of(report), "Original plan": original}
    shown = {label: plan for label, plan in plans.items() if plan}
    return fan_chart(report.forecast, shown, recent_pace_forecast(report))


def fan_chart(
    forecast: StudyForecast, plans: Mapping[str, PlanToDate] = {}, held: Alternative | None = None
) -> Chart:
    starts = [*(point.day for point in forecast.history[:1]), *(min(plan.curve) for plan in plans.values())]
    start = min([forecast.as_of - dt.timedelta(7), *starts])
    last = _last_day(forecast, start)
    first = _first_day(forecast, start, last)
    before = max((point.enrolled for point in forecast.history if point.day < first), default=0)
    marks = [*_forecast_marks(forecast, held), _enrolled(forecast, start)]
    for label, plan in plans.items():
        tone: Tone = "good" if label == "Original plan" else "muted"
        line = Line(ordinals(plan.curve), list(plan.curve.values()), tone, label, "dotted")
        marks.insert(sum(isinstance(mark, Band) for mark in marks), line)
    marks.append(target_rule(forecast.target))
    notes = [f"The chart starts from {wording.count(before)} in {wording.month(first)}."] if before else []
    if deadline := forecast.deadline:
        if first <= deadline <= last:
            marks.append(deadline_rule(deadline))
        else:
            notes.append(f"The deadline, {wording.day(deadline)}, is off the chart.")
    if forecast.state == "forecast":
        finish = finish_of(forecast)
        notes.insert(
            0,
            "On any date, enrollment should be in the inner band 1 time in 2, the outer 4 times in 5.",
        )
        if forecast.has_season:
            notes.append("The forecast follows the season.")
        if forecast.cohorts:
            notes.append("The total may pass the target before the last cohort has reached its own.")
        if finish.late is None or finish.late > last:
            end = wording.month(finish.late) if finish.late else f"{forecast.horizon.year} or later"
            notes.append(f"At the slow end, the finish is beyond the chart's edge: {end}.")
    top = max(forecast.target, forecast.enrolled)
    return Chart(
        alt=f"Chart of enrollment over time: {enrolled_of_target(forecast)} so far. {headline(forecast)}",
        x=date_axis(first, last),
        y=number_axis(before + (top - before) * HEADROOM, "Subjects enrolled", low=before),
        marks=tuple(marks),
        caption=" ".join(notes),
        tall=forecast.enrolled > 0,
    )


def _first_day(forecast: StudyForecast, start: dt.date, last: dt.date) -> dt.date:
    """Chooses the chart's first day. Near the end of a long study, the whole past would hide the forecast."""
    ahead = max(last - forecast.as_of, dt.timedelta(45))
    is_squeezed = forecast.state == "forecast" and forecast.as_of - start > 5 * ahead
    return forecast.as_of - 2 * ahead if is_squeezed else start


def _last_day(forecast: StudyForecast, first: dt.date) -> dt.date:
    """Chooses the last day, to show the deadline, the likely finish and as much of the slow end as fits."""
    today, finish = forecast.as_of, finish_of(forecast)
    past = (today - first).days
    to_deadline = (forecast.deadline - today).days if forecast.deadline else 0
    ahead = min(max(to_deadline, 0), (forecast.horizon - today).days if forecast.fan else 3660)
    if forecast.state in FINAL:
        ahead = min(ahead, past)
    elif forecast.state == "forecast":
        likely = (finish.likely - today).days if finish.likely else 2 * past
        ahead = max(ahead, min(likely, max(8 * past, 2 * ahead, 730)))
        late = (finish.late or forecast.horizon) - today
        ahead = max(ahead, min(late.days, ahead + (past + ahead) // 2))
    last = today + dt.timedelta(ahead + (past + ahead) // 30 + 1)
    return min(last, forecast.fan[-1].day) if forecast.fan else last


def _enrolled(forecast: StudyForecast, first: dt.date) -> Line:
    days = [first, *(point.day for point in forecast.history), forecast.as_of]
    totals = [0, *(point.enrolled for point in forecast.history), forecast.enrolled]
    return Line(*steps(ordinals(days), totals), "ink", "Enrolled")


def _forecast_marks(forecast: StudyForecast, held: Alternative | None) -> list[Mark]:
    if not forecast.fan:
        return []
    *marks, median = fan_marks(forecast.fan)
    if held and held.fan:
        x, y = ordinals(point.day for point in held.fan), [point.quantiles["0.5"] for point in held.fan]
        marks.append(Line(x, y, "second", "If today's pace holds", "dashed"))
    return [*marks, median]


def target_rule(target: int) -> Rule:
    return Rule("y", target, f"Target {wording.count(target)}")


def deadline_rule(deadline: dt.date) -> Rule:
    return Rule("x", deadline.toordinal(), f"Deadline {wording.short_day(deadline)}")


def fan_marks(fan: Sequence[FanPoint], label: str = "Forecast") -> list[Mark]:
    """Draws the two ranges of a forecast, then its median."""
    days = ordinals(point.day for point in fan)
    level = {key: [point.quantiles[key] for point in fan] for key in fan[0].quantiles}
    return [
        Band(days, level["0.1"], level["0.9"], "outer", "80% range"),
        Band(days, level["0.25"], level["0.75"], "inner", "50% range"),
        Line(days, level["0.5"], "accent", label),
    ]
