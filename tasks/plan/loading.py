"""Reads a plan file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from trialpace.records.errors import InputError
from trialpace.records.plan import PastTrial, Plan
from trialpace.tasks.ingest.countries import country_code
from trialpace.tasks.ingest.identities import site_key
from trialpace.tasks.settings_file import parse_settings, read_toml


def load_plan(path: str | Path) -> Plan:
    return parse_plan(read_toml(path), str(path), Path(path).parent)


def parse_plan(values: Mapping[str, Any], source: str, folder: Path) -> Plan:
    """Countries become their codes, and paths start from `folder`."""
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
    history = tuple(_located(trial, folder) for trial in plan.history)
    return plan.model_copy(update={"sites": sites, "history": history})


def _located(trial: PastTrial, folder: Path) -> PastTrial:
    return trial.model_copy(
        update={
            "files": tuple(folder / file for file in trial.files),
            "study": trial.study and folder / trial.study,
            "sites": trial.sites and folder / trial.sites,
        }
    )
