"""Each remedy for a file that cannot be read is followed, and ends in its four subjects."""

import gzip
import io
import json
import tarfile
import zipfile

import pytest

from tests.ingest import writers
from tests.ingest.results import enrolled
from trialpace.records.errors import InputError
from trialpace.records.finding import blocking
from trialpace.tasks.ingest.formats import source

HEADER = ["subject_id", "site_id", "country", "enrolled_on"]
BODY = [[f"P{n}", "Bern", "CH", f"2026-01-1{n}"] for n in range(4)]
ROWS = [HEADER, *BODY]
CSV, ODM, JSON = writers.delimited(ROWS), writers.odm(ROWS), writers.dataset_json(ROWS)
FAILURES = [HEADER, ["F1", "Bern", "CH", "2026-01-20"]]
NOTED = writers.delimited([[*HEADER, "note"], *([*row, "x"] for row in BODY)])
SHEET = writers.xlsx(ROWS)


def tarred():
    content, member = io.BytesIO(), tarfile.TarInfo("export.csv")
    member.size = len(CSV)
    with tarfile.open(fileobj=content, mode="w") as archive:
        archive.addfile(member, io.BytesIO(CSV.encode()))
    return content.getvalue()


def bzip2_zip():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("export.csv", CSV)
    return content.getvalue()


def two_data_sets():
    document = json.loads(writers.dataset_json_1_0(ROWS))
    groups = document["clinicalData"]["itemGroupData"]
    groups["other"] = groups["IG"]
    return json.dumps(document)


CASES = {
    "add a first row such as subject_id,site_id,country,enrolled_on": (writers.delimited(BODY), CSV),
    "Transpose it": (writers.delimited(zip(*ROWS, strict=True)), CSV),
    'move it to a sheet called "Screen failures"': (
        writers.xlsx([*ROWS, [], ["Screen failures"], *FAILURES]),
        writers.xlsx(ROWS, **{"Screen failures": FAILURES}),
    ),
    "Put quotes around text": (CSV.replace("Bern", "Bern, Insel"), CSV.replace("Bern", '"Bern, Insel"')),
    "a quotation mark is not closed": (CSV.replace("P1,", 'P1,"'), CSV),
    "Remove the marks": (NOTED.replace("11,x", '11,"x').replace("13,x", '13,x"'), NOTED),
    "Unpack it, or use ZIP": (tarred(), writers.zipped({"export.csv": CSV})),
    "other than Deflate. Unpack it": (bzip2_zip(), CSV),
    "deep. Unpack it first": (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV.encode())))), CSV),
    "with no folders above them": (writers.zipped({"../a.csv": CSV}), writers.zipped({"a.csv": CSV})),
    "Save it as xlsx or CSV": (writers.zipped({"content.xml": "<a/>"}), SHEET),
    "open it in a spreadsheet": ("<html><table></table></html>", SHEET),
    "Export the data as CSV or Excel": (b"%PDF-1.7", SHEET),
    "Save a copy without one": (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), SHEET),
    "Delete any stray cells": (writers.xlsx([*ROWS, *[[]] * 3000, {"XFD": "x"}]), SHEET),
    "Export or copy it again": (SHEET[:-40], SHEET),
    "text before its JSON or XML. Remove that": (b"// exported today\n" + JSON, JSON),
    "Export each to a file of its own": (two_data_sets(), writers.dataset_json_1_0(ROWS)),
    "Export it without a DTD": (ODM.replace(b"\n", b'<!DOCTYPE ODM [<!ENTITY a "b">]>', 1), ODM),
    "Export it with its clinical data": (writers.odm_of(), ODM),
}


@pytest.mark.parametrize("remedy", CASES)
def test_a_remedy_ends_in_the_right_count(read, remedy):
    faulty, mended = CASES[remedy]
    try:
        said = " ".join(one.message for one in blocking(read(faulty).findings))
    except InputError as error:
        said = str(error)
    assert remedy in said
    export = read(mended)
    assert [row[0] for row in enrolled(export)] == ["P0", "P1", "P2", "P3"]
    assert not blocking(export.findings)


def test_the_form_with_the_date_alone_is_within_the_limit(read, refusal, monkeypatch):
    monkeypatch.setattr(source, "MAX_ROWS", 6)
    header = "record_id,redcap_event_name,rand_date\n"
    first, later = ("".join(f"{n},{event}\n" for n in range(4)) for event in ("rand,2026-01-05", "visit,"))
    assert "Export only the form that holds the enrollment date" in refusal(header + first + later)
    assert len(enrolled(read(header + first))) == 4
