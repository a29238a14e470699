"""The rate over time, with the two periods that were tested."""

from collections.abc import Callable

from trialpace.records.homogeneity import Period
from trialpace.records.projection import Projection
from trialpace.reports import wording
from trialpace.reports.chart import Band, Chart, Line, Mark, date_axis, number_axis
from trialpace.reports.summary import has_sites

_MONTH_DAYS = 30.44


def pace_charts(projection: Projection) -> list[Chart]:
    """The study's total pace and, where it has sites, the pace of an open site."""
    if not projection.pace or not projection.enrolled:
        return []
    charts = [
        _chart(projection, "Subjects a month, whole study", lambda each: (each.end - each.start).days + 1)
    ]
    if has_sites(projection):
        charts.append(_chart(projection, "Subjects a month for each open site", lambda each: each.site_days))
    return charts


def _chart(projection: Projection, title: str, days_in: Callable[[Period], float]) -> Chart:
    def rate(period: Period) -> float:
        return _MONTH_DAYS * period.enrolled / days_in(period) if days_in(period) > 0 else 0.0

    def edges(period: Period) -> list[float]:
        return [period.start.toordinal(), period.end.toordinal() + 1]

    x = [edge for period in projection.pace for edge in edges(period)]
    y = [rate(period) for period in projection.pace for _ in range(2)]
    marks: list[Mark] = [Band(x, [0.0] * len(x), y, "inner")]
    earlier, later = projection.homogeneity.earlier, projection.homogeneity.later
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
        x=date_axis(projection.pace[0].start, projection.pace[-1].end),
        y=number_axis(max(y) * 1.05, title, whole=False),
        marks=tuple(marks),
    )
