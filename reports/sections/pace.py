"""Words and draws the pace: what it is and must be, how it has changed, and its season, holds and breaks."""

import datetime as dt
import math
from collections.abc import Callable

from trialpace.records import wording
from trialpace.records.forecast import NEAR_DAYS, BreakCheck, HoldForecast, SeasonSummary, StudyForecast
from trialpace.records.homogeneity import Homogeneity, Period
from trialpace.records.report import StudyReport, advice_of
from trialpace.records.settings.forecast import DAYS_PER_MONTH
from trialpace.records.status import OUT_OF_ROOM
from trialpace.records.wording import MONTHS
from trialpace.reports import summary
from trialpace.reports.chart import Axis, Band, Chart, Line, Mark, Rule, Tone, date_axis, number_axis, steps
from trialpace.reports.document import Detail, Figure, Section
from trialpace.reports.finish import Finish
from trialpace.reports.summary import has_sites

_LONG_HOLD_DAYS = 30
_RECENT_DAYS = 90
_LATELY_DAYS = 28
_VERDICTS = {
    "steady": "No clear change",
    "slowing": "Slowing",
    "rising": "Picking up",
    "too_few_data": "Not tested",
}
_HEMISPHERES: tuple[tuple[str, Tone], ...] = (("Northern sites", "accent"), ("Southern sites", "second"))


def pace_figures(report: StudyReport) -> list[Figure]:
    """Lists the subjects a month: lately, as forecast, and as the deadline needs."""
    pace, forecast = advice_of(report).pace_per_month, report.forecast
    if pace is None:
        return []
    is_young = not forecast.pace or (forecast.as_of - forecast.pace[0].start).days + 1 < _LATELY_DAYS
    rates = (
        ("Lately", pace.recent, "since the start" if is_young else "last 4 weeks"),
        ("Forecast", pace.forecast, f"next {NEAR_DAYS} days"),
        ("Needed", pace.needed, "by deadline"),
    )
    return [Figure(label, wording.rate(rate), note) for label, rate, note in rates if rate is not None]


def pace_needed(report: StudyReport) -> str:
    """Says how much faster the study must go, and why a forecast is far from the recent pace."""
    pace, fix = advice_of(report).pace_per_month, advice_of(report).fix
    if pace is None or pace.forecast is None or summary.obstacles(report):
        return ""
    notes, (low, high) = [], sorted((pace.recent, pace.forecast))
    if high > 2 * low and high - low > 3 * math.sqrt(high):
        notes.append(_why_forecast_differs(report, is_higher=pace.forecast > pace.recent))
    is_behind = report.status != "on_track" and summary.open_chance(report.forecast) is not None
    if fix and fix.needed and fix.pace and is_behind:
        factor = wording.times(fix.pace) if fix.pace >= 2 else f"{max(fix.pace - 1, 0.01):.0%} above"
        chance = wording.percent(fix.confidence)
        # The pace that is needed in all can look near, while one cohort is far from its own.
        cohort = report.forecast.last_cohort
        whose = f" of cohort {wording.one_line(cohort, 60)}" if cohort else ""
        notes.append(f"To be safe, with a chance of {chance}, the pace{whose} must be {factor} the forecast.")
    return " ".join(notes)


def _why_forecast_differs(report: StudyReport, *, is_higher: bool) -> str:
    forecast, assumed = report.forecast, advice_of(report).assumptions
    lately, soon = (forecast.as_of + dt.timedelta(days) for days in (-_LATELY_DAYS, NEAR_DAYS))
    if assumed and any(pause.start <= soon and pause.end > lately for pause in assumed.pauses):
        return "The forecast allows for the pause."
    if forecast.has_season:
        return "The forecast allows for the season."
    if is_higher and (forecast.planned_sites or 0) > forecast.sites_open:
        return "The forecast counts on sites that are yet to open."
    if is_higher:
        return "The forecast counts on a recovery from the recent lull."
    return "The forecast does not count on the recent burst lasting."


def pace_section(report: StudyReport) -> Section | None:
    statement, charts = _change_of_pace(report), _charts(report.forecast)
    if not (statement or charts):
        return None
    is_news = report.forecast.homogeneity.verdict in ("slowing", "rising")
    details: list[Detail] = [charts, _if_pace_holds(report)]
    return Section(
        "pace", "Pace", [statement] if statement else [], details=details, urgent=True, mailed=is_news
    )


def pace_words(report: StudyReport, test: Homogeneity) -> str:
    """Words a country's pace, such as "Perhaps slowing"."""
    is_doubtful = test.verdict in ("slowing", "rising") and not _is_sure(report, test)
    return f"Perhaps {verdict_words(test).lower()}" if is_doubtful else verdict_words(test)


def verdict_words(test: Homogeneity) -> str:
    return _VERDICTS[test.verdict]


def _is_sure(report: StudyReport, test: Homogeneity) -> bool:
    """Asks for more than the level, which a steady study crosses now and then."""
    return (test.p_value or 0) <= advice_of(report).level / 5


def _change_of_pace(report: StudyReport) -> str:
    """Makes the report's one statement of whether the pace has changed. It has one direction and one size."""
    forecast, test = report.forecast, report.forecast.homogeneity
    if forecast.state != "forecast" or any(one.code in OUT_OF_ROOM for one in report.findings):
        return ""
    # A standstill is the plainest news of the pace, before a test over months can see it.
    if summary.is_at_a_standstill(report):
        return ""
    if test.verdict == "too_few_data":
        why = "Because of the hold, there" if _was_on_hold(report) else "There"
        return f"{why} is too little data to tell whether the pace has changed."
    where = " at sites that were already open" if has_sites(forecast) else ""
    where += ", allowing for the season" if forecast.has_season else ""
    if test.verdict == "steady":
        # The check on a declared change knows its day, and so can see what this test misses.
        tested_from = test.earlier.start if test.earlier else forecast.as_of
        if any(one.verdict in ("rose", "fell") and one.day > tested_from for one in forecast.breaks):
            return ""
        return f"No clear change of pace{where}.{_blind_spot(test.detectable_ratio)}{_countries(report)}"
    ratio = test.rate_ratio.estimate if test.rate_ratio else None
    size = "" if ratio is None else f": {wording.ratio_change(ratio)}"
    since = f", starting around {wording.month(test.changed_around)}" if test.changed_around else ""
    has = "has" if _is_sure(report, test) else "may have"
    moved = "slowed" if test.verdict == "slowing" else "picked up"
    return f"Recruitment {has} {moved}{where}{size}{since}.{_countries(report)}"


def _countries(report: StudyReport) -> str:
    """Names the countries that pick up with the study, or else those that slow. Their table has them all."""
    forecast = report.forecast
    verdict = "rising" if forecast.homogeneity.verdict == "rising" else "slowing"
    places = [
        wording.country_in_text(each.country)
        for each in forecast.countries
        if each.homogeneity.verdict == verdict and len(forecast.countries) > 1
    ]
    return f" There are signs of {_VERDICTS[verdict].lower()} in {wording.listing(places)}." if places else ""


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


def _if_pace_holds(report: StudyReport) -> str:
    held, forecast = summary.recent_pace_forecast(report), report.forecast
    if held is None or forecast.state != "forecast":
        return ""
    days = held.model.parameters.get("window_days")
    pace = f"pace of the last {wording.number(days)} days" if days else "average pace so far"
    condition = (
        f"no site opens, and those now open keep their {pace}" if has_sites(forecast) else f"the {pace} holds"
    )
    return f"If {condition}, the finish is {Finish.of(held.completion, forecast.horizon).when}."


def _charts(forecast: StudyForecast) -> list[Chart]:
    """Draws the study's total pace and, where it has sites, the pace of an open site."""
    if not forecast.pace or not forecast.enrolled:
        return []
    charts = [
        _pace_chart(forecast, "Subjects a month, whole study", lambda each: (each.end - each.start).days + 1)
    ]
    if has_sites(forecast):
        charts.append(
            _pace_chart(forecast, "Subjects a month for each open site", lambda each: each.site_days)
        )
    return charts


def _pace_chart(forecast: StudyForecast, title: str, days_in: Callable[[Period], float]) -> Chart:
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
        caption="The season is in these counts. The tests take it out." if forecast.has_season else "",
    )


def season_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    if forecast.state != "forecast" or not forecast.has_season:
        return None
    seasons = forecast.seasons
    places = ["At northern sites, ", "At southern sites, "] if len(seasons) > 1 else [""]
    lines = [
        wording.sentence(place + _extremes(one))
        for place, one in zip(places, seasons, strict=True)
        if one.is_marked
    ]
    source = "declared for this study" if seasons[0].declared else "learned from this study's record"
    allowed = f"The forecast and the check on the pace allow for this season, which was {source}."
    line = " ".join([*lines, allowed])
    return Section("season", "Season", [line], details=[[_season_chart(seasons)]], mailed=False)


def _extremes(season: SeasonSummary) -> str:
    most, least = (season.factors.index(pick(season.factors)) for pick in (max, min))
    few = _share(season, least) if season.factors[least] >= 0.01 else "next to nobody"
    return (
        f"recruitment is fastest in {MONTHS[most]} ({_share(season, most)} of the average) and slowest in "
        f"{MONTHS[least]} ({few})."
    )


def _share(season: SeasonSummary, month: int) -> str:
    """Words a month's factor: a declared one as it is, a learned one as its 80% range."""
    low, high = (f"{season.factors[month] * math.exp(z * season.log_sds[month]):.0%}" for z in (-1.28, 1.28))
    return low if low == high else f"{low} to {high}"


def _season_chart(seasons: tuple[SeasonSummary, ...]) -> Chart:
    lines = [
        Line(
            *steps(range(13), [100 * factor for factor in (*one.factors, one.factors[-1])]),
            tone,
            name * (len(seasons) > 1),
        )
        for one, (name, tone) in zip(seasons, _HEMISPHERES, strict=False)
        if one.clear
    ]
    return Chart(
        alt=f"Chart of the pace by month: {_extremes(next(one for one in seasons if one.is_marked))}",
        x=Axis(0, 12, tuple((month + 0.5, MONTHS[month][:3]) for month in (0, 3, 6, 9))),
        y=number_axis(110 * max(max(one.factors) for one in seasons), "Of an average month", unit="%"),
        marks=(Rule("y", 100, "Average"), *lines),
    )


def holds_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    lines = [_hold_line(hold, begun=hold.start <= forecast.as_of) for hold in forecast.holds]
    return Section("holds", "Holds", lines, urgent=True) if lines else None


def breaks_section(report: StudyReport) -> Section | None:
    checks = report.forecast.breaks
    if not checks:
        return None
    details = [
        f"{wording.day(check.day)}: {_days(check.after)} against {_days(check.before)}, each site compared "
        f"with itself. Ratio {wording.number(ratio.estimate)}; 90% interval {wording.number(ratio.low)} "
        f"{'or more' if ratio.high is None else 'to ' + wording.number(ratio.high)}."
        for check in checks
        if check.before and check.after and (ratio := check.rate_ratio)
    ]
    return Section("breaks", "Declared changes", [_break_line(check) for check in checks], details=details)


def _days(period: Period) -> str:
    return f"{wording.short_day(period.start)} to {wording.short_day(period.end)}"


def _hold_line(hold: HoldForecast, *, begun: bool) -> str:
    reason = f" ({wording.one_line(hold.reason, 120)})" if hold.reason else ""
    restart = f"between {wording.day(hold.earliest_restart)} and {wording.day(hold.latest_restart)}"
    if hold.earliest_restart == hold.latest_restart:
        restart = f"on {wording.day(hold.latest_restart)}"
    line = (
        f"Hold {wording.place(hold.countries, hold.sites)} {'since' if begun else 'from'} "
        f"{wording.day(hold.start)}{reason}. "
        f"{'No restart date is given, so the' if hold.assumed else 'The'} "
        f"forecast assumes a restart {restart}."
    )
    if hold.days_per_month is None:
        return line
    cost = f"about {wording.plural(hold.days_per_month, 'day')}" if hold.days_per_month else "less than a day"
    return f"{line} Each further month delays the finish by {cost}."


def _break_line(check: BreakCheck) -> str:
    change = f"the change of {wording.day(check.day)}"
    if check.verdict == "to_come":
        return f"The effect of {change} will show only after that day."
    if check.verdict == "too_few_data":
        return f"There is too little data to tell whether the pace moved with {change}."
    if check.verdict == "no_clear_change":
        return f"The pace shows no clear jump after {change}."
    ratio = check.rate_ratio.estimate if check.rate_ratio else None
    size = "" if ratio is None else f": {wording.ratio_change(ratio)}"
    return f"The pace {check.verdict} after {change}{size}."
