"""The picture in a mail."""

import pytest

from trialpace.reports.chart import Chart, Rule, number_axis
from trialpace.reports.chart_png import png


def picture(text):
    return png(Chart("", number_axis(10), number_axis(400), (Rule("y", 300, text),)))


@pytest.mark.filterwarnings("error:Glyph")
def test_no_name_is_drawn_as_boxes_or_read_as_a_formula():
    """matplotlib warns of each box, and fails on a bad formula."""
    assert picture("最终分析 中間解析です $\\nonsense$ 300") != picture("300")
    assert picture("\U000f0000\U000f0001 300") == picture("300")
