"""Recognizes the rows of a text file or a sheet that are no data: totals, ruled lines and footnotes."""

import re
from collections.abc import Sequence

from trialpace.tasks.ingest.date_text import is_date

Row = Sequence[str]
Roles = Sequence[str | None]
"""What each column holds, going by its name."""

TOTAL = re.compile(
    r"\s*(?:(?:grand|sub|site|study|overall)[ -]?)?(?:totals?|totaal|totale|sum|summe|gesamt"
    r"|all sites|overall)"
    r"(?:\s*[:(=].*|\s+(?:\d.*|(?:for|of|subjects|patients|participants|enrolled|rows|records|randomi\w+)\b.*))?\s*",
    re.IGNORECASE,
)
_RULED_LINE = re.compile(r"[\s:+]*[-=]{3}[-=\s:+]*")
_STAMP = re.compile(
    r"(?:(?:report|data|file|last) )?(?:(?:generated|exported|extracted|printed|created|downloaded|prepared"
    r"|updated)(?: (?:on|at|by))?|run (?:on|at|by)|as[ -]of|cut-?off|(?:export|extract|report|run) date) ?:?",
    re.IGNORECASE,
)
_PLAINLY_A_NOTE = re.compile(
    r"^(?:EOF$|[#*(`]|--|n ?= ?\d|page \d|end of |\d+ (?:rows?|records?|sites|subjects)\b)|:(?: |$)"
    r"|\b(?:confidential|copyright|generated|exported|extracted|printed|report)\b",
    re.IGNORECASE,
)


def is_total(row: Row, roles: Roles) -> bool:
    for position, (cell, role) in enumerate(zip(row[:3], roles, strict=False)):
        if TOTAL.fullmatch(cell):
            if cell.strip().lower() == "sum" and "".join(row[:position]).strip():  # A site's initials.
                continue
            if role == "subject":
                return True
            # In a table of counts, a month's total has its date first. A subject's row has the date later.
            one_each = "subject" in roles or cell == "SUM"
            return not any(map(is_date, row if one_each else row[3:]))
        if cell.endswith((" Total", " total")):  # A spreadsheet's subtotal, such as "Site 1 Total".
            return not any(map(is_date, row))
    return False


def is_ruled_line(row: Row) -> bool:
    """Tells whether this is a line of dashes, as SQL clients and Markdown draw under the header."""
    start = " ".join(row[:2])
    return ("---" in start or "===" in start) and bool(_RULED_LINE.fullmatch("".join(row)))


def is_units(row: Row) -> bool:
    """Tells whether a row has only dashes and units in brackets, such as "(subjects)"."""
    return bool(re.fullmatch(r"(?:[-\s]|[(\[][^\d()\[\]]{1,12}[)\]])+", "".join(row)))


def is_note(row: Row, roles: Roles, set_apart: bool) -> bool:
    """Tells whether this could be a footnote. `set_apart` is after an empty row or a note."""
    first = row[0].strip()
    if _STAMP.fullmatch(first):
        return True
    if "".join(row[1:]).strip():
        return False
    plainly = _PLAINLY_A_NOTE.search(first)
    wordy = " " in first or (first.isalpha() and len(first) > 9)
    if not (plainly or wordy) or is_date(first):
        return False
    # In a site list, a name with nothing beside it is a site whose dates are not known yet.
    return bool(plainly) or ((set_apart or roles[0] != "site") and not re.fullmatch(r"\w+ \d+", first))
