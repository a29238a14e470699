"""Draws a chart as a PNG, because mail clients drop SVG.

It calls matplotlib's renderer directly, since a Figure with Axes takes ten times as long. Places are in
pixels from the lower left corner, and the widths of lines in points.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
from matplotlib.backend_bases import GraphicsContextBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, Bbox, IdentityTransform
from PIL import Image

from trialpace.core.arrays import FloatArray
from trialpace.reports.chart import Axis, Band, Chart, Dash, Dots, Line, Mark, Rule, Tone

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
_GRID, _BASELINE = "#e3e7ed", "#9aa4b2"
_DASHES: dict[Dash, list[float] | None] = {"solid": None, "dashed": [4.9, 2.8], "dotted": [1.4, 2.5]}
_WIDTH, _HEIGHT, _DPI = 1100, 792, 220
_POINTS = 10  # Large for the picture's width, since a phone shrinks it.
_LEGEND_COLUMNS = 3
_Places = Sequence[float] | FloatArray


@dataclass(frozen=True)
class _Canvas:
    renderer: RendererAgg
    clip: Bbox | None = None

    def pen(self, color: str, width: float = 0) -> GraphicsContextBase:
        pen = self.renderer.new_gc()
        pen.set_foreground(color)
        pen.set_linewidth(width)
        pen.set_clip_rectangle(self.clip)
        return pen

    def line(self, x: _Places, y: _Places, color: str, width: float, dash: Dash = "solid") -> None:
        pen = self.pen(color, width)
        pen.set_dashes(0, _DASHES[dash])
        self.renderer.draw_path(pen, Path(np.column_stack([x, y])), IdentityTransform())

    def mark(self, mark: Line | Band | Dots, x: _Places, y: _Places) -> None:
        """Draws these points in the style of a mark. Those of a band are its outline."""
        color = COLORS[mark.tone]
        if isinstance(mark, Line):
            self.line(x, y, color, 1.8 if mark.dash == "solid" else 1.4, mark.dash)
        elif isinstance(mark, Band):
            self.renderer.draw_path(
                self.pen(color), Path(np.column_stack([x, y])), IdentityTransform(), to_rgb(color)
            )
        else:
            for center in zip(x, y, strict=True):
                place, face = Affine2D().scale(7.5).translate(*center), "white" if mark.hollow else color
                self.renderer.draw_path(self.pen(color, 1), Path.unit_circle(), place, to_rgb(face))

    def text(
        self, x: float, y: float, text: str, tone: Tone, align: float = 0, points: int = _POINTS
    ) -> None:
        """Writes a text on the baseline y, with the share `align` of its width to the left of x."""
        outline, width = _lettering(text, points)
        place = Affine2D().translate(round(x - align * width), round(y))
        pen = self.pen(COLORS[tone])
        pen.set_snap(False)
        self.renderer.draw_path(pen, outline, place, to_rgb(COLORS[tone]))


@lru_cache(maxsize=256)
def _lettering(text: str, points: int) -> tuple[Path, float]:
    """Returns the outline of a text, and its width. Most labels recur from one chart to the next."""
    corners, codes = text_to_path.get_text_path(FontProperties(), text, ismath=False)
    scaled = np.reshape(corners, (-1, 2)) * points * _DPI / 72 / text_to_path.FONT_SCALE
    return Path(scaled, codes or None), float(scaled[:, 0].max(initial=0))


def png(chart: Chart) -> bytes:
    canvas = _Canvas(RendererAgg(_WIDTH, _HEIGHT, _DPI))
    canvas.renderer.draw_path(
        canvas.pen("white"), Path.unit_rectangle(), Affine2D().scale(_WIDTH, _HEIGHT), to_rgb("white")
    )
    left = 38 + 20 * max((len(label) for _, label in chart.y.ticks), default=0)
    plot = Bbox.from_extents(left, 186, _WIDTH - 44, _HEIGHT - 60)
    _draw_axes(canvas, chart, plot)
    # Bands lie under all else, whatever their order.
    for mark in sorted(chart.marks, key=lambda mark: not isinstance(mark, Band)):
        _draw_mark(canvas, chart, plot, mark)
    _draw_legend(canvas, chart.legend)
    picture = Image.frombytes("RGB", (_WIDTH, _HEIGHT), bytes(canvas.renderer.buffer_rgba()), "raw", "RGBX")
    buffer = io.BytesIO()
    picture.quantize(palette=_palette(), dither=Image.Dither.NONE).save(buffer, "PNG", compress_level=4)
    return buffer.getvalue()


@cache
def _palette() -> Image.Image:
    """Holds each color and its blends at the edges. A palette makes the file a third of the size."""
    white, colors = np.ones(3), np.array([to_rgb(color) for color in (*COLORS.values(), _GRID, _BASELINE)])
    grounds, shares = (white, np.array(to_rgb(COLORS["inner"]))), np.arange(8) / 8
    blends = np.concatenate([colors + share * (ground - colors) for ground in grounds for share in shares])
    palette = Image.new("P", (1, 1))
    # Pillow matches colors coarsely, and would take a near-white for the ground.
    palette.putpalette(
        (255 * np.vstack([white, blends[blends.min(1) < 0.95]])).round().astype("u1").tobytes()
    )
    return palette


def _draw_axes(canvas: _Canvas, chart: Chart, plot: Bbox) -> None:
    for at, label in chart.y.ticks:
        y = plot.y0 + chart.y.share(at) * plot.height
        canvas.line([plot.x0, plot.x1], [y, y], _GRID, 0.6)
        canvas.text(plot.x0 - 15, y - 11, label, "muted", align=1)
    for at, label in chart.x.ticks:
        canvas.text(plot.x0 + chart.x.share(at) * plot.width, plot.y0 - 39, label, "muted", align=0.5)
    canvas.line([plot.x0, plot.x1], [plot.y0, plot.y0], _BASELINE, 0.8)


def _draw_mark(canvas: _Canvas, chart: Chart, plot: Bbox, mark: Mark) -> None:
    across, up = (
        partial(_pixels, chart.x, plot.x0, plot.width),
        partial(_pixels, chart.y, plot.y0, plot.height),
    )
    clipped = _Canvas(canvas.renderer, plot)
    if isinstance(mark, Band):
        clipped.mark(mark, across([*mark.x, *reversed(mark.x)]), up([*mark.high, *reversed(mark.low)]))
    elif not isinstance(mark, Rule):
        clipped.mark(mark, across(mark.x), up(mark.y))
    elif mark.axis == "y":
        y = up([mark.at] * 2)
        clipped.line([plot.x0, plot.x1], y, COLORS[mark.tone], 0.9)
        canvas.text(plot.x0 + 5, y[0] + 13, mark.text, mark.tone)
    else:
        x, share = across([mark.at] * 2), chart.x.share(mark.at)
        clipped.line(x, [plot.y0, plot.y1], COLORS[mark.tone], 0.9)
        canvas.text(
            x[0], plot.y1 + 15, mark.text, mark.tone, 1 if share > 0.75 else 0 if share < 0.25 else 0.5
        )


def _pixels(axis: Axis, start: float, length: float, values: Sequence[float]) -> FloatArray:
    return np.asarray(start + length * (np.asarray(values) - axis.low) / (axis.high - axis.low), float)


def _draw_legend(canvas: _Canvas, marks: Sequence[Line | Band | Dots]) -> None:
    """Fills up to three columns from the top, and centers them under the plot."""
    sample, gap, spacing, points = 44, 14, 30, _POINTS - 1
    columns = [
        [marks[at] for at in part] for part in np.array_split(range(len(marks)), _LEGEND_COLUMNS) if len(part)
    ]
    widths = [
        sample + gap + max(_lettering(mark.label, points)[1] for mark in one) + spacing for one in columns
    ]
    left = (_WIDTH - sum(widths) + spacing) / 2
    for column, width in zip(columns, widths, strict=True):
        for row, mark in enumerate(column):
            y, right = 40 * (len(columns[0]) - row), left + sample
            if isinstance(mark, Band):
                canvas.mark(mark, [left, right, right, left], [y - 10, y - 10, y + 10, y + 10])
            elif isinstance(mark, Line):
                canvas.mark(mark, [left, right], [y, y])
            else:
                canvas.mark(mark, [left + sample / 2], [y])
            canvas.text(right + gap, y - 10, mark.label, "ink", points=points)
        left += width
