"""Tabulates a study's running totals at the end of each month, for the workbook."""

import calendar
import datetime as dt
from collections.abc import Iterator, Mapping

import numpy as np

from trialpace.records import wording
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports.chart import Tone, ordinals
from trialpace.reports.fan_chart import study_chart
from trialpace.reports.summary import plan_of
from trialpace.reports.table import Column, Table, Value

TONES: dict[str, Tone] = {
    "Target": "muted",
    "Original plan": "good",
    "Current plan": "muted",
    "Forecast low (10%)": "inner",
    "Forecast high (90%)": "inner",
    "Forecast": "accent",
    "Actual": "ink",
}
"""Of the columns that the workbook's chart draws."""
_LEVELS = {"Forecast low (10%)": "0.1", "Forecast": "0.5", "Forecast high (90%)": "0.9"}


def _month_ends(first: dt.date, last: dt.date) -> Iterator[dt.date]:
    for index in range(first.year * 12 + first.month - 1, last.year * 12 + last.month):
        year, month = index // 12, index % 12 + 1
        yield dt.date(year, month, calendar.monthrange(year, month)[1])


def months_table(report: StudyReport) -> Table:
    """Reads the chart's lines at each month's end, and on the as-of date, where the forecast starts.

    The forecast stops at the target, as recruitment does, unless cohorts may carry the total past it.
    """
    forecast, current, today = report.forecast, plan_of(report), report.forecast.as_of
    original = (advice_of(report).original_plan) or current
    plans = [plan.curve if plan else {} for plan in (original, current)]
    first = min([today, *(point.day for point in forecast.history[:1]), *plans[0], *plans[1]])
    last = max(today, dt.date.fromordinal(int(study_chart(report).x.high)))
    most = np.inf if forecast.cohorts else max(forecast.target, forecast.enrolled)
    fans = [{point.day: point.quantiles[level] for point in forecast.fan} for level in _LEVELS.values()]
    rows: list[list[Value]] = []
    for day in sorted({today, *_month_ends(first, last)}):
        actual = max((point.enrolled for point in forecast.history if point.day <= day), default=0)
        ahead = [min(_on(fan, day), most) if fan and today <= day <= max(fan) else None for fan in fans]
        planned = [_on(plan, day) if plan else None for plan in plans]
        rows.append([day, actual if day <= today else None, *planned, *ahead, forecast.target])
    titles = ("Actual", "Original plan", "Current plan", *_LEVELS, "Target")
    return Table("Months", [Column("Month to"), *(Column(title, wording.count) for title in titles)], rows)


def _on(totals: Mapping[dt.date, float], day: dt.date) -> float:
    return round(float(np.interp(day.toordinal(), ordinals(totals), list(totals.values()), left=0)))
