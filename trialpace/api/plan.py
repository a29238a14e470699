"""Forecasts a plan, before the first subject."""

import datetime as dt
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import PrivateAttr

from trialpace.api.frames import future_days, plan_frames
from trialpace.api.results import WithPage
from trialpace.records.errors import InputError
from trialpace.records.plan import PlanForecast
from trialpace.records.settings.history import FinishedTrial
from trialpace.records.settings.plan import Plan
from trialpace.reports.plan import plan_page, plan_text
from trialpace.tasks.advise.levers import plan_levers
from trialpace.tasks.config.parsing import read_toml
from trialpace.tasks.config.settings import parse_plan
from trialpace.tasks.load.exports import PathLike
from trialpace.tasks.load.past_trials import read_history
from trialpace.tasks.plan.forecast import plan_forecast, plan_frame

PlanSource = str | os.PathLike[str] | Mapping[str, Any]


class PlanResult(PlanForecast, WithPage):
    """The result of `trialpace.plan`. Its attributes are the keys that `--json` prints."""

    _plan: Plan = PrivateAttr()
    _trials: Sequence[FinishedTrial] = PrivateAttr()

    def futures(self, days: Iterable[dt.date]) -> pd.DataFrame:
        """Gives the futures behind `uncertain_pace`, as a forecast's `futures` does."""
        eve = self._plan.date(0)
        return plan_frame(self._plan, self._trials, future_days(days, eve, (self.horizon - eve).days))

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Returns the tables fan, countries and other_rates."""
        return plan_frames(self)

    def to_html(self) -> str:
        """Returns the full report, as one self-contained page."""
        return plan_page(self, plan_levers(self._plan, self._trials, self.cost))

    def __str__(self) -> str:
        return plan_text(self)

    __repr__ = __str__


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
    parsed, _ = read_plan(source, {"confidence": confidence, **keys}, [*map(_history_table, trials or ())])
    finished = read_history(parsed.history)
    result = PlanResult(**dict(plan_forecast(parsed, finished)))
    result._plan, result._trials = parsed, finished
    return result


def _history_table(trial: PathLike | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(trial, Mapping):
        return dict(trial)
    path = Path(trial).absolute()
    return {"study" if path.is_dir() else "files": path}


def read_plan(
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
