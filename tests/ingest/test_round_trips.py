"""One table, written in many forms, gives the same enrollments."""

import csv
import datetime as dt
import gzip

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.ingest import writers
from tests.ingest.results import lines

HEADER = ["subject_id", "site_id", "country", "enrolled_on"]
SITES = [
    ("007", "NA", "NAM"),
    ("7", "Germany", "DEU"),
    ("Zürich", "ch", "CHE"),
    ('St. Mary\'s, "North"; A|B', "UK", "GBR"),
    ("SUM", "USA", "USA"),
]
SUBJECTS = st.sampled_from(["001017", "1017", "1E01", "01-01-02", "100", "5373-100"]) | st.from_regex(
    r"[A-C]?[0-9]{1,5}", fullmatch=True
)
TABLES = st.lists(
    st.tuples(SUBJECTS, st.sampled_from(SITES), st.dates(dt.date(2001, 1, 1), dt.date(2030, 1, 1))),
    min_size=1,
    max_size=8,
    unique_by=lambda row: row[0],
)
DATE_STYLES = [
    *(
        lambda day, style=style: day.strftime(style)
        for style in (
            "%Y-%m-%d",
            "%Y%m%d",
            "%Y/%m/%d",
            "%d%b%Y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%Y %b %d",
            "%Y-%m-%dT23:59:59-11:00",
            "%Y-%m-%d 00:10+13:00",
            "%d %B %Y 11:30 PM",
        )
    ),
    lambda day: str((day - dt.date(1899, 12, 30)).days),
]
one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def assert_same(export, table):
    expected = [(subject, site, code, day.isoformat()) for subject, (site, _, code), day in table]
    assert lines(export.enrollments, *HEADER) == expected


@pytest.mark.parametrize("form", writers.FORMATS)
@settings(one_folder, max_examples=3)
@given(table=TABLES, pack=st.sampled_from([bytes, gzip.compress, lambda one: writers.zipped({"a.bin": one})]))
def test_every_format_is_known_by_its_content(read, form, table, pack):
    rows = [HEADER, *([subject, site, country, str(day)] for subject, (site, country, _), day in table)]
    assert_same(read({"export.dat": pack(writers.FORMATS[form](rows))}), table)


@settings(one_folder, max_examples=50)
@given(
    table=TABLES,
    header=st.sampled_from(
        [
            HEADER,
            [" SUBJECT ID", "Site  ID ", "COUNTRY", "Enrolled On"],
            ["Patient #", "Centre", "Land", "Rand. date"],
        ]
    ),
    delimiter=st.sampled_from(",;\t|"),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman"]),
    extras=st.sets(st.sampled_from(["sep", "title", "labels", "empty", "total", "no last line end"])),
    data=st.data(),
)
def test_text_is_read_as_people_save_it(
    read, table, header, delimiter, line_end, quoting, encoding, extras, data
):
    rows = [
        [subject, site, country, data.draw(st.sampled_from(DATE_STYLES))(day)]
        for subject, (site, country, _), day in table
    ]
    if "empty" in extras:
        rows[1:1] = [[], [""] * 4]
    if "total" in extras:
        rows.append(["Total", "", "", str(len(table))])
    title = [["Enrollment report"], ["Study", "ABC-301"], []] if "title" in extras else []
    labels = (
        [["Subject number", "Site number", "Country name", "Date of enrollment"]]
        if "labels" in extras
        else []
    )
    text = writers.delimited([*title, *labels, header, *rows], delimiter, line_end, quoting)
    text = f"sep={delimiter}{line_end}{text}" if "sep" in extras else text
    text = text.removesuffix(line_end) if "no last line end" in extras else text
    named = {} if encoding.startswith("utf") else {"encoding": encoding}
    assert_same(read(text.encode(encoding), **named), table)


@settings(one_folder, max_examples=10)
@given(table=TABLES, style=st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m-%d-%Y %H:%M"]))
def test_one_telling_date_settles_the_order_of_all(read, table, style):
    table = [*table, ("last", SITES[0], dt.date(2026, 3, 14))]
    rows = [[subject, site, country, day.strftime(style)] for subject, (site, country, _), day in table]
    assert_same(read(writers.delimited([HEADER, *rows])), table)
