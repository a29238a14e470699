"""Shows each site's enrollments by month: as a heat map, and as a sheet to make a newsletter from."""

import datetime as dt
import math
from bisect import bisect_right

from trialpace.records import wording
from trialpace.records.forecast import SiteForecast, StudyForecast
from trialpace.records.report import StudyReport
from trialpace.reports.section import Section
from trialpace.reports.table import Column, Table, Value, country_names

_MONTHS_ON_A_PAGE, _SHADES = 18, 4
_WHO = (Column("Site"), Column("Name"))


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
    rows: list[list[Value]] = [
        [site.site_id, site.name, *_by_month(site, forecast)[-len(months) :], site.enrolled, _country(site)]
        for site in sites
    ]
    table = Table(
        "Sites by month",
        [*_WHO, *columns, Column("In all", wording.count, largest_first=True), Column("Country")],
        rows,
        f"sites_by_month_{forecast.as_of}.csv",
        country_names(forecast),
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
    ranks = [None if count is None else len(ascending) - bisect_right(ascending, count) + 1 for count in last]
    titles = ("Target", "Enrolled", "Last month", "Rank", *(f"{month:%Y-%m}" for month in forecast.months))
    rows: list[list[Value]] = [
        [
            site.site_id,
            site.name,
            _country(site),
            targets.get(site.site_id),
            site.enrolled,
            count,
            rank,
            *_by_month(site, forecast),
        ]
        for site, count, rank in zip(sites, last, ranks, strict=True)
    ]
    return Table(
        "Sites by month",
        [*_WHO, Column("Country"), *(Column(title, wording.count) for title in titles)],
        rows,
    ).filled()


def _country(site: SiteForecast) -> str | None:
    return site.country and wording.country(site.country)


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
