"""The reference names every setting with its default, and every command with its flags, and no others."""

import re
import tomllib
import typing
from pathlib import Path

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from trialpace.cli.app import build_app
from trialpace.records.base import DERIVED
from trialpace.records.export import ExportSettings
from trialpace.records.settings.forecast import NO_END
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.portfolio import PortfolioSettings
from trialpace.records.settings.study import StudySettings

REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
FILES = {"study.toml": StudySettings, "portfolio.toml": PortfolioSettings, "plan.toml": Plan}
SET_BY_THE_READER = {"PastTrial.folder"}


def records_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [record for inner in typing.get_args(annotation) for record in records_in(inner)]


def fields_of(record):
    """Gives each field that a user can set, with the record of the table that it holds, if any."""
    record.model_rebuild()
    return {
        name: (field, next(iter(records_in(field.annotation)), None))
        for name, field in record.model_fields.items()
        if DERIVED not in field.metadata and f"{record.__name__}.{name}" not in SET_BY_THE_READER
    }


def settings_in(record):
    """Yields each setting with its default, which is None where the page is to show none."""
    for name, (field, table) in fields_of(record).items():
        has_none = field.is_required() or field.default_factory or field.default in (None, "", (), NO_END)
        yield f"{record.__name__}.{name}", None if has_none else to_jsonable_python(field.default)
        if table:
            yield from settings_in(table)


def documented_settings():
    """Yields each key in a first column, with its default, after the tables that lead to it."""
    for line in (REFERENCE / "settings.md").read_text(encoding="utf-8").splitlines():
        if line.startswith("## "):
            file, heading = FILES[line[3:]], []
        elif line.startswith("### "):
            heading = re.findall(r"\[(\w+)", line)
        elif line.startswith("| `"):
            for key, default in re.findall(r"`([\w.]+)(?: = (.*?))?`", line.split("|")[1]):
                *tables, name = [*heading, *key.replace(".NAME", "").split(".")]
                record = file
                for table in tables:
                    yield f"{record.__name__}.{table}", None
                    record = fields_of(record)[table][1]
                yield f"{record.__name__}.{name}", tomllib.loads(f"x = {default}")["x"] if default else None


def test_the_settings_and_their_defaults_are_those_of_the_code():
    assert dict(documented_settings()) == dict(pair for file in FILES.values() for pair in settings_in(file))


def documented_flags():
    """Yields each command's arguments, without dashes or capitals. The page's prose gives the shared ones."""
    page = (REFERENCE / "commands.md").read_text(encoding="utf-8")
    no_flags = re.findall(r"`(\w+)`", re.search(r"The export flags .*?\n\n", page, re.S)[0])
    export_flags = [key.replace("_", "-") for key in ExportSettings.model_fields if key not in no_flags]
    for command, arguments, flags in re.findall(r"^\| `([a-z-]+)([A-Z ]*)` \|.*?\|(.*)\|$", page, re.M):
        names = [*arguments.lower().split(), *re.findall(r"`--([\w-]+)`", flags)]
        names += export_flags if "export flags" in flags else []
        names += [] if command == "serve" else ["json"]
        yield from ((command, name) for name in names)


def flags_in_code():
    app = build_app()
    for command in (name for name in app if not name.startswith("-")):
        for argument in app[command].assemble_argument_collection(default_parameter=app.default_parameter):
            yield from ((command, name.lstrip("-").lower()) for name in argument.names if name != "*")


def test_the_commands_and_their_flags_are_those_of_the_code():
    assert set(documented_flags()) == {pair for pair in flags_in_code() if pair[1] != "no-cumulative"}
