"""Countries, given as names or codes, become ISO 3166 three-letter codes."""

from collections.abc import Collection
from difflib import get_close_matches
from functools import cache

import pandas as pd

from trialpace.tasks.ingest.identities import SHEET_ERRORS
from trialpace.tasks.ingest.names import key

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
_REGIONS = {"oth", "row", "eu", "eur", "apac", "emea", "latam", "asia", "europe"}
_BLANK = {"", "n/a", "null", "none", "nan", "unk", "unknown", ".", "-", *map(str.lower, SHEET_ERRORS)}


@cache
def _codes() -> dict[str, str]:
    import pycountry

    codes = {key(name): code for code, names in _EVERYDAY_NAMES.items() for name in names.split(",")}
    for country in pycountry.countries:
        for attribute in ("alpha_2", "alpha_3", "name", "official_name", "common_name"):
            if name := dict(country).get(attribute):
                codes[key(name)] = country.alpha_3
    return codes


def country_code(name: str) -> str:
    """The code of a country, or the text as it is when it names none."""
    return _codes().get(key(name), name)


def misspelled(name: str, countries: Collection[str]) -> str | None:
    """The one of these codes that the text nearly names, if it names no country."""
    if name in countries or key(name) in _codes():
        return None
    spellings = [spelling for spelling, code in _codes().items() if code in countries]
    return next((_codes()[near] for near in get_close_matches(key(name), spellings, 1, 0.8)), None)


def country_codes(values: "pd.Series[str]") -> "pd.Series[str]":
    """NA is Namibia. Only beside regions such as EU or OTH do NA, SA and AS stay as they are."""
    names = [name for name in values.unique().tolist() if name.lower() not in _BLANK]
    regions = any(key(name) in _REGIONS for name in names)
    codes = {
        name: name if regions and key(name) in ("na", "sa", "as", "af") else country_code(name)
        for name in names
    }
    return values.map(codes).astype("str")
