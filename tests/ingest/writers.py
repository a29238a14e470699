"""Writes a table, given as rows of text under a header, in each format."""

import csv
import gzip
import io
import json
import tempfile
import zipfile
import zlib
from pathlib import Path
from xml.sax.saxutils import quoteattr

import openpyxl
import pandas as pd
import pyreadstat
import xlwt


def delimited(rows, delimiter=",", line_end="\n", quoting=csv.QUOTE_MINIMAL):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting).writerows(rows)
    return text.getvalue()


def xlsx(rows, **more_sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, own in {"Sheet": rows, **more_sheets}.items():
        sheet = book[title] if title in book else book.create_sheet(title)
        for row in own:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def xls(rows):
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Sheet")
    for number, row in enumerate(rows):
        for position, cell in enumerate(row):
            sheet.write(number, position, cell)
    book.save(content)
    return content.getvalue()


def parquet(rows):
    return pd.DataFrame(rows[1:], columns=rows[0]).to_parquet()


def xpt(rows, version=8):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.xpt"
        pyreadstat.write_xport(pd.DataFrame(rows[1:], columns=rows[0]), path, file_format_version=version)
        return path.read_bytes()


def _about(rows):
    return {
        "datasetJSONVersion": "1.1.0",
        "records": len(rows) - 1,
        "columns": [{"name": n} for n in rows[0]],
    }


def dataset_json(rows):
    return json.dumps({**_about(rows), "rows": rows[1:]}).encode()


def dataset_json_1_0(rows):
    group = {
        "records": len(rows) - 1,
        "items": [{"name": name} for name in ("ITEMGROUPDATASEQ", *rows[0])],
        "itemData": [[number, *row] for number, row in enumerate(rows[1:], 1)],
    }
    return json.dumps(
        {"datasetJSONVersion": "1.0.0", "clinicalData": {"itemGroupData": {"IG": group}}}
    ).encode()


def ndjson(rows):
    return "\n".join(map(json.dumps, [_about(rows), *rows[1:]])).encode()


def odm_subject(key, items, site=None, attributes=""):
    values = "".join(f"<ItemData ItemOID={quoteattr(n)} Value={quoteattr(v)}/>" for n, v in items.items())
    place = f"<SiteRef LocationOID={quoteattr(site)}/>" if site else ""
    return (
        f'<SubjectData SubjectKey={quoteattr(key)} {attributes}>{place}<StudyEventData StudyEventOID="E">'
        f'<FormData FormOID="F"><ItemGroupData ItemGroupOID="G">{values}</ItemGroupData></FormData>'
        "</StudyEventData></SubjectData>\n"
    )


def odm_of(*subjects):
    return (
        f'<?xml version="1.0"?>\n<ODM><ClinicalData StudyOID="S">\n{"".join(subjects)}</ClinicalData></ODM>'
    )


def odm(rows):
    """The first two columns are the subject and the site."""
    subjects = (odm_subject(row[0], dict(zip(rows[0][2:], row[2:], strict=True)), row[1]) for row in rows[1:])
    return odm_of(*subjects).encode()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, one in files.items():
            archive.writestr(name, one)
    return content.getvalue()


FORMATS = {
    "csv": lambda rows: delimited(rows).encode(),
    "utf-16": lambda rows: delimited(rows, "\t").encode("utf-16"),
    "xlsx": xlsx,
    "xls": xls,
    "parquet": parquet,
    "xpt": xpt,
    "json 1.0": dataset_json_1_0,
    "json 1.1": dataset_json,
    "ndjson": ndjson,
    "zlib": lambda rows: zlib.compress(ndjson(rows)),
    "odm": odm,
    "zip": lambda rows: zipped({"data/export.csv": delimited(rows)}),
    "gzip": lambda rows: gzip.compress(delimited(rows).encode()),
}
