"""Forecasts a plan and sizes its drug supply, before the first subject."""

import datetime as dt
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from trialpace.api.frames import future_days, plan_frames, supply_frames
from trialpace.api.results import Result
from trialpace.records.base import as_date
from trialpace.records.errors import InputError
from trialpace.records.plan import PlanForecast
from trialpace.records.settings.history import FinishedTrial
from trialpace.records.settings.plan import Plan
from trialpace.records.supply import SupplyPlan
from trialpace.reports.plan import plan_page, plan_text
from trialpace.reports.supply import supply_page, supply_text
from trialpace.tasks.advise.levers import plan_levers
from trialpace.tasks.config.parsing import read_toml
from trialpace.tasks.config.settings import parse_plan
from trialpace.tasks.load.exports import PathLike
from trialpace.tasks.load.past_trials import read_history
from trialpace.tasks.plan.forecast import plan_forecast, plan_frame
from trialpace.tasks.plan.groups import plan_groups
from trialpace.tasks.plan.history import plan_history
from trialpace.tasks.supply.network import Network, supply_settings
from trialpace.tasks.supply.planned import overage_curves, subjects_by_arm, supply_plan

PlanSource = str | os.PathLike[str] | Mapping[str, Any]
MOST_RUNS = 1_000_000


class PlanResult(Result[PlanForecast]):
    """The result of `trialpace.plan`. Its tables are fan, countries and other_rates."""

    def __init__(self, plan: Plan, trials: Sequence[FinishedTrial]) -> None:
        super().__init__(plan_forecast(plan, trials), plan_text, self._with_levers, plan_frames)
        self._plan, self._trials = plan, trials

    def futures(self, days: Iterable[dt.date]) -> pd.DataFrame:
        """Gives the futures behind `uncertain_pace`, as a forecast's `futures` does."""
        eve = self._plan.date(0)
        return plan_frame(self._plan, self._trials, future_days(days, eve, (self.horizon - eve).days))

    def _with_levers(self, forecast: PlanForecast) -> str:
        return plan_page(forecast, plan_levers(self._plan, self._trials, forecast.cost))


class SupplyResult(Result[SupplyPlan]):
    """The result of `trialpace.supply`. Its tables are depots, site_stock and scenarios."""

    def __init__(self, network: Network, runs: int | None) -> None:
        super().__init__(supply_plan(network, runs), supply_text, self._with_curves, supply_frames)
        self._network = network

    def subjects(self, first: dt.date, last: dt.date) -> list[dict[str, Any]]:
        """Counts each arm's subjects from `first` to `last`, by depot and site, were there no target."""
        plan = self._network.plan
        start, end = (plan.day(as_date(*day)) for day in ((first, "first"), (last, "last")))
        if not 1 <= start <= end <= (days := len(self._network.chain.clock.pace)):
            raise InputError(
                f"{first} to {last} is not an interval within the plan. Give two days in order, from "
                f"{plan.start} to {plan.date(days)}."
            )
        return list(subjects_by_arm(self._network, start, end))

    def _with_curves(self, supply: SupplyPlan) -> str:
        return supply_page(supply, overage_curves(self._network))


def plan(
    source: PlanSource,
    confidence: float | None = None,
    *,
    history: PathLike | Sequence[PathLike | Mapping[str, Any]] = (),
    **keys: Any,
) -> PlanResult:
    """Says what a plan promises, before its first subject. Bad input raises InputError.

    `source` is a plan file, or its keys as a dict. `history` adds finished trials to those that it names:
    each an export, a study's folder, or the keys of a [[history]] table. Further keywords replace its keys,
    as in `seed=1` or `checkpoints=[...]`.
    """
    trials = [history] if isinstance(history, str | os.PathLike) else history
    parsed, _ = _read_plan(source, {"confidence": confidence, **keys}, [*map(_history_table, trials or ())])
    return PlanResult(parsed, read_history(parsed.history))


def supply(
    source: PlanSource, *, runs: int | None = None, seed: int | None = None, **changes: Any
) -> SupplyResult:
    """Finds the kits that a plan needs for a stated risk of running out. Bad input raises InputError.

    `source` is a plan file, or its keys as a dict. Further keywords replace keys of its [supply] table, as
    in `risk=0.01`. `runs` is the size of the simulation that checks the answer; 0 leaves it out.
    """
    if runs is not None and not (type(runs) is int and 0 <= runs <= MOST_RUNS):
        raise InputError(f"runs is {runs}, but must be a whole number from 0 to {MOST_RUNS:,}.")
    parsed, name = _read_plan(source, {"seed": seed})
    if parsed.supply is None and not changes:
        raise InputError(f"{name}: there is no [supply] table. Add one, with at least arms = 2.")
    settings = supply_settings(parsed.supply or {}, changes, name)
    history = plan_history(parsed, read_history(parsed.history)) if parsed.takes_past_rates else None
    return SupplyResult(Network(parsed, plan_groups(parsed, history), settings, name), runs)


def _history_table(trial: PathLike | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(trial, Mapping):
        return dict(trial)
    path = Path(trial).absolute()
    return {"study" if path.is_dir() else "files": path}


def _read_plan(
    source: PlanSource, keys: Mapping[str, Any], history: Sequence[Mapping[str, Any]] = ()
) -> tuple[Plan, str]:
    """Reads a plan with `keys` over its own and further [[history]] tables. It also names it for messages."""
    if isinstance(source, Mapping):
        values, name, folder = dict(source), "plan", Path()
    elif isinstance(source, str | os.PathLike):
        values, name, folder = read_toml(Path(source)), str(source), Path(source).parent
    else:
        raise InputError("The plan must be the path of a plan file, or its keys as a dict.")
    if history and isinstance(named := values.get("history", []), list | tuple):
        values["history"] = [*named, *history]
    given = {key: value for key, value in keys.items() if value is not None}
    beside = f", with the {' and '.join(given)} given beside it" * bool(given)
    return parse_plan(values | given, name + beside, folder), name
