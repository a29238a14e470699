"""A chart as a PNG, because mail clients drop SVG."""

import io

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from trialpace.reports.chart import Band, Chart, Dots, Line, Mark, Tone

# The picture keeps its own white ground, so it reads the same in a client that darkens the mail around it.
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
_DASHES = {"solid": "-", "dashed": (0, (3.5, 2)), "dotted": (0, (1, 1.8))}
_POINTS = 10  # Large for the picture's width, since a phone shrinks it.


def png(chart: Chart) -> bytes:
    figure = Figure(figsize=(5, 3.6), dpi=220, facecolor="white")
    canvas = FigureCanvasAgg(figure)
    left = 0.035 + 0.018 * max((len(label) for _, label in chart.y.ticks), default=0)
    axes = figure.add_axes((left, 0.235, 0.96 - left, 0.69))
    axes.set(xlim=(chart.x.low, chart.x.high), ylim=(chart.y.low, chart.y.high), facecolor="white")
    for axis, scale in ((axes.xaxis, chart.x), (axes.yaxis, chart.y)):
        axis.set_ticks([at for at, _ in scale.ticks], [label for _, label in scale.ticks])
    axes.tick_params(length=0, pad=5, labelsize=_POINTS, labelcolor=COLORS["muted"])
    axes.grid(axis="y", color="#e3e7ed", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color("#9aa4b2")
    drawn = {id(mark): _draw(axes, chart, mark) for mark in chart.marks}
    figure.legend(
        [drawn[id(mark)] for mark in chart.legend],
        [mark.label for mark in chart.legend],
        loc="lower center",
        ncols=3,
        frameon=False,
        fontsize=_POINTS - 1,
        labelcolor=COLORS["ink"],
        columnspacing=1.1,
        handlelength=1.6,
        handletextpad=0.5,
    )
    canvas.draw()
    # A palette makes the file a third of the size, and quicker to compress.
    picture = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    buffer = io.BytesIO()
    picture.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(buffer, "PNG")
    return buffer.getvalue()


def _draw(axes: Axes, chart: Chart, mark: Mark) -> Artist:
    color = COLORS[mark.tone]
    if isinstance(mark, Band):
        return axes.fill_between(mark.x, mark.low, mark.high, color=color, linewidth=0)
    if isinstance(mark, Line):
        width = 1.8 if mark.dash == "solid" else 1.4
        return axes.plot(mark.x, mark.y, color=color, linewidth=width, linestyle=_DASHES[mark.dash])[0]
    if isinstance(mark, Dots):
        face = "white" if mark.hollow else color
        return axes.plot(mark.x, mark.y, "o", color=color, markerfacecolor=face, markersize=5)[0]
    if mark.axis == "y":
        place, side = (0.005, chart.y.share(mark.at) + 0.012), "left"
        line = axes.axhline(mark.at, color=color, linewidth=0.9)
    else:
        share = chart.x.share(mark.at)
        place, side = (share, 1.015), "right" if share > 0.75 else "left" if share < 0.25 else "center"
        line = axes.axvline(mark.at, color=color, linewidth=0.9)
    axes.text(
        *place, mark.text, transform=axes.transAxes, ha=side, va="bottom", color=color, size=_POINTS,
        parse_math=False,
    )  # fmt: skip
    return line
