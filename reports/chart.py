"""A chart as a value, which pages (`parts.figure`), mails (`chart_png`), `slides` and `workbook` all draw.

Coordinates are plain numbers; `ordinals` turns dates into them. Marks are drawn in order, are clipped to
the axes, and enter the legend when they have a label.
"""

import datetime as dt
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from trialpace.records import wording

Tone = Literal["ink", "muted", "accent", "inner", "outer", "second", "good", "warn", "bad"]
"""`inner` and `outer` are for bands."""
COLORS: dict[Tone, str] = {
    "ink": "#18212f",
    "muted": "#566173",
    "accent": "#1d5bb8",
    "inner": "#a9c6f0",
    "outer": "#dce8fa",
    "second": "#b4530a",
    "good": "#0d6b3c",
    "warn": "#855000",
    "bad": "#b0261e",
}
"""On a white ground. page.css has a dark set too."""
Dash = Literal["solid", "dashed", "dotted"]


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: tuple[tuple[float, str], ...]
    title: str = ""

    def share(self, value: float) -> float:
        """Returns how far along the axis a value lies, from 0 to 1."""
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Line:
    x: Sequence[float]
    y: Sequence[float]
    tone: Tone = "accent"
    label: str = ""
    dash: Dash = "solid"
    width: float = 2
    """In points, on a slide or in a workbook."""


@dataclass(frozen=True)
class Band:
    x: Sequence[float]
    low: Sequence[float]
    high: Sequence[float]
    tone: Tone = "outer"
    label: str = ""

    @property
    def corners(self) -> list[tuple[float, float]]:
        """Runs along its top, and back along its bottom."""
        return list(zip([*self.x, *self.x[::-1]], [*self.high, *self.low[::-1]], strict=True))


@dataclass(frozen=True)
class Dots:
    x: Sequence[float]
    y: Sequence[float]
    tone: Tone = "accent"
    label: str = ""
    names: Sequence[str] = ()
    """Shown when the pointer rests on a dot."""
    hollow: bool = False
    large: bool = False


@dataclass(frozen=True)
class Rule:
    """A line across the whole chart, at one value of the `x` or `y` axis, with its text beside it."""

    axis: Literal["x", "y"]
    at: float
    text: str
    tone: Tone = "muted"


Mark = Line | Band | Dots | Rule


@dataclass(frozen=True)
class Chart:
    alt: str
    """What the chart shows, for those who cannot see it."""
    x: Axis
    y: Axis
    marks: tuple[Mark, ...]
    caption: str = ""
    tall: bool = False
    small: bool = False
    """One of many alike, which a page sets three abreast, without a legend."""

    @property
    def legend(self) -> list[Line | Band | Dots]:
        """Lists the labeled marks, lines first, since they are what the eye follows."""
        labeled = [mark for mark in reversed(self.marks) if not isinstance(mark, Rule) and mark.label]
        return [] if self.small else sorted(labeled, key=lambda mark: isinstance(mark, Band))

    def as_line(self, mark: Mark) -> Line:
        """Gives any mark as a line, which is all that Office draws. A band is its edges, parted by a NaN."""
        if isinstance(mark, Band):
            return Line(
                [*mark.x, mark.x[-1], *mark.x], [*mark.low, math.nan, *mark.high], "inner", mark.label
            )
        if not isinstance(mark, Rule):
            return mark if isinstance(mark, Line) else Line(mark.x, mark.y, mark.tone, mark.label)
        if mark.axis == "y":
            return Line([self.x.low, self.x.high], [mark.at] * 2, mark.tone, mark.text, width=0.75)
        return Line([mark.at] * 2, [self.y.low, self.y.high], mark.tone, mark.text, width=0.75)


def ordinals(days: Iterable[dt.date]) -> list[float]:
    return [float(day.toordinal()) for day in days]


def steps(x: Sequence[float], y: Sequence[float]) -> tuple[list[float], list[float]]:
    """Returns the corners of a staircase that holds each y until the next x."""
    return [value for value in x for _ in range(2)][1:], [value for value in y for _ in range(2)][:-1]


def number_axis(high: float, title: str = "", *, low: float = 0, whole: bool = True, unit: str = "") -> Axis:
    """Makes an axis of at most six round ticks, which are whole numbers unless `whole` is off."""
    high = high if high > low else low + 1
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) < 6)
    step = max(step, 1) if whole else step
    values = [step * index for index in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]
    return Axis(low, high, tuple((value, wording.number(value) + unit) for value in values), title)


def date_axis(first: dt.date, last: dt.date, title: str = "") -> Axis:
    """Makes an axis of at most five ticks, so that their labels fit side by side on a phone."""
    low = first.toordinal()
    high = max(last.toordinal(), low + 1)
    if high - low < 75:
        days = map(dt.date.fromordinal, range(low, high + 1, math.ceil((high - low + 1) / 4)))
        ticks = [(day, wording.short_day(day).rsplit(" ", 1)[0]) for day in days]
    else:
        start, end = first.year * 12 + first.month - (first.day == 1), last.year * 12 + last.month
        for step in (1, 2, 3, 4, 6, 12, 24, 60, 120, 240, 600, 6000, 60000):
            months = range(-(-start // step) * step, end, step)
            if len(months) <= (4 if step < 12 else 5):
                break
        starts = [dt.date(index // 12, index % 12 + 1, 1) for index in months]
        ticks = [(day, wording.short_month(day) if step < 12 else str(day.year)) for day in starts]
    # A label at the very end would hang over the edge.
    inside = [(day.toordinal(), label) for day, label in ticks if high - day.toordinal() > (high - low) / 30]
    return Axis(low, high, tuple(inside), title)


SIDE = 1000
"""The side of the square in which a page draws shapes. The square stretches with the page, while text and
dots are placed by percentages, so one drawing serves every width and its labels keep their size on phones."""


def outline(chart: Chart, mark: Line | Band) -> str:
    """Joins a mark's points, but for those too near the corner before them to show."""
    points = mark.corners if isinstance(mark, Band) else zip(mark.x, mark.y, strict=True)
    places = [(round(chart.x.share(x) * SIDE), round((1 - chart.y.share(y)) * SIDE)) for x, y in points]
    corners = places[:1]
    for place in places[1:-1]:
        if math.dist(place, corners[-1]) > 3:
            corners.append(place)
    return "M" + "L".join(f"{x} {y}" for x, y in corners + places[1:][-1:]) if corners else ""


def across(chart: Chart, x: float) -> str:
    return f"{chart.x.share(x):.1%}"


def down(chart: Chart, y: float) -> str:
    return f"{1 - chart.y.share(y):.1%}"


def spots(chart: Chart, dots: Dots) -> list[tuple[str, str, str]]:
    """Returns the place and name of each dot that lies within the axes."""
    return [
        (across(chart, x), down(chart, y), name)
        for x, y, name in zip(dots.x, dots.y, dots.names or [""] * len(dots.x), strict=True)
        if 0 <= chart.x.share(x) <= 1 and 0 <= chart.y.share(y) <= 1
    ]
