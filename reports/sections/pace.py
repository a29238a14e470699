"""Says whether the pace has changed, and draws the rate over time with the two periods that were tested."""

import datetime as dt
from collections.abc import Callable

from trialpace.records import wording
from trialpace.records.forecast import Alternative, StudyForecast
from trialpace.records.homogeneity import Homogeneity, Period
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.reports.chart import Band, Chart, Line, Mark, date_axis, number_axis
from trialpace.reports.labels import VERDICTS
from trialpace.reports.section import Section
from trialpace.reports.summary import (
    finish_of,
    has_sites,
    is_at_a_standstill,
    is_out_of_room,
    recent_pace_forecast,
)

_LONG_HOLD_DAYS = 30
_RECENT_DAYS = 90
_HALVED = 0.5
_NOTABLE = 0.2
_COUNTRY_WORDS = {
    ("slowing", True): "Slowing",
    ("slowing", False): "Perhaps slowing",
    ("rising", True): "Picking up",
    ("rising", False): "Perhaps picking up",
}


def pace_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    lines = [] if is_out_of_room(report) else _pace_lines(report) + _if_pace_holds(report)
    charts = _charts(forecast)
    return Section("pace", "Pace", lines, details=[charts]) if lines or charts else None


def pace_words(report: StudyReport, test: Homogeneity) -> str:
    """Words a country's pace, such as "Perhaps slowing"."""
    sure = (test.p_value or 0) <= _sure_below(report)
    return _COUNTRY_WORDS.get((test.verdict, sure), verdict_words(test))


def verdict_words(test: Homogeneity) -> str:
    """Words a verdict. A test that could have missed a halving of the pace has not shown it to be steady."""
    is_blind = test.verdict == "steady" and (test.detectable_ratio or 0) < _HALVED
    return VERDICTS["too_few_data" if is_blind else test.verdict]


def _sure_below(report: StudyReport) -> float:
    """Returns the p-value that makes a change sure. Now and then a steady study crosses the level."""
    return advice_of(report).level / 5


def _pace_lines(report: StudyReport) -> list[str]:
    """Words the pace of the same sites, then that of the whole study, where new sites can hide a slowdown."""
    forecast = report.forecast
    sure_below = _sure_below(report)
    test, sites = forecast.homogeneity, has_sites(forecast)
    # A standstill is the plainest news of the pace, before a test over months can see it.
    if forecast.state != "forecast" or (is_at_a_standstill(report) and test.verdict != "slowing"):
        return []
    if test.verdict == "too_few_data":
        why = "Because of the hold, there" if _was_on_hold(report) else "There"
        return [f"{why} is too little data to tell whether the pace has changed."]
    lines = [_same_sites(test, " at sites that were already open" if sites else "", sure_below)]
    if is_at_a_standstill(report):
        return lines
    # The check on a declared change knows its day, and so can see what this test misses.
    tested_from = test.earlier.start if test.earlier else forecast.as_of
    jumped = any(one.verdict in ("rose", "fell") and one.day > tested_from for one in forecast.breaks)
    if jumped and test.verdict == "steady":
        lines.clear()
    if sites and test.total_ratio is not None and test.later and test.earlier:
        span = wording.span((test.later.end - test.later.start).days + 1).removeprefix("1 ")
        change = wording.ratio_change(test.total_ratio) + ", allowing for the season" * forecast.has_season
        start = test.earlier.start
        has_new_sites = any(start < (site.opened_on or start) <= forecast.as_of for site in forecast.sites)
        # Not the verdict's own ratio, which after a sudden fall is that of a shorter time.
        before, after = (one.enrolled / max(one.site_days, 1) for one in (test.earlier, test.later))
        adds_news = test.verdict != "steady" and abs(test.total_ratio * before - after) > _NOTABLE * before
        if has_new_sites or adds_news:
            lines.append(f"In the last {span} the study's total pace, new sites included, is {change}.")
    for words in _COUNTRY_WORDS.values():
        places = [
            wording.country_in_text(each.country)
            for each in forecast.countries
            if pace_words(report, each.homogeneity) == words
        ]
        if places and len(forecast.countries) > 1:
            lines.append(f"{words} in {wording.listing(places)}.")
    return lines


def _was_on_hold(report: StudyReport) -> bool:
    """Tells whether the whole study was paused for much of the time that the test looks at."""
    assumed, today = advice_of(report).assumptions, report.forecast.as_of
    return any(
        (min(pause.end, today) - max(pause.start, today - dt.timedelta(_RECENT_DAYS))).days >= _LONG_HOLD_DAYS
        for pause in (assumed.pauses if assumed else ())
        if pause.stops_the_study
    )


def _blind_spot(detectable_ratio: float | None) -> str:
    if detectable_ratio is None:
        return ""
    if detectable_ratio < 0.1:
        return " With so few subjects, even a steep fall could have gone unseen."
    fall = max(5 * round((1 - detectable_ratio) * 20), 5)
    return f" A fall of less than about {fall}% could have gone unseen."


def _same_sites(test: Homogeneity, where: str, sure_below: float) -> str:
    if test.verdict == "steady":
        return f"No clear change of pace{where}.{_blind_spot(test.detectable_ratio)}"
    ratio = test.rate_ratio.estimate if test.rate_ratio else None
    size = "" if ratio is None else f": {wording.ratio_change(ratio)}"
    since = f" since around {wording.month(test.changed_around)}" if test.changed_around else ""
    has = "has" if (test.p_value or 0) <= sure_below else "may have"
    return f"Recruitment {has} {'slowed' if test.verdict == 'slowing' else 'picked up'}{where}{size}{since}."


def _if_pace_holds(report: StudyReport) -> list[str]:
    held, forecast = recent_pace_forecast(report), report.forecast
    if held is None or forecast.state != "forecast":
        return []
    days = held.model.parameters.get("window_days")
    pace = f"pace of the last {wording.number(days)} days" if days else "average pace so far"
    condition = f"If the sites now open keep their {pace}" if has_sites(forecast) else f"If the {pace} holds"
    condition += " and no others open" * _has_sites_to_come(report)
    day = held.completion.get("0.5")
    outcome = f"finishes around {finish_of(forecast).long(day)}" if day else ""
    outcome = outcome or f"does not reach its target by {forecast.horizon.year}"
    return [f"{condition}, the study {_enrolls(held)}{outcome}."]


def _enrolls(held: Alternative) -> str:
    """Words the pace that is held, since it can be far from that of the last four weeks."""
    points = [point for point in held.fan if point.day <= (held.completion.get("0.5") or point.day)]
    if len(points) < 2 or not (more := points[-1].quantiles["0.5"] - points[0].quantiles["0.5"]):
        return ""
    per_month = more * DAYS_PER_MONTH / (points[-1].day - points[0].day).days
    return f"enrolls about {wording.rate(per_month)} a month and "


def _has_sites_to_come(report: StudyReport) -> bool:
    assumed, forecast = advice_of(report).assumptions, report.forecast
    is_dated = any(site.opened_on and site.opened_on > forecast.as_of for site in forecast.sites)
    return is_dated or bool(assumed and max(assumed.sites_to_come.values(), default=0) >= 1)


def _charts(forecast: StudyForecast) -> list[Chart]:
    """Draws the study's total pace and, where it has sites, the pace of an open site."""
    if not forecast.pace or not forecast.enrolled:
        return []
    charts = [
        _chart(forecast, "Subjects a month, whole study", lambda each: (each.end - each.start).days + 1)
    ]
    if has_sites(forecast):
        charts.append(_chart(forecast, "Subjects a month for each open site", lambda each: each.site_days))
    return charts


def _chart(forecast: StudyForecast, title: str, days_in: Callable[[Period], float]) -> Chart:
    def rate(period: Period) -> float:
        return DAYS_PER_MONTH * period.enrolled / days_in(period) if days_in(period) > 0 else 0.0

    def edges(period: Period) -> list[float]:
        return [period.start.toordinal(), period.end.toordinal() + 1]

    x = [edge for period in forecast.pace for edge in edges(period)]
    y = [rate(period) for period in forecast.pace for _ in range(2)]
    marks: list[Mark] = [Band(x, [0.0] * len(x), y, "inner")]
    earlier, later = forecast.homogeneity.earlier, forecast.homogeneity.later
    alt = f"Chart over time. {title}."
    if earlier and later:
        before, after = wording.number(rate(earlier), 2), wording.number(rate(later), 2)
        marks.append(Line(edges(later), [rate(later)] * 2, "second", f"Later period tested: {after}"))
        marks.append(
            Line(edges(earlier), [rate(earlier)] * 2, "ink", f"Earlier period tested: {before}", "dotted")
        )
        alt += f" It went from {before} to {after} between the two periods tested."
        y = [*y, rate(earlier), rate(later)]
    return Chart(
        alt=alt,
        x=date_axis(forecast.pace[0].start, forecast.pace[-1].end),
        y=number_axis(max(y) * 1.05, title, whole=False),
        marks=tuple(marks),
    )
