"""Puts numbers and dates in plain words. Each function in FILTERS is also a filter in every template."""

import datetime as dt
import re
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache

# Spelled out because strftime follows the locale, and a report must not.
MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
MISSING = "\N{EN DASH}"
MINUS = "\N{MINUS SIGN}"

_ODDS = (
    (1, 20), (1, 10), (1, 7), (1, 5), (1, 4), (1, 3), (2, 5), (1, 2),
    (3, 5), (2, 3), (3, 4), (4, 5), (6, 7), (9, 10), (19, 20),
)  # fmt: skip
_TAKES_THE = re.compile("^United |^(Netherlands|Philippines|Gambia)$| (Republic|Federation|Islands)$")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_DIRECTION_MARKS = re.compile("[\u202a-\u202e\u2066-\u2069]")


def month(value: dt.date) -> str:
    return f"{MONTHS[value.month - 1]} {value.year}"


def short_month(value: dt.date) -> str:
    return f"{MONTHS[value.month - 1][:3]} {value.year}"


def day(value: dt.date | None) -> str:
    """Words a date as 14 March 2027."""
    return MISSING if value is None else f"{value.day} {month(value)}"


def short_day(value: dt.date | None) -> str:
    """Words a date as 14 Mar 2027."""
    return MISSING if value is None else f"{value.day} {short_month(value)}"


def count(value: float | None) -> str:
    """Words a number as 19,435."""
    return MISSING if value is None else f"{round(value):,}".replace("-", MINUS)


def signed(value: float | None) -> str:
    """Words a number with its sign, as +30."""
    return f"+{count(value)}" if value is not None and round(value) > 0 else count(value)


def number(value: float | str | None, digits: int = 3) -> str:
    """Rounds a number to `digits` significant figures. Text passes through."""
    if value is None or isinstance(value, str):
        return value or MISSING
    if abs(value) >= 10 ** (digits - 1):
        return count(value)
    return f"{value:.{digits}g}"


def tenths(value: float | None) -> str:
    return MISSING if value is None else f"{value:,.1f}"


def rate(value: float | None) -> str:
    """Words the subjects a month, as 0.4, 6.5 or 12."""
    return f"{value:.1f}".removesuffix(".0") if value is not None and value < 10 else count(value)


def money(value: float, currency: str = "", digits: int = 3) -> str:
    """Words an amount as EUR 125,000, or EUR 1.25 million."""
    rounded = float(f"{value:.{digits}g}")
    amount = f"{rounded / 1e6:,.{digits + 3}g} million" if abs(rounded) >= 1e6 else count(rounded)
    return f"{one_line(currency)} {amount}".lstrip()


def plural(value: int, one: str, many: str | None = None) -> str:
    """Words a count with its noun: 1 site, 2 sites."""
    return f"{count(value)} {one if value == 1 else many or one + 's'}"


def percent(share: float | None) -> str:
    """Words a share, as 0% or 100% only when it is exactly that."""
    if share is None:
        return MISSING
    if 0 < share < 0.01:
        return "<1%"
    return ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def probability(value: float | None) -> str:
    """Words a forecast's probability as a percentage, which never claims certainty."""
    return percent(None if value is None else min(max(value, 0.001), 0.999))


def chance(value: float) -> str:
    """Words a probability as odds that a reader can picture: "about 1 in 5"."""
    if value < 0.035:
        return "less than 1 in 20"
    if value > 0.965:
        return "better than 19 in 20"
    times, out_of = min(_ODDS, key=lambda odds: abs(odds[0] / odds[1] - value))
    return f"about {times} in {out_of}"


def p_value(value: float | None) -> str:
    if value is None:
        return MISSING
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def span(days: float) -> str:
    """Words a length of time, in the unit that suits it."""
    days = abs(days)
    if days < 14:
        return plural(round(days), "day")
    if days < 74:
        return plural(round(days / 7), "week")
    if days < 715:
        return plural(round(days / 30.44), "month")
    return f"{round(days / 365.25 * 2) / 2:g} years"


def shift(days: int) -> str:
    """Words a move in time, as "47 days later"."""
    if days == 0:
        return "no change"
    return f"{plural(abs(days), 'day')} {'later' if days > 0 else 'earlier'}"


def times(ratio: float) -> str:
    """Words a multiple: "twice", "2.5 times"."""
    return "twice" if rate(ratio) == "2" else f"{rate(ratio)} times"


def percent_off(ratio: float, more: str, less: str) -> str:
    """Words how far a ratio lies from 1: "20% faster"."""
    return f"{abs(ratio - 1):.0%} {more if ratio > 1 else less}"


def ratio_change(ratio: float) -> str:
    """Words a pace against an earlier one: "down about 35%"."""
    change = 5 * round(abs(ratio - 1) * 20)
    if ratio == 0:
        return "down to nothing"
    if change == 0:
        return "about the same"
    if ratio >= 1.95:
        return f"about {times(ratio if ratio < 5 else round(ratio))} what it was"
    return f"{'up' if ratio > 1 else 'down'} about {min(change, 95)}%"


def listing(items: Sequence[str], most: int = 5) -> str:
    """Lists items for a report: "A, B and C", or "A, B and 7 more"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{count(len(items) - most + 1)} more"]
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def sentence(text: str) -> str:
    """Makes the first letter a capital, and leaves the rest alone."""
    return text[:1].upper() + text[1:]


def one_line(text: str, most: int = 10_000) -> str:
    """Makes users' text fit for a header or a terminal: no line breaks, no control characters."""
    line = " ".join(_DIRECTION_MARKS.sub("", _CONTROLS.sub(" ", text)).split())
    return line if len(line) <= most else line[: most - 1].rstrip() + "\N{HORIZONTAL ELLIPSIS}"


def notice(text: str, most: int) -> str:
    """Shortens a message from its middle, since its start names the place and its end the remedy."""
    line = one_line(text)
    if len(line) <= most:
        return line
    last_sentences = re.split(r"(?<=[.?]) (?=[A-Z])", line)[1:][-2:]
    remedy = " ".join(last_sentences)
    if not remedy or len(remedy) > 2 * most:
        remedy = line[-most // 2 :].partition(" ")[2]
    start = line[: len(line) - len(remedy)]
    return f"{one_line(start, max(most - len(remedy), most // 2))} {remedy}".rstrip()


@lru_cache(maxsize=1024)
def country(name: str) -> str:
    """Names a country, as Spain for ESP. Anything but a three-letter ISO code stays as the export has it."""
    if not (len(name) == 3 and name.isupper()):
        return name
    import pycountry

    found = pycountry.countries.get(alpha_3=name)
    return name if found is None else str(getattr(found, "common_name", found.name))


def country_in_text(name: str) -> str:
    """Names a country as it stands in a sentence: "Spain", "the Netherlands"."""
    full = one_line(country(name), 60)
    return f"the {full}" if _TAKES_THE.search(full) else full


def place(countries: Sequence[str], sites: Sequence[str]) -> str:
    """Words where a hold is: "in Spain", "at site 12", "on the study"."""
    at_sites = f"at {'site' if len(sites) == 1 else 'sites'} {listing(sites, 3)}" if sites else ""
    in_countries = f"in {listing([country_in_text(name) for name in countries], 3)}" if countries else ""
    return one_line(" and ".join(filter(None, (in_countries, at_sites))), 120) or "on the study"


def rows(numbers: Sequence[int]) -> str:
    """Words the rows of a finding: "Rows 3, 4 and 17"."""
    shown = listing([str(row) for row in numbers], 12 if len(numbers) <= 50 else 4)
    return f"{'Row' if len(numbers) == 1 else 'Rows'} {shown}"


def as_of_origin(source: str) -> str:
    return "as given; later rows are left out" if source == "given" else f"from the {source}"


FILTERS: dict[str, Callable[..., str]] = {
    function.__name__: function
    for function in (
        as_of_origin, count, country, day, listing, month, notice, number, one_line, p_value, percent,
        plural, probability, rows, sentence, short_day, signed, tenths,
    )
}  # fmt: skip


def quoted(text: str) -> str:
    """Quotes text from a file, short and free of control characters."""
    printable = "".join(character if character.isprintable() else " " for character in text[:80])
    return f'"{printable}{"..." if len(text) > 80 else ""}"'


def listed(items: Sequence[str], limit: int = 8) -> str:
    """Lists items for a message: "A, B, C", or "A, B and 7 more"."""
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest


def did_you_mean(asked: str, names: Iterable[str]) -> str:
    by_lower_case = {name.casefold(): name for name in names}
    close = get_close_matches(asked.casefold(), by_lower_case, n=1)
    return f" Did you mean {quoted(by_lower_case[close[0]])}?" if close else ""


def quoted_list(names: Iterable[str], limit: int = 8) -> str:
    return listed([quoted(name) for name in names], limit)
