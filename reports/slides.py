"""Makes the slides for a governance meeting: an overview of a portfolio, and one for each study."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

from pptx import Presentation
from pptx.chart.data import CategoryChartData
from pptx.dml.color import RGBColor
from pptx.enum.chart import XL_CHART_TYPE, XL_LEGEND_POSITION, XL_MARKER_STYLE
from pptx.enum.dml import MSO_LINE
from pptx.enum.text import PP_ALIGN
from pptx.util import Inches, Pt

from trialpace.records import wording
from trialpace.records.report import Digest, StudyReport
from trialpace.reports import summary
from trialpace.reports.months import COLORS, month_ends, months_table
from trialpace.reports.portfolio import Entry, entries_of, portfolio_headline
from trialpace.reports.sections.actions import top_actions

_INK, _MUTED = "18212F", "566173"
_TONES = {"good": "0D6B3C", "warn": "855000", "bad": "B0261E"}
_STUDIES_A_SLIDE = 9
_TITLE_ONLY = 5

Line = tuple[str, int, str]
"""A paragraph's text, its size in points and its color."""


def slides(digest: Digest) -> bytes:
    """Makes a deck whose charts and tables can be edited. A single study has no overview."""
    deck, entries = Presentation(), entries_of(digest)
    deck.slide_width, deck.slide_height = Inches(13.333), Inches(7.5)
    for start in range(0, len(entries) * (len(entries) > 1), _STUDIES_A_SLIDE):
        title = f"{digest.title}, {wording.day(digest.day)}: {portfolio_headline(entries)}"
        _add_overview(_slide(deck, title), entries[start : start + _STUDIES_A_SLIDE])
    for entry in entries:
        if entry.line.report:
            _add_study(_slide(deck, entry.line.title), entry, entry.line.report)
    deck.core_properties.title = wording.one_line(digest.title, 200)
    deck.core_properties.last_modified_by = ""
    file = io.BytesIO()
    deck.save(file)
    return file.getvalue()


def _slide(deck: Any, title: str) -> Any:
    slide = deck.slides.add_slide(deck.slide_layouts[_TITLE_ONLY])
    shape = slide.shapes.title
    shape.left, shape.top, shape.width, shape.height = map(Inches, (0.5, 0.25, 12.3, 0.7))
    _write(shape.text_frame, [(wording.one_line(title, 90), 24, _INK)])
    return slide


def _write(frame: Any, lines: Iterable[Line]) -> None:
    frame.word_wrap = True
    for at, (text, size, color) in enumerate(lines):
        paragraph = frame.add_paragraph() if at else frame.paragraphs[0]
        run = paragraph.add_run()
        run.text, run.font.size, run.font.bold = wording.one_line(text, 260), Pt(size), size >= 16
        run.font.color.rgb, paragraph.alignment = RGBColor.from_string(color), PP_ALIGN.LEFT


def _add_text(slide: Any, box: tuple[float, float, float, float], lines: Iterable[Line]) -> None:
    _write(slide.shapes.add_textbox(*map(Inches, box)).text_frame, lines)


def _status(entry: Entry, size: int) -> Line:
    return ", ".join(badge.label for badge in entry.badges), size, _TONES.get(entry.badges[0].tone, _MUTED)


def _add_overview(slide: Any, entries: Sequence[Entry]) -> None:
    box = map(Inches, (0.5, 1.1, 12.3, 0.46 * (len(entries) + 1)))
    table = slide.shapes.add_table(len(entries) + 1, 3, *box).table
    for at, (title, width) in enumerate({"Study": 3.4, "Status": 1.7, "Outlook": 7.2}.items()):
        table.columns[at].width = Inches(width)
        _write(table.cell(0, at).text_frame, [(title, 13, "FFFFFF")])
    for row, entry in enumerate(entries, 1):
        title, outlook = wording.one_line(entry.line.title, 80), entry.outlook or "There is no forecast yet."
        for at, line in enumerate([(title, 11, _INK), _status(entry, 11), (outlook, 11, _INK)]):
            _write(table.cell(row, at).text_frame, [line])


def _add_study(slide: Any, entry: Entry, report: StudyReport) -> None:
    forecast, (status, _, tone) = report.projection, _status(entry, 18)
    events = [f"{entry.events}."] if report.is_about_events else []
    lead = " ".join([f"{status}.", *summary.first_obstacle(report), summary.headline(forecast), *events])
    _add_text(slide, (0.5, 0.9, 12.3, 0.7), [(lead, 18, tone)])
    figures: list[Line] = []
    for one in summary.key_figures(forecast, report):
        figures += [(f"{one.label}: {one.value}", 16, _INK), (one.note, 12, _MUTED), ("", 6, _INK)]
    if paces := [f"{one.value} {one.label.lower()}" for one in summary.pace_figures(report)]:
        figures += [("Subjects a month", 16, _INK), (", ".join(paces), 12, _MUTED)]
    _add_text(slide, (8.7, 1.7, 4.2, 3.8), figures)
    if actions := top_actions(report):
        numbered = [(f"{number}. {line}", 12, _INK) for number, line in enumerate(actions, 1)]
        _add_text(slide, (0.5, 5.6, 12.3, 1.4), [("What to do", 16, _INK), *numbered])
    source = f"Data to {wording.day(forecast.as_of)}. The total lies between the light lines 4 times in 5."
    _add_text(
        slide, (0.5, 7.05, 12.3, 0.3), [(source if forecast.fan else source.partition(". ")[0], 10, _MUTED)]
    )
    _add_chart(slide, report)


def _add_chart(slide: Any, report: StudyReport) -> None:
    table, data = months_table(report).filled(), CategoryChartData()
    # A chart's categories are evenly spaced, so the as-of date stands for its month.
    today = report.projection.as_of
    rows = [row for row in table.rows if row[0] == today or row[0] not in [*month_ends(today, today)]]
    days, *columns = zip(*rows, strict=True)
    series = dict(zip((column.title for column in table.columns[1:]), columns, strict=True))
    if series.get("Original plan") == series.get("Current plan"):
        series.pop("Original plan", None)
    data.categories = days
    for name in filter(series.__contains__, COLORS):
        data.add_series(name, series[name])
    chart = slide.shapes.add_chart(XL_CHART_TYPE.LINE, *map(Inches, (0.5, 1.6, 8.0, 4.0)), data).chart
    chart.has_title, chart.has_legend, chart.font.size = False, True, Pt(11)
    chart.legend.position, chart.legend.include_in_layout = XL_LEGEND_POSITION.BOTTOM, False
    chart.value_axis.has_major_gridlines, chart.value_axis.minimum_scale = False, 0
    labels = chart.category_axis.tick_labels
    labels.number_format, labels.number_format_is_linked = "mmm yy", False
    for line in chart.plots[0].series:
        line.smooth, line.marker.style = False, XL_MARKER_STYLE.NONE
        line.format.line.color.rgb, line.format.line.width = RGBColor.from_string(COLORS[line.name]), Pt(2)
        if line.name.endswith("plan"):
            line.format.line.dash_style = MSO_LINE.DASH
