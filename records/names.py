"""Tells which spellings name the same column, site or country."""

import re
import unicodedata
from collections.abc import Collection
from difflib import get_close_matches
from functools import cache, lru_cache

UNNAMED = "Unnamed"
"""Starts the name of a site or cohort whose own name is not known to be safe to print."""

_STRAIGHT = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2011\u2012\u2013\u2014\u2212", "''\"\"------")


def as_typed(text: str) -> str:
    """Undoes what a word processor or an Asian keyboard does to quotes, dashes and the width of letters."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_STRAIGHT)


def plain(text: str) -> str:
    """Gives the text in lower case, without accents."""
    if text.isascii():
        return text.lower()
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))


@lru_cache(maxsize=8192)
def key(name: str) -> str:
    """Gives what two spellings of one name share."""
    return re.sub(r"[\W_]+", "", plain(name.replace("#", "no")))


@lru_cache(maxsize=8192)
def site_key(site: str) -> str:
    """Gives what a site's spellings share, whatever their case, spacing, width or closing full stop."""
    bare = re.sub(r"\s+", "", as_typed(site).casefold())
    return bare.rstrip(".,;:\u3002") or bare


def is_unnamed(site: str) -> bool:
    return site.startswith(f"{UNNAMED} site ")


def loose_site_key(site: str) -> str:
    """Strips a site of markup, accents, punctuation, leading zeros and "Site". 1-11 and 11-1 stay apart."""
    bare = re.sub(r"</?[a-z]+ ?/?>|&nbsp;", "", plain(site))
    bare = re.sub(r"^(?:site|cent(?:er|re))[\W_]*(?=\d)|(?<=\d)\.0$", "", bare)
    return "-".join(part.lstrip("0") for part in re.findall(r"\d+|[^\W\d_]+", bare))


_EVERYDAY_NAMES = {
    "GBR": "uk,great britain,britain,england,scotland,wales,northern ireland",
    "KOR": "korea,republic of korea,korea south",
    "RUS": "russia",
    "TUR": "turkey",
    "NLD": "the netherlands,holland,nederland",
    "CIV": "ivory coast",
    "COD": "drc,dr congo,democratic republic of the congo",
    "CPV": "cape verde",
    "SWZ": "swaziland",
    "MKD": "macedonia",
    "GMB": "the gambia",
    "DEU": "deutschland",
    "CHE": "schweiz,suisse",
    "AUT": "österreich",
    "ESP": "españa",
    "ITA": "italia",
    "BRA": "brasil",
}


@cache
def _codes() -> dict[str, str]:
    import pycountry

    codes = {key(name): code for code, names in _EVERYDAY_NAMES.items() for name in names.split(",")}
    for country in pycountry.countries:
        for attribute in ("alpha_2", "alpha_3", "name", "official_name", "common_name"):
            if name := dict(country).get(attribute):
                codes[key(name)] = country.alpha_3
    return codes


def is_country(name: str) -> bool:
    return key(name) in _codes()


def country_code(name: str) -> str:
    """Gives the code of a country, or the text as it is when it names none."""
    return _codes().get(key(name), name)


def names_country(name: str, country: str) -> bool:
    """Says whether a user's text names this country of a study, in any spelling or by any of its codes."""
    return key(name) == key(country) or country_code(name) == country


def misspelled(name: str, countries: Collection[str]) -> str | None:
    """Finds the one of these codes that the text nearly names, if it names no country."""
    if name in countries or is_country(name):
        return None
    spellings = [spelling for spelling, code in _codes().items() if code in countries]
    return next((_codes()[near] for near in get_close_matches(key(name), spellings, 1, 0.8)), None)
