"""Makes the slides for a governance meeting: an overview of a portfolio, and a few for each study.

They go to people outside the team, so they hold no contact of a site.
"""

import datetime as dt
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from pptx import Presentation
from pptx.chart.data import XyChartData
from pptx.dml.color import RGBColor
from pptx.enum.chart import XL_CHART_TYPE, XL_LEGEND_POSITION
from pptx.enum.dml import MSO_LINE
from pptx.enum.text import PP_ALIGN
from pptx.util import Inches, Pt

from trialpace.records import wording
from trialpace.records.report import Digest, StudyReport
from trialpace.reports.chart import COLORS, Chart
from trialpace.reports.document import Document
from trialpace.reports.portfolio import Entry, entries_of, portfolio_headline
from trialpace.reports.sections.checkpoints import checkpoint_line, checkpoint_table
from trialpace.reports.sections.commitments import commitments_table
from trialpace.reports.sections.options import decision_line
from trialpace.reports.sections.spend import against_options, spend_line
from trialpace.reports.study import study_document, without_advice
from trialpace.reports.table import Table

_INK, _MUTED = COLORS["ink"], COLORS["muted"]
_DASHES = {"solid": MSO_LINE.SOLID, "dashed": MSO_LINE.DASH, "dotted": MSO_LINE.ROUND_DOT}
_STUDIES_A_SLIDE, _MOST_SLIDES_A_TOPIC = 9, 3
_ROW_INCHES, _LINE_INCHES, _LETTERS_A_LINE = 0.36, 0.26, 110
_TITLE_ONLY = 5
_OFFICE_DAY_ZERO = dt.date(1899, 12, 30).toordinal()

Paragraph = tuple[str, int, str]
"""Its text, its size in points and its color."""


def slides(digest: Digest) -> bytes:
    """Makes a deck whose charts and tables can be edited. A single study has no overview."""
    deck, entries = Presentation(), entries_of(digest)
    deck.slide_width, deck.slide_height = Inches(13.333), Inches(7.5)
    for start in range(0, len(entries) * (len(entries) > 1), _STUDIES_A_SLIDE):
        title = f"{digest.title}, {wording.day(digest.day)}: {portfolio_headline(entries)}"
        _add_overview(_slide(deck, title), entries[start : start + _STUDIES_A_SLIDE])
    for entry in entries:
        if report := entry.line.report:
            document = study_document(_without_contacts(report))
            document = without_advice(document) if entry.line.trouble else document
            _add_study(_slide(deck, entry.line.title), entry, report, document)
            for title, lines, table in _topics(report, document):
                _add_topic(deck, f"{wording.one_line(entry.line.title, 60)}: {title}", lines, table, document)
    deck.core_properties.title = wording.one_line(digest.title, 200)
    deck.core_properties.last_modified_by = ""
    file = io.BytesIO()
    deck.save(file)
    return file.getvalue()


def _without_contacts(report: StudyReport) -> StudyReport:
    if report.advice is None:
        return report
    actions = tuple(one.model_copy(update={"contact": None}) for one in report.advice.actions)
    return report.model_copy(update={"advice": report.advice.model_copy(update={"actions": actions})})


def _topics(report: StudyReport, document: Document) -> Iterator[tuple[str, Sequence[str], Table]]:
    """Gives the title, sentences and table of each matter for a committee. Old results are none."""
    sections = {one.id: one for one in document.sections}
    if commitments := sections.get("commitments"):
        yield "commitments", commitments.lines[:3], commitments_table(report, brief=True)
    decided = sum(one.result is not None for one in report.checkpoints)
    for one in report.checkpoints[max(decided - 1, 0) :]:
        # The sentence over the table has the name and the day.
        yield one.name, [checkpoint_line(one, report)], checkpoint_table([one]).without("Checkpoint", "By")
    if (options := sections.get("fix")) and options.table:
        terms = " ".join(detail for detail in options.details if isinstance(detail, str))
        lines = decision_line(report), options.outro, against_options(report) if report.spend else terms
        yield "options", [*filter(None, lines)], options.table


def _slide(deck: Any, title: str) -> Any:
    slide = deck.slides.add_slide(deck.slide_layouts[_TITLE_ONLY])
    shape = slide.shapes.title
    shape.left, shape.top, shape.width, shape.height = map(Inches, (0.5, 0.25, 12.3, 0.7))
    _write(shape.text_frame, [(wording.one_line(title, 90), 24, _INK)])
    return slide


def _write(frame: Any, lines: Iterable[Paragraph]) -> None:
    frame.word_wrap = True
    for at, (text, size, color) in enumerate(lines):
        paragraph = frame.add_paragraph() if at else frame.paragraphs[0]
        run = paragraph.add_run()
        run.text, run.font.size, run.font.bold = wording.one_line(text, 450), Pt(size), size >= 16
        run.font.color.rgb, paragraph.alignment, paragraph.font.size = _rgb(color), PP_ALIGN.LEFT, Pt(size)


def _rgb(color: str) -> RGBColor:
    return RGBColor(*bytes.fromhex(color.removeprefix("#")))


def _add_text(slide: Any, box: tuple[float, float, float, float], lines: Iterable[Paragraph]) -> None:
    _write(slide.shapes.add_textbox(*map(Inches, box)).text_frame, lines)


def _status(entry: Entry, size: int) -> Paragraph:
    return ", ".join(badge.label for badge in entry.badges), size, COLORS[entry.badges[0].tone]


def _add_overview(slide: Any, entries: Sequence[Entry]) -> None:
    box = map(Inches, (0.5, 1.1, 12.3, 0.46 * (len(entries) + 1)))
    table = slide.shapes.add_table(len(entries) + 1, 3, *box).table
    for at, (title, width) in enumerate({"Study": 3.4, "Status": 1.7, "Outlook": 7.2}.items()):
        table.columns[at].width = Inches(width)
        _write(table.cell(0, at).text_frame, [(title, 13, "#ffffff")])
    for row, entry in enumerate(entries, 1):
        title, outlook = wording.one_line(entry.line.title, 80), entry.outlook or "There is no forecast yet."
        size = 11 if len(outlook) < 220 else 8
        for at, line in enumerate([(title, 11, _INK), _status(entry, 11), (outlook, size, _INK)]):
            _write(table.cell(row, at).text_frame, [line])


def _add_topic(deck: Any, title: str, lines: Sequence[str], table: Table, document: Document) -> None:
    """Adds sentences over a table. A long one runs on over a few further slides, and is then cut."""
    rows, heading = table.rows, title
    for slides_left in reversed(range(_MOST_SLIDES_A_TOPIC)):
        top = 1.3 + _LINE_INCHES * sum(math.ceil(len(line) / _LETTERS_A_LINE) for line in lines)
        slide, most = _slide(deck, heading), max(int((6.9 - top) / _ROW_INCHES) - 1, 8)
        if lines:
            _add_text(slide, (0.5, 1.0, 12.3, top - 1.1), [(line, 14, _INK) for line in lines])
        _add_table(slide, replace(table, rows=rows[:most]), top)
        rows, lines, heading = rows[most:], (), f"{title}, continued"
        cut = f" The report has {wording.plural(len(rows), 'more row')}." * bool(rows and not slides_left)
        _add_text(slide, (0.5, 7.05, 12.3, 0.3), [(f"{document.subtitle}.{cut}", 10, _MUTED)])
        if not rows:
            return


def _add_table(slide: Any, table: Table, top: float) -> None:
    """Adds one of PowerPoint's own tables. Its columns are as wide as their text, within limits."""
    texts = [[wording.one_line(text, 120) for _, text in table.cells(row)] for row in table.rows]
    box = map(Inches, (0.5, top, 12.3, _ROW_INCHES * (len(texts) + 1)))
    native = slide.shapes.add_table(len(texts) + 1, len(table.columns), *box).table
    columns = [(column, [row[at] for row in texts]) for at, column in enumerate(table.columns)]
    widths = [4 + min(max(map(len, [column.title, *own])), 36) for column, own in columns]
    for at, (column, own) in enumerate(columns):
        native.columns[at].width = Inches(12.3 * widths[at] / sum(widths))
        for row, text in enumerate([column.title, *own]):
            cell = native.cell(row, at)
            _write(cell.text_frame, [(text, 14, _INK if row else "#ffffff")])
            cell.text_frame.paragraphs[0].alignment = PP_ALIGN.RIGHT if column.show else PP_ALIGN.LEFT


def _add_study(slide: Any, entry: Entry, report: StudyReport, document: Document) -> None:
    status, _, tone = _status(entry, 18)
    lead = f"{status}. {document.obstacles} {document.headline}"
    _add_text(slide, (0.5, 0.9, 12.3, 0.7), [(lead, 18 if len(lead) < 190 else 13, tone)])
    figures: list[Paragraph] = []
    for one in document.figures:
        figures += [(f"{one.label}: {one.value}", 16, _INK), (one.note, 12, _MUTED), ("", 6, _INK)]
    if paces := [f"{one.value} {one.label.lower()}" for one in document.paces]:
        figures += [("Subjects a month", 16, _INK), (", ".join(paces), 12, _MUTED)]
    if report.spend:
        figures += [("", 6, _INK), (spend_line(report), 12, _INK)]
    _add_text(slide, (8.7, 1.7, 4.2, 3.8), figures)
    if actions := document.actions:
        numbered = [(f"{number}. {line}", 12, _INK) for number, line in enumerate(actions, 1)]
        _add_text(slide, (0.5, 5.6, 12.3, 1.4), [("What to do", 16, _INK), *numbered])
    band = " The total lies between the light lines 4 times in 5." if report.forecast.fan else ""
    _add_text(slide, (0.5, 7.05, 12.3, 0.3), [(f"{document.subtitle}.{band}", 10, _MUTED)])
    if document.chart:
        _add_chart(slide, document.chart)


def _add_chart(slide: Any, chart: Chart) -> None:
    """Adds a chart over dates as one of PowerPoint's own. That has only lines, so one band is enough."""
    lines = [chart.as_line(mark) for mark in chart.marks if mark.tone != "inner"]
    # LibreOffice drops a series that is shorter than a later one.
    lines.sort(key=lambda line: -len(line.x))
    data = XyChartData(number_format="d mmm yyyy")
    for line in lines:
        series = data.add_series(line.label, number_format="#,##0")
        for day, value in zip(line.x, line.y, strict=True):
            series.add_data_point(day - _OFFICE_DAY_ZERO, None if math.isnan(value) else value)
    box = map(Inches, (0.5, 1.6, 8.0, 4.0))
    native = slide.shapes.add_chart(XL_CHART_TYPE.XY_SCATTER_LINES_NO_MARKERS, *box, data).chart
    native.has_title, native.has_legend, native.font.size = False, True, Pt(11)
    native.legend.position, native.legend.include_in_layout = XL_LEGEND_POSITION.BOTTOM, False
    for axis, scale, zero, shown in (
        (native.category_axis, chart.x, _OFFICE_DAY_ZERO, data.number_format),
        (native.value_axis, chart.y, 0, "#,##0"),
    ):
        axis.minimum_scale, axis.maximum_scale = scale.low - zero, scale.high - zero
        axis.has_major_gridlines, axis.tick_labels.number_format = False, shown
    native.category_axis.major_unit = max((chart.x.high - chart.x.low) // 4, 1)
    for line, series in zip(lines, native.plots[0].series, strict=True):
        pen = series.format.line
        pen.color.rgb, pen.width, pen.dash_style = _rgb(COLORS[line.tone]), Pt(line.width), _DASHES[line.dash]
