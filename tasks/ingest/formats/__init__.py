"""Opens a file as tables. The format is recognized by content, never by the file's name."""

import re
from importlib import import_module
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.formats.source import (
    EXPORT_LESS,
    MAX_ARCHIVE_DEPTH,
    MAX_FILE_BYTES,
    InputFile,
    UnpackLimit,
    is_packed,
    unpack,
)
from trialpace.tasks.ingest.table import NotATable, Table

# How each format starts, and the module whose `read_tables` reads it. The module is imported when needed.
_BINARY_READERS = (
    (rb"HEADER RECORD\*{7}LIB|\0{12}\xc2\xea\x81\x60", "sas"),
    (rb"PAR[1E]\x15|PAR1.{0,64}[\0-\x08]", "parquet"),
    (rb"\xd0\xcf\x11\xe0", "workbook"),
)
_TEXT_READERS = (
    (r"\s*<(?:\?xml|!--|!DOCTYPE|\w[\w:]*[\s>])", "odm"),
    (r'\s*(?:\{\s*["}]|\[\s*[\[{\]])', "dataset_json"),
)
_DATA_FILE = re.compile(r"(?i)\.(xpt|sas7bdat|json|ndjson|dsjc|parquet)$")
_OTHER_FORMATS = {
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"**COMPRESSED**": "a SAS CPORT file",
    b"BZh91AY": "a bzip2 file",
    b"\xfd7zXZ": "an xz file",
    b"\x28\xb5\x2f\xfd": "a Zstandard file",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "an SQLite database",
    b"\0\1\0\0Standard": "an Access database",
    b"X\n\0\0": "an R file",
    b"RDX3\n": "an R file",
    b"$FL3": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"$FL2": "an SPSS file",
    b"-----BEGIN PGP": "encrypted",
    b"version https://git-lfs": "a Git LFS pointer",
}


def open_tables(path: Path, encoding: str | None = None) -> list[Table]:
    source = InputFile(path.name, lambda: path.open("rb"), encoding)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(f"{path} is not a file. Name the export itself, or each of its files.")
    try:
        size = path.stat().st_size
        source.head(1)
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}. Check its permissions.") from None
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{path.name} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB. {EXPORT_LESS}"
        )
    return _tables(source, UnpackLimit(), depth=0)


def _tables(source: InputFile, limit: UnpackLimit, depth: int) -> list[Table]:
    head = source.head()
    if not is_packed(head):
        return _read(_reader(source), source)
    if depth == MAX_ARCHIVE_DEPTH:
        raise InputError(
            f"{source.name}: archives are nested more than {MAX_ARCHIVE_DEPTH} deep. Unpack it first."
        )
    members = unpack(source, limit)
    inside = {member.name.removeprefix(f"{source.name}/") for member in members}
    if inside & {"xl/workbook.xml", "xl/workbook.bin"}:
        import_module(f"{__name__}.workbook").check_sheet_sizes(source.name, members)
        return _read("workbook", source)
    if "content.xml" in inside:
        raise NotATable(f"{source.name} is an OpenDocument file. Save it as xlsx or CSV.")
    tables, refusals = [], []
    for member in members:
        try:
            tables += _tables(member, limit, depth + 1)
        except NotATable as refusal:
            # Passing over a data file that came out empty could change what counts.
            if _DATA_FILE.search(member.name) and not member.head(1):
                raise InputError(str(refusal)) from None
            refusals.append(refusal)
    if any("/ExportOptions" in member.name for member in members) and not any(
        table.format == "odm" or table.has("mnppid") for table in tables
    ):
        raise InputError(
            f"{source.name} is a secuTrial export without column names, as its SAS format is. In secuTrial's "
            "export tool, choose the CSV format, with column names."
        )
    if not tables:
        if len(refusals) == 1:
            raise refusals[0]
        raise NotATable(
            f"{source.name} holds no table. Export it as CSV, Excel, SAS, Dataset-JSON or ODM XML."
        )
    return tables


def _reader(source: InputFile) -> str:
    name, head = source.name, source.head()
    for start, what in _OTHER_FORMATS.items():
        if head.startswith(start):
            raise NotATable(
                f"{name} is {what}, which trialpace does not read. Export the data as CSV or Excel."
            )
    if head[257:262] == b"ustar" and b"\0" in head:
        raise NotATable(f"{name} is a tar archive, which trialpace does not read. Unpack it, or use ZIP.")
    for signature, module in _BINARY_READERS:
        if re.match(signature, head, re.DOTALL):
            return module
    text = head.decode(source.encoding, "replace").lstrip("\ufeff")
    if re.match(r'[^",;\t|{<]+\n(?:\{\s*"\w+"\s*:|<\?xml )', text.lstrip()):
        raise NotATable(f"{name} has text before its JSON or XML. Remove that, or export the file again.")
    return next((module for opening, module in _TEXT_READERS if re.match(opening, text)), "delimited")


def _read(module: str, source: InputFile) -> list[Table]:
    tables: list[Table] = import_module(f"{__name__}.{module}").read_tables(source)
    return tables
