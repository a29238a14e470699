"""Reads a TOML file into a record, with errors that name the file, the key and the remedy."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from trialpace.records.base import DERIVED
from trialpace.records.errors import InputError

R = TypeVar("R", bound=BaseModel)
Place = tuple[int | str, ...]

MOST_FAULTS = 5
_TABLE = "a table of keys and values: a [heading] of its own in a file, or a dict in Python"
_LIST = 'a list in square brackets, such as ["a", "b"]'
_WANTED = {
    "bool": "true or false",
    "date": "a date, such as 2027-03-31",
    "dict": _TABLE,
    "finite": "a finite number",
    "float": "a number",
    "int": "a whole number",
    "list": _LIST,
    "model": _TABLE,
    "string_type": "text in quotes",
    "tuple": _LIST,
}


def load_toml(path: str | Path, model: type[R]) -> R:
    return parse_settings(read_toml(path), model, str(path))


def read_toml(path: str | Path) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path, or create the file.") from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check the path and its rights."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}. Write each key once, as key = value, "
            "with text in quotes and dates like 2027-03-31."
            + (" Write a path with forward slashes." if re.search("(?i)escape|hex", str(error)) else "")
        ) from None


def parse_settings(values: Mapping[str, Any], model: type[R], source: str) -> R:
    """Validates values already read. `source` says where they came from, and opens the message."""
    for name, field in model.model_fields.items():
        if DERIVED in field.metadata and name in values:
            raise InputError(f'{source}: unknown key "{name}". {_suggestion((name,), model)}')
    try:
        settings = model.model_validate(values)
    except ValidationError as error:
        # A misspelled key is also a missing one, and the misspelling is the more useful news.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        # A list whose one item is at fault is also reported as too short.
        outer = {detail["loc"][:-1] for detail in details}
        details = [
            detail for detail in details if detail["type"] != "too_short" or detail["loc"] not in outer
        ]
        faults = list(dict.fromkeys(_explain(detail, model, values) for detail in details))
    else:
        faults = [
            f'"{_key(place, values)}" is true or false, but must be a number.'
            for place in _flags_taken_for_numbers(values, settings, ())
        ]
        if not faults:
            return settings
    if len(faults) > MOST_FAULTS:
        faults[MOST_FAULTS:] = [f"There are {len(faults) - MOST_FAULTS} more faults."]
    raise InputError(f"{source}: {' '.join(faults)}")


def _explain(detail: ErrorDetails, model: type[BaseModel], values: Mapping[str, Any]) -> str:
    place, kind = detail["loc"], detail["type"]
    if kind == "extra_forbidden":
        return f'unknown key "{_key(place, values)}". {_suggestion(place, model)}'
    if kind == "missing" and isinstance(place[-1], str):
        name = ".".join(filter(None, [_key(place[:-1], values), place[-1]]))
        return f'"{name}" is missing. Add it, as {place[-1]} = ...'
    key = _key(place, values)
    reason = detail["msg"].removeprefix("Value error, ").rstrip(".")
    if kind == "value_error" or not key:
        return f'"{key}": {reason}.' if key else f"{reason}."
    wanted = _WANTED.get(kind) or _WANTED.get(kind.partition("_")[0])
    if wanted == _LIST and (keys := _keys_at(place, model, strict=True)):
        wanted = f"a list of tables, with keys such as {' and '.join(keys[:2])}"
    reason = f"must be {wanted}" if wanted else reason.replace("Input should", "must")
    reason = reason[0].lower() + reason[1:]
    if "where" in place:  # A condition may list subjects.
        return f'"{key}" {reason}.' if reason.startswith("must") else f'"{key}": {reason}.'
    given, limits = detail["input"], detail.get("ctx", {})
    is_percent = type(given) in (int, float) and limits.get("le", limits.get("lt", 2)) < 1 < given < 100
    hint = f" Write {given:g}% as {given / 100:g}." if is_percent else ""
    return f'"{key}" is {_shown(given)}, but {reason}.{hint}'


def _key(place: Place, values: Any) -> str:
    """Writes a key as its author sees it, such as sites[2].count, without pydantic's labels."""
    key = ""
    for step in place:
        if isinstance(values, Mapping) and step in values:
            key, values = f"{key}.{step}", values[step]
        elif isinstance(values, list) and isinstance(step, int) and step < len(values):
            key, values = f"{key}[{step + 1}]", values[step]
    return key.removeprefix(".")


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return "a table"
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        return "a list of tables"
    text = f'"{value}"' if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _suggestion(place: Place, model: type[BaseModel]) -> str:
    name, known = str(place[-1]), _keys_at(place[:-1], model)
    close = get_close_matches(name.lower().replace("-", "_"), known, n=1)
    if len(place) > 1 and name in _fields(model):
        other = f' Or did you mean "{close[0]}"?' if close else ""
        return f'"{name}" belongs at the top of the file, above the first [heading].{other}'
    tables = [table for table in known if name in _keys_at((*place[:-1], table), model, strict=True)]
    guesses = [f'"{key}"' for key in close] + [f"to put it under [{table}]" for table in tables[:1]]
    if guesses:
        return f"Did you mean {', or '.join(guesses)}?"
    return f"The keys here are: {', '.join(known)}."


def _keys_at(place: Place, model: type[BaseModel], *, strict: bool = False) -> list[str]:
    """Lists the keys of the table at `place`.

    Unless `strict`, steps into lists and free tables are skipped.
    """
    fields = _fields(model)
    for step in place:
        inner = list(_models(fields.get(str(step))))
        if inner:
            fields = {name: kind for one in inner for name, kind in _fields(one).items()}
        elif strict and step == place[-1]:
            return []
    return list(fields)


def _fields(model: type[BaseModel]) -> dict[str, Any]:
    fields = model.model_fields.items()
    return {field.alias or name: field.annotation for name, field in fields if DERIVED not in field.metadata}


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models(argument)


def _flags_taken_for_numbers(given: Any, parsed: Any, place: Place) -> Iterator[Place]:
    """Finds each true or false that pydantic has read as a number, as in `target = true`."""
    if isinstance(given, bool):
        if type(parsed) in (int, float):
            yield place
    elif isinstance(given, Mapping):
        for key, value in given.items():
            inner = parsed.get(key) if isinstance(parsed, Mapping) else getattr(parsed, key, None)
            yield from _flags_taken_for_numbers(value, inner, (*place, key))
    elif isinstance(given, list) and isinstance(parsed, list | tuple):
        for index, (value, inner) in enumerate(zip(given, parsed, strict=False)):
            yield from _flags_taken_for_numbers(value, inner, (*place, index))


def merged(defaults: dict[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Puts `own` keys in the place of the `defaults` one by one, also inside a table such as [export]."""
    shared = {
        key: {**defaults[key], **value}
        for key, value in own.items()
        if isinstance(value, dict) and isinstance(defaults.get(key), dict)
    }
    return {**defaults, **own, **shared}
