"""Draws a chart as a PNG with matplotlib, because mail clients drop SVG.

A `Chart` has its own limits and ticks, so it is drawn straight on a `Figure`. An `Axes` would work them out
again, which doubles the time.
"""

import io
import math
from functools import cache
from typing import Any

from matplotlib import font_manager, rc_context
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.transforms import Bbox, BboxTransform
from PIL import Image

from trialpace.reports.chart import COLORS, Band, Chart, Dots, Mark, Rule, Tone

_FAMILIES = (
    "DejaVu Sans",
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "Droid Sans Fallback"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic"),
    *("Hiragino Sans", "Hiragino Sans GB", "Apple SD Gothic Neo"),
)
"""matplotlib's own font, and then those for Chinese, Japanese and Korean on Linux, Windows and macOS."""
_WIDTH, _HEIGHT = 5, 3.6
"""Inches. The text is large for the width, since a phone shrinks the picture."""
_DPI = 170
_DIGIT, _LINE, _GAP = 0.09, 0.2, 0.05
"""The inches that a digit takes across, that a line of text takes down, and between a line and its text."""
_LEGEND_COLUMNS = 3


def png(chart: Chart) -> bytes:
    """The picture has a white ground, so it reads the same in a client that darkens the mail around it."""
    # Hinting is slow, and does not show at this resolution.
    with rc_context({"font.family": _families(), "text.parse_math": False, "text.hinting": "no_hinting"}):
        pixels, size = FigureCanvasAgg(_figure(chart)).print_to_buffer()
    file = io.BytesIO()
    # A palette makes the file a third of the size.
    picture = Image.frombytes("RGB", size, pixels, "raw", "RGBX")
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(file, "PNG")
    return file.getvalue()


def _figure(chart: Chart) -> Figure:
    figure, area = Figure(figsize=(_WIDTH, _HEIGHT), dpi=_DPI, facecolor="white"), _plot_area(chart)
    limits = Bbox.from_extents(chart.x.low, chart.y.low, chart.x.high, chart.y.high)
    to_inches, inches = BboxTransform(limits, area), figure.dpi_scale_trans

    def write(text: str, x: float, y: float, tone: Tone = "muted", **style: Any) -> None:
        figure.text(x, y, _legible(text), color=COLORS[tone], transform=inches, **style)

    def across(value: float) -> float:
        return float(area.x0 + area.width * chart.x.share(value))

    def up(value: float) -> float:
        return float(area.y0 + area.height * chart.y.share(value))

    grid = [[(area.x0, up(at)), (area.x1, up(at))] for at, _ in chart.y.ticks]
    axis = [[(across(at), area.y0), (across(at), area.y0 - _GAP)] for at, _ in chart.x.ticks]
    axis.append([(area.x0, area.y0), (area.x1, area.y0)])
    for lines, alpha, layer in ((grid, 0.15, 0), (axis, 1, 3)):
        style: dict[str, Any] = {"color": COLORS["muted"], "alpha": alpha, "linewidth": 0.8, "zorder": layer}
        figure.add_artist(LineCollection(lines, transform=inches, **style))
    for at, label in chart.x.ticks:
        write(label, across(at), area.y0 - _LINE, ha="center")
    for at, label in chart.y.ticks:
        write(label, area.x0 - 2 * _GAP, up(at) - _GAP, ha="right")
    write(chart.x.title, area.x0 + area.width / 2, area.y0 - 2 * _LINE, ha="center")
    write(chart.y.title, 2 * _GAP, area.y0 + area.height / 2, va="center", rotation=90)

    shapes = {id(mark): _shape(chart, mark) for mark in chart.marks}
    for shape in shapes.values():
        shape.set_transform(to_inches + inches)
        shape.set_clip_box(area.transformed(inches))
        figure.add_artist(shape)
    for rule in (mark for mark in chart.marks if isinstance(mark, Rule)):
        if rule.axis == "y" and chart.y.low <= rule.at <= chart.y.high:
            write(rule.text, area.x0, up(rule.at) + _GAP, rule.tone)
        elif rule.axis == "x" and 0 <= (share := chart.x.share(rule.at)) <= 1:
            side = "right" if share > 0.75 else "left" if share < 0.25 else "center"
            write(rule.text, across(rule.at), area.y1 + _GAP, rule.tone, ha=side)
    if chart.legend:
        figure.legend(
            [shapes[id(mark)] for mark in chart.legend],
            [_legible(mark.label) for mark in chart.legend],
            loc="lower center",
            ncols=_LEGEND_COLUMNS,
            borderaxespad=0,
            frameon=False,
            fontsize=9,
            labelcolor=COLORS["ink"],
            columnspacing=1,
        )
    return figure


def _plot_area(chart: Chart) -> Bbox:
    """Returns its place in inches. A layout engine would draw all text twice."""
    # The first date may reach out to the left by three digits.
    digits = max([3, *(len(label) for _, label in chart.y.ticks)])
    left = _DIGIT * (digits + 1.7) + _LINE * bool(chart.y.title)
    lines = 1.7 + bool(chart.x.title) + math.ceil(len(chart.legend) / _LEGEND_COLUMNS)
    return Bbox.from_extents(left, lines * _LINE, _WIDTH - 2.5 * _DIGIT, _HEIGHT - 1.2 * _LINE)


def _shape(chart: Chart, mark: Mark) -> Artist:
    color = COLORS[mark.tone]
    if isinstance(mark, Band):
        return Polygon(mark.corners, color=color, linewidth=0)
    if isinstance(mark, Dots):
        face, size = "white" if mark.hollow else color, 7 if mark.large else 4.5
        return Line2D(mark.x, mark.y, linestyle="none", color=color, marker="o", mfc=face, markersize=size)
    line, width = chart.as_line(mark), 0.9 if isinstance(mark, Rule) else 1.5
    return Line2D(line.x, line.y, color=color, linestyle=line.dash, linewidth=width)


@cache
def _families() -> list[str]:
    installed = font_manager.get_font_names()
    return [family for family in _FAMILIES if family in installed]


def _legible(text: str) -> str:
    """Leaves out the words that the fonts would draw as boxes. The mail's text has them all."""
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in _families()]
    return " ".join(
        word
        for word in text.split()
        if all(any(font.get_char_index(ord(letter)) for font in fonts) for letter in word)
    )
