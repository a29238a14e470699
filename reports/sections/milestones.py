"""Shows the event milestones and the last visit, with the events so far and to come."""

import datetime as dt
from collections.abc import Mapping

from trialpace.records import wording
from trialpace.records.events import EventForecast, Milestone
from trialpace.records.report import StudyReport
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.reports.chart import Band, Chart, Line, Mark, Rule, date_axis, number_axis, ordinals, steps
from trialpace.reports.document import Detail, Section
from trialpace.reports.fan_chart import fan_marks
from trialpace.reports.finish import Finish, finish_cells
from trialpace.reports.labels import milestone_name
from trialpace.reports.table import ON_TIME, Row, Table


def milestones_section(report: StudyReport) -> Section | None:
    events, milestones = report.events, report.milestones
    if not (events or milestones) or report.study_state == "terminated":
        return None
    forecast = report.forecast
    lines = milestone_lines(milestones, forecast.horizon, events.most if events else 0, forecast.as_of)
    details: list[Detail] = [table] if (table := _table(report)).rows else []
    if events is None:
        return Section("milestones", "Milestones", lines, details=details) if lines else None
    return Section(
        "milestones",
        "Milestones",
        [*lines, *filter(None, [events.problem])] or [_so_far(events)],
        intro=_so_far(events) if lines else "",
        charts=[_events_chart(report, events), _survival_chart(events)] if events.fan else (),
        details=[*details, " ".join(events.assumptions)] if events.assumptions else details,
        urgent=True,
    )


def milestone_lines(
    milestones: Mapping[str, Milestone], horizon: dt.date, most_events: int, as_of: dt.date = dt.date.min
) -> list[str]:
    """Says when each milestone was or will be reached, leaving out those with no forecast."""
    known = {name: one for name, one in milestones.items() if one.reached_on or one.has_forecast}
    return [_line(name, one, horizon, most_events, as_of) for name, one in known.items()]


def _outlook(one: Milestone, horizon: dt.date, most_events: int) -> str:
    """Words when a milestone was or will be reached, to follow its name. It is empty without a forecast."""
    finish = Finish.of(one.completion, horizon)
    if one.reached_on:
        return f"{'reached' if one.events else 'was due'} on {wording.day(one.reached_on)}"
    if not one.has_forecast:
        return ""
    if (one.events or 0) > most_events:
        return f"cannot be reached with {wording.plural(most_events, 'event')} at most"
    if finish.likely is None:
        return f"may never be reached, and is {finish.when}"
    if finish.early == finish.late:
        return f"due on {wording.day(finish.likely)}"
    return f"likely {finish.when} (80% range: {finish.range})"


def _line(name: str, one: Milestone, horizon: dt.date, most_events: int, as_of: dt.date) -> str:
    line = f"{milestone_name(name, one)}: {_outlook(one, horizon, most_events)}."
    likely = one.completion["0.5"]
    if one.reached_on:
        return line
    if likely and one.is_doubtful and one.events:
        chance = wording.probability(one.probability_by_horizon)
        line += f" It may never be reached: the chance by {horizon.year} is {chance}."
    if one.deadline and one.deadline < as_of:
        line += f" The deadline passed on {wording.day(one.deadline)}."
    elif one.deadline and one.probability_on_time is not None and likely:
        chance = wording.probability(one.probability_on_time)
        line += f" The chance by {wording.day(one.deadline)} is {chance}."
    if fix := one.fix:
        by = wording.day(fix.by) if fix.by == one.deadline else fix.by.year
        aim = f"give a chance of {wording.percent(fix.confidence)} by {by}"
        if fix.subjects is None:
            line += f" More subjects alone would not {aim}."
        else:
            line += f" {wording.plural(fix.subjects, 'more subject')} would {aim}."
    return line


def next_milestone(report: StudyReport) -> str:
    """Words the next event target in brief, or the last one where none is open, and any other at risk."""
    targets = {name: one for name, one in report.milestones.items() if one.events}
    name, one = next(iter(report.open_milestones.items()), None) or list(targets.items())[-1]
    outlook = _outlook(one, report.forecast.horizon, report.events.most if report.events else 0)
    words = f"{one.observed:,} of {wording.plural(one.events or 0, 'event')}"
    if outlook:
        words = f"{wording.one_line(name, 40)} {outlook}, {words}"
    if set(report.milestones_at_risk) - {name}:
        words += f"; at risk: {wording.one_line(wording.listing(list(report.milestones_at_risk)), 200)}"
    return words


def _so_far(events: EventForecast) -> str:
    followed = wording.plural(events.at_risk, "subject is", "subjects are") if events.at_risk else "Nobody is"
    return f"{wording.plural(events.observed, 'event')} so far. {followed} still being followed for one."


def _table(report: StudyReport) -> Table:
    rows: list[Row] = [
        {
            "Milestone": milestone_name(name, one),
            **finish_cells(
                one.completion, report.forecast.horizon, "out of reach" * report.is_out_of_reach(one)
            ),
            "Deadline": one.deadline,
            ON_TIME: None if one.reached_on else one.probability_on_time,
        }
        for name, one in report.milestones.items()
        if one.has_forecast
    ]
    return Table.of("Milestones", rows, "milestones.csv").filled(keep_worded=True)


def _events_chart(report: StudyReport, events: EventForecast) -> Chart:
    today = report.forecast.as_of
    first = min([today, *(point.day for point in report.forecast.history[:1])])
    days, totals = [first, *events.history, today], [0, *events.history.values(), events.observed]
    targets = {name: one.events for name, one in report.milestones.items() if one.events}
    marks: list[Mark] = [
        *fan_marks(events.fan),
        Line(*steps(ordinals(days), totals), "ink", "Events"),
        *(
            Rule("y", count, f"{wording.one_line(wording.sentence(name), 20)} {count:,}")
            for name, count in targets.items()
        ),
    ]
    top = max(targets.values(), default=0)
    return Chart(
        alt=f"Chart of events over time. {_so_far(events)}",
        x=date_axis(first, events.fan[-1].day),
        y=number_axis(1.14 * (top if top > events.observed else events.fan[-1].quantiles["0.9"]), "Events"),
        marks=tuple(marks),
        caption="Events so far and to come, from the subjects being followed and those still to enroll.",
    )


def _survival_chart(events: EventForecast) -> Chart:
    points = events.survival
    months = [point.days / DAYS_PER_MONTH for point in points]
    low, fitted, high = (
        [100 * getattr(point, name) for point in points] for name in ("low", "fitted", "high")
    )
    observed = [100 * point.observed for point in points if point.observed is not None]
    marks: list[Mark] = [
        Band(months, low, high, "outer", "80% range"),
        Line(months, fitted, "accent", "Fitted"),
    ]
    if observed:
        marks.append(Line(*steps(months[: len(observed)], observed), "ink", "Observed"))
    return Chart(
        alt="Chart of the share of subjects without an event, observed and fitted, by months on study.",
        x=number_axis(months[-1], "Months on study"),
        y=number_axis(100, "Without an event", low=10 * (min(low + observed) // 10), unit="%"),
        marks=tuple(marks),
        caption="All arms together. The forecast rests on the fitted line, which should follow the observed.",
    )
