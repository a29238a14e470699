"""Compares the countries in a table, and draws each against its target."""

import datetime as dt
from dataclasses import replace

from trialpace.records import wording
from trialpace.records.edition import likely_end
from trialpace.records.forecast import CountryForecast, StudyForecast
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports.chart import Chart, Dots, Line, Mark, date_axis, number_axis, ordinals
from trialpace.reports.document import Detail, Section
from trialpace.reports.fan_chart import HEADROOM, deadline_rule, fan_marks, target_rule
from trialpace.reports.labels import FLAGS
from trialpace.reports.sections.commitments import commitment_line
from trialpace.reports.sections.log import latest_notes
from trialpace.reports.sections.pace import pace_words
from trialpace.reports.sections.sites import EXPECTED, against_expected
from trialpace.reports.summary import open_chance
from trialpace.reports.table import ON_TIME, Column, Row, Table

_SITES_TO_COME = (
    "A country's range includes the sites that may yet open there, so it can exceed its sites' own."
)
_MOST_CHARTS = 9


def countries_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    if not forecast.countries:
        return None
    performance = advice_of(report).site_performance.countries
    lines = []
    for flag, label in FLAGS.items():
        if names := [wording.country_in_text(each.name) for each in performance if each.flag == flag]:
            lines.append(f"{label}: {wording.listing(names)}.")
    details: list[Detail] = [_table(report), f"{EXPECTED} {_SITES_TO_COME}"]
    promised = sorted(
        (one for one in report.commitments if one.kind == "country"), key=lambda one: -one.shortfall
    )
    if promised:
        note = "Each country against its target, the furthest short first. The ring is what is due by now."
        note += f" Only the first {_MOST_CHARTS} are drawn." * (len(promised) > _MOST_CHARTS)
        details += [note, [_small(country_chart(forecast, one.name)) for one in promised[:_MOST_CHARTS]]]
    return Section("countries", "Countries", lines, details=details, mailed=False)


def country_chart(forecast: StudyForecast, country: str) -> Chart:
    """Draws a country's enrollment so far and to come, against its commitment if it has one."""
    own = next(one for one in forecast.countries if one.country == country)
    promise = next(
        (one for one in forecast.commitments if (one.kind, one.name) == ("country", country)), None
    )
    today, name = forecast.as_of, wording.one_line(wording.country(country), 60)
    past = {point.day: point.enrolled for point in own.history} | {today: own.enrolled}
    first, last = min(past), own.fan[-1].day if own.fan else today
    marks: list[Mark] = fan_marks(own.fan) if own.fan else []
    marks.append(Line(ordinals(past), list(past.values()), "ink", "Enrolled"))
    if promise:
        marks.append(target_rule(promise.target))
        if promise.by and promise.by > today:
            last = promise.by + dt.timedelta((promise.by - first).days // 20 + 1)
            marks += [deadline_rule(promise.by)] * (promise.by == forecast.deadline)
        if promise.due is not None:
            marks.append(Dots(ordinals([today]), [promise.due], "second", "Due by now", hollow=True))
    likely = max((point.quantiles["0.5"] for point in own.fan if point.day <= last), default=0)
    return Chart(
        alt=f"Chart of the subjects in {name}. "
        + (commitment_line(promise) if promise else f"It has {wording.count(own.enrolled)} so far."),
        x=date_axis(first, last),
        y=number_axis(HEADROOM * max(own.enrolled, likely, promise.target if promise else 0), name),
        marks=tuple(marks),
    )


def _small(chart: Chart) -> Chart:
    x, y = (replace(axis, ticks=axis.ticks[:: 1 + (len(axis.ticks) > 3)]) for axis in (chart.x, chart.y))
    return replace(chart, x=x, y=y, small=True)


def _table(report: StudyReport) -> Table:
    forecast, notes = report.forecast, latest_notes(report)
    performance = {each.name: each for each in advice_of(report).site_performance.countries}
    flags = {name: FLAGS[each.flag] for name, each in performance.items() if each.flag}
    is_open = open_chance(forecast) is not None
    rows: list[Row] = [
        {
            Column("Country", filters="sites" if forecast.sites else ""): wording.country(one.country),
            "Code": None if wording.country(one.country) == one.country else one.country,
            "Sites open": one.sites_open,
            **against_expected(one, performance.get(one.country), flags.get(one.country)),
            "Pace": _pace(report, one) if forecast.state == "forecast" else None,
            "Target": one.target,
            Column("Reaches it", wording.short_month): _finish(report, one),
            ON_TIME: one.probability_on_time if is_open and one.enrolled < (one.target or 0) else None,
            Column("Note", missing=""): notes.get((None, one.country)),
        }
        for one in sorted(forecast.countries, key=lambda one: -one.enrolled)
    ]
    return (
        Table.of("Countries", rows, f"countries_{forecast.as_of}.csv").filled().with_country_codes(forecast)
    )


def _finish(report: StudyReport, country: CountryForecast) -> dt.date | None:
    """Gives no day after the study's end, nor one that rests on the other countries' record alone."""
    likely = (country.completion or {}).get("0.5")
    return likely if likely and country.enrolled and likely <= likely_end(report) else None


def _pace(report: StudyReport, country: CountryForecast) -> str | None:
    """Words a country's pace. Where it cannot be tested, the recent count says more than that."""
    test = country.homogeneity
    if not country.sites_open:
        return "No site open"
    if test.verdict != "too_few_data":
        return pace_words(report, test)
    if not (test.later and test.earlier):
        return None
    span = wording.span((test.later.end - test.later.start).days + 1)
    return f"{wording.count(test.later.enrolled)} in {span}, after {wording.count(test.earlier.enrolled)}"
