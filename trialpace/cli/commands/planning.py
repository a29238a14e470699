"""Defines the commands that design a trial, before it has an export."""

from pathlib import Path
from typing import Annotated

import trialpace
from trialpace.cli.output import show
from trialpace.cli.parameters import ExportFlags, Json, PageFile, doc, export_keys, flags_of, given
from trialpace.records.errors import InputError
from trialpace.records.sample_size import SizeQuestion
from trialpace.records.settings.plan import Plan
from trialpace.records.settings.power import PowerQuestion
from trialpace.records.settings.supply import SupplySettings

PlanFile = Annotated[Path, doc("The plan, a TOML file. Flags override it.")]


@flags_of(Plan, "confidence", "seed")
class PlanFlags: ...


@flags_of(Plan, "seed")
class SeedFlag: ...


@flags_of(SupplySettings, "risk")
class SupplyFlags:
    runs: int | None = None
    """Simulated studies that check the answer; up to 10,000 by default, and 0 for none."""


@flags_of(PowerQuestion)
class PowerFlags: ...


@flags_of(SizeQuestion)
class SizeFlags: ...


def plan(
    plan: PlanFile,
    /,
    *,
    flags: PlanFlags | None = None,
    history: Annotated[
        tuple[Path, ...], doc("A finished trial: its export, or its folder in a portfolio. May be repeated.")
    ] = (),
    report: PageFile = None,
    reading: ExportFlags | None = None,
    json: Json = False,
) -> None:
    """Before the first subject: when a plan finishes, the sites that it needs, and the cheapest."""
    if reading and all(path.is_dir() for path in history):
        raise InputError("The flags for reading an export apply to --history EXPORT. Add that, or drop them.")
    how = export_keys(reading)
    trials = [path if path.is_dir() else {"files": path.absolute(), "export": how} for path in history]
    show(trialpace.plan(plan, history=trials, **given(flags)), json, report, [plan, *history])


def supply(
    plan: PlanFile,
    /,
    *,
    flags: SupplyFlags | None = None,
    draws: SeedFlag | None = None,
    report: PageFile = None,
    json: Json = False,
) -> None:
    """How many kits to make, and where to put them, for a stated risk of running out."""
    show(trialpace.supply(plan, **given(flags), **given(draws)), json, report, [plan])


def power(*, question: PowerFlags, json: Json = False) -> None:
    """The power of the four rate tests, and the sites or the window needed to detect a change."""
    show(trialpace.power(**given(question)), json)


def sample_size(*, question: SizeFlags, json: Json = False) -> None:
    """The frequentist and the Bayesian size of a two-stage SMART. Give --response, --variance or --pilot."""
    show(trialpace.sample_size(**given(question)), json)
