"""Compares sites with what was expected of them, and shows their enrollments by month."""

import datetime as dt
import math
from bisect import bisect_right

from trialpace.records import wording
from trialpace.records.advice import EmptySites, Performance, SitePerformance
from trialpace.records.forecast import NEAR_DAYS, CountryForecast, SiteForecast, StudyForecast
from trialpace.records.report import StudyReport, advice_of
from trialpace.reports.chart import Axis, Band, Chart, Dots, Line, Mark, Tone, number_axis
from trialpace.reports.document import Detail, Section
from trialpace.reports.labels import FLAGS, RULES
from trialpace.reports.sections.log import latest_notes
from trialpace.reports.table import Column, Row, Table

EXPECTED = "Expected is what average sites would have enrolled on the same days. It is nobody's promise."
_TONES: dict[str, Tone] = {"quiet": "second", "slow": "bad", "fast": "good"}
_MONTHS_ON_A_PAGE, _SHADES = 18, 4


def sites_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    if not forecast.sites:
        return None
    performance = advice_of(report).site_performance
    enrolled = {site.site_id: site.enrolled for site in forecast.sites}
    calls = *advice_of(report).actions, *advice_of(report).set_aside
    to_call = {action.site_id: RULES[action.rule] for action in reversed(calls)}
    # The rules for calls say which sites are quiet or late. Reports from before them have only the flags.
    ruled = ("quiet", "late") if advice_of(report).pace_per_month else ()
    flags = {
        each.name: FLAGS[each.flag] for each in performance.sites if each.flag and each.flag not in ruled
    }
    flags |= to_call
    lines = []
    for flag in ("slow", "fast"):
        flagged = [each for each in performance.sites if each.flag == flag and each.name not in to_call]
        if flagged:
            flagged.sort(key=lambda each: -each.expected)
            named = wording.listing([_named(each, enrolled[each.name]) for each in flagged], 4)
            lines.append(f"{FLAGS[flag]}: {'site' if len(flagged) == 1 else 'sites'} {named}.")
    details: list[Detail] = []
    if (
        (empty := performance.empty)
        and empty.observed > empty.most_by_chance
        and forecast.state != "complete"
    ):
        lines.append(_empty_sites(empty))
    elif empty and empty.observed:
        details.append(_empty_sites(empty))
    charts = [_funnel(performance)] if performance.funnel else []
    charts += [_shares(performance)] if performance.best else []
    details += [_site_table(report, performance, flags), EXPECTED, charts]
    return Section("sites", "Sites", lines, details=details, mailed=False)


def against_expected(one: SiteForecast | CountryForecast, own: Performance | None, flag: str | None) -> Row:
    """Gives the cells that sites and countries share. Subjects who only mark an opening are expected too."""
    return {
        "Enrolled": one.enrolled,
        "Expected": own.expected + one.enrolled - own.counted if own else None,
        Column("Flag", missing=""): flag,
        f"Next {NEAR_DAYS} days": one.further.median if one.further else None,
        "Low (5%)": one.further.low if one.further else None,
        "High (95%)": one.further.high if one.further else None,
    }


def _named(site: Performance, enrolled: int) -> str:
    name = wording.one_line(site.name, 40)
    expected = site.expected + enrolled - site.counted
    return f"{name} ({wording.count(enrolled)} enrolled, {wording.count(expected)} expected)"


def _empty_sites(empty: EmptySites) -> str:
    have = "has" if empty.observed == 1 else "have"
    return (
        f"{wording.count(empty.observed)} of {wording.plural(empty.sites, 'activated site')} {have} enrolled "
        f"nobody. Chance alone explains up to {wording.count(empty.most_by_chance)} "
        f"({wording.tenths(empty.expected)} on average)."
    )


def _funnel(performance: SitePerformance) -> Chart:
    """Draws the funnel plot, on log and root scales, which spread the many small sites and can show zero."""
    funnel, sites = performance.funnel, [each for each in performance.sites if each.expected > 0]
    x = [math.log10(point.expected) for point in funnel]

    def place(site: Performance) -> tuple[float, float]:
        return max(math.log10(site.expected), x[0]), math.sqrt(site.counted / site.expected)

    top = 1.06 * max(
        math.sqrt(funnel[len(funnel) // 3].high),
        1,
        *(place(each)[1] for each in sites if each.expected >= funnel[0].expected),
    )
    low, high = ([math.sqrt(getattr(point, side)) for point in funnel] for side in ("low", "high"))
    marks: list[Mark] = [
        Band(x, low, high, "outer", "95% of sites"),
        Line([x[0], x[-1]], [1, 1], "muted", dash="dashed"),
    ]
    for flag in (None, *_TONES):
        if chosen := [each for each in sites if each.flag == flag]:
            across, up = zip(*map(place, chosen), strict=True)
            names = [
                f"{each.name}: {each.counted} against {wording.tenths(each.expected)}" for each in chosen
            ]
            tone, label = (_TONES[flag], FLAGS[flag]) if flag else ("accent", "Site")
            heights = [min(y, top) for y in up]
            marks.append(Dots(across, heights, tone, label, names, hollow=flag == "quiet", large=bool(flag)))
    rounds = [
        step * 10**power for power in range(7) for step in ((1, 2, 5) if x[-1] - x[0] < 1.8 else (1, 3))
    ]
    ratios = [0, 1, 4, 10, 25, 50, 100] if top > 3.3 else [0, 0.25, 1, 2, 4, 8]
    return Chart(
        alt="Funnel plot of each site's enrollment against what was expected. The table lists the sites.",
        x=Axis(
            x[0],
            x[-1],
            tuple(
                (math.log10(each), wording.count(each))
                for each in rounds
                if x[0] <= math.log10(each) <= x[-1]
            ),
            "Expected of an average site open on the same days",
        ),
        y=Axis(
            0,
            top,
            tuple((math.sqrt(each), f"{each:g}\N{MULTIPLICATION SIGN}") for each in ratios if each <= top**2),
            "Enrolled, as a multiple of expected",
        ),
        marks=tuple(marks),
        caption="One site in 20 falls outside the funnel by chance, so a flag takes stronger evidence.",
    )


def _shares(performance: SitePerformance) -> Chart:
    x = [100 * point.sites for point in performance.best]
    fifth = min(performance.best, key=lambda point: abs(point.sites - 0.2))
    caption = (
        f"The best {wording.percent(fifth.sites)} of sites have enrolled {wording.percent(fifth.observed)} "
        f"of the subjects. The model expects {wording.percent(fifth.expected)}."
    )
    expected = Line(x, [100 * point.expected for point in performance.best], "second", "Model", "dashed")
    observed = Line(x, [100 * point.observed for point in performance.best], "accent", "This study")
    alt = f"Chart of the share of subjects from the best sites. {caption}"
    return best_sites_chart(alt, expected, observed, caption=caption)


def best_sites_chart(alt: str, *lines: Line, caption: str = "") -> Chart:
    x, y = (
        number_axis(100, title, unit="%") for title in ("Share of sites, best first", "Share of subjects")
    )
    return Chart(alt, x, y, lines, caption)


def _site_table(report: StudyReport, performance: SitePerformance, flags: dict[str, str]) -> Table:
    """Lists the open sites from the furthest below expected, then the closed, then the unopened."""
    forecast, notes = report.forecast, latest_notes(report)
    unopened = {site.site_id for site in forecast.sites if not site.has_opened(forecast.as_of)}
    by_name = {each.name: each for each in performance.sites if each.name not in unopened}

    def order(site: SiteForecast) -> tuple[bool, bool, float, int]:
        own = by_name.get(site.site_id)
        is_closed = site.closed_on is not None and site.closed_on <= forecast.as_of
        return site.site_id in unopened, is_closed, own.counted - own.expected if own else 0, site.enrolled

    day = wording.short_month if performance.month_dates else wording.short_day
    rows: list[Row] = [
        {
            "Site": site.site_id,
            "Name": site.name,
            "Country": site.country and wording.country(site.country),
            **against_expected(site, by_name.get(site.site_id), flags.get(site.site_id)),
            Column("Opened", day): site.opened_on,
            "Closed": site.closed_on,
            Column("Last enrolled", day): site.last_enrolled_on,
            Column("Note", missing=""): notes.get((site.site_id, None)),
        }
        for site in sorted(forecast.sites, key=order)
    ]
    return Table.of("Sites", rows, f"sites_{forecast.as_of}.csv").filled().with_country_codes(forecast)


def site_months_section(report: StudyReport) -> Section | None:
    forecast = report.forecast
    if not (forecast.months and (sites := _best_first(forecast))):
        return None
    months = forecast.months[-_MONTHS_ON_A_PAGE:]
    counts = sorted(count for site in sites for count in site.by_month[-len(months) :] if count)
    # One giant would leave all the others pale, so the best twentieth share the darkest shade.
    darkest = counts[len(counts) * 19 // 20] if counts else 1

    def shade(count: int) -> int:
        return min(math.ceil(_SHADES * count / darkest), _SHADES)

    columns = [Column(wording.short_month(month), str, missing="", shade=shade) for month in months]
    rows: list[Row] = [
        {
            "Site": site.site_id,
            "Name": site.name,
            **dict(zip(columns, _by_month(site, forecast)[-len(months) :], strict=True)),
            Column("In all", wording.count, largest_first=True): site.enrolled,
            "Country": site.country and wording.country(site.country),
        }
        for site in sites
    ]
    table = Table.of("Sites by month", rows, f"sites_by_month_{forecast.as_of}.csv").with_country_codes(
        forecast
    )
    note = (
        "The subjects that each site enrolled. Darker is more, and a blank is a month when it was not open."
    )
    if _whole_months(forecast) < len(forecast.months):
        note += f" The last month runs to {wording.day(forecast.as_of)}."
    return Section("site-months", "Sites by month", details=[note, table.filled()])


def site_months_sheet(report: StudyReport) -> Table:
    """Adds each site's target, and its count and rank in the last whole month. Ties share a rank."""
    forecast, whole = report.forecast, _whole_months(report.forecast)
    targets = {one.name: one.target for one in report.commitments if one.kind == "site"}
    sites = _best_first(forecast) if forecast.months else []
    last = [_by_month(site, forecast)[whole - 1] if whole else None for site in sites]
    ascending = sorted(count for count in last if count is not None)
    months = [f"{month:%Y-%m}" for month in forecast.months]
    rows: list[Row] = [
        {
            "Site": site.site_id,
            "Name": site.name,
            "Country": site.country and wording.country(site.country),
            "Target": targets.get(site.site_id),
            "Enrolled": site.enrolled,
            "Last month": count,
            "Rank": None if count is None else len(ascending) - bisect_right(ascending, count) + 1,
            **dict(zip(months, _by_month(site, forecast), strict=True)),
        }
        for site, count in zip(sites, last, strict=True)
    ]
    return Table.of("Sites by month", rows).filled()


def _whole_months(forecast: StudyForecast) -> int:
    return max(len(forecast.months) - ((forecast.as_of + dt.timedelta(1)).day != 1), 0)


def _best_first(forecast: StudyForecast) -> list[SiteForecast]:
    """Lists the sites that have opened, by their subjects in the last whole month, then by all."""
    last = _whole_months(forecast) - 1
    opened = (site for site in forecast.sites if site.has_opened(forecast.as_of))
    return sorted(opened, key=lambda site: (-site.by_month[last], -site.enrolled))


def _by_month(site: SiteForecast, forecast: StudyForecast) -> list[int | None]:
    """Gives a site's counts, with None for a month in which it was not open."""
    first, last = (site.opened_on or dt.date.max).replace(day=1), site.closed_on or dt.date.max
    months = zip(forecast.months, site.by_month, strict=True)
    return [count if count or first <= month <= last else None for month, count in months]
