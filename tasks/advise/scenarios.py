"""What-ifs, each forecast on the same random draws as the baseline."""

from collections.abc import Mapping

from trialpace.records.advice import WhatIf
from trialpace.records.errors import InputError
from trialpace.records.forecast import Completion, StudyForecast
from trialpace.records.settings.forecast import Scenario
from trialpace.tasks.forecast.events import StudyEvents
from trialpace.tasks.forecast.forecaster import Forecaster, check_size
from trialpace.tasks.forecast.milestones import Milestones
from trialpace.tasks.forecast.names import scenario_with_known_names
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.study import Study


def try_scenarios(
    forecaster: Forecaster, baseline: StudyForecast, scenarios: Mapping[str, Scenario], events: StudyEvents
) -> tuple[WhatIf, ...]:
    """Forecasts each scenario.

    One that cannot be says so in its own place, and the study keeps its report.
    """
    tried = []
    for name, scenario in scenarios.items():
        try:
            tried.append(what_if(events, predict_scenario(forecaster, scenario), baseline, name, scenario))
        except InputError as error:
            tried.append(WhatIf(name=name, scenario=scenario, problem=str(error)))
    return tuple(tried)


def check_scenario(study: Study, scenario: Scenario) -> None:
    """Raises InputError for a scenario that does not fit the study."""
    if scenario.add_sites and not study.has_sites:
        raise InputError(
            "The scenario adds sites, but the export names none, so the pace of one site is unknown. "
            "Change the pace instead."
        )
    check_size(len(study.sites), study.settings, sum(group.count for group in scenario.add_sites))
    scenario_with_known_names(scenario, study.sites, study.countries)


def predict_scenario(forecaster: Forecaster, scenario: Scenario) -> StudyPrediction | None:
    """Predicts the study's total under a scenario. It is None where there are too few data."""
    check_scenario(forecaster.study, scenario)
    return forecaster.predict(scenario)


def what_if(
    events: StudyEvents,
    prediction: StudyPrediction | None,
    baseline: StudyForecast,
    name: str,
    scenario: Scenario,
) -> WhatIf:
    """Summarizes a scenario's prediction beside the baseline."""
    target, deadline = scenario.target or baseline.target, scenario.deadline or baseline.deadline
    if reached := events.study.reached_on(target):
        completion: Completion = dict.fromkeys(baseline.completion, reached)
        chance = None if deadline is None else float(reached <= deadline)
    elif prediction is None:
        return WhatIf(name=name, scenario=scenario, problem="There is too little data for a forecast yet.")
    else:
        completion, chance = prediction.completion(target), prediction.probability_by(target, deadline)
    finish, usual = completion["0.5"], baseline.completion["0.5"]
    return WhatIf(
        name=name,
        scenario=scenario,
        completion=completion,
        probability_on_time=chance,
        days_later=(finish - usual).days if finish and usual else None,
        milestones=Milestones(events, prediction, target).by_name,
    )
