"""A study's settings, with the plan that they name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from trialpace.records.errors import InputError
from trialpace.records.settings import StudySettings
from trialpace.tasks.files import file_stamp
from trialpace.tasks.settings_file import parse_settings


def parse_study_settings(values: Mapping[str, Any], folder: Path, source: str) -> StudySettings:
    """The plan's path starts from `folder`. Target and deadline default to the plan's."""
    name = values.get("plan")
    if name is None:
        return parse_settings(values, StudySettings, source)
    if not isinstance(name, str | Path):
        raise InputError(f'{source}: "plan" must be the path of a plan file, as in plan = "plan.toml".')
    # It brings pandas, which a look at the status of other studies can do without.
    from trialpace.tasks.plan.loading import load_plan

    plan = load_plan(folder / name)
    if any(trial.study and trial.study.resolve() == folder.resolve() for trial in plan.history):
        raise InputError(f'{folder / name}: "history" names the very study that follows it. Remove that.')
    inherited = {"target": plan.target, "deadline": plan.deadline}
    return parse_settings({**inherited, **values, "plan": plan}, StudySettings, source)


def history_stamps(settings: StudySettings) -> list[tuple[int, int] | None]:
    """They change whenever a file does from which the study's plan takes its rates."""
    paths: list[Path | None] = []
    for trial in settings.plan.history if settings.plan else ():
        paths += [*trial.files, trial.sites]
        if trial.study:
            paths += [trial.study / name for name in ("study.duckdb", "study.toml", "sites.csv")]
    return [file_stamp(path) for path in paths if path]
