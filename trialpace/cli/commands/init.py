"""Defines the command that adds a study, with its questions."""

import datetime as dt
import shlex
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from trialpace.cli.output import print_json
from trialpace.cli.parameters import ExportFlags, Json, SiteList, doc, export_keys, flags_of, given
from trialpace.records.errors import InputError
from trialpace.records.settings.source import SourceSettings
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import plural, quoted

_SEVERAL = Parameter(consume_multiple=True, allow_leading_hyphen=False)


@flags_of(StudySettings, "target", "deadline", "planned_sites", "title", "recipients", recipients=_SEVERAL)
class StudyFlags: ...


@flags_of(
    SourceSettings,
    *("url", "kind", "secret", "known_hosts", "ca_file", "options"),
    group="Fetching the export",
    url=Parameter(name="--source"),
    kind=Parameter(name="--source-kind"),
    options=Parameter(name="--source-option"),
)
class SourceFlags: ...


def init(
    portfolio: Annotated[Path, doc("The portfolio's folder, which is created if it does not exist.")],
    study: Annotated[str, doc("The study's id, such as ABC-301.")],
    /,
    *,
    export: Annotated[tuple[Path, ...], _SEVERAL, doc("The export or its parts, to copy to the inbox.")] = (),
    flags: StudyFlags | None = None,
    sites: SiteList = None,
    reading: ExportFlags | None = None,
    fetching: SourceFlags | None = None,
    json: Json = False,
) -> int:
    """Add a study to a portfolio, from an export or a source. In a terminal it asks for what is missing."""
    from trialpace.api.init import add_study
    from trialpace.tasks.config.new_study import free_folder
    from trialpace.tasks.ingest import UnclearDate, UnclearOrder

    free_folder(portfolio, study)
    asking = sys.stdin is not None and sys.stdin.isatty()
    source = _source_table(given(fetching)) if fetching else None
    values: dict[str, Any] = given(flags) | {"source": source, "export": export_keys(reading)}
    if source and export:
        raise InputError("Give --export or --source, but not both. The first export comes from the source.")
    if not asking and (not (export or source) or "target" not in values):
        example = shlex.join(["trialpace", "init", str(portfolio), study])
        raise InputError(f"Name the export and the target, as in: {example} --export FILE --target 600")
    if not (export or source):
        export = (Path(_ask("Path of the export", lambda text: Path(text).is_file(), "is no file")),)
    if "target" not in values:
        values["target"] = int(_ask("Subjects to enroll", _is_target, "is not a whole number above 0"))
        if "deadline" not in values:
            question = "Deadline, as YYYY-MM-DD (Enter for none)"
            values["deadline"] = _ask(question, _is_day, "is no such date") or None
        if "recipients" not in values:
            addresses = _ask("Mail addresses for the report (Enter for none)")
            values["recipients"] = addresses.replace(",", " ").split()

    while True:
        try:
            folder, result = add_study(portfolio, study, export, values, sites)
            break
        except UnclearDate as error:
            if not asking or not error.candidates:
                raise
            columns = {
                name: f"{quoted(name)}: {plural(n, 'subject')}" for name, n in error.candidates.items()
            }
            values["export"]["date"] = _choose("Which column holds the date of enrollment?", columns)
        except UnclearOrder as error:
            if not asking or "date_order" in values["export"]:
                raise
            orders = {"dmy": "day first", "mdy": "month first"}
            values["export"]["date_order"] = _choose(f"How is this date written? {error.example}", orders)

    if json:
        print_json({**result.to_dict(), "study": study, "folder": str(folder)})
    else:
        later = "each run puts the new ones" if source else "later ones go too"
        print(
            f"{result}\n\nWrote {folder / 'study.toml'}. The export is in {folder / 'inbox'}, where "
            f"{later}.\nNext: trialpace run {shlex.quote(str(portfolio))}"
        )
    return 0


def _source_table(keys: dict[str, Any]) -> dict[str, Any]:
    """Gives the [source] table. Its paths are absolute, since the study is in another folder."""
    if "url" not in keys:
        raise InputError("The flags for fetching need --source URL. Add it, or leave them out.")
    if not all("=" in option for option in keys.get("options", ())):
        raise InputError('A --source-option has no "=". Write it as --source-option NAME=VALUE.')
    pairs = (option.split("=", 1) for option in keys.get("options", ()))
    keys["options"] = {name: {"true": True, "false": False}.get(value, value) for name, value in pairs}
    for table in (keys, keys["options"]):
        for name in table.keys() & {"url", "known_hosts", "ca_file", "client_keys"}:
            if "://" not in (place := str(table[name])):
                table[name] = Path(place).expanduser().absolute().as_posix()
    return keys


def _ask(question: str, fits: Callable[[str], bool] = lambda _: True, otherwise: str = "") -> str:
    """Questions go to standard error, which leaves standard output to the result."""
    while True:
        print(f"{question}: ", end="", file=sys.stderr, flush=True)
        try:
            answer = input().strip().strip("'\"")
        except (EOFError, KeyboardInterrupt):
            raise InputError("No answer was given, so no study was added.") from None
        if fits(answer):
            return answer
        print(f'"{answer}" {otherwise}.', file=sys.stderr)


def _choose(question: str, options: Mapping[str, str]) -> str:
    answers = {str(number): option for number, option in enumerate(options, 1)}
    menu = "".join(f"\n  {number}. {options[option]}" for number, option in answers.items())
    answers = {option: option for option in options} | answers
    return answers[_ask(f"{question}{menu}\nNumber", answers.__contains__, "is none of these")]


def _is_target(text: str) -> bool:
    return text.isdecimal() and int(text) > 0


def _is_day(text: str) -> bool:
    try:
        return not text or dt.date.fromisoformat(text).isoformat() == text
    except ValueError:
        return False
