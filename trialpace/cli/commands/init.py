"""Defines `trialpace init`."""

import datetime as dt
import shlex
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from trialpace.cli.export_flags import NO_EXPORT_FLAGS, ExportFlags
from trialpace.cli.output import JsonFlag, print_json
from trialpace.cli.source_flags import NO_SOURCE_FLAGS, SourceFlags
from trialpace.records.errors import InputError


def command(
    portfolio: Path,
    study: str,
    /,
    *,
    export: Annotated[tuple[Path, ...], Parameter(consume_multiple=True)] = (),
    target: int | None = None,
    deadline: str | None = None,
    title: str | None = None,
    planned_sites: int | None = None,
    recipients: Annotated[tuple[str, ...], Parameter(consume_multiple=True)] = (),
    sites: Path | None = None,
    reading: ExportFlags = NO_EXPORT_FLAGS,
    fetching: SourceFlags = NO_SOURCE_FLAGS,
    json: JsonFlag = False,
) -> int:
    """Add a study to a portfolio, from an export or a source. In a terminal it asks for what is missing.

    Parameters
    ----------
    portfolio
        The portfolio's folder, which is created if it does not exist.
    study
        The study's id, such as ABC-301.
    export
        The export, or its parts (such as DM and DS). It is copied to the study's inbox.
    target
        The number of subjects to enroll.
    deadline
        The day by which they should be enrolled, as YYYY-MM-DD.
    title
        The study's name in reports and mail.
    planned_sites
        The final number of sites.
    recipients
        Who gets the report.
    sites
        A site list, which becomes the study's sites.csv.
    """
    from trialpace.api.init import UnclearDate, UnclearOrder, add_study, free_folder
    from trialpace.records.wording import plural, quoted

    free_folder(portfolio, study)
    asking = sys.stdin is not None and sys.stdin.isatty()
    if (source := fetching.table()) and export:
        raise InputError("Give --export or --source, but not both. The first export comes from the source.")
    if not asking and (not (export or source) or target is None):
        example = shlex.join(["trialpace", "init", str(portfolio), study])
        raise InputError(f"Name the export and the target, as in: {example} --export FILE --target 600")
    if not (export or source):
        export = (Path(_ask("Path of the export", lambda text: Path(text).is_file(), "is no file")),)
    if target is None:
        target = int(_ask("Subjects to enroll", _is_target, "is not a whole number above 0"))
        deadline = deadline or _ask("Deadline, as YYYY-MM-DD (Enter for none)", _is_day, "is no such date")
        recipients = recipients or tuple(
            _ask("Mail addresses for the report (Enter for none)").replace(",", " ").split()
        )
    given = {"deadline": deadline or None, "title": title, "planned_sites": planned_sites}
    values: dict[str, Any] = {**given, "target": target, "recipients": recipients, "source": source}
    values["export"] = reading.given()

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
