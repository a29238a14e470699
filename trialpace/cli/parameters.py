"""Declares the parameters that several commands share, and makes flags from the fields of a record.

So a setting's name, type, default and help stand once.
"""

import datetime as dt
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

from cyclopts import Parameter
from pydantic.fields import FieldInfo

from trialpace.records.base import Record, as_date
from trialpace.records.errors import InputError
from trialpace.records.export import ExportSettings
from trialpace.tasks.config.parsing import parse_settings

T = TypeVar("T")


def flags_of(
    record: type[Record], *only: str, but: Collection[str] = (), group: str = "Parameters", **own: Parameter
) -> Callable[[type[T]], type[T]]:
    """Makes a class a group of flags: the record's fields, and then any that the class declares itself.

    A flag that is left out stays None, so that a settings file or the record's default decides. The record
    checks the values. Its fields' docstrings are the help. `own` gives a field's flag another name or form.
    """

    def decorate(flags: type[T]) -> type[T]:
        hints = {}
        for name in only or [name for name in record.model_fields if name not in but]:
            info = record.model_fields[name]
            kinds = _alternatives(info.annotation)
            hints[name] = Annotated[_flag(name, info, kinds), own.get(name, Parameter())]
            if only or not info.is_required():
                # An origin is no day of a study, and may lie centuries back.
                is_date = dt.date in kinds and name != "date_origin"
                setattr(flags, name, field(default=None, metadata={"is_date": is_date}))
        flags.__annotations__ = hints | flags.__annotations__
        return Parameter(name="*", group=group)(dataclass(flags, kw_only=True))

    return decorate


def given(flags: Any) -> dict[str, Any]:
    """Gives the keys whose flags were given. A group with none of them is None."""
    keys = {}
    for one in fields(flags) if flags else ():
        if (value := getattr(flags, one.name)) is not None:
            keys[one.name] = as_date(value, _spelled(one.name)) if one.metadata.get("is_date") else value
    return keys


def _spelled(name: str) -> str:
    return "--" + name.replace("_", "-")


def _alternatives(hint: Any) -> list[Any]:
    """Lists the types that a hint allows, without None and without their bounds."""
    if get_origin(hint) is Annotated:
        return _alternatives(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return [kind for part in get_args(hint) for kind in _alternatives(part)]
    return [] if hint is type(None) else [hint]


def _flag(name: str, info: FieldInfo, kinds: list[Any]) -> Any:
    kind, words = kinds[0], [" ".join((info.description or "").split())]
    if is_list := any(get_origin(one) is dict or ... in get_args(one) for one in kinds):
        kind, words = tuple[str, ...], [*words, "May be repeated."]
    elif kind is dt.date:
        kind, words = str, [*words, "As YYYY-MM-DD."]
    elif type(info.default) in (str, int, float):
        words.append(f"By default {info.default}.")
    # Only what is otherwise detected needs a flag that says no.
    negative = _spelled(f"no_{name}") if kind is bool and info.default is None else ()
    return Annotated[
        kind | None, Parameter(help=" ".join(words), negative=negative, allow_leading_hyphen=is_list)
    ]


def doc(text: str) -> Parameter:
    """Gives a parameter its help."""
    return Parameter(help=text)


Json = Annotated[bool, doc("Print JSON, and nothing else, on standard output.")]
PageFile = Annotated[Path | None, doc("Write the HTML report to this file.")]
ReportFile = Annotated[
    Path | None, doc("Write the report to this file: a page (.html), a workbook (.xlsx) or slides (.pptx).")
]
SiteList = Annotated[Path | None, doc("A site list, with activation dates and sites that have nobody yet.")]
Portfolio = Annotated[Path, doc("The portfolio's folder.")]
Study = Annotated[str, doc("The study's id.")]

_ONLY_IN_A_FILE = ("screen_outcome_codes", "site_aliases", "incremental", "accept")


@flags_of(ExportSettings, but=_ONLY_IN_A_FILE, group="Reading the export")
class ExportFlags: ...


@flags_of(ExportSettings, but=(*_ONLY_IN_A_FILE, "country"), group="Reading the export")
class FlagsButCountry:
    """For a command whose --country may also name a country."""


def export_keys(flags: ExportFlags | FlagsButCountry | None) -> dict[str, Any]:
    """Gives the keys of [export] whose flags were given, as study.toml would have them."""
    keys = given(flags)
    for condition in keys.get("where", ()):
        if "=" not in condition:
            raise InputError(f'--where "{condition}" has no "=". Write it as --where COLUMN=VALUE.')
    return parse_settings(keys, ExportSettings, "the export flags").model_dump(exclude_unset=True)
