"""The picture in a mail."""

import datetime as dt
import io

import numpy as np
import pytest
from PIL import Image

from trialpace.reports.chart import Chart, Line, Rule, date_axis, number_axis
from trialpace.reports.chart_png import png


def picture(text):
    return png(Chart("", number_axis(10), number_axis(400), (Rule("y", 300, text),)))


@pytest.mark.filterwarnings("error:Glyph")
def test_no_name_is_drawn_as_boxes_or_read_as_a_formula():
    """matplotlib warns of each box, and fails on a bad formula."""
    assert picture("最终分析 中間解析です $\\nonsense$ 300") != picture("300")
    assert picture("\U000f0000\U000f0001 300") == picture("300")


@pytest.mark.parametrize(
    ("high", "title", "lines"), [(5, "", 0), (500, "Subjects", 2), (250_000, "Events", 7)]
)
def test_no_text_is_cut_off_at_an_edge(high, title, lines):
    x = date_axis(dt.date(2026, 5, 1), dt.date(2027, 5, 15), title)
    marks = (Line([x.low, x.high], [0, high], label=f"Cohort {number}") for number in range(lines))
    chart = Chart("", x, number_axis(high, title), (*marks, Rule("x", x.high, "Deadline 15 May 2027")))
    gray = np.array(Image.open(io.BytesIO(png(chart))).convert("L"))
    assert min(gray[[0, -1]].min(), gray[:, [0, -1]].min()) > 245
