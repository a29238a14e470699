"""Shows the what-ifs: the named scenarios, and a page's controls, with a table that stands in for them."""

import datetime as dt

from trialpace.records import wording
from trialpace.records.advice import WhatIf
from trialpace.records.forecast import StudyForecast
from trialpace.records.levers import PACES, Levers
from trialpace.records.report import StudyReport
from trialpace.records.settings.forecast import NO_END, Pause, Scenario
from trialpace.reports.controls import Controls
from trialpace.reports.document import Section
from trialpace.reports.finish import Finish, finish_cells
from trialpace.reports.summary import chance_percent
from trialpace.reports.table import ON_TIME, Column, Row, Table

_MOST_IN_WORDS = 8


def scenarios_section(report: StudyReport) -> Section | None:
    if report.advice is None or not (scenarios := report.advice.scenarios):
        return None
    baseline = report.forecast
    if (chance := baseline.probability_on_time) is not None:
        baseline = baseline.model_copy(update={"probability_on_time": report.shown_chance(chance)})
    lines = [scenario_line(each, baseline) for each in scenarios[:_MOST_IN_WORDS]]
    if left_out := len(scenarios) - len(lines):
        lines.append(f"And {wording.plural(left_out, 'more scenario')}, in the report's table.")
    answered = [each for each in scenarios if each.problem is None]
    details = [_table(answered, baseline)] if answered else []
    return Section("scenarios", "What if", lines, details=details)


def scenario_line(what_if: WhatIf, baseline: StudyForecast) -> str:
    changes = describe(what_if.scenario, baseline.as_of)
    name = f"{wording.one_line(wording.sentence(what_if.name), 60)} ({changes})"
    if what_if.problem:
        return f"{name} was not forecast. {wording.one_line(what_if.problem, 400)}"
    line = f"{name}: finish {Finish.of(what_if.completion, baseline.horizon).when}"
    if what_if.days_later is not None:
        line += f", {wording.shift(what_if.days_later)}"
    if what_if.probability_on_time is not None:
        line += f"; chance on time {wording.probability(what_if.probability_on_time)}"
        if baseline.probability_on_time is not None:
            line += f", against {wording.probability(baseline.probability_on_time)} as things stand"
    for key, one in what_if.milestones.items():
        if not one.reached_on and one.has_forecast:
            label = wording.one_line(key, 60) if one.events else "last visit"
            line += f"; {label} {Finish.of(one.completion, baseline.horizon).when}"
    return f"{line}."


def describe(scenario: Scenario, as_of: dt.date) -> str:
    """Words a scenario as it was forecast, with any opening in the past moved to tomorrow."""
    parts, tomorrow = [], as_of + dt.timedelta(days=1)
    for group in scenario.add_sites:
        where = f" in {wording.country_in_text(group.country)}" if group.country else ""
        opening = wording.short_day(max(group.opens_from, tomorrow))
        parts.append(f"{wording.plural(group.count, 'more site')}{where} from {opening}")
    if closed := list(scenario.close_sites):
        parts.append(f"closing {'site' if len(closed) == 1 else 'sites'} {wording.listing(closed, 3)}")
    for pause in scenario.pauses:
        kind = f"{pause.pace:.0%} of the usual pace" if pause.pace else "hold" if pause.is_hold else "pause"
        over = ", and so every year" if pause.yearly else ", which is over" * (pause.end <= as_of)
        parts.append(f"{kind} {wording.place(pause.countries, pause.sites)} {_days(pause)}{over}")
    if scenario.pace != 1:
        parts.append(f"pace {'up' if scenario.pace > 1 else 'down'} {abs(scenario.pace - 1):.0%}")
    if scenario.target:
        parts.append(f"target {wording.count(scenario.target)}")
    if scenario.deadline:
        parts.append(f"deadline {wording.short_day(scenario.deadline)}")
    return wording.one_line("; ".join(parts), 300) or "no change"


def _days(pause: Pause) -> str:
    start = f"from {wording.short_day(pause.start)}"
    if pause.restart_between:
        return f"{start}, restarting between {' and '.join(map(wording.short_day, pause.restart_between))}"
    if pause.end == NO_END:
        return f"{start}, with no end given" if pause.is_hold else f"{start} on"
    return f"{start} to {wording.short_day(pause.end)}"


def _table(scenarios: list[WhatIf], baseline: StudyForecast) -> Table:
    def row(name: str, one: WhatIf | StudyForecast, days: int | None) -> Row:
        finish, moved = finish_cells(one.completion, baseline.horizon), Column("Days moved", wording.signed)
        return {"Scenario": name, **finish, moved: days, ON_TIME: one.probability_on_time}

    rows = [
        row("As things stand", baseline, None),
        *(row(one.name, one, one.days_later) for one in scenarios),
    ]
    return Table.of("Scenarios", rows, f"scenarios_{baseline.as_of}.csv")


def what_if_section(report: StudyReport) -> Section | None:
    chance = report.forecast.probability_on_time
    cost = report.advice.options[0].cost if report.advice and report.advice.options else None
    return levers_section(report.levers, None if chance is None else chance_percent(report, chance), cost)


def levers_section(levers: Levers | None, chance: str | None, cost: float | None = None) -> Section | None:
    """Takes the baseline's `chance` in words, and its `cost`, so that the section agrees with the report."""
    if levers is None:
        return None
    paces = PACES if levers.has_pace else (1.0,)
    titles = ["As forecast" if pace == 1 else wording.percent_off(pace, "faster", "slower") for pace in paces]
    table = Table(
        "Chance of finishing by a deadline",
        [Column("Deadline", wording.short_day), *(Column(title, wording.probability) for title in titles)],
        [[day, *chances] for day, chances in levers.chances.items()],
    )
    controls = Controls(levers, chance or wording.MISSING, cost)
    return Section("what-if", "What if", details=[table], controls=controls)
