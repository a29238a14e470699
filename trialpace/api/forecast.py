"""Forecasts one study, with no store and no server."""

import datetime as dt
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from trialpace.api.documents import report_result
from trialpace.api.frames import future_days, report_frames
from trialpace.api.results import Result
from trialpace.records.advice import WhatIf
from trialpace.records.base import as_date, optional_date
from trialpace.records.edition import Edition
from trialpace.records.errors import InputError
from trialpace.records.inputs import ReportInputs
from trialpace.records.report import StudyReport
from trialpace.records.settings.forecast import Scenario
from trialpace.records.settings.study import StudySettings
from trialpace.records.status import ENDED
from trialpace.records.version import JSON_SCHEMA
from trialpace.records.wording import did_you_mean
from trialpace.reports import scenario_line, study_page, study_text
from trialpace.reports.rendering import framed
from trialpace.tasks.advise.scenarios import check_scenario, predict_scenario, what_if
from trialpace.tasks.analysis import Analysis
from trialpace.tasks.config.parsing import merged, parse_settings, read_toml
from trialpace.tasks.config.settings import study_settings
from trialpace.tasks.forecast.fitting import HORIZON_DAYS
from trialpace.tasks.forecast.milestones import Goal, Milestones
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.load.exports import Enrollments, PathLike, Sites, load_inputs, read_given_log
from trialpace.tasks.load.past_trials import self_contained


class _Quantiles:
    """What a forecast and its what-ifs both answer."""

    def __init__(self, analysis: Analysis, target: int, prediction: StudyPrediction | None) -> None:
        self._analysis, self._study = analysis, analysis.study
        self._target, self._prediction = target, prediction
        self._milestones = Milestones(analysis.events, prediction, target)

    def count_quantiles(self, day: dt.date, levels: Iterable[float]) -> list[int | None]:
        """Gives the total enrolled by the end of `day`. It is not cut off at the target."""
        day, levels, study = self._in_sight(day), _levels(levels), self._study
        ahead = (day - study.as_of.day).days
        if ahead < 0 or (ahead == 0 and self._prediction is None):
            return [int(np.sum(study.enrollment_day <= study.day(day)))] * len(levels)
        if self._prediction is None:
            return [None] * len(levels)
        return list(self._prediction.totals([day], levels)[0])

    def completion_quantiles(self, levels: Iterable[float]) -> list[dt.date | None]:
        """Gives the day by which the target is reached with each probability; None past the horizon."""
        levels = _levels(levels)
        if reached := self._study.reached_on(self._target):
            return [reached] * len(levels)
        if self._prediction is None:
            return [None] * len(levels)
        return self._prediction.completion_dates(self._target, levels)

    def futures(self, days: Iterable[dt.date]) -> pd.DataFrame:
        """Gives the simulated futures: each `country`'s total `enrolled` by each `day`, in each `draw`.

        Every other answer is read from these draws. Totals are not cut off at the target.
        """
        if self._prediction is None:
            raise InputError(f"There are no futures. {self._analysis.fit().model.reason}")
        return self._prediction.frame(future_days(days, self._study.as_of.day, HORIZON_DAYS))

    def event_quantiles(self, day: dt.date, levels: Iterable[float]) -> list[int | None]:
        """Gives the total of events by `day`; from the as-of date on, with those not yet entered."""
        day, levels = self._in_sight(day), _levels(levels)
        if not self._analysis.settings.has_events:
            raise InputError(
                'No events are forecast. Ask for them, as in events={"targets": {"final": 300}}.'
            )
        prediction = self._milestones.prediction
        if day < self._study.as_of.day or (day == self._study.as_of.day and prediction is None):
            return [sum(one <= day for one in self._analysis.events.days)] * len(levels)
        return list(prediction.totals([day], levels)[0]) if prediction else [None] * len(levels)

    def milestone_quantiles(self, name: str, levels: Iterable[float]) -> list[dt.date | None]:
        """Gives the day of an event target, or of "last_visit", at each level; None past the horizon."""
        return self._goal(name).dates(_levels(levels))

    def milestone_probability(self, name: str, day: dt.date) -> float | None:
        """Gives the chance that a milestone is reached by the end of `day`."""
        return self._goal(name).probability_by(self._in_sight(day))

    def _goal(self, name: str) -> Goal:
        if name not in (known := self._analysis.events.milestone_names):
            raise InputError(
                f'There is no milestone "{name}".{did_you_mean(str(name), known)} Name event targets as in '
                'events={"targets": {"final": 300}}, and give follow_up_days for "last_visit".'
            )
        return self._milestones.goal(name)

    def _in_sight(self, day: dt.date) -> dt.date:
        day, horizon = as_date(day, "day"), self._study.as_of.day + dt.timedelta(days=HORIZON_DAYS)
        if day > horizon:
            raise InputError(f"{day} is past the forecast's horizon. Ask about a day up to {horizon}.")
        return day


class WhatIfForecast(_Quantiles):
    """The result of `Forecast.what_if`."""

    def __init__(self, analysis: Analysis, prediction: StudyPrediction | None, answer: WhatIf) -> None:
        super().__init__(analysis, answer.scenario.target or analysis.forecast.target, prediction)
        self._answer = answer

    def to_dict(self) -> dict[str, Any]:
        """Returns the what-if as an entry of `advice.scenarios` in a forecast's JSON."""
        return {"schema": JSON_SCHEMA, **self._answer.model_dump(mode="json")}

    def __repr__(self) -> str:
        return scenario_line(self._answer, self._analysis.forecast)


class Forecast(_Quantiles):
    """The result of `trialpace.forecast`. Where there are too few data, its quantiles are None."""

    def __init__(self, inputs: ReportInputs) -> None:
        settings = inputs.settings
        if settings.state in ENDED or settings.site_corrections:
            key = "site_corrections" if settings.site_corrections else f'state = "{settings.state}"'
            raise InputError(f"forecast: {key} applies only to a portfolio's runs. Leave it out here.")
        analysis = Analysis(replace(inputs, settings=self_contained(settings)))
        for scenario in analysis.settings.scenarios.values():
            check_scenario(analysis.study, scenario)
        super().__init__(analysis, analysis.settings.target, analysis.predict())

    def what_if(self, **changes: Any) -> WhatIfForecast:
        """Forecasts another future, from the same fit and random draws.

        The keywords are those of a scenario in study.toml: add_sites, close_sites, pauses, pace, target and
        deadline. For example `what_if(add_sites=[{"count": 5, "country": "ESP", "opens_from": day}])`.
        """
        if isinstance(groups := changes.get("add_sites"), list | tuple):
            usual = {"opens_from": self._analysis.settings.new_sites_open_on(self._study.as_of.day)}
            changes["add_sites"] = [usual | one if isinstance(one, dict) else one for one in groups]
        scenario = parse_settings(changes, Scenario, "what_if")
        prediction = predict_scenario(self._analysis, scenario)
        answer = what_if(self._analysis.events, prediction, self._analysis.forecast, "what if", scenario)
        return WhatIfForecast(self._analysis, prediction, answer)

    def edition(self, country: str) -> Result[Edition]:
        """Gives one country's own edition of the report, as `trialpace forecast --country POL` does."""
        return report_result(self._analysis.report, str(country))

    def to_dict(self) -> dict[str, Any]:
        """Returns what `trialpace forecast --json` prints."""
        return self._analysis.report.to_dict()

    def to_frames(self) -> dict[str, pd.DataFrame]:
        """Gives history, fan, countries, sites, tests, models, scenarios, track_record and milestones."""
        return report_frames(self._analysis.report)

    def to_html(self) -> str:
        """Returns the full report, as one self-contained page."""
        return study_page(self._analysis.report_with_levers)

    def _repr_html_(self) -> str:
        return framed(self.to_html())

    def __repr__(self) -> str:
        return study_text(self._analysis.report)


def report_with_levers(result: Forecast) -> StudyReport:
    """Gives all that a page or a workbook shows, which is more than the JSON holds."""
    return result._analysis.report_with_levers


def forecast(
    enrollments: Enrollments,
    target: int | None = None,
    as_of: dt.date | None = None,
    deadline: dt.date | None = None,
    sites: Sites | None = None,
    planned_sites: int | None = None,
    model: str | None = None,
    seed: int | None = None,
    *,
    settings: PathLike | None = None,
    log: pd.DataFrame | PathLike | None = None,
    **keys: Any,
) -> Forecast:
    """Forecasts when a study will reach its target. The same input and seed give the same result.

    `enrollments`, `sites` and `log` are DataFrames or paths. Rows after `as_of` are ignored. `settings` is
    the path of a study.toml, whose keys the other arguments override. Further keywords are such keys too, as
    in `window_days=60` or `export={"date": "rand_dt"}`. By default the model is "auto" and the seed 0. Bad
    input raises InputError.
    """
    named = {
        "target": target,
        "deadline": optional_date(deadline, "deadline"),
        "planned_sites": planned_sites,
        "model": model,
        "seed": seed,
    }
    keys |= {key: value for key, value in named.items() if value is not None}
    return Forecast(forecast_inputs(enrollments, sites, optional_date(as_of, "as_of"), settings, keys, log))


def forecast_inputs(
    enrollments: Enrollments,
    sites: Sites | None,
    as_of: dt.date | None,
    file: PathLike | None,
    keys: Mapping[str, Any],
    log: pd.DataFrame | PathLike | None = None,
) -> ReportInputs:
    """Loads a study under the settings in `file`, where one is named, with `keys` over them."""
    inputs = load_inputs(enrollments, sites, _settings(file, keys), as_of)
    return inputs if log is None else replace(inputs, log=read_given_log(log, inputs.settings.export, as_of))


def _settings(file: PathLike | None, keys: Mapping[str, Any]) -> StudySettings:
    if file is None:
        return study_settings(keys, Path(), "forecast")
    if not isinstance(file, str | os.PathLike):
        raise InputError("settings must be the path of a study.toml. Pass single keys by name, as in seed=1.")
    source = f"{file}{', with the settings given beside it' * bool(keys)}"
    values = merged(read_toml(Path(file)), keys)
    if isinstance(plan := keys.get("plan"), str | Path):
        values["plan"] = Path(plan).absolute()
    return study_settings(values, Path(file).parent, source)


def _levels(levels: Iterable[float]) -> list[float]:
    try:
        checked = [float(level) for level in levels]
    except (TypeError, ValueError):
        raise InputError("The levels must be a list of numbers, such as [0.05, 0.5, 0.95].") from None
    if not all(0 < level < 1 for level in checked):
        raise InputError(f"The levels {checked} must each lie between 0 and 1, such as [0.05, 0.5, 0.95].")
    return checked
