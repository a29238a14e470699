"""Compares the study's past forecasts with what came, and draws the predicted finish over time."""

import datetime as dt
from collections.abc import Sequence

from trialpace.records import wording
from trialpace.records.advice import PastForecast
from trialpace.records.forecast import NEAR_DAYS, StudyForecast
from trialpace.records.report import StudyReport
from trialpace.reports.chart import Band, Chart, Dots, Line, Mark, Rule, date_axis, ordinals
from trialpace.reports.document import Detail, Section
from trialpace.reports.table import Column, Row, Table


def track_record_section(report: StudyReport) -> Section | None:
    if report.advice is None or not (record := report.advice.track_record):
        return None
    details: list[Detail] = [_verdict(record, report.forecast.target)]
    if chart := _finish_chart(record, report.forecast):
        details.append([chart])
    return Section("track-record", "Track record", details=[*details, _table(record, report.forecast)])


def _verdict(record: Sequence[PastForecast], target: int) -> str:
    judged = [past.within for past in record if past.within is not None]
    text = "The earlier forecasts are too recent to judge."
    if judged:
        text = (
            f"Enrollment up to {NEAR_DAYS} days later fell within the 80% range for {sum(judged)} of "
            f"{wording.plural(len(judged), 'earlier forecast')}. In the long run, 4 in 5 should."
        )
    if any(past.target != target for past in record):
        text += " Each forecast is of the target that was then in force, so a new target moves the finish."
    if any(past.replayed for past in record):
        text += " A replayed forecast was made afterward, from the data up to its date."
    return text


def _finish_chart(record: Sequence[PastForecast], now: StudyForecast) -> Chart | None:
    days = [*(past.as_of for past in record), now.as_of]
    completions = [*(past.completion for past in record), now.completion]
    early, likely, late = ([each.get(level) for each in completions] for level in ("0.1", "0.5", "0.9"))
    if not (known := [day for day in likely if day]):
        return None
    # The scale suits the likely dates and today's range. Remoter bounds run off its top.
    shown = [day for day in (*known, *early, now.deadline) if day and day <= max(known)] + [
        now.deadline or known[0]
    ]
    first, last = min(shown), max(shown)
    last = max(last, min(late[-1] or dt.date.max, last + (last - first) + dt.timedelta(90)))
    margin = dt.timedelta(max((last - first).days // 10, 14))
    y, x = date_axis(first - margin, last + margin, "Predicted finish"), ordinals(days)
    low, high = ([min(day.toordinal(), y.high) if day else y.high for day in side] for side in (early, late))
    points = [(at, day.toordinal()) for at, day in zip(x, likely, strict=True) if day]
    across, up = zip(*points, strict=True)
    marks: list[Mark] = [
        Band(x, low, high, "outer", "80% range"),
        Line(across, up, label="Likely finish"),
        Dots(across, up),
    ]
    if now.deadline:
        marks.append(Rule("y", now.deadline.toordinal(), "Deadline"))
    return Chart(
        alt="Chart of the predicted finish date by the date of the forecast. The table lists the forecasts.",
        x=date_axis(days[0], days[-1], "Date of the forecast"),
        y=y,
        marks=tuple(marks),
    )


def _table(record: Sequence[PastForecast], now: StudyForecast) -> Table:
    rows: list[Row] = [
        {
            "Made on": past.as_of,
            "Source": "Replayed" if past.replayed else "Reported",
            "Target": past.target,
            Column("Likely finish", wording.short_month, "not in sight"): past.completion.get("0.5"),
            "Target reached": past.reached_on,
            "Total by": past.checked_on,
            "Low (10%)": past.low,
            "Forecast": past.median,
            "High (90%)": past.high,
            "Actual": past.actual,
            "In range": None if past.within is None else "Yes" if past.within else "No",
        }
        for past in reversed(record)
    ]
    return Table.of("Earlier forecasts", rows, f"track_record_{now.as_of}.csv").filled()
