"""Holds the words for yes, no, a blank and a screen failure, which mean the same in any column."""

import re

import pandas as pd

from trialpace.tasks.ingest.table import cells_where


def any_case(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


SCREEN_FAILURE = any_case(
    r"(?:trial |subject )?scr(?:een|eening|n)?[ _-]*fail(?:ures?|ed|s)?(?:\W.*)?"
    r"|failed[ _-]*(?:at )?screen(?:ing)?|scrnfl|scrf"
)
YES = any_case(r"y|yes|true|t|1|1\.0|ja|oui|s[ií]|checked")
NO = any_case(r"n|no|false|f|0|0\.0|nein|non|unchecked")
NOTHING = any_case(r"|[-.?]|n/?a|nan|null|none|<na>|unk(?:nown)?|0000-00-00.*")
"""A blank, however it is written."""
TICKED = any_case(rf"{YES.pattern}|x|-1")
FILLED = any_case(rf"(?!(?:{NOTHING.pattern}|{NO.pattern})$).+")
DATED = any_case(r"(?!0000|1900|9999).*\d.*\d.*\d.*")

_SHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!")
_NO_VALUE = {"", "N/A", "n/a", "NULL", "null", "NaN", "nan", "<NA>", "None", ".", "-", *_SHEET_ERRORS}
"""What programs write for a blank. It is narrower than NOTHING, since a site may be called UNK or Nan."""
NO_COUNTRY = {*map(str.lower, _NO_VALUE), "unk", "unknown"}


def blank_as_missing(cells: "pd.Series[str]", na_is_blank: bool = True) -> "pd.Series[str]":
    blank = cells_where(cells, (_NO_VALUE | {"NA"} if na_is_blank else _NO_VALUE).__contains__)
    return cells.mask(blank) if blank.any() else cells
