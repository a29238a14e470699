"""Draws a chart as a PNG with matplotlib, because mail clients drop SVG."""

import io
import math
from functools import cache

from matplotlib import font_manager, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from trialpace.reports.chart import COLORS, Band, Chart, Dots, Line, Mark

_FAMILIES = (
    "DejaVu Sans",
    *("Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "Droid Sans Fallback"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic"),
    *("Hiragino Sans", "Hiragino Sans GB", "Apple SD Gothic Neo"),
)
"""matplotlib's own font, and then those for Chinese, Japanese and Korean on Linux, Windows and macOS."""
_WIDTH, _HEIGHT = 5, 3.6
"""Inches. The text is large for the width, since a phone shrinks the picture."""
_DIGIT, _LINE = 0.09, 0.2
"""The inches that a digit takes across, and a line of text down."""
_LEGEND_COLUMNS = 3


@rc_context({"text.hinting": "no_hinting"})  # It is slow, and does not show at this resolution.
def png(chart: Chart) -> bytes:
    """The picture has a white ground, so it reads the same in a client that darkens the mail around it."""
    figure = Figure(figsize=(_WIDTH, _HEIGHT), dpi=220, facecolor="white")
    axes = figure.add_axes(_plot_area(chart), facecolor="white", axisbelow=True)
    for axis, scale in ((axes.xaxis, chart.x), (axes.yaxis, chart.y)):
        axis.set_ticks([at for at, _ in scale.ticks], [label for _, label in scale.ticks])
        axis.set_label_text(scale.title, color=COLORS["muted"])
    axes.set(xlim=(chart.x.low, chart.x.high), ylim=(chart.y.low, chart.y.high))
    axes.tick_params(colors=COLORS["muted"], left=False)
    axes.grid(axis="y", color=COLORS["muted"], alpha=0.15)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.spines["bottom"].set_color(COLORS["muted"])
    drawn = {id(mark): _draw(axes, chart, mark) for mark in chart.marks}
    if chart.legend:
        figure.legend(
            [drawn[id(mark)] for mark in chart.legend],
            [mark.label for mark in chart.legend],
            loc="lower center",
            ncols=_LEGEND_COLUMNS,
            borderaxespad=0,
            frameon=False,
            fontsize=9,
            labelcolor=COLORS["ink"],
            columnspacing=1,
        )
    for text in figure.findobj(Text):
        text.set(text=_legible(text.get_text()), fontfamily=_families(), parse_math=False)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    file = io.BytesIO()
    # A palette makes the file a third of the size.
    picture = Image.frombytes("RGB", size, pixels, "raw", "RGBX")
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(file, "PNG")
    return file.getvalue()


def _plot_area(chart: Chart) -> tuple[float, float, float, float]:
    """Returns its left, bottom, width and height, as shares. A layout engine would draw all text twice."""
    # The first date may reach out to the left by three digits.
    digits = max([3, *(len(label) for _, label in chart.y.ticks)])
    left = (_DIGIT * (digits + 1.7) + _LINE * bool(chart.y.title)) / _WIDTH
    lines = 1.7 + bool(chart.x.title) + math.ceil(len(chart.legend) / _LEGEND_COLUMNS)
    bottom, top, right = lines * _LINE / _HEIGHT, 1.2 * _LINE / _HEIGHT, 2.5 * _DIGIT / _WIDTH
    return left, bottom, 1 - left - right, 1 - bottom - top


def _draw(axes: Axes, chart: Chart, mark: Mark) -> Artist:
    color = COLORS[mark.tone]
    if isinstance(mark, Band):
        return axes.fill_between(mark.x, mark.low, mark.high, color=color, linewidth=0)
    if isinstance(mark, Line):
        return axes.plot(mark.x, mark.y, color=color, linestyle=mark.dash)[0]
    if isinstance(mark, Dots):
        face = "white" if mark.hollow else color
        return axes.scatter(mark.x, mark.y, 50 if mark.large else 20, facecolor=face, edgecolor=color)
    if mark.axis == "y":
        line, along, anchor = axes.axhline(mark.at, color=color, linewidth=0.9), (0, 0), "left"
    else:
        line, along = axes.axvline(mark.at, color=color, linewidth=0.9), (0, 1)
        share = chart.x.share(mark.at)
        anchor = "right" if share > 0.75 else "left" if share < 0.25 else "center"
    if 0 <= (chart.y if mark.axis == "y" else chart.x).share(mark.at) <= 1:
        axes.annotate(mark.text, along, (0, 4), line, "offset points", color=color, ha=anchor)
    return line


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
