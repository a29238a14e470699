"""Reads a study's settings, with the plans that they name."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from trialpace.records.base import optional_date
from trialpace.records.errors import InputError
from trialpace.records.names import country_code, site_key
from trialpace.records.settings.history import PastTrial
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.config.parsing import parse_settings, read_toml


def parse_plan(values: Mapping[str, Any], source: str, folder: Path) -> Plan:
    """Validates a plan. Its countries become their codes, and its paths start from `folder`."""
    plan = parse_settings(values, Plan, source)
    named: set[str] = set()
    for number, table in enumerate(plan.sites, 1):
        for site in table.site_ids:
            if site_key(site) in named:
                raise InputError(f'{source}: "sites[{number}].site_ids" repeats "{site}". Name a site once.')
            named.add(site_key(site))
    sites = tuple(
        table.model_copy(update={"country": country_code(table.country) if table.country else None})
        for table in plan.sites
    )
    history = tuple(located(trial.model_copy(update={"folder": folder})) for trial in plan.history)
    return plan.model_copy(update={"sites": sites, "history": history})


def located(trial: PastTrial) -> PastTrial:
    """Returns the trial with paths that no longer start from its folder."""
    folder = trial.folder
    return trial.model_copy(
        update={
            "files": tuple(folder / file for file in trial.files),
            "study": trial.study and folder / trial.study,
            "sites": trial.sites and folder / trial.sites,
            "folder": Path(),
        }
    )


def _with_plan(values: Mapping[str, Any], folder: Path, source: str) -> StudySettings:
    """Validates settings with the plan that they name, which gives a missing target and deadline."""
    name = values.get("plan")
    if name is None:
        return parse_settings(values, StudySettings, source)
    if not isinstance(name, str | Path):
        raise InputError(f'{source}: "plan" must be the path of a plan file, as in plan = "plan.toml".')

    plan = parse_plan(read_toml(folder / name), str(folder / name), (folder / name).parent)
    if any(trial.study and trial.study.resolve() == folder.resolve() for trial in plan.history):
        raise InputError(f'{folder / name}: "history" names the very study that follows it. Remove that.')
    inherited = {"target": plan.target, "deadline": plan.deadline}
    return parse_settings({**inherited, **values, "plan": plan}, StudySettings, source)


def study_settings(values: Mapping[str, Any], folder: Path, source: str) -> StudySettings:
    """Validates a study's settings, and reads the plans that it and its amendments name from `folder`."""

    def with_plan(amendment: Any) -> Any:
        if not isinstance(amendment, Mapping) or amendment.get("plan") is None:
            return amendment
        own = _with_plan({"plan": amendment["plan"]}, folder, f"{source}, [[amendments]]")
        return {"target": own.target, "deadline": own.deadline, **amendment, "plan": own.plan}

    if isinstance(amendments := values.get("amendments"), list | tuple):
        values = {**values, "amendments": list(map(with_plan, amendments))}
    settings = _with_plan(values, folder, source)
    # Not a bound of the record, which must still read the settings of stored reports.
    for amendment in settings.amendments:
        optional_date(amendment.deadline, f"{source}: the deadline of the amendment of {amendment.effective}")
    return settings.model_copy(update={"learn_from": tuple(_others(settings.learn_from, folder))})


def _others(trials: Sequence[PastTrial], folder: Path) -> Iterator[PastTrial]:
    """Tells the portfolio's studies from exports. A study skips itself, so that [defaults] can name it.

    A bare name that is no file is a study's, even if that study has been moved away.
    """
    for trial in trials:
        here, name = folder.resolve(), trial.files[0].name if trial.files else ""
        is_id = here.parent.name == "studies" and trial.files == (Path(name),) and not trial.sites
        is_file = (here / name).is_file() or "export" in trial.model_fields_set
        if is_id and ((here.parent / name / "study.toml").is_file() or not is_file):
            trial = trial.model_copy(update={"files": (), "study": Path("..", name)})
        if not (trial.study and (here / trial.study).resolve() == here):
            yield trial.model_copy(update={"folder": folder})
