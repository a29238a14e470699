"""Groups the files of an inbox into drops, by their names alone."""

import datetime as dt
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from trialpace.records.errors import InputError
from trialpace.tasks.ingest.as_of import as_of_in_name

_DOMAIN = re.compile(
    r"(?<![a-z])(dm|ds|ae|cm|dv|eg|ex|ie|lb|mh|qs|se|sv|vs|suppdm|suppds|adsl|adtte)(?![a-z])"
)
_SYSTEM = re.compile(
    r"(?<![a-z])(?:(?P<edc>edc|screen(?:ed|ings?))|irt|i[xwv]rs|rtsm|rand|randomi[sz](?:ed|ations?))(?![a-z])"
)
_PARTNERS = {"dm": "ds", "ds": "dm", "edc": "irt", "irt": "edc"}
_ONE_FORM_OF_MANY = re.compile(r"(.+_\d{8}_\d{6})_[A-Z][A-Za-z0-9_]*\.csv")


class IncompleteDrop(InputError):
    """A part of the drop is missing, and may yet arrive."""


def group_drops(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Groups the files of one export: CDISC's domains, Viedoc's forms, or an EDC's file with an IRT's.

    Their names must be alike but for that part. One of a pair that is left over joins the last file of the
    other kind with the same date in its name.
    """
    groups: dict[tuple[Path, str], dict[str, Path]] = defaultdict(dict)
    for path in sorted(set(paths)):
        shared, part = _split(path.name)
        if part in groups[path.parent, shared]:
            shared = path.name
        groups[path.parent, shared][part] = path

    partners: dict[tuple[Path, tuple[dt.date, ...], str], Path] = {}
    for parts in groups.values():
        for domain in parts.keys() & _PARTNERS:
            day = _day(parts[domain])
            if day or domain in ("edc", "irt"):  # Two systems seldom name their files alike.
                partners[parts[domain].parent, day, domain] = parts[domain]

    drops: list[tuple[Path, ...]] = []
    for parts in groups.values():
        for present, absent in _PARTNERS.items():
            lone = parts.get(present) if absent not in parts else None
            if lone and (partner := partners.get((lone.parent, _day(lone), absent))):
                parts[absent] = partner
        drops.append(tuple(sorted(parts.values())))
    return sorted(set(drops))


def _day(path: Path) -> tuple[dt.date, ...]:
    """Gives the date in a file's name, or both that 03-12-2026 can be, in a form that pairs like names."""
    readings = (as_of_in_name(path.name, order) for order in ("dmy", "mdy"))
    return tuple(stated.day for stated in readings if stated)


def _split(name: str) -> tuple[str, str]:
    """Splits a file's name into what the whole drop shares, and the part that this file is."""
    if form := _ONE_FORM_OF_MANY.fullmatch(name):
        return form[1], name[len(form[1]) + 1 : -len(".csv")].lower()
    stem = re.sub(r"(\.[a-z][a-z0-9]*)+$", "", name.lower())
    # A study may itself be called DM-2, so the last such word is the domain.
    if domains := list(_DOMAIN.finditer(stem)):
        domain = domains[-1]
        return f"{stem[: domain.start()]}*{stem[domain.end() :]}", domain[1]
    if systems := list(_SYSTEM.finditer(stem)):
        system = systems[-1]
        return f"{stem[: system.start()]}+{stem[system.end() :]}", "edc" if system["edc"] else "irt"
    return name, ""
