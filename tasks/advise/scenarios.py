"""What-ifs, each forecast on the same random draws as the baseline."""

from collections.abc import Mapping

from trialpace.records.advice import WhatIf
from trialpace.records.errors import InputError
from trialpace.records.projection import Completion, Projection
from trialpace.records.scenario import Scenario
from trialpace.tasks.project.fitting import Fitted
from trialpace.tasks.project.prospects import foresee


def try_scenarios(
    fitted: Fitted, baseline: Projection, scenarios: Mapping[str, Scenario]
) -> tuple[WhatIf, ...]:
    """A scenario that names an unknown site says so in its own place, and does not cost the study its report."""
    tried = []
    for name, scenario in scenarios.items():
        try:
            tried.append(_what_if(fitted, baseline, name, scenario))
        except InputError as error:
            tried.append(WhatIf(name=name, scenario=scenario, problem=str(error)))
    return tuple(tried)


def _what_if(fitted: Fitted, baseline: Projection, name: str, scenario: Scenario) -> WhatIf:
    study, prospect = fitted.study, foresee(fitted, scenario).study
    target, deadline = scenario.target or baseline.target, scenario.deadline or baseline.deadline
    if target <= study.enrolled:
        reached = study.date(study.enrollment_day[target - 1])
        completion: Completion = dict.fromkeys(baseline.completion, reached)
        chance = None if deadline is None else float(reached <= deadline)
    else:
        completion, chance = prospect.completion(target), prospect.probability_by(target, deadline)
    finish, usual = completion["0.5"], baseline.completion["0.5"]
    return WhatIf(
        name=name,
        scenario=scenario,
        completion=completion,
        probability_on_time=chance,
        days_later=(finish - usual).days if finish and usual else None,
    )
