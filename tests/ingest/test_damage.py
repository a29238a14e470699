"""Damaged, unsafe and oversized files are refused with a message."""

import gzip
import random
import zipfile
from contextlib import suppress

import pytest

from tests.ingest import writers
from tests.ingest.results import enrolled
from trialpace.records.errors import InputError
from trialpace.tasks.ingest.formats import source

ROWS = [["subject_id", "site_id", "enrolled_on"], *([f"P{n}", "A", f"2026-01-{n}"] for n in range(10, 30))]
CSV = writers.delimited(ROWS)


def damaged(content, count):
    draws = random.Random(0)
    for _ in range(count):
        changed = bytearray(content)
        start = draws.randrange(len(content))
        length = draws.choice([1, 4, 40])
        changed[start : start + length] = draws.choice([b"", b"\xff" * length, draws.randbytes(length)])
        yield bytes(changed)


def assert_read_or_refused(read, content):
    refused = 0
    for changed in damaged(content, 15):
        try:
            read(changed)
        except InputError as error:
            refused += 1
            assert str(error).startswith("export.csv")  # noqa: PT017
    assert refused


@pytest.mark.parametrize("form", writers.FORMATS)
def test_damage_never_gives_a_traceback(read, form):
    assert_read_or_refused(read, writers.FORMATS[form](ROWS))


def test_a_damaged_sas7bdat_file_never_gives_a_traceback(read, refusal, shared):
    content = (shared / "exports/sdtm/phuse_abc_dm.sas7bdat").read_bytes()
    for changed in damaged(content[:4000], 6):
        with suppress(InputError):
            read(changed + content[4000:])
    assert "cut off" in refusal(content[: len(content) * 3 // 4])


@pytest.mark.parametrize("form", writers.FORMATS)
def test_a_file_that_is_cut_off_is_never_read_as_fewer_subjects(refusal, form):
    content = writers.FORMATS[form](ROWS)
    cut = len(content.rstrip(b"\0")) // 2 if form == "xls" else len(content) - 4
    assert "cut off" in refusal(content[:cut])


def locked_zip():
    content = bytearray(writers.zipped({"export.csv": CSV}))
    content[content.index(b"PK\x01\x02") + 8] |= 1
    return bytes(content)


def nested(depth):
    return CSV.encode() if depth == 0 else writers.zipped({"inner": nested(depth - 1)})


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"\0" * 500, "cut off"),
        (CSV.partition("\n")[2], "no header row"),
        (CSV + 'P99,"A,2026-02-01\nP98,A,2026-02-01\n', "row 22: a quotation mark is not closed"),
        (CSV + "P99,Bern, Insel,2026-02-01\n", "row 22 has 4 cells"),
        (b"%PDF-1.7", "is a PDF"),
        ("<!DOCTYPE html><html><body>Please log in</body></html>", "is a web page"),
        ('{"error": "token expired"}', "not CDISC Dataset-JSON"),
        (writers.zipped({}), "holds no table"),
        (locked_zip(), "protected by a password"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "protected by a password"),
        (writers.zipped({"../export.csv": CSV}), "leads out of the archive"),
        (writers.zipped({"C:\\export.csv": CSV}), "leads out of the archive"),
        ('<?xml version="1.0"?><!DOCTYPE ODM [<!ENTITY a "aa">]><ODM>&a;</ODM>', "XML entities"),
        ('<?xml version="1.0"?><!DOCTYPE ODM [<!ENTITY a SYSTEM "a.txt">]><ODM>&a;</ODM>', "XML entities"),
        (nested(4), "nested more than 3 deep"),
        ("<ODM>" + "<a>" * 100, "nested more than 64 deep"),
        ('{"a":' + "[" * 100_000, "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_what_is_no_export_is_refused_with_its_cause(refusal, content, expected):
    assert expected in refusal(content)


def test_archives_are_read_down_to_the_limit(read):
    assert len(enrolled(read(nested(3)))) == 20


def test_a_file_over_500_mb_is_refused_unread(cli, write):
    with write(CSV).open("r+b") as file:
        file.truncate(500 * 10**6 + 1)
    outcome = cli("check", file.name)
    assert outcome.status == 2
    assert "larger than the limit of 500 MB" in outcome.err


def test_an_archive_that_unpacks_to_over_2_gb_is_refused_unread(cli, tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr("export.csv", CSV)
        archive.filelist[0].file_size = 2 * 10**9 + 1
    assert "limit of 2 GB" in cli("check", tmp_path / "export.zip").err


def test_gzip_is_measured_as_it_unpacks(refusal, monkeypatch):
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", len(CSV) - 1)
    assert "unpacks to more than the limit" in refusal(gzip.compress(CSV.encode()))


@pytest.mark.parametrize("form", writers.FORMATS)
def test_every_format_has_the_row_limit(read, refusal, monkeypatch, form):
    monkeypatch.setattr(source, "MAX_ROWS", 19)
    assert "limit of 19 rows" in refusal(writers.FORMATS[form](ROWS))
    assert len(enrolled(read(writers.FORMATS[form](ROWS[:-1])))) == 19


def test_counts_cannot_add_up_to_over_two_million_subjects(refusal):
    assert "limit of 2,000,000 subjects" in refusal("date,count\n2026-01-05,2000001\n")


def test_a_stray_cell_in_a_sheets_far_corner_is_refused(refusal):
    assert "stray cells" in refusal(writers.xlsx([*ROWS, *[[]] * 3000, {"XFD": "x"}]))
