"""Reads one date as it is written. The day on the page counts, whatever time or zone follows it."""

import datetime as dt
import re
from functools import lru_cache
from typing import Literal, NamedTuple

from trialpace.records.export import DateOrder
from trialpace.records.names import plain


class ParsedDate(NamedTuple):
    kind: Literal["day", "month", "either order", "partial", "missing", "bad"]
    year: int = 0
    month: int = 1
    """For "either order", the first number."""
    day: int = 1
    """For "either order", the second number."""
    short_year: bool = False


MISSING, PARTIAL, BAD = ParsedDate("missing"), ParsedDate("partial"), ParsedDate("bad")

_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_FILLER = re.compile(r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|st|nd|rd|th|er|of|de")
_UNKNOWN = re.compile(r"un|unk|unkn|uk|nk|u+|x+|\?+|0{1,2}|99")
_MISSING_CODE = re.compile(
    r"#?n/?a|n\.a\.?|nan|nat|null|none|nil|<na>|\\n|missing|unk|unknown|uk|nk|nd|n/d|ni"
    r"|nask|asku|nav|navu|msk|inv|np|qs|qi|trc|unc|der|[pn]inf|oth"  # HL7 null flavors, as in REDCap.
    r"|not (?:done|known|available|applicable|asked|yet|randomi[sz]ed|enrolled)|pending|tbd|tbc"
    r"|[-\u2013\u2014.?]+|\.[a-z]|-9+|-9[5-8](?:\.0)?|-99\.0|[-/. :0]+|[-/. 9]+|##user_missing_9\d##"
)
_TIME = re.compile(
    r"(?:t|,? (?:at |- )?|(?<=\d{4}):|_)(?:\d{1,2}|-|un):(?:\d\d|-|un)(?::(?:\d\d|-))?(?:[.,]\d+)?"
    r" ?(?:[ap]\.?m\.?)? ?\(?(?:[a-z]{1,5})?\)? ?(?:[+-]\d{1,2}(?::?\d\d)?)?(?: ?[(\[][\w/+ -]+[)\]])?$"
    r"|(?<=\d)t\d{2,6}(?:z|[+-]\d\d:?\d\d)?$|(?<=\d\d-\d\d)(?:z|[+-]\d\d:\d\d)$"
)
# After a date that is plainly whole, a clock may be written more freely: 10.30, 10h30, 3 PM, any zone.
_DAY_THEN_CLOCK = re.compile(
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](?:\d\d?|[a-z]{3,9})[-/. ]\d{4}),? \d\d?"
    r"(?:(?:[.:h]\d\d){1,2}(?: ?[ap]m)?| ?[ap]m)(?: ?\(?(?:[a-z_/]{1,32}|[+-]\d\d?(?::?\d\d)?)\)?){0,2}$"
)
INTERVAL = re.compile(
    r"(?i)(\d{4}-\d\d(?:-\d\d)?)(?:t[\d:]+)?/(?:(\d{4}-\d\d(?:-\d\d)?)(?:t[\d:]+)?|p\d+[dwm])"
)
"""SDTM's way to say that a date lies between two days."""
_CLOCK_BEFORE_YEAR = re.compile(r" \d\d:\d\d:\d\d(?: [a-z]{3,4})?(?= \d{4}$)")

_DATE_WORD = re.compile(
    r"not?|an?|the|yet|date[ds]?|day|week|month|year|time|today|tomorrow|yesterday|last|next|this|soon|later"
    r"|never|early|mid|late|end|about|approx|ca|spring|summer|autumn|fall|winter|bad|wrong|invalid|valid"
    r"|error|value|ref|garbage|nonsense|unknown|dd|mm|mmm|yy|yyyy"
)
# The numbers of a date, right or wrong: 2026-13-45, 31/02/2026, 13/2026, 20261345. Not the id 2026-001.
_DATE_NUMBERS = re.compile(r"(?:19|20)\d\d(?: \d\d?){1,2}|(?:\d\d? ){1,2}(?:19|20)\d\d|(?:19|20)\d{6}")

# Excel counts days from 1900 and SAS from 1960. Excel's 1980 is SAS's 2040, so the two ranges do not meet.
_EXCEL_DAYS = range(29221, 73051)
SAS_ORIGIN = dt.date(1960, 1, 1)
_SECONDS_A_DAY = 86400


@lru_cache(maxsize=4096)
def read_date(text: str, origin: dt.date | None = None) -> ParsedDate:
    """Parses one cell. A bare number counts days or seconds from `origin`, else days as in Excel."""
    if len(text) > 80:
        return BAD
    text = plain(text).strip().lstrip("'")
    if not text or _MISSING_CODE.fullmatch(text):
        return MISSING
    if interval := INTERVAL.fullmatch(text):
        first, last = read_date(interval[1]), read_date(interval[2] or interval[1])
        return first if last.kind in ("day", "month") and last[1:3] >= first[1:3] else BAD
    text = _TIME.sub("", _DAY_THEN_CLOCK.sub(r"\1", _CLOCK_BEFORE_YEAR.sub("", text)))
    if number := re.fullmatch(r"(\d{5,14})(?:[.,]\d+)?", text, re.ASCII):
        return _from_number(number[1], origin)
    if re.fullmatch(r"\d{4}(?:---\d\d|-*)", text):
        return ParsedDate("partial", int(text[:4])) if 1900 <= int(text[:4]) < 2100 else BAD
    if month := re.fullmatch(r"([a-z]{3,9})-(\d\d)", text):  # How Excel shows a month.
        return _dated(month[2], _MONTHS[month[1]], None) if month[1] in _MONTHS else BAD
    if re.search(r"[^a-z0-9?\s,./\-\u2010-\u2014\u2212年月日]", text):
        return BAD
    return _from_parts([part for part in re.findall(r"\d+|[a-z]+|\?+", text) if not _FILLER.fullmatch(part)])


def is_date(text: str) -> bool:
    """Tells whether this is plainly a date, and not a number that could be one."""
    if len(text) < 6 or (text.replace(".", "", 1).isdigit() and not re.fullmatch(r"(19|20)\d{6}", text)):
        return False
    return read_date(text).kind in ("day", "month", "either order")


def is_attempt_at_date(text: str) -> bool:
    """Tells whether this has only a date's numbers and words, and so came from no other column."""
    text = re.sub(r"[t ]\d\d?:\d\d(?::\d\d)?(?: ?[ap]m|z)?$", "", plain(text))
    numbers = " ".join(re.findall(r"\d+", text))
    words = re.findall(r"[^\W\d_]+", text)
    if not all(
        word in _MONTHS or any(kind.fullmatch(word) for kind in (_FILLER, _UNKNOWN, _DATE_WORD))
        for word in words
    ):
        # A month that is misspelled, as in 04-Mzr-2026.
        return bool(re.fullmatch(r"\d\d?[-/. ]?[a-z]{3}[-/. ]?(?:19|20)\d\d", text))
    if any(word in _MONTHS for word in words):
        return bool(re.fullmatch(r"\d{1,4}(?: \d{1,5})?", numbers))
    return not numbers or bool(_DATE_NUMBERS.fullmatch(numbers))


def is_marker(text: str) -> bool:
    """Tells whether this can be neither a date nor a slip for one, as "REFUSED", -5 or 88888 cannot."""
    if re.fullmatch(r"(?:-\d{1,4}|[6-9]{2,3}|99+\d|([1-9])\1{3,})(?:\.0)?", text):
        return True
    months = any(word in _MONTHS for word in re.findall(r"[^\W\d_]+", plain(text)))
    return not (re.search(r"\d", text) or months or is_attempt_at_date(text))


def _from_number(digits: str, origin: dt.date | None) -> ParsedDate:
    number = int(digits)
    if len(digits) in (6, 8, 12, 14) and digits[:2] in ("19", "20") and int(digits[4:6]) <= 12:
        return _from_parts([digits[:4], digits[4:6], *([digits[6:8]] if digits[6:8] else [])])
    if len(digits) == 8:
        return _from_parts([digits[:2], digits[2:4], digits[4:]])
    if origin and (day := _counted_from(origin, number)):
        return ParsedDate("day", day.year, day.month, day.day)
    if number in _EXCEL_DAYS and len(digits) == 5:
        day = dt.date(1899, 12, 30) + dt.timedelta(number)
        return ParsedDate("day", day.year, day.month, day.day)
    return BAD


def _counted_from(origin: dt.date, number: int) -> dt.date | None:
    last = dt.date(2040 if origin.year >= 1950 else 2100, 1, 1)
    plausible = range((dt.date(1970, 1, 1) - origin).days, (last - origin).days)
    # Seconds and milliseconds are told from days, and from each other, by their size.
    days = number // (1 if number < 10**7 else _SECONDS_A_DAY if number < 10**11 else 1000 * _SECONDS_A_DAY)
    return origin + dt.timedelta(days) if days in plausible else None


def _from_parts(parts: list[str]) -> ParsedDate:
    if len(parts) == 2 and (joined := re.fullmatch(r"(un|uk)([a-z]{3})", parts[0])):
        parts = [joined[1], joined[2], parts[1]]
    if len(parts) not in (2, 3):
        return BAD
    if all(_UNKNOWN.fullmatch(part) or part == "0000" for part in parts):
        return MISSING
    year_first = len(parts[0]) == 4 and parts[0].isdigit()
    year, rest = (parts[0], parts[1:]) if year_first else (parts[-1], parts[:-1])
    if not year.isdigit() or len(year) not in ((2, 4) if len(parts) == 3 else (4,)):
        dated = all(part in _MONTHS or part.isdigit() or _UNKNOWN.fullmatch(part) for part in rest)
        return PARTIAL if dated and _UNKNOWN.fullmatch(year) else BAD
    if year == "9999" or "2995" <= year <= "2999":  # Castor's reasons for a missing value.
        return MISSING
    known = [part for part in rest if not _UNKNOWN.fullmatch(part)]
    named = [_MONTHS[part] for part in known if part in _MONTHS]
    numbers = [int(part) for part in known if part.isdigit() and len(part) <= 2]
    if len(named) + len(numbers) < len(known) or len(named) > 1:
        return BAD
    if named:
        return _dated(year, named[0], numbers[0] if numbers else None)
    if len(numbers) == 2 and year_first:
        return _dated(year, numbers[0], numbers[1])
    if len(numbers) == 2:
        possible = min(numbers) <= 12 and max(numbers) <= 31
        either = ParsedDate("either order", _year(year), numbers[0], numbers[1], len(year) == 2)
        return either if possible else BAD
    if len(rest) == 1 and numbers:
        return _dated(year, numbers[0], None)
    # One part is unknown. In 2020-03-UN and UN/03/2020 it is the day; 03/UN/2020 could be either.
    if numbers and rest[0 if year_first else 1] in known and numbers[0] <= 12:
        return _dated(year, numbers[0], None)
    return PARTIAL


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) == 4 else year + (2000 if year < 69 else 1900)


def _dated(year: str, month: int, day: int | None) -> ParsedDate:
    return _checked(ParsedDate("month" if day is None else "day", _year(year), month, day or 1))


def readings(date: ParsedDate, order: DateOrder | None) -> list[ParsedDate]:
    """Reads a date in this order or, without one, in both."""
    return [in_order(date, order)] if order else [in_order(date, "dmy"), in_order(date, "mdy")]


def possible_days(date: ParsedDate, order: DateOrder | None = None) -> set[dt.date]:
    return {dt.date(*one[1:4]) for one in readings(date, order) if one.kind == "day"}


def in_order(date: ParsedDate, order: DateOrder | None) -> ParsedDate:
    if date.kind != "either order":
        return date
    month, day = (date.day, date.month) if order == "dmy" else (date.month, date.day)
    return _checked(ParsedDate("day", date.year, month, day))


def _checked(written: ParsedDate) -> ParsedDate:
    try:
        dt.date(written.year, written.month, written.day)
    except ValueError:
        return BAD
    return written
