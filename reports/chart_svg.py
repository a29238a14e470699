"""What the `figure` macro needs to draw a chart.

Shapes go in a square that stretches with the page, while text and dots are placed by percentages. So one
drawing serves every width, and its labels keep their size on a phone.
"""

from collections.abc import Iterable

from trialpace.reports.chart import Band, Chart, Dots, Line

SIDE = 1000


def _path(chart: Chart, points: Iterable[tuple[float, float]]) -> str:
    corners: list[str] = []
    for x, y in points:
        corner = f"{chart.x.share(x) * SIDE:.0f} {(1 - chart.y.share(y)) * SIDE:.0f}"
        if corner not in corners[-1:]:
            corners.append(corner)
    return "M" + "L".join(corners) if corners else ""


def outline(chart: Chart, mark: Line | Band) -> str:
    if isinstance(mark, Line):
        return _path(chart, zip(mark.x, mark.y, strict=True))
    top, bottom = zip(mark.x, mark.high, strict=True), zip(mark.x, mark.low, strict=True)
    return _path(chart, [*top, *reversed(list(bottom))])


def across(chart: Chart, x: float) -> str:
    return f"{chart.x.share(x):.1%}"


def down(chart: Chart, y: float) -> str:
    return f"{1 - chart.y.share(y):.1%}"


def spots(chart: Chart, dots: Dots) -> list[tuple[str, str, str]]:
    """The place and name of each dot that lies within the axes."""
    return [
        (across(chart, x), down(chart, y), name)
        for x, y, name in zip(dots.x, dots.y, dots.names or [""] * len(dots.x), strict=True)
        if 0 <= chart.x.share(x) <= 1 and 0 <= chart.y.share(y) <= 1
    ]
