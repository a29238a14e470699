"""What is refused as too large. All are well above real use."""

from trialpace.records.errors import InputError

MAX_FILE_BYTES = 500 * 10**6
MAX_UNPACKED_BYTES = 2 * 10**9
MAX_ROWS = 2_000_000
MAX_SHEET_CELLS = 30_000_000
MAX_LINE_CHARACTERS = 10**7
MAX_ARCHIVE_DEPTH = 3
MAX_ARCHIVE_FILES = 5000
MAX_NESTING = 64

EXPORT_LESS = "Export only the form that holds the enrollment date."


def check_rows(name: str, rows: float) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has more than the limit of {MAX_ROWS:,} rows. {EXPORT_LESS}")
